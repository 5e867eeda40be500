"""Heat that enters at a point."""

import numpy as np
import scipy.sparse as sparse

from tao_ocp.fem.probes import Probe
from tao_ocp.fem.sampler import NOWHERE, Sampler
from tao_ocp.fem.space_time import SpaceTime
from tao_ocp.parallel import Array
from tao_ocp.problem import MeshSpec, PointSource


class PointLoad:
    """power φ(at), by the scheme's rule for data. In a round body, the power is that of the whole ring or shell."""

    def __init__(self, where: SpaceTime, mesh: MeshSpec, source: PointSource) -> None:
        grid, self._nodes = where.grid, where.nodes
        everything = sum((formula.expr for formula in source.at), source.power.expr)
        samples = [(step, *sample) for step in range(grid.steps) for sample in grid.rule(step, everything)]
        steps, times, shares = (np.array(column) for column in zip(*samples, strict=True))
        probe = Probe(where, mesh, f"{source.key}.at", source.at, times)
        powers = shares * np.array(list(map(Sampler(where, source.power, NOWHERE).at, times)))
        places = np.arange(len(times)) * probe.moves
        by_step = sparse.csr_matrix((powers, (steps, places)), shape=(grid.steps, probe.weights.shape[0]))
        self._loads = by_step @ probe.weights

    def at(self, step: int) -> Array:
        loads, local = self._loads, np.zeros(self._nodes.local)
        entries = slice(loads.indptr[step], loads.indptr[step + 1])
        local[loads.indices[entries]] = loads.data[entries]
        return self._nodes.reduce(local)
