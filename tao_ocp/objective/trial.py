"""A problem as a function of its unknowns alone, and that function at one choice of them."""

from collections import deque
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
import scipy.sparse as sparse

from tao_ocp.errors import StateError
from tao_ocp.fem.discrete import Discrete
from tao_ocp.fem.integrands import Sample, slopes_of, values_of
from tao_ocp.fem.traces import Assembly
from tao_ocp.fem.unknowns import Choice
from tao_ocp.objective.coordinates import Coordinates, Lowered, rows_of
from tao_ocp.objective.goals import Goals, Taken
from tao_ocp.parallel import Array, maxima, summed, total
from tao_ocp.pde.blocks import Blocks
from tao_ocp.pde.coupling import Coupling
from tao_ocp.pde.inputs import FieldInput
from tao_ocp.pde.sensors import NOT_FINITE_HINT
from tao_ocp.pde.sweeps import Sweeps
from tao_ocp.problem.formulas.slots import number_of
from tao_ocp.problem.phases import Clock

T = TypeVar("T")

EXACT = 1e-11
"""The accuracy of a sweep that counts as exact, relative to the terms of its equation."""

# A trial keeps its steps' matrices up to this many bytes, and assembles the others anew each time.
_KEPT_BYTES = 400e6
_BYTES_A_CELL = 600
_FEW_ENTRIES = 5000
_LATELY = 6


class Functional:
    """The costs and the constraints, with the state eliminated by its equation."""

    def __init__(self, sweeps: Sweeps, goals: Goals, *, compact: bool = False) -> None:
        """`compact` asks for nodal coordinates wherever they can be had."""
        self.sweeps = sweeps
        self.goals = goals
        self.where = sweeps.where
        self.comm = sweeps.where.comm
        self.equation = sweeps.equation
        self.unknowns = sweeps.equation.unknowns
        self.blocks = Blocks(sweeps)
        self._solved: deque[bool] = deque(maxlen=_LATELY)
        self.automatic = np.array([cost.automatic for cost in goals.costs], dtype=bool)
        self.weight = 1.0
        """The factor on the automatic costs, for the trials to come."""
        room = min(_KEPT_BYTES, self.where.storage.budget or _KEPT_BYTES) * self.comm.size
        self.steps_kept = max(1, int(room / _BYTES_A_CELL / self.where.mesh.cell_count))
        acting = self.blocks.slots.union(*map(self.blocks.prescribing_slots, (0, 1)))
        if self.equation.laws:
            acting |= {unknown.stated.slot for unknown in self.unknowns.each if not unknown.stated.hidden}
        self.acting_pointwise = self._owners(acting)
        """The unknowns that the equation holds in another way than by assembled loads; with further states, all."""
        self.read_pointwise = self._owners(goals.slots)
        """The unknowns that the pointwise costs and constraints read."""
        self.pointwise = self._owners(acting | goals.slots)
        is_priced = all(price.curvature > 0 for price in goals.prices.values())
        self.is_regular = is_priced and not self.pointwise and not goals.is_pointwise
        """Whether all unknowns have a quadratic price, and all but the equation's own nonlinearity is assembled."""
        is_linear = not (self.equation.nonlinear or self.acting_pointwise)
        self.is_linear_quadratic = is_linear and goals.is_quadratic
        """Whether the objective is at most quadratic in the unknowns, and the constraints are linear."""
        # Scales and a fit's covariance need the values themselves.
        fields = self.unknowns.fields if compact and is_priced and not goals.misfit else ()
        sources = filter(None, map(self._nodal_source, fields))
        self.coordinates = Coordinates(self.unknowns, goals.prices, {source.unknown: source for source in sources})

    def at(self, vector: Array, near: Array | None = None, accuracy: float = EXACT) -> "Trial":
        """The trial of a vector of the unknowns. `near` is a guess of the levels. Raises StateError."""
        return self.at_lowered(self.coordinates.lowered(rows_of(vector)), near, accuracy)

    def at_lowered(self, lowered: Lowered, near: Array | None, accuracy: float) -> "Trial":
        choice = self.coordinates.choice(lowered.vector)
        for phase, duration in zip(self.where.grid.phases, self.clock(choice).durations, strict=True):
            if not duration > 0:
                raise StateError(f"{f'the duration of {phase.name}' if phase.name else 'time.end'} is not positive")
        self._solved.append(False)
        levels = self.sweeps.state(choice, accuracy, near)
        trial = Trial(self, lowered, choice, levels, accuracy if self.sweeps.forward.iterates else min(accuracy, EXACT))
        self._solved[-1] = True
        return trial

    @property
    def has_failed_lately(self) -> bool:
        """Whether the equation or a formula has failed for one of the last few choices."""
        return not all(self._solved)

    def clock(self, choice: Choice) -> Clock:
        """From the times of the levels to the true ones."""
        return self.unknowns.clock(choice)

    def only_input(self, field: Discrete) -> FieldInput | None:
        """The load of a field, if that is assembled and is the one way in which it acts on the state."""
        sources = [source for source in self.equation.inputs.fields if source.unknown is field]
        return sources[0] if len(sources) == 1 and field not in self.acting_pointwise else None

    def _nodal_source(self, field: Discrete) -> FieldInput | None:
        assert field.space is not None
        suits = field.stated.space != "P1" and field.space.region.everything and field.rows == self.where.grid.steps
        return self.only_input(field) if suits and field not in self.pointwise else None

    def _owners(self, slots: set[str]) -> list[Discrete]:
        return [self.unknowns.each[number] for number in sorted(set(map(number_of, slots)))]


