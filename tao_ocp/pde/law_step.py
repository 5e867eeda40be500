"""The further states on one step, solved for a given temperature; and what is wrong if they cannot be."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from tao_ocp.errors import Fault, MaterialError
from tao_ocp.fem.integrands import Sample
from tao_ocp.fem.unknowns import Choice, Unknowns
from tao_ocp.parallel import Array, anywhere
from tao_ocp.pde.laws import Law, Laws
from tao_ocp.pde.sensors import NOT_FINITE_HINT
from tao_ocp.pde.small_newton import Roots, roots
from tao_ocp.problem.formulas.slots import kind_of, level_of, number_of

# A law leaves its range if it would pass the bound by this share of its size in one step.
_BEYOND = 1e-9


class LawStep:
    """It holds the step's `variables`, and its `choice` reads them as they stand."""

    def __init__(self, laws: Laws, unknowns: Unknowns, choice: Choice, step: int, old: Array) -> None:
        """The new level begins as the old one. Collective."""
        self._laws = laws
        self._unknowns = unknowns
        self._where = where = laws.where
        self._layout = where.layout
        self._step = step
        self._old = where.layout.expand(old)
        self.choice = unknowns.beside(choice, step, old, old)
        self.variables = self.choice.window(step)
        self._new = self.variables[unknowns.block("new")]
        self._stage = self.variables[unknowns.block("state")]
        self._shares = {"new": 1.0, "state": where.grid.theta, "old": 0.0}
        self.trouble: Fault | None = None
        """Of the latest solve on this rank."""

    @property
    def numbers(self) -> Array:
        """A copy of their new values."""
        return self._new[self._layout.local_numbers].copy()

    def level(self) -> Array:
        """The new one."""
        layout = self._layout
        level = np.empty(layout.owned)
        layout.nodal(level)[:] = self._nodal(self._new)[:, : self._where.owned]
        layout.put_numbers(level, self.numbers)
        return level

    def put_numbers(self, numbers: Array) -> None:
        self._put(self._layout.local_numbers, numbers)

    def guess_fields(self, stage: Array) -> None:
        """From a guess of the whole stage."""
        old = self._nodal(self._old)[1:, : self._where.owned]
        new = old + (self._layout.nodal(stage)[1:] - old) / self._where.grid.theta
        self._nodal(self._new)[1:, : self._where.owned] = new.clip(*self._field_bounds)

    def put_temperature(self, stage: Array) -> None:
        """Collective."""
        nodes = self._where.nodes
        theta = self._where.grid.theta
        own = slice(nodes.local)
        self._stage[own] = nodes.expand(stage)
        if theta < 1:
            self._new[own] = (self._stage[own] - (1 - theta) * self._old[own]) / theta

    def solve_fields(self, accuracy: float) -> None:
        """Node by node, for a step of this accuracy. On failure they are NaN, and there is `trouble`. Collective."""
        laws = self._laws.fields
        nodes = self._where.nodes
        fields = slice(nodes.local, self._layout.local_numbers.start)
        whole = self._nodal(self._new)[1:].copy()
        if self._where.owned:
            start = whole[:, : nodes.owned]
            start = np.where(np.isfinite(start), start, self._nodal(self._old)[1:, : nodes.owned])

            def system(values: Array) -> tuple[Array, Array]:
                whole[:, : nodes.owned] = values
                self._put(fields, whole.ravel())
                return self._system(laws, "a", values.shape)

            found = roots(system, start, *self._field_bounds, stable=self._is_stable, accuracy=accuracy)
            self.trouble = self._fault_of(laws, found)
            whole[:, : nodes.owned] = np.nan if self.trouble else found.values
        self._put(fields, nodes.expand(whole[:, : nodes.owned]).ravel())

    def solve_numbers(self, readings: Array, answers: Array | None) -> None:
        """With the sensors at these `readings`, plus `answers` times the change of the numbers. Raises MaterialError.

        Every rank solves the same small system.
        """
        laws = self._laws
        start = self.numbers
        rows = laws.readings
        answers = np.zeros((len(rows), len(start))) if answers is None else answers

        def system(values: Array) -> tuple[Array, Array]:
            self.put_numbers(values[:, 0])
            residuals, slopes = self._system(laws.numbers, "w", values.shape)
            residuals[rows, 0] = values[rows, 0] - readings - answers @ (values[:, 0] - start)
            slopes[rows, :, 0] -= answers
            return residuals, slopes

        found = roots(system, start[:, None], *_bounds(laws.numbers, len(start)), stable=self._is_stable)
        trouble = self._fault_of(laws.numbers, found)
        self.put_numbers(
            self._where.comm.bcast(found.values[:, 0]) if self._where.comm.size > 1 else found.values[:, 0]
        )
        self.raise_any(trouble)

    def start_signals(self) -> None:
        """Give them the values that the old level has, for want of an earlier step. Collective."""
        numbers = self.numbers
        numbers[self._laws.readings] = self._laws.read(self.choice, self._step, self.variables)
        self.put_numbers(np.nan_to_num(numbers))
        for law in (law for law in self._laws.numbers if law.state is None):
            numbers[law.index] -= self._residual(law)[0]
        self.put_numbers(np.where(np.isfinite(numbers), numbers, 0.0))

    def require_ranges(self) -> None:
        """A step may end on a bound that the law only approaches, but not on one that it crosses. Collective."""
        bounded = [law for law in (*self._laws.fields, *self._laws.numbers) if np.isfinite(_range(law)).any()]
        if bounded and self._laws.checks_ranges:
            self.raise_any(next(filter(None, map(self._leaving, bounded)), None))

    def raise_any(self, fault: Fault | None) -> None:
        """Collective."""
        if anywhere(self._where.comm, fault):
            raise MaterialError([next(filter(None, self._where.comm.allgather(fault)))])

    def when(self) -> str:
        grid = self._where.grid
        if grid.steady:
            return "in the steady state"
        return f"in {grid.by_clock(self._unknowns.clock(self.choice)).describe(self._step)}"

    def fastest(self) -> tuple[float, str, str]:
        """Of the field that sets most heat free: about how fast at the step's start, its key and its place."""
        self._put(slice(None), self._old)
        found = [(0.0, "", "")]
        for law in (law for law in self._laws.fields if len(law.nodes)):
            speeds = np.nan_to_num(np.abs(self._residual(law)))
            assert law.state is not None
            if law.state.heat.expr.constant != 0:
                found.append((float(speeds.max()), law.state.key, _place(law, speeds == speeds.max())))
        return max(self._where.comm.allgather(max(found)))

    @cached_property
    def _field_bounds(self) -> tuple[Array, Array]:
        """Outside its region a field is zero, wherever its bounds lie."""
        lower, upper = _bounds(self._laws.fields, self._layout.fields)
        old = self._nodal(self._old)[1:, : self._where.owned]
        return np.minimum(lower, old), np.maximum(upper, old)

    @property
    def _is_stable(self) -> bool:
        return not self._where.grid.steady

    def _nodal(self, local: Array) -> Array:
        return local[: self._layout.local_numbers.start].reshape(1 + self._layout.fields, self._where.nodes.local)

    def _put(self, entries: Any, new: Array) -> None:
        self._new[entries] = new
        if self._where.grid.theta < 1:
            self._stage[entries] = (new + self._old[entries]) / 2

    def _residual(self, law: Law, variables: Array | None = None) -> Array:
        variables = self.variables if variables is None else variables
        samples = ((m.share, Sample(law.piece, m, variables)) for m in law.moments[self._step])
        return sum(share * sample.at_sites()[:, 0] for share, sample in samples)  # type: ignore[return-value]

    def _system(self, laws: Sequence[Law], kind: str, shape: tuple[int, ...]) -> tuple[Array, Array]:
        """The residuals, and their slopes by the new values of this kind. An entry without a law stays as it is."""
        residuals = np.zeros(shape)
        slopes = np.zeros((shape[0], *shape))
        slopes[np.diag_indices(shape[0])] = 1
        for law in (law for law in laws if len(law.nodes)):
            nodes = slice(None) if len(law.nodes) == shape[1] else law.nodes
            slopes[law.index, law.index, nodes] = 0
            names = [name for name in law.piece.traces if kind_of(name) == kind and level_of(name) != "old"]
            for moment in law.moments[self._step]:
                sample = Sample(law.piece, moment, self.variables)
                residuals[law.index, nodes] += moment.share * sample.at_sites()[:, 0]
                for name, slope in sample.slopes_at_sites(names):
                    share = moment.share * self._shares[level_of(name)]
                    slopes[law.index, number_of(name), nodes] += share * np.ravel(slope)
        return residuals, slopes

    def _fault_of(self, laws: Sequence[Law], found: Roots) -> Fault | None:
        if not found.unsolved.any():
            return None
        for law in (law for law in laws if found.not_finite[law.index, law.nodes].any()):
            place = _place(law, found.not_finite[law.index, law.nodes])
            hint = NOT_FINITE_HINT + ". With lower and upper, a state stays within them"
            return Fault(law.key, f"is not a finite number{place} {self.when()}", hint)
        unsolved = [law for law in laws if found.unsolved[law.index, law.nodes].any()]
        if not unsolved or any(law.state is None for law in unsolved):
            signals = (law.key for law in unsolved if law.state is None)
            return self.without_solution(next(signals, self._laws.keys[int(found.unsolved.argmax())]))
        law = unsolved[0]
        place = _place(law, found.unsolved[law.index, law.nodes])
        if self._where.grid.steady:
            return Fault(law.key, f"is nowhere zero{place}, so there is no steady state", "add [time], or a sink")
        hint = "if it is finite in truth, give it lower and upper, or use more steps; a rate that jumps needs smoothing"
        return Fault(law.key, f"runs away{place} {self.when()}: no value at the step's end fits the law", hint)

    def without_solution(self, key: str) -> Fault:
        hint = (
            "a step uses its own readings, so a switch must be smooth, as in a controller with a high gain; "
            "and feedback that reinforces itself needs shorter steps, or limits"
        )
        return Fault(key, f"has feedback without a solution {self.when()}", hint)

    def _leaving(self, law: Law) -> Fault | None:
        state = law.state
        assert state is not None
        entries = self._layout.start(state.slot) + law.nodes
        new = self._new[entries]
        for sign, side, bound in ((-1, "lower", state.lower), (1, "upper", state.upper)):
            if not (is_on := new == bound).any():
                continue
            # With the stage on the bound too, the residual is the step's change less what the law adds there.
            stage = self._stage[entries]
            self._stage[entries] = new
            added = (new - self._old[entries]) * self._is_stable - self._residual(law)
            self._stage[entries] = stage
            size = max(
                abs(bound),
                np.abs(self._old[entries]).max(),
                np.ptp(_range(law)) if np.isfinite(_range(law)).all() else 0,
            )
            if (leaves := is_on & (sign * added > _BEYOND * size)).any():
                cause = f"drives {state.name} beyond its {side} bound of {bound:g}{_place(law, leaves)} {self.when()}"
                hint = "lower and upper are the range in which the law keeps it by itself; a limit is a [[constraint]]"
                return Fault(law.key, cause, hint)
        return None


