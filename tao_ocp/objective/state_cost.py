"""The cost of the state as a function of the control, with its exact first and second derivatives."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Protocol

import numpy as np

from tao_ocp.control.coordinates import SiteCoordinates
from tao_ocp.objective.state_bounds import StateBoundPenalty
from tao_ocp.objective.term import CostTerm
from tao_ocp.parallel import Array, anywhere
from tao_ocp.pde.nonlinear import Linearisation
from tao_ocp.pde.sweeps import Sweeps

_EPSILON = float(np.finfo(float).eps)


class Response(Protocol):
    """A cost divided by alpha. Controls and directions come as duals; derivatives go back as coordinates."""

    noise: float
    """Differences in value below this mean nothing."""
    least_scale: float
    """Beside a smaller norm of the control, the residual would be all rounding."""

    def value(self, duals: Array) -> float: ...

    def gradient(self) -> Array:
        """At the control of the latest `value`. Read-only."""

    def hessian(self, duals: Array, out: Array) -> None: ...

    def bookmark(self) -> Callable[[], None]:
        """A call after which `value` cannot fail for the control that is now the latest."""


class StateCost:
    def __init__(
        self,
        sweeps: Sweeps,
        coordinates: SiteCoordinates,
        terms: Sequence[CostTerm],
        penalty: StateBoundPenalty | None,
        alpha: float,
    ) -> None:
        self.sweeps, self.coordinates, self.penalty, self.alpha = sweeps, coordinates, penalty, alpha
        self.terms = [*terms, *([penalty] if penalty else [])]
        self.accuracy = 1e-12
        """Of state and adjoint where they are found by iteration, relative to the terms of their equation."""
        self.hessian_accuracy = 1e-12
        self.noise = self.least_scale = 0.0
        self.parts: dict[str, float] = {}
        self._where = where = sweeps.where
        self.adjoint = where.trajectory(where.grid.steps)
        """The stages of the latest adjoint."""
        self.tangent: Array | None = None
        """The state's derivative in the direction of the latest `hessian`."""
        self._gradient = coordinates.zeros()
        self._duals: Array | None = None
        self._solved_to = np.inf
        self._gradient_of: object = None
        self._has_adjoint, self._curved = False, True

    def value(self, duals: Array) -> float:
        """Keeps `duals`, which must not change afterwards."""
        same = self._duals is not None and not anywhere(self._where.comm, not np.array_equal(duals, self._duals))
        if not same or (self._solved_to > self.accuracy and self.sweeps.forward.iterates):
            self._duals = self._gradient_of = None
            self.sweeps.state(lambda step: self._load(step, duals), self.accuracy)
            self._duals, self._solved_to = duals, self.accuracy
        values = {term.name: term.value(self.sweeps.levels) for term in self.terms}
        self.parts = {name: float(value) for name, (value, _) in values.items()}
        error = max(1e-13, 10 * self.accuracy) if self.sweeps.forward.iterates else 1e-13
        self.noise = error * sum(size for _, size in values.values()) / self.alpha
        value = sum(self.parts.values()) / self.alpha
        # A cost cannot be negative, so if it is lost in the state's rounding, no control is better than this one.
        rounding = sum(term.rounding for term in self.terms) / self.alpha
        self.least_scale = math.sqrt(rounding) / _EPSILON if value <= rounding else 0.0
        return value

    def bookmark(self) -> Callable[[], None]:
        """Solving a nonlinear equation anew might fail, or end on another branch."""
        if not self.sweeps.equation.nonlinear:
            return lambda: None
        levels, latest = self._where.trajectory(len(self.sweeps.levels)), (self._duals, self._solved_to)
        levels[:] = self.sweeps.levels

        def go_back() -> None:
            self.sweeps.restore(levels)
            (self._duals, self._solved_to), self._gradient_of = latest, None

        return go_back

    @property
    def duals(self) -> Array:
        """Of the latest control."""
        assert self._duals is not None
        return self._duals

    def gradient(self) -> Array:
        version = self.penalty.version if self.penalty else 0
        if self._gradient_of != version:
            grid, levels = self._where.grid, self.sweeps.levels

            def loads(step: int, _: Linearisation | None) -> Array:
                stage = grid.stage(levels, step)
                return self._sum_or_zero(term.stage_gradient(step, stage) for term in self.terms)

            earlier, self._has_adjoint = self.adjoint if self._has_adjoint else None, False
            stages = self.sweeps.adjoint(loads, self.jump, self.accuracy, earlier)
            self._collect(self._keep(stages), self._gradient)
            self._gradient_of, self._has_adjoint = version, True
        return self._gradient

    def potential(self) -> Array:
        """-p/alpha on each step."""
        return np.divide(self.adjoint, -self.alpha, out=self._where.trajectory(len(self.adjoint)))

    def jump(self, step: int) -> Array | None:
        return _sum(term.level_gradient(step, self.sweeps.levels[step + 1]) for term in self.terms)

    @contextmanager
    def gauss_newton(self) -> Iterator[None]:
        """Inside, the Hessian leaves out the equation's curvature, and so has no negative eigenvalue."""
        self._curved = False
        try:
            yield
        finally:
            self._curved = True

    def hessian(self, duals: Array, out: Array) -> None:
        grid, levels = self._where.grid, self.sweeps.levels
        if self.sweeps.equation.nonlinear:
            self.gradient()
        if self.tangent is None:
            self.tangent = self._where.trajectory(grid.steps + 1)
        tangent = self.tangent
        self.sweeps.tangent(lambda step: self._load(step, duals), self.hessian_accuracy, tangent)

        def loads(step: int, linearisation: Linearisation | None) -> Array:
            direction = grid.stage(tangent, step)
            load = self._sum_or_zero(term.stage_hessian(step, direction) for term in self.terms)
            if linearisation is not None and self._curved:
                load -= linearisation.curvature(self.adjoint[step], direction)
            return load

        def jumps(step: int) -> Array | None:
            return _sum(term.level_hessian(step, levels[step + 1], tangent[step + 1]) for term in self.terms)

        self._collect(self.sweeps.adjoint(loads, jumps, self.hessian_accuracy), out)

    def _load(self, step: int, duals: Array) -> Array:
        return self.coordinates.load(step, duals[self.coordinates.space.row_of(step)])

    def _keep(self, stages: Iterable[tuple[int, Array]]) -> Iterator[tuple[int, Array]]:
        for step, stage in stages:
            self.adjoint[step] = stage
            yield step, stage

    def _collect(self, stages: Iterable[tuple[int, Array]], out: Array) -> None:
        space, grid = self.coordinates.space, self._where.grid
        if space.rows < grid.steps:
            out[:] = 0
        for step, stage in stages:
            represented = self.coordinates.represent(step, stage)
            if space.rows < grid.steps:
                out[0] += represented * (grid.sizes[step] / grid.duration / self.alpha)
            else:
                np.divide(represented, self.alpha, out=out[step])

    def _sum_or_zero(self, parts: Iterable[Array | None]) -> Array:
        result = _sum(parts)
        return np.zeros(self._where.owned) if result is None else result


def _sum(parts: Iterable[Array | None]) -> Array | None:
    result = None
    for part in parts:
        if part is not None:
            result = part if result is None else result + part
    return result
