"""½ ∫∫ weight (state - target)², and ½ ∫ final_weight (state(T) - final_target)²."""

from dataclasses import replace

import numpy as np

from tao_ocp.fem.forms import Form
from tao_ocp.fem.load import Load
from tao_ocp.fem.operator import Operator
from tao_ocp.fem.region import Region
from tao_ocp.fem.sampler import Sampler
from tao_ocp.fem.space_time import SpaceTime
from tao_ocp.fem.time_grid import TimeGrid
from tao_ocp.objective.term import CostTerm, ReducedHessians
from tao_ocp.parallel import Array, summed, total
from tao_ocp.pde.coefficients import extremes
from tao_ocp.problem import Formula, Target, constant, substitute


class _Misfit:
    """½ ∫ weight (y - target)² on each step, with the target integrated as it is, not interpolated."""

    def __init__(self, region: Region, target: Formula, weight: Formula) -> None:
        where = region.where
        form = Form(weight, region)
        self.matrix = Operator(where, [form])
        if weight.expr.constant != 1 and extremes(where, [form])[0] < 0:
            where.findings.fault(weight.key, "is negative in places", "a weight must be zero or more")
        # Both sides are measured from the target's mean, or 900 K would drown a misfit of 0.01 K in rounding.
        self._origin = _rough_mean(region, target)
        self._load = Load(region, Formula(target.key, target.expr - self._origin), weight)
        ones = np.ones(where.owned)
        self.rounding = (1e-12 * self._origin) ** 2 * total(where.comm, ones @ self.matrix.apply(0, ones))

    def parts(self, step: int, state: Array) -> Array:
        """This rank's share of the value and of its size."""
        shifted = state - self._origin
        square = shifted @ self.matrix.apply(step, shifted) / 2
        return np.array([square - shifted @ self._load.at(step), square])

    def constant(self, step: int) -> float:
        return float(self._load.squares[step]) / 2

    def gradient(self, step: int, state: Array) -> Array:
        gradient = self.matrix.apply(step, state - self._origin)
        gradient -= self._load.at(step)
        return gradient


def _beyond_rounding(value: float, size: float) -> float:
    return value if value > 1e-14 * size or not np.isfinite(value) else 0.0


def _rough_mean(region: Region, target: Formula) -> float:
    where = region.where
    moments = np.zeros(2)
    for patch in region.patches(1):
        values = Sampler(where, target, patch.points).mean(where.grid.steps // 2)
        moments += np.sum(values * patch.weights), np.sum(patch.weights)
    integral, measure = summed(where.comm, moments)
    return float(integral / measure) if measure else 0.0


class Tracking(CostTerm):
    def __init__(self, where: SpaceTime, cost: Target) -> None:
        self.name, self._where = cost.name, where
        self._misfit = _Misfit(Region(where, cost.on, f"{cost.key}.on"), cost.target, cost.weight)
        self.rounding = self._misfit.rounding * where.grid.duration

    def value(self, levels: Array) -> tuple[float, float]:
        grid, misfit = self._where.grid, self._misfit
        steps = list(enumerate(grid.sizes))
        parts = sum((size * misfit.parts(step, grid.stage(levels, step)) for step, size in steps), np.zeros(2))
        value, size = summed(self._where.comm, parts) + sum(size * misfit.constant(step) for step, size in steps)
        return _beyond_rounding(value, size), size

    def stage_gradient(self, step: int, stage: Array) -> Array:
        return self._misfit.gradient(step, stage)

    def stage_hessian(self, step: int, direction: Array) -> Array:
        return self._misfit.matrix.apply(step, direction)

    def reduced(self, basis: Array) -> ReducedHessians:
        return ReducedHessians(stage=self._misfit.matrix.project(basis))


class FinalTracking(CostTerm):
    def __init__(self, where: SpaceTime, cost: Target) -> None:
        self.name, self._comm, self._last = cost.name, where.comm, where.grid.steps - 1
        end = constant(float(where.grid.times[-1]))
        target, weight = (Formula(f.key, substitute(f.expr, "t", end)) for f in (cost.target, cost.weight))
        instant = replace(where, grid=TimeGrid.of(None))
        self._misfit = _Misfit(Region(instant, cost.on, f"{cost.key}.on"), target, weight)
        self.rounding = self._misfit.rounding

    def value(self, levels: Array) -> tuple[float, float]:
        value, size = summed(self._comm, self._misfit.parts(0, levels[-1])) + self._misfit.constant(0)
        return _beyond_rounding(value, size), size

    def level_gradient(self, step: int, level: Array) -> Array | None:
        return self._misfit.gradient(0, level) if step == self._last else None

    def level_hessian(self, step: int, level: Array, direction: Array) -> Array | None:
        return self._misfit.matrix.apply(0, direction) if step == self._last else None

    def reduced(self, basis: Array) -> ReducedHessians:
        matrix, last = self._misfit.matrix.project(basis)(0), self._last
        return ReducedHessians(level=lambda step: matrix if step == last else None)


def cost_term(where: SpaceTime, cost: Target) -> CostTerm:
    return (FinalTracking if cost.at_end else Tracking)(where, cost)
