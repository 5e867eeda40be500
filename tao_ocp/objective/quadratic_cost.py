"""Costs that are quadratic in the state, assembled once: ½ sᵀ Q s - load·s + constant on each step.

s is the state less an `origin` near the cost's minimum, or 900 K would drown a misfit of 0.01 K in rounding.
"""

from dataclasses import replace

import numpy as np

from tao_ocp.fem.forms import Form
from tao_ocp.fem.load import Load
from tao_ocp.fem.operator import Operator
from tao_ocp.fem.region import Region
from tao_ocp.fem.sampler import Sampler
from tao_ocp.fem.space_time import SpaceTime
from tao_ocp.fem.time_grid import TimeGrid
from tao_ocp.parallel import Array, summed, total
from tao_ocp.pde.coefficients import extremes
from tao_ocp.problem import Cost, Expr, Formula, derivative, substitute
from tao_ocp.problem.formulas.expr import ONE, ZERO


class QuadraticCost:
    """A total counts on the stage of each step, and a cost `at_end` on the last level."""

    def __init__(self, where: SpaceTime, cost: Cost, quadratic: Expr, index: int) -> None:
        """`quadratic` is that part of the cost with this `index`, unless the cost has a target."""
        self.index = index
        self.at_end = cost.when == "end"
        self._where = where
        key = cost.of.key
        instant = replace(where, grid=TimeGrid.of(None))
        region = Region(instant if self.at_end else where, cost.on, f"{cost.key}.on")

        def timed(expr: Expr) -> Expr:
            return substitute(expr, "t", float(where.grid.times[-1])) if self.at_end else expr

        if cost.target is not None:
            weight = Formula(cost.target.weight.key, timed(cost.target.weight.expr))
            target = timed(cost.target.target.expr)
            if weight.expr is not ONE and extremes(region.where, [Form(weight, region)])[0] < 0:
                where.findings.fault(weight.key, "is negative in places", "a weight must be zero or more")
            self._origin = _quotient(region, Formula(key, target), ONE)
            self._load = Load(region, Formula(key, target - self._origin), weight)
            self._constants = self._load.squares / 2
        else:
            quadratic = timed(quadratic)
            slope = derivative(quadratic, "state")
            weight = Formula(key, derivative(slope, "state"))
            self._origin = _quotient(region, Formula(key, -substitute(slope, "state", 0.0)), weight.expr)
            self._load = Load(region, Formula(key, -substitute(slope, "state", self._origin)))
            values = Load(region, Formula(key, substitute(quadratic, "state", self._origin)))
            steps = range(region.where.grid.steps)
            self._constants = summed(where.comm, np.array([values.at(step).sum() for step in steps]))
        self.matrix = Operator(region.where, [] if weight.expr is ZERO else [Form(weight, region)])
        ones = np.ones(where.owned)
        extent = abs(total(where.comm, ones @ self.matrix.apply(0, ones))) * region.where.grid.duration
        self.rounding = (1e-12 * self._origin) ** 2 * extent
        """The cost of a state that misses only by rounding errors."""

    def value(self, levels: Array) -> tuple[float, float, float]:
        """The cost; the same without cancellation between its steps; and the size of all that cancels in it."""
        grid = self._where.grid
        levels = self._where.layout.temperature(levels)
        sizes = np.ones(1) if self.at_end else grid.sizes
        parts = np.empty((2, len(sizes)))
        for step in range(len(sizes)):
            shifted = (levels[-1] if self.at_end else grid.stage(levels, step)) - self._origin
            parts[:, step] = shifted @ self.matrix.apply(step, shifted) / 2, -shifted @ self._load.at(step)
        squares, linear = summed(self._where.comm, parts)
        values = squares + linear + self._constants
        cancelling = float(sizes @ (np.abs(squares) + np.abs(self._constants)))
        size = float(sizes @ np.abs(values))
        if np.isfinite(size) and size <= 1e-14 * cancelling:
            return 0.0, 0.0, cancelling
        return float(sizes @ values), size, cancelling

    def slope(self, step: int, state: Array) -> Array:
        """Its derivative by the state; for a total, per unit of time."""
        slope = self.curvature(step, state - self._origin)
        slope -= self._load.at(0 if self.at_end else step)
        return slope

    def curvature(self, step: int, direction: Array) -> Array:
        return self.matrix.apply(0 if self.at_end else step, direction)


def _quotient(region: Region, numerator: Formula, denominator: Expr) -> float:
    """Of two rough integrals at mid-time, or zero if the second is not positive."""
    where = region.where
    integrals = np.zeros(2)
    for patch in region.patches(1):
        for index, formula in enumerate((numerator, Formula(numerator.key, denominator))):
            values = Sampler(where, formula, patch.points).mean(where.grid.steps // 2)
            integrals[index] += np.sum(values * patch.weights)
    top, bottom = summed(where.comm, integrals)
    return float(top / bottom) if bottom > 0 else 0.0