class Slopes(NamedTuple):
    """The derivatives of a step's pointwise terms by its variables, over this rank's sites."""

    sensors: sparse.csr_matrix
    outputs: sparse.csr_matrix


class Trial:
    """The state, the costs and the constraints at one choice. No later call changes them."""

    def __init__(
        self, functional: Functional, lowered: Lowered, choice: Choice, levels: Array, accuracy: float
    ) -> None:
        self.functional = functional
        self.lowered = lowered
        self.vector = lowered.vector
        self.choice = choice
        self.levels = levels
        self.accuracy = accuracy
        self._where = functional.where
        self._goals = goals = functional.goals
        self._kept: dict[Any, Any] = {}
        self.weights = np.where(functional.automatic, functional.weight, 1.0)
        self.values = goals.linear_rows(levels)
        """Of this rank's rows of the constraints."""
        pointwise = self._pointwise_costs()
        self.counted = goals.counted(pointwise)
        """By step, whether each cost counts there. A peak does on one step only."""
        by_step = (goals.data_costs + np.where(self.counted, pointwise, 0.0)) * self.weights
        self.costs = by_step.sum(axis=0)
        self.size = float(np.abs(by_step).sum())
        """The objective without any cancellation between its costs and steps."""
        self.cancelling = self.size
        """The size of all the numbers that cancel in it."""
        for term in goals.quadratics:
            value, size, cancelling = term.value(levels)
            self.costs[term.index] += value
            self.size += size
            self.cancelling += cancelling
        prices = goals.priced(lowered.norms)
        self.price = float(prices.sum())
        """What the unknowns cost by themselves."""
        self.costs += prices
        self.size += self.price
        self.objective = float(self.costs.sum())
        self._require_numbers()

    def reweighted(self) -> "Trial":
        """The same choice, with the functional's present weight on the automatic costs."""
        return Trial(self.functional, self.lowered, self.choice, self.levels, self.accuracy)

    def _pointwise_costs(self) -> Array:
        """By step. The constraints' shares go into `values`."""
        goals = self._goals
        count = len(goals.costs)
        by_step = np.zeros((self._where.grid.steps, count))
        for step in goals.pointwise_steps:
            outputs = values_of(self.taken(step).outputs, goals.outputs)
            by_step[step] = outputs[:count]
            self.values[goals.rows_of(step)] += outputs[count:]
        return summed(self._where.comm, by_step)

    def _require_numbers(self) -> None:
        finite = [*np.isfinite(self.costs), *(np.isfinite(c.of(self.values)).all() for c in self._goals.limits)]
        if (faults := summed(self._where.comm, 1.0 - np.array(finite))).any():
            goal = self._goals.stated[int(np.argmax(faults > 0))]
            raise StateError(f"{goal.of.key} is not a finite number: {NOT_FINITE_HINT}")

    @property
    def terms(self) -> dict[str, float]:
        """The costs by name. Collective."""
        terms: dict[str, float] = {}
        for cost, value in zip(self._goals.costs, self.costs, strict=True):
            terms[cost.name] = terms.get(cost.name, 0.0) + float(value)
        return terms | ({"penalty": self.fixed_penalty} if self._goals.names_penalty else {})

    @cached_property
    def violations(self) -> Array:
        """The largest excess of each constraint. Collective."""
        return maxima(self._where.comm, [np.abs(c.passed(self.values)).max(initial=0) for c in self._goals.limits])

    def tolerances(self, reaches: Array | None = None) -> Array:
        """By how much each constraint may be passed, given how far the unknowns can move it. Collective."""
        pairs = zip(self._goals.limits, 0 * self._goals.penalties if reaches is None else reaches, strict=True)
        return np.array([np.inf if c.stated.penalty else c.tolerance(self.values, reach) for c, reach in pairs])

    @cached_property
    def fixed_penalty(self) -> float:
        """What the violations of the constraints with a fixed penalty cost. Collective."""
        soft = (limit for limit in self._goals.limits if limit.stated.penalty)
        squares = (c.stated.penalty * np.vdot(c.measures, c.passed(self.values) ** 2) for c in soft)
        return total(self._where.comm, sum(squares)) / 2

    def with_fixed_penalties(self, multipliers: Array) -> Array:
        """The multipliers, with those of such constraints as they follow from their values."""
        multipliers = multipliers.copy()
        for limit in (limit for limit in self._goals.limits if limit.stated.penalty):
            limit.of(multipliers)[:] = limit.stated.penalty * limit.measures * limit.passed(self.values)
        return multipliers

    def kept(self, name: object, step: int, make: Callable[[], T]) -> T:
        if step >= self.functional.steps_kept:
            return make()
        if (name, step) not in self._kept:
            self._kept[name, step] = make()
        return self._kept[name, step]  # type: ignore[no-any-return]

    def variables(self, step: int) -> Array:
        levels = self._where.layout.expand(self.levels[step : step + 2])
        return self.functional.unknowns.stacked(self.choice.window(step), levels[0], levels[1], self._goals.readings)

    def taken(self, step: int) -> Taken:
        if step not in self._goals.pointwise_steps:
            return Taken([], [])
        return self.kept("taken", step, lambda: self._goals.take(self.choice, step, self.variables(step)))

    def slopes(self, step: int) -> Slopes:
        def make() -> Slopes:
            goals = self._goals
            pairs = zip(self.taken(step), (goals.readings, goals.outputs), strict=True)
            return Slopes(*(slopes_of(samples).matrix(height, goals.variables) for samples, height in pairs))

        if ("slopes", step) in self._kept:
            return self._kept["slopes", step]  # type: ignore[no-any-return]
        slopes = self.kept("slopes", step, make)
        # Terms in a few numbers have small slopes however large the mesh is. All ranks must keep the same ones.
        if total(self._where.comm, sum(matrix.nnz + matrix.shape[0] for matrix in slopes)) <= _FEW_ENTRIES:
            self._kept["slopes", step] = slopes
        return slopes

    def direct_curvature(self, weights: Array, step: int) -> sparse.csr_matrix:
        """With its transpose, the second derivative by a step's variables of the pointwise costs, so weighted."""
        goals = self._goals
        weights = np.append(weights * self.counted[step], np.zeros(goals.outputs - len(weights)))

        def make() -> sparse.csr_matrix:
            assembly = Assembly()
            for sample in self.taken(step).outputs if weights.any() else ():
                sample.add_curvatures(assembly, weights)
            return assembly.matrix(goals.variables, goals.variables)

        return self.kept(("curvature", *weights[: len(goals.costs)]), step, make)

    def residual(self, step: int, *, by_state: bool) -> list[Sample]:
        return self.functional.blocks.samples(self.choice, step, self.variables(step), by_state=by_state)

    def laws(self, step: int) -> list[Sample]:
        """The residual's rows for the further states."""
        laws = self.functional.equation.laws
        return laws.samples(self.choice, step, self.variables(step)) if laws else []

    def coupling(self, step: int) -> Coupling:
        return self.functional.equation.coupling_along(self.levels, step, self.choice)

    def jacobian(self, step: int) -> sparse.csr_matrix:
        """Of the residual without its assembled loads: by the unknowns, and by the state where unknowns set that."""
        blocks = self.functional.blocks
        width = self._goals.variables
        by_state = blocks.prescribes(step) or blocks.prescribes(step + 1)

        def make() -> sparse.csr_matrix:
            assembly = slopes_of(self.residual(step, by_state=by_state) + self.laws(step), by_state=by_state)
            matrix = assembly.matrix(self._where.layout.local, width)
            return matrix + blocks.linear(step, width) if by_state else matrix

        return self.kept("jacobian", step, make)

    def lift(self, level: int) -> sparse.csr_matrix | None:
        """From a window to the values that unknowns prescribe at a level, if they do."""
        blocks = self.functional.blocks
        if not blocks.prescribes(level):
            return None
        shape = self._where.layout.local, self.functional.unknowns.width
        return self.kept("lift", level - 1, lambda: slopes_of(blocks.prescribed(self.choice, level)).matrix(*shape))
