"""The time levels, and how a scheme samples data on a step."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import pairwise

import numpy as np

from tao_ocp.parallel import Array
from tao_ocp.problem import Expr, TimeSpec, step_values
from tao_ocp.problem.formulas.pieces import knots_in_time

TimeRule = tuple[tuple[float, float], ...]
"""Pairs of a time and its weight; the weights sum to one."""


@lru_cache(256)
def _in_time(expr: Expr) -> tuple[Array, bool]:
    """Its curves' points, and whether it is known to jump."""
    knots, jumps = knots_in_time(expr)
    return knots, jumps or bool(step_values(expr))


@dataclass(frozen=True)
class TimeGrid:
    """Step n leads from level n to level n + 1. A steady problem is one step of size 1 with θ = 1."""

    times: Array
    sizes: Array
    theta: float
    steady: bool

    @classmethod
    def of(cls, spec: TimeSpec | None) -> "TimeGrid":
        if spec is None:
            return cls(np.zeros(2), np.ones(1), 1.0, True)
        sizes = np.diff(spec.points)
        if np.allclose(sizes, sizes.mean(), rtol=1e-10, atol=0):
            sizes[:] = sizes.mean()
        return cls(np.asarray(spec.points, dtype=float), sizes, 1.0 if spec.scheme == "dg0" else 0.5, False)

    @property
    def steps(self) -> int:
        return len(self.sizes)

    @cached_property
    def duration(self) -> float:
        return float(self.sizes.sum())

    @cached_property
    def even(self) -> bool:
        return bool((self.sizes == self.sizes[0]).all())

    def rule(self, step: int, expr: Expr, parts: int = 1) -> TimeRule:
        """Where the mean of `expr` over a step is taken: two Gauss points, or the step's two ends.

        The step is first cut into even `parts`, and at the points of curves, so that no pulse is missed.
        """
        start, end = float(self.times[step]), float(self.times[step + 1])
        if self.steady or "t" not in expr.variables:
            return (((start + end) / 2, 1.0),)
        knots, jumps = _in_time(expr)
        cuts = [start + (end - start) * part / parts for part in range(1, parts)]
        if len(knots):
            slack = 1e-9 * (end - start)
            cuts = sorted({*cuts, *knots[slice(*knots.searchsorted([start + slack, end - slack]))].tolist()})
        if self.theta < 1 and not (jumps or cuts):
            return ((start, 0.5), (end, 0.5))
        return tuple(
            ((low + high) / 2 + side * (high - low) / (2 * math.sqrt(3)), (high - low) / (end - start) / 2)
            for low, high in pairwise([start, *cuts, end])
            for side in (-1, 1)
        )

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
