"""A step of the heat equation together with its further states. `coupling` has the blocks of its matrix.

TS advances the temperature for given numbers, and each of its residuals solves the fields' laws node by node. Around
that runs Newton's method for the numbers, with the readings linearised in them. It needs the *responses* of the
temperature and the fields to each number that acts on them, which are kept as long as they serve. Where the body is
linear they are exact, so a closed loop takes two solves a step, however its controllers saturate.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from tao_ocp.errors import Fault, InputError, StateError
from tao_ocp.parallel import Array, maxima, total
from tao_ocp.pde.coupling import Elimination
from tao_ocp.pde.equation import DiscreteEquation
from tao_ocp.pde.law_step import LawStep
from tao_ocp.pde.stepper import Step, Stepper

_MOST_PASSES = 40
# The responses are renewed when a pass leaves more than this share of the miss.
_SLOW = 0.03
# Below this, a miss that no longer falls is rounding in the formulas.
_NOISE = 1e-8
_RESPONSE_TOLERANCE = 1e-9


class CoupledStepper(Stepper):
    """Its loads, guesses and levels are whole ones."""

    def __init__(self, equation: DiscreteEquation, prefix: str, *, sweeps: int, transposed: bool = False) -> None:
        super().__init__(equation, prefix, sweeps=sweeps, transposed=transposed)
        assert equation.laws is not None
        self._laws = equation.laws
        self._layout = equation.where.layout
        self._columns, self._rows = (equation.acting_numbers, self._laws.readings)[:: -1 if transposed else 1]
        """The numbers that act on the nodal values, and those whose equations read these."""
        self._responses: Array | None = None
        """For each of the `_columns`, as local entries."""
        self._answers: Array | None = None
        """How the readings follow the numbers."""
        self._is_uphill = False
        self._is_slow = False
        self._solved_for: Array | None = None
        """The temperature's stage that the fields have last been solved for."""

    def advance(self, step: Step) -> None:
        if step.choice is None:
            self._advance_linear(step)
        else:
            self._advance_state(step)

    def _advance_state(self, step: Step) -> None:
        assert step.choice is not None
        laws = self._laws
        old = self.level.copy()
        self._now = now = LawStep(laws, self._equation.unknowns, step.choice, step.index, old)
        guess = None if step.guess is None else self._layout.temperature(step.guess)
        if step.guess is not None and self._layout.fields and self.iterates:
            now.guess_fields(step.guess)
        # A steady loop has no solution while its readings are held, so it starts from its first guess.
        self._has_numbers = not (self._where.grid.steady and len(laws.readings))
        if self._layout.numbers and self._has_numbers:
            now.solve_numbers(now.numbers[laws.readings], None)
        before = np.inf
        for _ in range(_MOST_PASSES):
            stage = self._temperature_for_numbers(step, old, guess)
            miss, change = self._correct_numbers(step, stage, before) if len(laws.readings) else (0.0, None)
            if change is None:
                now.require_ranges()
                self.level[:] = now.level()
                return
            guess = stage + self._where.grid.theta * self._layout.temperature(self._response_to(change))
            before = miss
        now.raise_any(now.without_solution(laws.keys[int(self._columns[0])]))

    def _temperature_for_numbers(self, step: Step, old: Array, guess: Array | None) -> Array:
        """Its stage. The fields are solved with it."""
        now = self._now
        load = self._layout.temperature(step.load)
        load = sum((part for _, part in self._equation.coupled_sources(step.index, now.choice, fields=False)), load)
        self._is_uphill = False
        self._solved_for = None
        try:
            stage = self._inner(replace(step, load=load, choice=now.choice, guess=guess), old)
        except StateError as error:
            if not isinstance(error, InputError) and self._equation.has_acting_fields:
                self._explain(old)
            raise
        self._solve_fields(stage)
        now.raise_any(now.trouble)
        return stage

    def _explain(self, old: Array) -> None:
        """Raise what the fields have to do with a step's failure, if anything."""
        now = self._now
        self._solved_for = None
        self._solve_fields(self._layout.temperature(old))
        now.raise_any(now.trouble)
        speed, key, place = now.fastest()
        if speed:
            cause = f"runs away{place} {now.when()}: the heat that it sets free speeds it up beyond any solution"
            now.raise_any(Fault(key, cause, "if it has an end, give it upper; or cool more, or use shorter steps"))

    def _correct_numbers(self, step: Step, stage: Array, before: float) -> tuple[float, Array | None]:
        """How far the readings miss, and the change of the numbers that act; None if the step is solved."""
        now = self._now
        rows = self._laws.readings
        used = now.numbers
        readings = self._laws.read(now.choice, step.index, now.variables)
        if not np.isfinite(readings).all():
            key = self._laws.keys[int(rows[np.isfinite(readings).argmin()])]
            now.raise_any(Fault(key, f"reads a sensor that is not a finite number {now.when()}", "check its formula"))
        miss = _relative(readings - used[rows], np.abs(readings) + np.abs(used[rows]))
        miss = miss if self._has_numbers else 1.0
        self._has_numbers = True
        if miss <= step.accuracy or _NOISE > miss > before / 2:
            return miss, None
        if len(self._columns) and (self._answers is None or miss > _SLOW * before):
            heat = self._equation.linearised(step.index, self._start, stage, now.choice)
            coupling = self._equation.coupling(now.choice, step.index, now.variables)
            elimination = Elimination(coupling, heat.by_stage if heat else None)
            self._renew_responses(step.index, elimination)
            self._answers = np.eye(len(used))[rows] - self._where.grid.theta * self._bordered(elimination)[rows]
        now.solve_numbers(readings, self._answers)
        change = (now.numbers - used)[self._columns]
        if _relative(change, np.abs(used[self._columns])) > step.accuracy:
            return miss, change
        # The heat balance is that of the numbers which the temperature was solved for.
        numbers = now.numbers
        numbers[self._columns] = used[self._columns]
        now.put_numbers(numbers)
        return miss, None

    def _advance_linear(self, step: Step) -> None:
        layout = self._layout
        elimination: Any = step.slope
        old = self.level.copy()
        slope = elimination.condensed if self._equation.has_acting_fields else elimination.heat
        numbers = np.zeros(layout.owned)
        guess = step.guess
        if layout.numbers and not len(self._rows):
            corner = elimination.corner(self._transposed)
            layout.put_numbers(numbers, self._small_solve(step, corner, layout.numbers_of(step.load)))
        elif guess is not None and len(self._columns):
            numbers[layout.owned_numbers] = guess[layout.owned_numbers]
        before = np.inf
        for _ in range(_MOST_PASSES):
            load = step.load - elimination.through_border(numbers, self._transposed) if layout.numbers else step.load
            own = elimination.temperature_load(load, self._transposed)
            inner = replace(step, load=own, slope=slope, guess=None if guess is None else layout.temperature(guess))
            stage = elimination.with_fields(self._inner(inner, old), load, self._transposed) + numbers
            miss = self._correct_linear(step, stage, before) if len(self._rows) else 0.0
            if miss <= step.accuracy or _NOISE > miss > before / 2:
                self.level[:] = old + (stage - old) / self._where.grid.theta
                return
            numbers[layout.owned_numbers] = stage[layout.owned_numbers]
            guess = stage
            self._is_slow = miss > _SLOW * before
            before = miss
        raise StateError(f"{self._where.grid.describe(step.index)} failed: its feedback has no derivative")

    def _correct_linear(self, step: Step, stage: Array, before: float) -> float:
        """Solve for the numbers, and move the whole stage with them. Returns how far its nodal values have moved."""
        layout = self._layout
        elimination: Any = step.slope
        if len(self._columns) and (self._responses is None or (before < np.inf and self._is_slow)):
            self._renew_responses(step.index, elimination)
        lacking = layout.numbers_of(step.load - elimination.through_border(stage, self._transposed))
        change = self._small_solve(step, self._bordered(elimination), lacking)
        layout.put_numbers(stage, layout.numbers_of(stage) + change)
        if not len(self._columns):
            return 0.0
        moved = layout.nodal(self._response_to(change[self._columns]))
        layout.nodal(stage)[:] += moved
        sizes = maxima(self._where.comm, np.abs([moved, layout.nodal(stage)]).max(axis=2, initial=0))
        return _relative(*sizes)

    def _small_solve(self, step: Step, matrix: Array, load: Array) -> Array:
        try:
            return np.linalg.solve(matrix, load)
        except np.linalg.LinAlgError:
            raise StateError(f"{self._where.grid.describe(step.index)} is singular in its states") from None

    def _bordered(self, elimination: Elimination) -> Array:
        """The matrix of the numbers once the nodal values are eliminated: D - C K⁻¹ B."""
        matrix = elimination.corner(self._transposed)
        if self._responses is not None:
            matrix[:, self._columns] += elimination.border_rows(self._local_responses, self._transposed)
        return matrix

    def _response_to(self, change: Array) -> Array:
        assert self._responses is not None
        return change @ self._responses

    def _renew_responses(self, index: int, elimination: Elimination) -> None:
        layout = self._layout
        if not (self._equation.constant and self.matrix.setups):
            self.renew_matrix(index, elimination.condensed if self._equation.has_acting_fields else elimination.heat)
        responses = []
        for unit in np.eye(layout.numbers)[self._columns]:
            numbers = np.zeros(layout.owned)
            layout.put_numbers(numbers, unit)
            load = -elimination.through_border(numbers, self._transposed)
            own = self.matrix.solve(elimination.temperature_load(load, self._transposed), _RESPONSE_TOLERANCE)
            responses.append(elimination.with_fields(own, load, self._transposed))
        self._responses = np.array(responses)
        self._local_responses = layout.expand(self._responses)

    def _inner(self, step: Step, old: Array) -> Array:
        """Advance the temperature alone from an old level, and return its stage."""
        theta = self._where.grid.theta
        start = self._layout.temperature(old)
        self.temperature[:] = start
        super().advance(step)
        return theta * self.temperature + (1 - theta) * start

    def _solve_fields(self, stage: Array) -> None:
        moved = self._solved_for is None or total(self._where.comm, np.count_nonzero(stage != self._solved_for))
        if moved:
            self._now.put_temperature(stage)
            self._solved_for = stage.copy()
            if self._layout.fields:
                self._now.solve_fields(self._step.accuracy)

    def _nonlinear_terms(self, stage: Array) -> list[Array]:
        if not self._equation.has_acting_fields:
            return super()._nonlinear_terms(stage)
        self._solve_fields(stage)
        sources = self._equation.coupled_sources(self._step.index, self._now.choice, fields=True)
        return [*super()._nonlinear_terms(stage), *(-load for _, load in sources)]

    def _nonlinear_slope(self, stage: Array) -> Any:
        if not self._equation.has_acting_fields:
            return super()._nonlinear_slope(stage)
        now = self._now
        self._solve_fields(stage)
        heat = super()._nonlinear_slope(stage)
        if self._is_uphill:
            return heat
        return Elimination(self._equation.coupling(now.choice, self._step.index, now.variables), heat).condensed

    def _length(self, residual: Any, direction: Array) -> float:
        """While a reaction ignites, the matrix is indefinite and Newton's step leads back to the cold side.

        Such a step is left out, and the next one takes the heat that is set free as given, which goes on to ignition.
        """
        if self._equation.has_acting_fields and not self._is_uphill:
            self._is_uphill = not total(self._where.comm, direction @ residual(0.0)) < 0
            if self._is_uphill:
                return 0.0
        self._is_uphill = False
        return super()._length(residual, direction)


def _relative(errors: Array, sizes: Array) -> float:
    return float((np.abs(errors) / np.maximum(sizes, 1e-300)).max(initial=0))
