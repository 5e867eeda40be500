"""A few thousand sites that stand for all of a control space, with a lumped mass."""

import numpy as np

from tao_ocp.control.space import ControlSpace
from tao_ocp.fem.sampler import Values
from tao_ocp.parallel import Array, total

_GOLDEN = (5**0.5 - 1) / 2


class ThinnedSpace(ControlSpace):
    def __init__(self, whole: ControlSpace, count: int) -> None:
        super().__init__(whole.where, whole.stated, whole.upwind)
        self._whole, ends = whole, np.cumsum(whole.measures)
        measure = float(whole.measures.sum())
        picks = int(np.ceil(count * measure / total(whole.where.comm, measure)))
        # One pick from each of equal shares of the measure, at a place that falls into no step with a regular mesh.
        places = (np.arange(picks) + np.arange(picks) ** 2 * _GOLDEN % 1) * (measure / max(picks, 1))
        self.chosen, times = np.unique(ends[:-1].searchsorted(places), return_counts=True)
        self.measures, self.locations = times * (measure / max(picks, 1)), whole.locations[self.chosen]

    def bounds(self, row: int) -> tuple[Values, Values]:
        lower, upper = (bound[self.chosen] if np.ndim(bound) else bound for bound in self._whole.bounds(row))
        return lower, upper

    def initial(self, row: int) -> Array:
        return self._whole.initial(row)[self.chosen]

    def spread_in_space(self, step: int, weighted: Array) -> Array:
        everywhere = np.zeros(len(self._whole.measures))
        everywhere[self.chosen] = weighted
        return self._whole.spread_in_space(step, everywhere)

    def pull_in_space(self, step: int, adjoint: Array) -> Array:
        return self._whole.pull_in_space(step, adjoint)[self.chosen]

    def at_nodes(self, values: Array) -> Array:
        everywhere = np.zeros(len(self._whole.measures))
        everywhere[self.chosen] = values
        return self._whole.at_nodes(everywhere)
