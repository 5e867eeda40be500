"""The time levels, and how a scheme samples data on a step."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from tao_ocp.parallel import Array
from tao_ocp.problem import Evaluator, Expr, TimeSpec, step_values
from tao_ocp.problem.formulas.courses import MOST_CUTS, along_state, courses, cuts_of, gauss_integrals, with_courses
from tao_ocp.problem.formulas.curve import Curve
from tao_ocp.problem.formulas.expr import applied, slot, variable
from tao_ocp.problem.formulas.regularity import is_affine
from tao_ocp.problem.formulas.traversal import walk
from tao_ocp.problem.phases import Clock, Phase

TimeRule = tuple[tuple[float, float], ...]
"""Pairs of a time and its weight; the weights sum to one."""


@dataclass(frozen=True)
class TimeGrid:
    """Step n leads from level n to level n + 1. A steady problem is one step of size 1 with θ = 1."""

    times: Array
    sizes: Array
    theta: float
    steady: bool
    rows: Any
    """For each step, the user's step that it is or is a part of. An unknown has one value on that."""
    phases: tuple[Phase, ...] = ()

    @classmethod
    def of(cls, spec: TimeSpec | None) -> "TimeGrid":
        if spec is None:
            return cls(np.zeros(2), np.ones(1), 1.0, True, np.zeros(1, int))
        sizes = np.diff(spec.points)
        if np.allclose(sizes, sizes.mean(), rtol=1e-10, atol=0):
            sizes[:] = sizes.mean()
        rows = np.arange(len(sizes)) if spec.rows is None else spec.rows
        theta = 1.0 if spec.scheme == "dg0" else 0.5
        return cls(np.asarray(spec.points, dtype=float), sizes, theta, False, rows, spec.phases)

    def by_clock(self, clock: Clock) -> "TimeGrid":
        """With the true times."""
        return replace(self, times=clock(self.times), sizes=clock.of_steps(self.times) * self.sizes)

    @cached_property
    def own_levels(self) -> Any:
        """The numbers of the user's levels."""
        return np.flatnonzero(np.diff(self.rows, prepend=-1, append=-1))

    @property
    def steps(self) -> int:
        return len(self.sizes)

    @cached_property
    def duration(self) -> float:
        return float(self.sizes.sum())

    @cached_property
    def even(self) -> bool:
        return bool((self.sizes == self.sizes[0]).all())

    @cached_property
    def size_changes(self) -> Any:
        """The steps that differ in size from the one before."""
        return 1 + np.flatnonzero(np.abs(self.sizes[1:] / self.sizes[:-1] - 1) > 1e-8)

    def means(self, by_step: Array, edges: Any) -> Array:
        """From each of the levels `edges` to the next. Rounding moves none from a value that its steps share."""
        starts, sizes = edges[:-1], self.sizes[:, None]
        means = np.add.reduceat(by_step * sizes, starts) / np.add.reduceat(sizes, starts)
        return means.clip(np.minimum.reduceat(by_step, starts), np.maximum.reduceat(by_step, starts))

    def rule(self, step: int, expr: Expr, parts: int = 1) -> TimeRule:
        """Where the mean of `expr` over a step is taken: two Gauss points, or the step's two ends.

        The step is first cut into even `parts`, and at the points of curves and data, at jumps and around pulses.
        """
        start, end = float(self.times[step]), float(self.times[step + 1])
        if self.steady or "t" not in expr.variables:
            return (((start + end) / 2, 1.0),)
        knots, jumps = self._cuts(expr)
        cuts = [start + (end - start) * part / parts for part in range(1, parts)]
        if len(knots):
            cuts = sorted({*cuts, *knots[slice(*knots.searchsorted([start, end]))].tolist()})
        if self.theta < 1 and not (jumps or cuts):
            return ((start, 0.5), (end, 0.5))
        return tuple(
            ((low + high) / 2 + side * (high - low) / (2 * math.sqrt(3)), (high - low) / (end - start) / 2)
            for low, high in pairwise([start, *cuts, end])
            for side in (-1, 1)
        )

    @cached_property
    def _known_cuts(self) -> dict[Expr, tuple[Array, bool]]:
        return {}

    def _cuts(self, expr: Expr) -> tuple[Array, bool]:
        """Those inside the steps, and whether it is known to jump."""
        if expr not in self._known_cuts:
            parts = courses(expr)
            found = [cuts_of(expr, self.times)] if parts == [expr] else list(map(self._cuts, parts))
            tables = (node.payload.source.times for node in walk(expr) if node.op == "data" and "t" in node.variables)
            cuts = np.unique(np.concatenate([[], *(c for c, _ in found), *(t for t in tables if t is not None)]))
            steps = (self.times.searchsorted(cuts) - 1).clip(0, self.steps - 1)
            inside = np.minimum(cuts - self.times[steps], self.times[steps + 1] - cuts) > 1e-9 * self.sizes[steps]
            self._known_cuts[expr] = cuts[inside], step_values(expr) or any(jumps for _, jumps in found)
        return self._known_cuts[expr]

    def is_too_fast(self, expr: Expr) -> bool:
        """Whether it switches so often that the rule cannot follow."""
        own = (course for course in courses(expr) if all(node.op != "data" for node in walk(course)))
        return not self.steady and any(len(self._cuts(course)[0]) >= 0.9 * MOST_CUTS for course in own)

    def cut_means(self, course: Expr) -> Array | None:
        """The rule's means of a formula of time alone, all at once, if it cuts any step. They may not be finite."""
        if self.steady or not len(cuts := self._cuts(course)[0]) or (expr := along_state(course)) is None:
            return None
        edges, evaluate = np.union1d(self.times, cuts), Evaluator(expr, ())
        firsts = edges.searchsorted(self.times)
        means = np.add.reduceat(gauss_integrals(evaluate, edges), firsts[:-1]) / np.diff(self.times)
        if self.theta < 1 and not self._cuts(course)[1]:
            ends = np.broadcast_to(evaluate(0.0, self.times), self.times.shape)
            means = np.where(np.diff(firsts) > 1, means, (ends[:-1] + ends[1:]) / 2)
        return means  # type: ignore[no-any-return]

    def averaged(self, expr: Expr) -> Expr:
        """With the same mean on each step, but no cuts. That is possible if its parts in t alone enter linearly."""
        if self.steady or "t" not in expr.variables or not len(self._cuts(expr)[0]):
            return expr
        slots = {course: slot(f"p{index}") for index, course in enumerate(courses(expr))}
        bare = with_courses(expr, slots)
        if any(node.op == "data" and "t" in node.payload.variables for node in walk(bare)):
            return expr
        means = {course: self.cut_means(course) for course in slots}
        if not is_affine(bare, frozenset(name.payload for name in slots.values())):
            return expr
        knots = np.repeat(self.times, 2)[1:-1]
        steps = {
            course: applied("curve", Curve("", knots, np.repeat(values, 2), stated=False), variable("t"))
            for course, values in means.items()
            if values is not None and np.isfinite(values).all()
        }
        return with_courses(expr, steps)

    def stage(self, levels: Array, step: int) -> Array:
        """θ yₙ + (1 - θ) yₙ₋₁, the value at which the step's equation holds."""
        if self.theta == 1:
            return levels[step + 1]
        mean: Array = levels[step] + levels[step + 1]
        mean *= 0.5
        return mean

    def describe(self, step: int) -> str:
        if self.steady:
            return "the steady equation"
        return f"time step {step + 1} of {self.steps} (t = {self.times[step]:g} to {self.times[step + 1]:g})"
