"""State, tangent and adjoint, each over all steps."""

from collections.abc import Callable, Iterator

import numpy as np

from tao_ocp.errors import StateError
from tao_ocp.parallel import Array, anywhere
from tao_ocp.pde.equation import DiscreteEquation
from tao_ocp.pde.nonlinear import Linearisation
from tao_ocp.pde.predictor import Predictor
from tao_ocp.pde.stepper import Step, Stepper

Loads = Callable[[int], Array]
"""A step's load vector, which the sweep may overwrite."""
StageLoads = Callable[[int, Linearisation | None], Array]
Jumps = Callable[[int], Array | None]
"""The derivative of the cost by the state at the end of a step."""


class Sweeps:
    def __init__(self, equation: DiscreteEquation, initial: Array, *, expected: int) -> None:
        self.equation, self.where, self._initial = equation, equation.where, initial
        self.forward = Stepper(equation, "state_", sweeps=expected)
        self._backward = self.forward if equation.symmetric else None
        self._expected = expected
        self.levels = self.where.trajectory(self.where.grid.steps + 1)
        """The latest state, at which tangent and adjoint are linearised."""
        self.count = 0
        self.on_step: Callable[[str, int, int], None] = lambda sweep, done, steps: None
        self._solved = False

    @property
    def steppers(self) -> list[Stepper]:
        return [self.forward] if self._backward in (None, self.forward) else [self.forward, self._backward]  # type: ignore[list-item]

    def state(self, loads: Loads, accuracy: float) -> Array:
        grid, dirichlet, stepper = self.where.grid, self.equation.dirichlet, self.forward
        warm, self._solved = self._solved, False
        predictor = Predictor(self.where.comm, np.zeros(self.where.owned) if warm else self._initial)
        stepper.level[:] = self.levels[0] = overwritten = self._initial
        for index in range(grid.steps):
            step = Step(index, loads(index), accuracy, nonlinear=True)
            self.equation.add_source(index, step.load)
            earlier = None
            if warm and stepper.iterates:
                earlier = grid.theta * self.levels[index + 1] + (1 - grid.theta) * overwritten
                overwritten = self.levels[index + 1].copy()
            step.guess = predictor.guess(earlier) if stepper.iterates else None
            if step.guess is not None or dirichlet.varies:
                step.guess = stepper.level.copy() if step.guess is None else step.guess
                ends = dirichlet.at(index), dirichlet.at(index + 1)
                step.guess[dirichlet.nodes] = ends[0] + grid.theta * (ends[1] - ends[0])
            stepper.advance(step)
            stepper.level[dirichlet.nodes] = dirichlet.at(index + 1)
            self.levels[index + 1] = stepper.level
            if stepper.iterates:
                predictor.record(grid.stage(self.levels, index), earlier)
            self.on_step("state", index + 1, grid.steps)
        self.count += 1
        if anywhere(self.where.comm, not np.isfinite(stepper.level).all()):
            finite = np.array([not anywhere(self.where.comm, not np.isfinite(y).all()) for y in self.levels[1:]])
            raise StateError(f"{grid.describe(int(finite.argmin()))} failed: the state overflowed")
        self._solved = True
        return self.levels

    def restore(self, levels: Array) -> None:
        """Make an earlier state the latest one again."""
        self.levels[:], self._solved = levels, True

    def tangent(self, loads: Loads, accuracy: float, levels: Array) -> None:
        """Fill `levels` with the state's derivative in the direction of these loads."""
        grid, stepper = self.where.grid, self.forward
        predictor = Predictor(self.where.comm, np.zeros(self.where.owned))
        stepper.level[:] = levels[0] = 0
        for index in range(grid.steps):
            guess = predictor.guess(None) if stepper.iterates else None
            step = Step(index, loads(index), accuracy, False, self.linearised(index), guess)
            stepper.advance(step)
            levels[index + 1] = stepper.level
            if step.guess is not None:
                predictor.record(grid.stage(levels, index), None)
            self.on_step("tangent", index + 1, grid.steps)
        self.count += 1

    def adjoint(
        self, loads: StageLoads, jumps: Jumps, accuracy: float, earlier: Array | None = None
    ) -> Iterator[tuple[int, Array]]:
        """The adjoint's stages P, last step first. The cost's derivative by a step's load is k P.

        M (pₙ₋₁ - pₙ⁺)/k + (A + N')ᵀ P = load, with M pₙ⁺ = M pₙ + jump. To spare a solve with M at each
        jump, M p is kept as M z + carry, where z is the level that TS advances.
        """
        grid = self.where.grid
        if self._backward is None:
            self._backward = Stepper(self.equation, "adjoint_", sweeps=self._expected // 2, transposed=True)
        stepper, theta = self._backward, grid.theta
        predictor = Predictor(self.where.comm, np.zeros(self.where.owned))
        stepper.level[:] = 0
        carry = None
        for index in reversed(range(grid.steps)):
            linearisation = self.linearised(index)
            load = loads(index, linearisation)
            jump = self.equation.with_capacity_jump(index, stepper.level, jumps(index))
            if jump is not None:
                carry = jump if carry is None else carry + jump
            if carry is not None:
                load += carry / (theta * grid.sizes[index])
                carry = None if theta == 1 else carry * ((theta - 1) / theta)
            before = None if earlier is None else earlier[index]
            stage = (1 - theta) * stepper.level
            step = Step(
                index, load, accuracy, False, linearisation, predictor.guess(before) if stepper.iterates else None
            )
            stepper.advance(step)
            stage += stepper.level if theta == 1 else theta * stepper.level
            if step.guess is not None:
                predictor.record(stage, before)
            self.on_step("adjoint", grid.steps - index, grid.steps)
            yield index, stage
        self.count += 1

    def linearised(self, step: int) -> Linearisation | None:
        nonlinear = self.equation.nonlinear
        return nonlinear.linearised(step, self.where.grid.stage(self.levels, step)) if nonlinear else None