def _range(law: Law) -> tuple[float, float]:
    return (law.state.lower, law.state.upper) if law.state else (-np.inf, np.inf)


def _bounds(laws: Sequence[Law], count: int) -> tuple[Array, Array]:
    bounds = np.tile([[-np.inf], [np.inf]], count)
    for law in laws:
        bounds[:, law.index] = _range(law)
    return bounds[0, :, None], bounds[1, :, None]


def _place(law: Law, flags: Any) -> str:
    return law.piece.calculus.points.place(flags[:, None])


def first_level(laws: Laws, unknowns: Unknowns, choice: Choice, temperature: Array) -> Array:
    """The level at t = 0. Raises MaterialError. Collective."""
    layout = laws.where.layout
    level = layout.padded(temperature)
    numbers = np.zeros(layout.numbers)
    fault = None
    for law, values in laws.initial_values(choice):
        assert law.state is not None
        lower, upper = _range(law)
        # An earlier result holds rounding errors.
        slack = 1e-6 * np.abs(values[np.isfinite(values)]).max(initial=0)
        if (bad := ~(np.isfinite(values) & (values >= lower - slack) & (values <= upper + slack))).any():
            cause = f"is {values[bad][0]:g}{_place(law, bad)}, outside the range of {lower:g} to {upper:g}"
            fault = fault or Fault(law.state.initial.key, cause, "move it in, or widen lower and upper")
        if law.state.on:
            layout.nodal(level)[1 + law.index, law.nodes] = values.clip(lower, upper)
        else:
            numbers[law.index] = values.clip(lower, upper)[0]
    layout.put_numbers(level, numbers)
    step = LawStep(laws, unknowns, choice, 0, level)
    step.raise_any(fault)
    step.start_signals()
    return step.level()
