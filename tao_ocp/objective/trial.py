"""A problem with unknowns, costs and constraints as a function of its unknowns, and that function at one choice."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
import scipy.sparse as sparse

from tao_ocp.errors import StateError
from tao_ocp.fem.integrands import Sample, slopes_of, values_of
from tao_ocp.fem.traces import Assembly
from tao_ocp.fem.unknowns import Choice
from tao_ocp.objective.goals import Goals, Taken
from tao_ocp.objective.sensors import NOT_FINITE_HINT
from tao_ocp.parallel import Array, largest, summed
from tao_ocp.pde.blocks import Blocks
from tao_ocp.pde.sweeps import Sweeps
from tao_ocp.problem import Evaluator
from tao_ocp.problem.formulas.slots import unknowns_in

T = TypeVar("T")
# A trial keeps its steps' matrices up to this many bytes, and assembles the others anew each time.
_KEPT_BYTES, _BYTES_A_CELL = 400e6, 600


class Functional:
    def __init__(self, sweeps: Sweeps, goals: Goals, accuracy: float = 1e-11) -> None:
        self.sweeps, self.goals, self.accuracy = sweeps, goals, accuracy
        self.where, self.unknowns, self.blocks = sweeps.where, sweeps.equation.unknowns, Blocks(sweeps)
        room = min(_KEPT_BYTES, self.where.storage.budget or _KEPT_BYTES) * self.where.comm.size
        self.automatic = np.array([cost.automatic for cost in goals.costs], dtype=bool)
        self.weight = 1.0
        """The factor on the automatic costs, for the trials to come."""
        self.steps_kept = max(1, int(room / _BYTES_A_CELL / self.where.mesh.cell_count))

    def at(self, vector: Array, near: "Trial | None" = None) -> "Trial":
        """Raises StateError if the equation or a formula fails. Rank 0's vector counts, so no rank can stray."""
        choice, zeros = Choice(self.unknowns, self.where.comm.bcast(vector)), np.zeros(self.where.owned)
        if not self.stretch(choice) > 0:
            raise StateError("time.end is not positive")
        levels = self.sweeps.state(lambda _: zeros.copy(), self.accuracy, near.levels if near else None, choice)
        return Trial(self, choice, levels)

    def stretch(self, choice: Choice) -> float:
        """The ratio of true time to that of the levels."""
        expr, spans = self.sweeps.equation.stated.stretch, {u.stated.slot: u.span for u in self.unknowns.each}
        return float(Evaluator(expr, ())(**{name: choice.vector[spans[name].start] for name in unknowns_in(expr)}))


class Slopes(NamedTuple):
    """By a step's variables, over this rank's sites."""

    sensors: sparse.csr_matrix
    outputs: sparse.csr_matrix


class Trial:
    def __init__(self, functional: Functional, choice: Choice, levels: Array) -> None:
        self.functional, self.choice, self.vector, self.levels = functional, choice, choice.vector, levels
        self._where, self._goals, self._kept = functional.where, functional.goals, dict[Any, Any]()
        costs, self.values = len(self._goals.costs), np.zeros(self._goals.rows)
        """Of this rank's rows of the constraints."""
        by_step = np.zeros((self._where.grid.steps, costs))
        for step, parts in enumerate(by_step):
            outputs = values_of(self.taken(step).outputs, self._goals.outputs)
            parts[:] = outputs[:costs]
            self.values[self._goals.rows_of(step)] += outputs[costs:]
        by_step = summed(self._where.comm, by_step)
        self._require_numbers(by_step)
        self.weights = np.where(functional.automatic, functional.weight, 1.0)
        by_step *= self.weights
        self.costs = by_step.sum(axis=0)
        self.objective, self.size = float(self.costs.sum()), float(np.abs(by_step).sum())
        """`size` is the objective without any cancellation between its parts."""

    def _require_numbers(self, by_step: Array) -> None:
        finite = [
            *np.isfinite(by_step).all(axis=0),
            *(np.isfinite(c.of(self.values)).all() for c in self._goals.limits),
        ]
        if (faults := summed(self._where.comm, 1.0 - np.array(finite))).any():
            goal = self._goals.stated[int(np.argmax(faults > 0))]
            raise StateError(f"{goal.of.key} is not a finite number: {NOT_FINITE_HINT}")

    @property
    def terms(self) -> dict[str, float]:
        terms: dict[str, float] = {}
        for cost, value in zip(self._goals.costs, self.costs, strict=True):
            terms[cost.name] = terms.get(cost.name, 0.0) + float(value)
        return terms

    @cached_property
    def violations(self) -> Array:
        """The largest excess of each constraint."""
        own = (limit.excesses(self.values).max(initial=0) for limit in self._goals.limits)
        return np.array([largest(self._where.comm, amount) for amount in own])

    def kept(self, name: object, step: int, make: Callable[[], T]) -> T:
        if step >= self.functional.steps_kept:
            return make()
        if (name, step) not in self._kept:
            self._kept[name, step] = make()
        return self._kept[name, step]  # type: ignore[no-any-return]

    def variables(self, step: int) -> Array:
        levels = self._where.nodes.expand(self.levels[step : step + 2])
        return self.functional.unknowns.stacked(self.choice.window(step), levels[0], levels[1], self._goals.readings)

    def taken(self, step: int) -> Taken:
        return self.kept("taken", step, lambda: self._goals.take(self.choice, step, self.variables(step)))

    def slopes(self, step: int) -> Slopes:
        def make() -> Slopes:
            goals, taken = self._goals, self.taken(step)
            pairs = zip(taken, (goals.readings, goals.outputs), strict=True)
            return Slopes(*(slopes_of(samples).matrix(height, goals.variables) for samples, height in pairs))

        return self.kept("slopes", step, make)

    def direct_curvature(self, weights: Array, step: int) -> sparse.csr_matrix:
        """Half that of the costs with these weights, by a step's variables."""
        goals, assembly = self._goals, Assembly()
        weights = np.append(weights, np.zeros(goals.outputs - len(weights)))
        for sample in self.taken(step).outputs if weights.any() else ():
            sample.add_curvatures(assembly, weights)
        return assembly.matrix(goals.variables, goals.variables)

    def residual(self, step: int, *, by_state: bool = True) -> list[Sample]:
        return self.functional.blocks.samples(self.choice, step, self.variables(step), by_state=by_state)

    def jacobian(self, step: int, *, by_state: bool = False) -> sparse.csr_matrix:
        """Of the residual: by the unknowns, and by the state if that is asked for or if unknowns set it somewhere."""
        blocks, width = self.functional.blocks, self._goals.variables
        by_state = by_state or blocks.prescribes(step) or blocks.prescribes(step + 1)

        def make() -> sparse.csr_matrix:
            assembly = slopes_of(self.residual(step, by_state=by_state), by_state=by_state)
            matrix = assembly.matrix(self._where.nodes.local, width)
            return matrix + blocks.linear(step, width) if by_state else matrix

        return self.kept(("jacobian", by_state), step, make)

    def lift(self, level: int) -> sparse.csr_matrix | None:
        """From a window to the values that unknowns prescribe at a level, if they do."""
        blocks, shape = self.functional.blocks, (self._where.nodes.local, self.functional.unknowns.width)
        if not blocks.prescribes(level):
            return None
        return self.kept("lift", level - 1, lambda: slopes_of(blocks.prescribed(self.choice, level)).matrix(*shape))
