"""The cost of the state as a function of the control, with its exact first and second derivatives."""

import copy
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol, Self

import numpy as np

from tao_ocp.control.coordinates import SiteCoordinates
from tao_ocp.objective.penalty import Penalty
from tao_ocp.objective.state_bounds import StateBounds
from tao_ocp.objective.term import CostTerm
from tao_ocp.parallel import Array, anywhere
from tao_ocp.pde.sweeps import Sweeps, plus

_EPSILON = float(np.finfo(float).eps)


class Response(Protocol):
    """A cost at one control, in units of alpha. Controls and directions are duals; derivatives are coordinates."""

    @property
    def value(self) -> float: ...

    @property
    def noise(self) -> float:
        """Differences in value below this mean nothing."""

    @property
    def least_scale(self) -> float:
        """Beside a smaller norm of the control, the residual would be all rounding."""

    @property
    def rough(self) -> bool:
        """Whether its sweeps were less accurate than they should be in the end."""

    def gradient(self) -> Array:
        """Read-only."""

    def hessian(self, duals: Array, out: Array) -> None: ...

    def moved_to(self, duals: Array, accuracy: float = 0.0) -> Self:
        """The same cost at another control, perhaps to a rough `accuracy`. It keeps `duals`, which must not change."""


@dataclass(frozen=True)
class Accuracy:
    """Of the sweeps that iterate, relative to the terms of their equation."""

    gradient: float = 1e-12
    hessian: float = 1e-12


@dataclass(frozen=True)
class StateCost:
    sweeps: Sweeps
    coordinates: SiteCoordinates
    terms: Sequence[CostTerm]
    bounds: StateBounds | None
    alpha: float

    def at(self, duals: Array, accuracy: Accuracy, penalty: Penalty | None = None) -> "CostAt":
        """Raises StateError if the equation cannot be solved there."""
        return CostAt(self, duals, self.state(duals, accuracy.gradient), accuracy.gradient, accuracy, penalty)

    def state(self, duals: Array, accuracy: float, near: Array | None = None) -> Array:
        return self.sweeps.state(lambda step: self.load(step, duals), accuracy, near)

    def load(self, step: int, duals: Array) -> Array:
        return self.coordinates.load(step, duals[self.coordinates.space.row_of(step)])


