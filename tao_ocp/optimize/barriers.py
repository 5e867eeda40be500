"""Inequalities as an interior-point method sees them: slacks and multipliers, both positive, with a small product.

Each kind is linearised about the present values, for a wanted product `aim`, and eliminated: it then acts on the
control or the state as a quadratic term, with the slope `pull` and the curvature `stiffness`.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from tao_ocp.fem.sampler import Values
from tao_ocp.parallel import Array, Comm, total


class Barrier(ABC):
    slack: Array
    multiplier: Array

    def __init__(self, comm: Comm, measures: Array, where: Any) -> None:
        """`where` flags the values that the inequality applies to."""
        self._comm, self.where, self._measures = comm, where, measures[where]
        self.extent = self._total(np.ones(len(self._measures)))

    def gap(self, more_slack: Values = 0.0, more_multiplier: Values = 0.0) -> float:
        """Its share of the duality gap, perhaps after a change."""
        return self._total((self.slack + more_slack) * (self.multiplier + more_multiplier))

    @abstractmethod
    def start(self, values: Array, gap: float) -> None: ...

    @abstractmethod
    def derivatives(self, values: Array, aim: Values) -> tuple[Array, Array]:
        """Pull and stiffness."""

    @abstractmethod
    def changes(self, values: Array, step: Array, aim: Values) -> tuple[Array, Array]:
        """Of slack and multiplier."""

    def _total(self, values: Array) -> float:
        return total(self._comm, (values @ self._measures).sum())

    def _margin(self, values: Array) -> float:
        return 0.1 * (self._total(np.abs(values)) / self.extent or 1.0)


class Bound(Barrier):
    """side · (value - bound) ≤ softness · multiplier: a bound, or with a softness its quadratic penalty."""

    def __init__(self, comm: Comm, measures: Array, bound: Array, side: int, softness: float = 0.0) -> None:
        super().__init__(comm, measures, np.isfinite(bound))
        self._bound, self.side, self.softness = bound[self.where], side, softness

    def start(self, values: Array, gap: float) -> None:
        """Values that are all inside stay so."""
        room = self.room(values)
        self.slack = np.abs(room) + (self._margin(room) if self._total(1.0 * (room <= 0)) else 0.0)
        self.multiplier = gap / self.extent / self.slack

    def centre(self, values: Array, gap: float) -> None:
        """As on the central path. Without a softness, the values must be inside."""
        room, product = self.room(values), gap / self.extent
        larger = (np.abs(room) + np.sqrt(room**2 + 4 * self.softness * product)) / 2
        self.slack = np.where(room > 0, larger, self.softness * product / larger)
        self.multiplier = product / self.slack

    def room(self, values: Array) -> Array:
        return self.side * (self._bound - values)

    def worth(self, values: Array) -> float:
        return self._total(self.multiplier * self.room(values))

    def derivatives(self, values: Array, aim: Values) -> tuple[Array, Array]:
        stiffness = 1 / (self.softness + self.slack / self.multiplier)
        stretch = self.slack - self.room(values) + aim / self.multiplier
        return self.side * stiffness * stretch, stiffness

    def changes(self, values: Array, step: Array, aim: Values) -> tuple[Array, Array]:
        pull, stiffness = self.derivatives(values, aim)
        multiplier = self.side * (pull + stiffness * step)
        return (aim - self.slack * multiplier) / self.multiplier, multiplier - self.multiplier


class Kink(Barrier):
    """threshold · |value|, as threshold · height with -height ≤ value ≤ height. Its two rows are these two."""

    def __init__(self, comm: Comm, measures: Array, threshold: float) -> None:
        super().__init__(comm, measures, np.ones(measures.shape, dtype=bool))
        self._threshold = threshold

    def start(self, values: Array, gap: float) -> None:
        height = np.abs(values) + max(self._margin(values), gap / self.extent / self._threshold)
        self.slack = np.array([height - values, height + values])
        self.multiplier = np.full(self.slack.shape, self._threshold / 2)

    def derivatives(self, values: Array, aim: Values) -> tuple[Array, Array]:
        above, below = self.multiplier + self.changes(values, np.zeros_like(values), aim)[1]
        return above - below, 4 / (self.slack / self.multiplier).sum(axis=0)

    def changes(self, values: Array, step: Array, aim: Values) -> tuple[Array, Array]:
        rates, moves = self.multiplier / self.slack, np.array([-step, step])
        at_same_height = aim / self.slack - self.multiplier - rates * moves
        rise = at_same_height.sum(axis=0) / rates.sum(axis=0)
        return rise + moves, at_same_height - rates * rise
