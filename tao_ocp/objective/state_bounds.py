"""The Moreau-Yosida penalty γ/2 Σₙ kₙ Σᵢ mᵢ violationᵢₙ² for bounds on the state at the nodes."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from tao_ocp.control.coordinates import weighted_gram
from tao_ocp.control.field import CROSSED, CROSSED_HINT, crossed_bounds
from tao_ocp.fem.region import Region
from tao_ocp.fem.sampler import Sampler, Values
from tao_ocp.objective.grams import grams_by_row
from tao_ocp.objective.term import CostTerm, ReducedHessians
from tao_ocp.parallel import Array, total
from tao_ocp.pde.equation import DiscreteEquation
from tao_ocp.problem import StateBounds


@dataclass(frozen=True)
class Violation:
    amount: float
    bound: str = ""
    place: tuple[float, ...] = ()
    time: float | None = None

    def __str__(self) -> str:
        when = "" if self.time is None else f" and t = {self.time:g}"
        place = ", ".join(f"{coordinate:.6g}" for coordinate in self.place)
        return f"the state passes its {self.bound} bound by {self.amount:.4g} at ({place}){when}"


class StateBoundPenalty(CostTerm):
    name = "penalty"

    def __init__(self, equation: DiscreteEquation, stated: StateBounds, initial: Array) -> None:
        self.stated, self._where = stated, equation.where
        where = equation.where
        self.weight = 0.0
        self.coarse_share = 1.0
        """The share of the weight that the coarse model gets."""
        self._held: Any = None
        self._springs: tuple[Array, Array] | None = None
        self._holds = 0
        self.region = Region(where, stated.on, "state_bounds.on")
        self.nodes = self.region.nodes
        self._shares = self.region.shares[self.nodes]
        self._points = self.region.node_points()
        self._samplers = [Sampler(where, bound, self._points, bound=True) for bound in (stated.lower, stated.upper)]
        varies = "t" in stated.lower.expr.variables | stated.upper.expr.variables
        self._bounds = [self._sample(level) for level in range(where.grid.steps + 1 if varies else 1)]
        self._check(equation, initial)

    def bounds(self, level: int) -> tuple[Values, Values]:
        return self._bounds[min(level, len(self._bounds) - 1)]

    def excess(self, level: int, state: Array) -> Array:
        """Positive above the upper bound, negative below the lower one, at the region's nodes."""
        if self._springs is not None:
            return self._springs[0][level - 1]
        values = state[self.nodes]
        lower, upper = self.bounds(level)
        if self._held is None:
            return values - np.minimum(np.maximum(values, lower), upper)
        return values - np.where(self._held[level] > 0, upper, np.where(self._held[level] < 0, lower, values))

    def active(self, level: int, state: Array) -> Any:
        if self._springs is not None:
            return self._springs[1][level - 1]
        return (self.excess(level, state) if self._held is None else self._held[level]) != 0

    def levels_active(self, levels: Array) -> Array:
        """For each node of the region, at how many time levels the penalty acts."""
        counts = np.zeros(len(self.nodes))
        for level in range(1, len(levels)) if self.weight else ():
            counts += self.active(level, levels[level])
        return counts

    def sides(self, levels: Array) -> Any:
        """For each level and node of the region: 1 above the bounds, -1 below, else 0."""
        return np.array([np.sign(self.excess(*pair)).astype(np.int8) * (pair[0] > 0) for pair in enumerate(levels)])

    @contextmanager
    def held_on(self, sides: Any) -> Iterator[None]:
        """Inside, these nodes are drawn to their bound from either side, and the others are left alone."""
        self._held, self._holds = sides, self._holds + 1
        try:
            yield
        finally:
            self._held = None

    @contextmanager
    def as_springs(self, pull: Array, stiffness: Array) -> Iterator[None]:
        """Inside, these are the penalty's first and second derivatives at the nodes, with a row for each step."""
        self._springs, self._holds = (pull / self.weight, stiffness / self.weight), self._holds + 1
        try:
            yield
        finally:
            self._springs = None

    @property
    def version(self) -> tuple[float, int]:
        """Changes whenever the penalty becomes another function."""
        return self.weight, 0 if self._held is None and self._springs is None else self._holds

    def squared_violation(self, levels: Array) -> float:
        """Σₙ kₙ Σᵢ mᵢ violationᵢₙ²."""
        steps = enumerate(self._where.grid.sizes, start=1)
        return total(self._where.comm, sum(k * (self._shares @ self.excess(n, levels[n]) ** 2) for n, k in steps))

    def violation(self, levels: Array) -> Violation:
        grid, worst = self._where.grid, Violation(0.0)
        for level in range(1, grid.steps + 1) if len(self.nodes) else ():
            excess = self.excess(level, levels[level])
            index = np.abs(excess).argmax()
            if abs(excess[index]) > worst.amount:
                place = tuple(float(axis[index]) for axis in self._points.axes)
                time = None if grid.steady else float(grid.times[level])
                worst = Violation(abs(float(excess[index])), "upper" if excess[index] > 0 else "lower", place, time)
        return max(self._where.comm.allgather(worst), key=lambda violation: violation.amount)

    def measures(self, levels: Array) -> tuple[float, float]:
        """The largest violation and the squared one."""
        return self.violation(levels).amount, self.squared_violation(levels)

    def value(self, levels: Array) -> tuple[float, float]:
        value = self.weight / 2 * self.squared_violation(levels) if self.weight else 0.0
        return value, value

    def level_gradient(self, step: int, level: Array) -> Array | None:
        return self._load(step, self.excess(step + 1, level)) if self.weight else None

    def level_hessian(self, step: int, level: Array, direction: Array) -> Array | None:
        return self._load(step, self.active(step + 1, level) * direction[self.nodes]) if self.weight else None

    def reduced(self, basis: Array) -> Callable[[Array], ReducedHessians]:
        grid, at_nodes = self._where.grid, np.ascontiguousarray(basis[:, self.nodes].T)

        def hessians(levels: Array) -> ReducedHessians:
            if not self.weight:
                return ReducedHessians()
            active = (self.active(level, levels[level]) for level in range(1, grid.steps + 1))
            grams = grams_by_row(self._where.comm, active, self._shares, lambda i, m: weighted_gram(at_nodes[i], m))
            grams *= self.coarse_share * self.weight * grid.sizes[:, None, None]
            return ReducedHessians(level=lambda step: grams[step])

        return hessians

    def _load(self, step: int, values: Array) -> Array:
        load = np.zeros(self._where.owned)
        load[self.nodes] = (self.weight * self._where.grid.sizes[step]) * self._shares * values
        return load

    def _sample(self, level: int) -> tuple[Values, Values]:
        time = float(self._where.grid.times[level])
        lower, upper = (sampler.at(time) for sampler in self._samplers)
        crossed = crossed_bounds(lower, upper)
        if np.any(crossed):
            when = f" for t = {time:g}" if level else ""
            self._where.findings.fault(
                self.stated.lower.key, CROSSED + self._points.place(crossed) + when, CROSSED_HINT
            )
        return lower, upper

    def _check(self, equation: DiscreteEquation, initial: Array) -> None:
        """Point out values that are given, not controlled, and lie outside the bounds."""
        where, dirichlet, tolerance = self._where, equation.dirichlet, self.stated.tolerance
        outside = np.abs(self.excess(0, initial))
        if not where.grid.steady and np.any(outside > tolerance):
            where.findings.warn(
                "equation.initial",
                f"the initial state is {outside.max():.4g} outside the state bounds"
                f"{self._points.place(outside == outside.max())}",
                "the bounds hold from the end of the first step, so the control has only that step to reach them",
            )
        state = np.full(where.owned, np.nan)
        for level in range(1, where.grid.steps + 1) if len(dirichlet.nodes) else ():
            state[dirichlet.nodes] = dirichlet.at(level)
            outside = np.nan_to_num(np.abs(self.excess(level, state)))
            if np.any(outside > tolerance):
                when = "" if where.grid.steady else f" for t = {where.grid.times[level]:g}"
                report = where.findings.fault if self.stated.penalty is None else where.findings.warn
                report(
                    "state_bounds",
                    f"a fixed boundary value lies {outside.max():.4g} outside the bounds"
                    f"{self._points.place(outside == outside.max())}{when}, and no control can change it",
                    "widen the bounds there, or restrict them with state_bounds.on",
                )
                return
