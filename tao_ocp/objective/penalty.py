"""The Moreau-Yosida penalty γ/2 Σₙ kₙ Σᵢ mᵢ violationᵢₙ² for bounds on the state."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tao_ocp.control.coordinates import weighted_gram
from tao_ocp.objective.grams import grams_by_row
from tao_ocp.objective.state_bounds import StateBounds
from tao_ocp.objective.term import CostTerm
from tao_ocp.parallel import Array, total


@dataclass(frozen=True, eq=False)
class Penalty(CostTerm):
    name = "penalty"

    bounds: StateBounds
    weight: float
    sides: Any = None
    """A fixed active set: these nodes are drawn to their bound from either side, and the others are left alone."""
    derivatives: tuple[Array, Array] | None = None
    """Instead of its own, the first and the second at the nodes, over the weight and with a row for each step."""

    @classmethod
    def of_multipliers(cls, bounds: StateBounds, multipliers: Array) -> "Penalty":
        """The term Σ multiplier · state of the Lagrangian, for its derivatives."""
        densities = multipliers / np.outer(bounds.region.where.grid.sizes, bounds.shares)
        return cls(bounds, 1.0, derivatives=(densities, np.broadcast_to(0.0, densities.shape)))

    def multipliers(self, levels: Array) -> Array:
        """Its derivative by the state at the bounded nodes, at each step's end."""
        sizes = self.bounds.region.where.grid.sizes
        return np.array(
            [self.weight * k * self.bounds.shares * self.excess(n, levels[n]) for n, k in enumerate(sizes, 1)]
        )

    def on_active_set(self, sides: Any) -> "Penalty":
        return replace(self, sides=sides)

    def with_derivatives(self, first: Array, second: Array) -> "Penalty":
        return replace(self, derivatives=(first / self.weight, second / self.weight))

    def excess(self, level: int, state: Array) -> Array:
        if self.derivatives is not None:
            return self.derivatives[0][level - 1]
        if self.sides is None:
            return self.bounds.excess(level, state)
        values, (lower, upper), sides = state[self.bounds.nodes], self.bounds.at(level), self.sides[level]
        return values - np.where(sides > 0, upper, np.where(sides < 0, lower, values))

    def active(self, level: int, state: Array) -> Any:
        if self.derivatives is not None:
            return self.derivatives[1][level - 1]
        return (self.excess(level, state) if self.sides is None else self.sides[level]) != 0

    def levels_active(self, levels: Array) -> Array:
        """For each bounded node, at how many time levels the penalty acts. A barrier counts from a tenth of it."""
        return sum((self.active(n, levels[n]) > 0.1 for n in range(1, len(levels))), np.zeros(len(self.bounds.nodes)))

    def squared_violation(self, levels: Array) -> float:
        """Σₙ kₙ Σᵢ mᵢ violationᵢₙ²."""
        where, shares = self.bounds.region.where, self.bounds.shares
        steps = enumerate(where.grid.sizes, start=1)
        return total(where.comm, sum(k * (shares @ self.excess(n, levels[n]) ** 2) for n, k in steps))

    def measures(self, levels: Array) -> tuple[float, float]:
        """The largest violation and the squared one."""
        return self.bounds.violation(levels, self.excess).amount, self.squared_violation(levels)

    def value(self, levels: Array) -> tuple[float, float]:
        value = self.weight / 2 * self.squared_violation(levels)
        return value, value

    def level_gradient(self, step: int, level: Array) -> Array:
        return self._load(step, self.excess(step + 1, level))

    def level_hessian(self, step: int, level: Array, direction: Array) -> Array:
        return self._load(step, self.active(step + 1, level) * direction[self.bounds.nodes])

    def hessians(self, levels: Array, basis: Array) -> Array:
        """For each step's end, on a basis that is given by its values at the bounded nodes, as columns."""
        where = self.bounds.region.where
        active = (self.active(level, levels[level]) for level in range(1, len(levels)))
        grams = grams_by_row(where.comm, active, self.bounds.shares, lambda i, m: weighted_gram(basis[i], m))
        grams *= self.weight * where.grid.sizes[:, None, None]
        return grams

    def _load(self, step: int, values: Array) -> Array:
        where = self.bounds.region.where
        load = np.zeros(where.owned)
        load[self.bounds.nodes] = (self.weight * where.grid.sizes[step]) * self.bounds.shares * values
        return load
