"""What all control spaces have in common.

A control is an array of values at *sites* (cells, nodes, quadrature points or actuators), in one *row* for
each step, or for several in a row, as for all if it is constant in time. With D the sites' measures and k the rows'
lengths, ‖u‖² = Σ k uᵀ D mass(u), and the equation receives the load spread(D u).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from tao_ocp.fem.patch import Axis
from tao_ocp.fem.region import Region
from tao_ocp.fem.sampler import Values, time_means
from tao_ocp.fem.space_time import SpaceTime
from tao_ocp.parallel import Array
from tao_ocp.problem import Control, Expr, Formula, constant, separate

ControlRows = Callable[[int], Array]
"""A control, as the function from a row to its values at the sites."""


class ControlSpace(ABC):
    measures: Array
    locations: Array
    """Of the sites, as (sites, axes)."""
    lowest_mass = 1.0
    """A lower bound for the spectrum of `mass`. It is 1 where the sites are orthogonal."""

    def __init__(self, where: SpaceTime, control: Control, upwind: list[Expr]) -> None:
        """In the cells the control is tested with v + upwind·∇v, like the rest of the equation."""
        self.where, self.stated, self.upwind = where, control, upwind
        self.threshold = control.sparsity / control.alpha if control.alpha else 0.0
        grid = where.grid
        self.edges = grid.own_levels if control.keeps_steps else np.arange(grid.steps + 1)
        """The levels at which the rows begin, and the last."""
        if control.constant_in_time:
            self.edges = self.edges[[0, -1]]
        self.row_sizes = np.add.reduceat(grid.sizes, self.edges[:-1])
        self.rows = len(self.row_sizes)
        self.price = float(control.alpha != 0)
        """alpha, in the unit of the objective's derivatives: that is alpha itself, unless it is zero."""
        # gain = profile(t) · gain_in_space(x) where that is possible, so that it is assembled once.
        gain = control.gain.expr
        products = [(gain, constant(1.0))] if gain.variables <= {"t"} else separate(gain)
        self.separable = products is not None and len(products) == 1
        in_time, in_space = products[0] if products and self.separable else (constant(1.0), gain)
        self.profile = time_means(where, Formula(control.gain.key, in_time))
        self.gain_in_space = Formula(control.gain.key, in_space)
        self.separable &= not any("t" in weight.variables for weight in upwind)

    def tested(self, factor: Formula, region: Region) -> list[tuple[Axis, Formula]]:
        """A factor on the control, as the coefficient of the test function and of each of its derivatives."""
        slopes = enumerate(self.upwind if region.kind == "cells" else ())
        return [(None, factor), *((axis, Formula(factor.key, weight * factor.expr)) for axis, weight in slopes)]

    def addresses(self) -> Array:
        """Coordinates that identify each site whatever the number of ranks. Collective."""
        return self.locations

    def powers(self, step: int, values: Array, load: Array) -> dict[str, float]:
        """This rank's share of what the control puts in, by name, given its values and their load."""
        return {"control": float(load.sum())}

    def row_of(self, step: int) -> int:
        return step if self.rows == self.where.grid.steps else int(self.edges.searchsorted(step, "right")) - 1

    def steps_of(self, row: int) -> range:
        return range(*self.edges[row : row + 2])

    def spread(self, step: int, weighted: Array) -> Array:
        """The nodal load of site values that have been multiplied by their measures."""
        return _scaled(self.spread_in_space(step, weighted), self.profile.item(step))

    def pull(self, step: int, adjoint: Array) -> Array:
        """The transpose of `spread`: gain times a nodal function, at the sites."""
        return _scaled(self.pull_in_space(step, adjoint), self.profile.item(step))

    def mass(self, values: Array) -> Array:
        """D⁻¹ times the mass matrix."""
        return values

    def cost(self, row: int, values: Array) -> Array:
        """This rank's share of one row's ½ ‖u‖² and threshold ‖u‖₁."""
        weighted = self.row_sizes[row] * self.measures * values
        l1_cost = self.threshold * np.abs(weighted).sum() if self.threshold else 0.0
        return np.array([self.price * (weighted @ self.mass(values)) / 2, l1_cost])

    def named_costs(self, costs: Array, alpha: float) -> dict[str, float]:
        """The control's terms of the objective, from the sum of `cost` over rows and ranks."""
        terms = {"control": alpha * float(costs[0])}
        return terms | {"sparsity": alpha * float(costs[1])} if self.threshold else terms

    def stacked_bounds(self) -> Array:
        """All rows of the lower bound, and all of the upper one."""
        rows = [self.bounds(row) for row in range(self.rows)]
        return np.array([[np.broadcast_to(pair[side], self.measures.shape) for pair in rows] for side in (0, 1)], float)

    def snapped(self, rows: Array, near: Values) -> Array:
        """All rows, with the values that lie so `near` to a bound put on it."""
        lower, upper = self.stacked_bounds()
        return np.where(rows <= lower + near, lower, np.where(rows >= upper - near, upper, rows))

    def project(self, row: int, values: Array) -> Array:
        return proximal(values, self.threshold, *self.bounds(row))

    @abstractmethod
    def spread_in_space(self, step: int, weighted: Array) -> Array: ...

    @abstractmethod
    def pull_in_space(self, step: int, adjoint: Array) -> Array: ...

    @abstractmethod
    def bounds(self, row: int) -> tuple[Values, Values]: ...

    @abstractmethod
    def initial(self, row: int) -> Array:
        """The stated first guess, which may lie outside the bounds."""

    @abstractmethod
    def at_nodes(self, values: Array) -> Array:
        """One row as a nodal field, for pictures."""


def shrink(values: Values, threshold: float) -> Values:
    return values - np.clip(values, -threshold, threshold) if threshold else values


def proximal(values: Values, threshold: float, lower: Values, upper: Values) -> Array:
    """The minimiser of ½ (u - value)² + threshold |u| between the bounds."""
    return np.minimum(np.maximum(shrink(values, threshold), lower), upper)


def _scaled(values: Array, factor: float) -> Array:
    return values if factor == 1 else factor * values