class CostAt:
    """It owns its state and its adjoint, which no later call changes."""

    def __init__(
        self,
        cost: StateCost,
        duals: Array,
        levels: Array,
        solved_to: float,
        accuracy: Accuracy,
        penalty: Penalty | None,
        near_adjoint: Array | None = None,
    ) -> None:
        self.cost, self.duals, self.levels, self.accuracy, self.penalty = cost, duals, levels, accuracy, penalty
        self.terms = [*cost.terms, *([penalty] if penalty else [])]
        self.curved = True
        """Whether the Hessian holds the equation's curvature."""
        self._solved_to, self._sweeps, self._where = solved_to, cost.sweeps, cost.sweeps.where
        self._near_adjoint = near_adjoint if cost.sweeps.forward.iterates else None
        self._first_order: tuple[Array, Array] | None = None

    @property
    def rough(self) -> bool:
        return self._solved_to > self.accuracy.gradient and any(stepper.iterates for stepper in self._sweeps.steppers)

    @property
    def _accuracy_reached(self) -> float:
        return max(self._solved_to, self.accuracy.gradient)

    def moved_to(self, duals: Array, accuracy: float = 0.0) -> "CostAt":
        if not anywhere(self._where.comm, not np.array_equal(duals, self.duals)) and not self.rough:
            return self
        accuracy = max(accuracy, self.accuracy.gradient)
        levels = self.cost.state(duals, accuracy, self.levels)
        return CostAt(self.cost, duals, levels, accuracy, self.accuracy, self.penalty, self._known_adjoint())

    def with_penalty(self, penalty: Penalty | None) -> "CostAt":
        if penalty is self.penalty:
            return self
        return CostAt(
            self.cost, self.duals, self.levels, self._solved_to, self.accuracy, penalty, self._known_adjoint()
        )

    def with_accuracy(self, accuracy: Accuracy) -> "CostAt":
        """For the sweeps from here on."""
        other = copy.copy(self)
        other.accuracy = accuracy
        return other

    def gauss_newton(self) -> "CostAt":
        """The same, with a Hessian that leaves out the equation's curvature, and so has no negative eigenvalue."""
        other = copy.copy(self)
        other.curved = False
        return other

    def _known_adjoint(self) -> Array | None:
        return self._first_order[0] if self._first_order else self._near_adjoint

    @cached_property
    def _values(self) -> dict[str, tuple[float, float]]:
        return {term.name: term.value(self.levels) for term in self.terms}

    @property
    def parts(self) -> dict[str, float]:
        """Each term's value, in the objective's own units."""
        return {name: float(value) for name, (value, _) in self._values.items()}

    @property
    def value(self) -> float:
        return sum(self.parts.values()) / self.cost.alpha

    @property
    def noise(self) -> float:
        error = max(1e-13, 10 * self._accuracy_reached) if self._sweeps.forward.iterates else 1e-13
        return error * sum(size for _, size in self._values.values()) / self.cost.alpha

    @property
    def least_scale(self) -> float:
        # A cost cannot be negative, so if it is lost in the state's rounding, no control is better than this one.
        rounding = sum(term.rounding for term in self.terms) / self.cost.alpha
        return math.sqrt(rounding) / _EPSILON if self.value <= rounding else 0.0

    def gradient(self) -> Array:
        return self._solve_adjoint()[1]

    @property
    def adjoint(self) -> Array:
        """Its stages."""
        return self._solve_adjoint()[0]

    def _solve_adjoint(self) -> tuple[Array, Array]:
        if self._first_order is None:
            grid = self._where.grid
            adjoint, gradient = self._where.trajectory(grid.steps), self.cost.coordinates.zeros()

            def loads(step: int) -> Array:
                stage = grid.stage(self.levels, step)
                return self._sum_or_zero(term.stage_gradient(step, stage) for term in self.terms)

            stages = self._sweeps.adjoint(
                self.levels, loads, self.jump, self._accuracy_reached, near=self._near_adjoint
            )
            self._collect(_kept_in(adjoint, stages), gradient)
            self._first_order, self._near_adjoint = (adjoint, gradient), None
        return self._first_order

    def potential(self) -> Array:
        """-p/alpha on each step."""
        return np.divide(self.adjoint, -self.cost.alpha, out=self._where.trajectory(len(self.adjoint)))

    def jump(self, step: int) -> Array | None:
        return plus(*(term.level_gradient(step, self.levels[step + 1]) for term in self.terms))

    def tangent(self, duals: Array) -> Array:
        """The state's derivative in this direction."""
        return self._sweeps.tangent(self.levels, lambda step: self.cost.load(step, duals), self.accuracy.hessian)

    def hessian(self, duals: Array, out: Array) -> None:
        grid, levels, accuracy = self._where.grid, self.levels, self.accuracy.hessian
        adjoint = self.adjoint if self.curved and self._sweeps.equation.nonlinear else None
        tangent = self.tangent(duals)

        def loads(step: int) -> Array:
            direction = grid.stage(tangent, step)
            return self._sum_or_zero(term.stage_hessian(step, direction) for term in self.terms)

        def jumps(step: int) -> Array | None:
            return plus(*(term.level_hessian(step, levels[step + 1], tangent[step + 1]) for term in self.terms))

        curved = None if adjoint is None else (adjoint, tangent)
        self._collect(self._sweeps.adjoint(levels, loads, jumps, accuracy, curved=curved), out)

    def _collect(self, stages: Iterable[tuple[int, Array]], out: Array) -> None:
        coordinates, grid, alpha = self.cost.coordinates, self._where.grid, self.cost.alpha
        space = coordinates.space
        if space.rows < grid.steps:
            out[:] = 0
        for step, stage in stages:
            represented, row = coordinates.represent(step, stage), space.row_of(step)
            if space.rows < grid.steps:
                out[row] += represented * (grid.sizes[step] / space.row_sizes[row] / alpha)
            else:
                np.divide(represented, alpha, out=out[row])

    def _sum_or_zero(self, parts: Iterable[Array | None]) -> Array:
        result = plus(*parts)
        return np.zeros(self._where.owned) if result is None else result


def _kept_in(rows: Array, stages: Iterable[tuple[int, Array]]) -> Iterator[tuple[int, Array]]:
    for step, stage in stages:
        rows[step] = stage
        yield step, stage
