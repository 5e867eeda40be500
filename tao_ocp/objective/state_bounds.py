"""Bounds on the state at the nodes, and by how much a state passes them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from tao_ocp.fem.bounds import CROSSED, CROSSED_HINT, crossed_bounds
from tao_ocp.fem.region import Region
from tao_ocp.fem.sampler import Sampler, Values
from tao_ocp.parallel import Array
from tao_ocp.pde.equation import DiscreteEquation
from tao_ocp.problem import Corridor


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


class StateBounds:
    def __init__(self, equation: DiscreteEquation, stated: Corridor, initial: Array) -> None:
        self.stated, self._where = stated, equation.where
        where = equation.where
        self.region = Region(where, stated.on, f"{stated.key}.on")
        self.nodes = self.region.nodes
        self.shares = self.region.shares[self.nodes]
        self._points = self.region.node_points()
        self._samplers = [Sampler(where, bound, self._points, bound=True) for bound in (stated.lower, stated.upper)]
        varies = "t" in stated.lower.expr.variables | stated.upper.expr.variables
        self._bounds = [self._sample(level) for level in range(where.grid.steps + 1 if varies else 1)]
        self._check(equation, initial)

    def at(self, level: int) -> tuple[Values, Values]:
        return self._bounds[min(level, len(self._bounds) - 1)]

    def excess(self, level: int, state: Array) -> Array:
        """Positive above the upper bound, negative below the lower one, at the region's nodes."""
        values, (lower, upper) = state[self.nodes], self.at(level)
        return values - np.minimum(np.maximum(values, lower), upper)

    def sides(self, levels: Array) -> Any:
        """For each level and node of the region: 1 above the bounds, -1 below, else 0."""
        return np.array([np.sign(self.excess(*pair)).astype(np.int8) * (pair[0] > 0) for pair in enumerate(levels)])

    def violation(self, levels: Array, measure: Callable[[int, Array], Array] | None = None) -> Violation:
        """The largest `excess`, or the largest by another measure of it."""
        grid, worst = self._where.grid, Violation(0.0)
        for level in range(1, grid.steps + 1) if len(self.nodes) else ():
            excess = (measure or self.excess)(level, levels[level])
            index = np.abs(excess).argmax()
            if abs(excess[index]) > worst.amount:
                place = tuple(float(axis[index]) for axis in self._points.axes)
                time = None if grid.steady else float(grid.times[level])
                worst = Violation(abs(float(excess[index])), "upper" if excess[index] > 0 else "lower", place, time)
        return max(self._where.comm.allgather(worst), key=lambda violation: violation.amount)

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
                    self.stated.key,
                    f"a fixed boundary value lies {outside.max():.4g} outside the bounds"
                    f"{self._points.place(outside == outside.max())}{when}, and no control can change it",
                    "widen the bounds there, or restrict them with state_bounds.on",
                )
                return
