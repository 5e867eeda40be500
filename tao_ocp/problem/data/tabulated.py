"""Sources that look their values up in a table."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tao_ocp.problem.data.sites import Sites, bracket


@dataclass(frozen=True, eq=False)
class Samples:
    """`values[n, i]` holds at `times[n]` and site `i`; between them, the data are linear."""

    times: np.ndarray | None
    sites: Sites | None
    values: np.ndarray
    stepwise = False

    def bind(self, points: Sequence[np.ndarray]) -> Callable[[float], Any]:
        if self.sites is None:
            return lambda t: self._at_sites(t)[0]
        indices, weights = self.sites.weights(points)
        shape = np.shape(points[0])
        return lambda t: np.einsum("pk,pk->p", self._at_sites(t)[indices], weights).reshape(shape)

    def _at_sites(self, t: float) -> np.ndarray:
        if self.times is None:
            return self.values[0]
        (levels,), (weights,) = bracket(self.times, np.array([t]))
        return weights @ self.values[levels]


@dataclass(frozen=True, eq=False)
class Steps:
    """`values[n]` holds after `times[n]`, up to and including `times[n + 1]`."""

    times: np.ndarray
    values: np.ndarray
    stepwise = True

    def bind(self, points: Sequence[np.ndarray]) -> Callable[[float], Any]:
        return lambda t: self.values[np.searchsorted(self.times[1:-1], t)]
