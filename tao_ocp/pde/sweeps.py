"""State, tangent and adjoint, each over all steps. A sweep keeps its solvers, but no trajectory."""

import time
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from tao_ocp.errors import StateError
from tao_ocp.events import logged
from tao_ocp.fem.unknowns import Choice
from tao_ocp.parallel import Array, anywhere
from tao_ocp.pde.coupled_stepper import CoupledStepper
from tao_ocp.pde.coupling import CoupledLinearisation
from tao_ocp.pde.equation import DiscreteEquation
from tao_ocp.pde.initial_state import InitialState
from tao_ocp.pde.law_step import first_level
from tao_ocp.pde.linearisation import Linearisation
from tao_ocp.pde.predictor import Predictor
from tao_ocp.pde.radiation_ranges import check_ranges
from tao_ocp.pde.step_matrix import StepMatrix
from tao_ocp.pde.stepper import Step, Stepper
from tao_ocp.pde.uniform import balanced_state

Loads = Callable[[int], Array]
"""A step's load vector, which the sweep may overwrite."""
Jumps = Callable[[int], Array | None]
"""The derivative of the cost by the state at the end of a step."""


class Sweeps:
    def __init__(self, equation: DiscreteEquation, initial: InitialState, *, expected: int) -> None:
        self.equation, self.where, self.initial = equation, equation.where, initial
        self._layout = self.where.layout
        first = equation.unknowns.initial
        start = self.first_level(first)
        self._check_materials(0, start, start, first)
        self._kind = CoupledStepper if equation.laws else Stepper
        self.forward = self._kind(equation, "state_", sweeps=expected)
        self._backward = self.forward if equation.symmetric and not (equation.laws or equation.radiations) else None
        self._expected = expected
        # Without a fixed value, radiation alone leaves the matrix singular at the default guess of zero.
        unguided = equation.stated.initial.expr.constant == 0
        self._balances = self.where.grid.steady and unguided and equation.nonlinear is not None
        self.count = self.states = 0
        self.seconds: list[float] = []
        """Of the first two sweeps of the state."""
        self.expected_levels: Array | None = None
        """If they are given, the next sweep of the state is `near` them."""
        self.on_step: Callable[[str, int, int], None] = lambda sweep, done, steps: None
        # A linearised step is judged beside its load. That then holds all of the old level, not just its change.
        self._strictness = self.where.grid.steps if equation.stores_nonlinearly else 1

    def first_level(self, choice: Choice) -> Array:
        """Raises MaterialError. Collective."""
        temperature = self.initial.at(choice)
        laws = self.equation.laws
        return first_level(laws, self.equation.unknowns, choice, temperature) if laws else temperature

    def _check_materials(self, level: int, new: Array, old: Array, choice: Choice) -> None:
        equation = self.equation
        if equation.materials.watched or equation.radiations:
            step = max(level - 1, 0)
            choice = equation.unknowns.beside(choice, step, old, new)
            equation.materials.check(level, self._layout.temperature(new), self._layout.temperature(old), choice)
            for radiation in equation.radiations:
                check_ranges(radiation, equation.dirichlet, level, self._layout.temperature(new), choice.window(step))

    def _linearised(
        self, levels: Array, step: int, choice: Choice | None
    ) -> Linearisation | CoupledLinearisation | None:
        equation = self.equation
        heat = equation.linearised_along(levels, step, choice)
        if equation.laws is None:
            return heat
        return CoupledLinearisation(equation.coupling_along(levels, step, choice or equation.unknowns.initial), heat)

    @property
    def steppers(self) -> list[Stepper]:
        return [self.forward] if self._backward in (None, self.forward) else [self.forward, self._backward]  # type: ignore[list-item]

    def step_matrix(self, levels: Array, choice: Choice) -> StepMatrix:
        """That of some step, ready to solve with. In a steady problem it is exact."""
        grid, matrix = self.where.grid, self.forward.matrix
        # A body at rest may not have needed one yet.
        if not matrix.setups or (grid.steady and not self.equation.constant):
            linearisation = self.equation.linearised_along(levels, 0, choice)
            matrix.assemble(0, 1 / (grid.theta * grid.sizes[0]), linearisation.by_stage if linearisation else None)
        return matrix

    @logged("OcpState")
    @np.errstate(all="ignore")
    def state(self, choice: Choice, accuracy: float, near: Array | None = None, steps: int = 0) -> Array:
        """The state at all levels, or after some `steps`. `near` is close to it, and gives the steps their guesses."""
        grid, dirichlet, stepper = self.where.grid, self.equation.dirichlet, self.forward
        levels, self.states = self.where.trajectory((steps or grid.steps) + 1), self.states + 1
        for enclosed in self.equation.enclosures:
            enclosed.factors(partial(self.on_step, "view factors"))
        started = time.perf_counter()
        near = self.expected_levels if near is None else near
        self.expected_levels = None
        stepper.level[:] = levels[0] = self.first_level(choice)
        predictor = Predictor(self.where.comm, levels[0] if near is None else np.zeros(self._layout.owned))
        for index in range(len(levels) - 1):
            step = Step(index, self.equation.inputs.load(index, choice), accuracy, choice)
            fixed = dirichlet.at(index + 1, choice)
            for _, source in self.equation.other_sources(index, choice):
                step.load += source
            if self._balances and near is None:
                given = self.equation.unknowns.beside(choice, 0, stepper.level, stepper.level)
                load = sum((source for _, source in self.equation.sources(0, given)), np.zeros(self.where.owned))
                stepper.temperature[:] += balanced_state(self.equation, load, given)
                predictor = Predictor(self.where.comm, stepper.level.copy())
            elif self._balances and near is not None:
                # A step that fails starts again from here, and from zero it could find a root below absolute zero.
                stepper.level[:] = near[-1]
            step.load = self._layout.padded(step.load)
            earlier = None
            if stepper.iterates:
                earlier = None if near is None else grid.stage(near, index)
                step.guess = predictor.guess(earlier)
            if step.guess is not None or dirichlet.varies or not index:
                step.guess = stepper.level.copy() if step.guess is None else step.guess
                start = stepper.level[dirichlet.nodes]
                step.guess[dirichlet.nodes] = start + grid.theta * (fixed - start)
            stepper.advance(step)
            stepper.level[dirichlet.nodes] = fixed
            levels[index + 1] = stepper.level
            self._check_materials(index + 1, levels[index + 1], levels[index], choice)
            if stepper.iterates:
                predictor.record(grid.stage(levels, index), earlier)
            self.on_step("state", index + 1, grid.steps)
        self.count, self.seconds = self.count + 1, [*self.seconds, time.perf_counter() - started][:2]
        if anywhere(self.where.comm, not np.isfinite(stepper.level).all()):
            finite = np.array([not anywhere(self.where.comm, not np.isfinite(y).all()) for y in levels[1:]])
            cause = "the state overflowed"
            if grid.steady:
                # Only rounding decides whether a singular matrix gives a huge state or none.
                cause += ", or the equation is singular. Look for a film coefficient or a conductance of zero"
            raise StateError(f"{grid.describe(int(finite.argmin()))} failed: {cause}")
        return levels

    @logged("OcpTangent")
    @np.errstate(all="ignore")
    def tangent(self, state: Array, loads: Loads, accuracy: float, choice: Choice | None = None) -> Array:
        """The derivative of the levels `state` in the direction of these loads."""
        grid, stepper = self.where.grid, self.forward
        levels, predictor = (
            self.where.trajectory(grid.steps + 1),
            Predictor(self.where.comm, np.zeros(self._layout.owned)),
        )
        stepper.level[:] = 0
        for index in range(grid.steps):
            step = Step(index, loads(index), accuracy / self._strictness)
            step.guess = predictor.guess(None) if stepper.iterates else None
            if linearisation := self._linearised(state, index, choice):
                step.slope = linearisation.by_stage
                if linearisation.by_old is not None:
                    step.load -= linearisation.by_old.apply(stepper.level)
            stepper.advance(step)
            levels[index + 1] = stepper.level
            if step.guess is not None:
                predictor.record(grid.stage(levels, index), None)
            self.on_step("tangent", index + 1, grid.steps)
        self.count += 1
        return levels

    def adjoint(
        self,
        state: Array,
        loads: Loads,
        jumps: Jumps,
        accuracy: float,
        *,
        near: Array | None = None,
        curved: tuple[Array, Array] | None = None,
        choice: Choice | None = None,
    ) -> Iterator[tuple[int, Array]]:
        """The adjoint's stages P at the levels `state`, last step first. The cost's derivative by a load is k P.

        Mᵀ (pₙ₋₁ - pₙ⁺)/k + (A + N')ᵀ P = load, with Mᵀ pₙ⁺ = Mᵀ pₙ + jump. To spare a solve with M at each
        jump, Mᵀ p is kept as Mᵀ z + carry, where z is the level that TS advances. Where N depends on the old level,
        that adds to the jump there. `curved` holds an adjoint's stages and a tangent; the result is then that
        adjoint's derivative, with the equation's curvature.
        """
        grid = self.where.grid
        if self._backward is None:
            self._backward = self._kind(self.equation, "adjoint_", sweeps=self._expected // 2, transposed=True)
        stepper, theta = self._backward, grid.theta
        predictor = Predictor(self.where.comm, np.zeros(self._layout.owned))
        stepper.level[:] = 0
        carry = None
        is_at_rest = True
        with logged("OcpAdjoint"):
            for index in reversed(range(grid.steps)):
                step, by_old = Step(index, loads(index), accuracy / self._strictness), None
                if linearisation := self._linearised(state, index, choice):
                    step.slope = linearisation.by_stage
                    if curved is not None:
                        first, tangent = curved
                        by_stage, by_old = linearisation.curvature(
                            first[index], tangent[index], grid.stage(tangent, index)
                        )
                        step.load -= by_stage
                carry = plus(carry, self.equation.with_capacity_jump(index, stepper.level, jumps(index)))
                if carry is not None:
                    step.load += carry / (theta * grid.sizes[index])
                    carry = None if theta == 1 else carry * ((theta - 1) / theta)
                before = None if near is None else near[index]
                # After the last step that counts the adjoint is zero, which no relative accuracy reaches from a guess.
                is_at_rest = is_at_rest and not anywhere(self.where.comm, step.load.any())
                step.guess = predictor.guess(before) if stepper.iterates and not is_at_rest else None
                stage = (1 - theta) * stepper.level
                with np.errstate(all="ignore"):
                    stepper.advance(step)
                stage += stepper.level if theta == 1 else theta * stepper.level
                if linearisation and linearisation.by_old is not None:
                    carry = plus(carry, -grid.sizes[index] * plus(linearisation.by_old.apply(stage, True), by_old))  # type: ignore[operator]
                if step.guess is not None:
                    predictor.record(stage, before)
                self.on_step("adjoint", grid.steps - index, grid.steps)
                yield index, stage
        self.count += 1


def plus(*parts: Array | None) -> Array | None:
    """The sum, where None stands for zero."""
    result = None
    for part in parts:
        if part is not None:
            result = part if result is None else result + part
    return result
