"""Formulas of a step's variables, tested and summed over sites, with their first and second derivatives."""

import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import NamedTuple, Protocol

import numpy as np

from tao_ocp.fem.region import repays_compiling
from tao_ocp.fem.sampler import Points, Sampler, Values
from tao_ocp.fem.sites import Sites
from tao_ocp.fem.traces import Assembly, Trace
from tao_ocp.fem.unknowns import Choice, Unknowns
from tao_ocp.parallel import Array
from tao_ocp.problem import Expr, Formula, derivative
from tao_ocp.problem.formulas.blends import with_blends_named
from tao_ocp.problem.formulas.expr import SPACE, ZERO
from tao_ocp.problem.formulas.slots import LEVELS, kind_of, source_of, unknowns_in

Slots = tuple[str, ...]

# On fewer points, a call of compiled code takes as long as NumPy.
_COMPILED_POINTS = 500
# It stands for an infinite slope, and can still be squared.
_STEEPEST = 1e100


def _slots_of(expr: Expr) -> Slots:
    return tuple(sorted(name for name in expr.variables if kind_of(name) or source_of(name) in LEVELS))


@lru_cache(1024)
def derivatives(expr: Expr, slots: Slots) -> dict[Slots, Expr]:
    """The expression, and those of its first and second derivatives that do not vanish, by the slots taken."""
    found: dict[Slots, Expr] = {(): expr}
    found |= {(slot,): derivative(expr, slot) for slot in slots}
    found |= {(a, b): derivative(found[a,], b) for a in slots for b in slots if a <= b}
    return {by: part for by, part in found.items() if part is not ZERO or not by}


class Blend:
    """A weighted sum of numbers and schedules, which stands in a formula as one slot."""

    def __init__(self, unknowns: Unknowns, formula: Formula, points: Points) -> None:
        where = unknowns.where
        members = unknowns_in(formula.expr)
        self._value = Sampler(where, formula, points)
        slopes = (Formula(formula.key, derivative(formula.expr, member)) for member in members)
        self._weights = [Sampler(where, slope, points) for slope in slopes]
        self._entries = np.array([[unknowns.columns[member].start for member in members]])
        self._zeros = dict.fromkeys(members, 0.0)
        self.is_uniform = not formula.expr.variables & SPACE
        self._known: dict[tuple[float, float], tuple[Values, Trace]] = {}
        """If it is uniform: by time and step, its value without the members, and its trace."""

    def value(self, time: float, given: Mapping[str, Values], variables: Array) -> Values:
        if not self.is_uniform:
            return self._value.given(time, given)
        offset, trace = self._parts(time, given)
        return offset + variables[self._entries[0]] @ trace.shapes[0, 0]

    def trace(self, time: float, given: Mapping[str, Values]) -> Trace:
        """From a step's variables to its change."""
        return self._parts(time, given)[1] if self.is_uniform else self._trace(time, given)

    def _parts(self, time: float, given: Mapping[str, Values]) -> tuple[Values, Trace]:
        key = time, given["start"]
        if key not in self._known:
            self._known[key] = self._value.given(time, {**given, **self._zeros}), self._trace(time, given)
        return self._known[key]

    def _trace(self, time: float, given: Mapping[str, Values]) -> Trace:
        weights = np.broadcast_arrays(*(np.atleast_2d(weight.given(time, given)) for weight in self._weights))
        return Trace(self._entries, np.stack(weights, axis=-1))


class Calculus:
    """A formula on some points. Its derivatives are prepared when they are first needed."""

    def __init__(self, unknowns: Unknowns, formula: Formula, points: Points) -> None:
        self.unknowns = unknowns
        self.formula = formula
        self.points = points
        self.slots = _slots_of(formula.expr)
        self.value = self._sampler(formula.expr)
        self._samplers: dict[int, dict[Slots, Sampler]] = {}

    @cached_property
    def blends(self) -> dict[str, Blend]:
        """By the slots that stand for them in the derivatives."""
        sums = with_blends_named(self.formula.expr)[1].items()
        return {name: Blend(self.unknowns, Formula(self.formula.key, expr), self.points) for name, expr in sums}

    @cached_property
    def has_uniform_blends(self) -> bool:
        """Its value is then quicker to find from theirs."""
        return bool(self.blends) and all(blend.is_uniform for blend in self.blends.values())

    def of_order(self, order: int) -> dict[Slots, Sampler]:
        if order not in self._samplers:
            outer = with_blends_named(self.formula.expr)[0]
            found = derivatives(outer, _slots_of(outer))
            self._samplers[order] = {by: self._sampler(expr) for by, expr in found.items() if len(by) == order}
        return self._samplers[order]

    def _sampler(self, expr: Expr) -> Sampler:
        where = self.unknowns.where
        compiled = repays_compiling(where, where.sweeps) and math.prod(self.points.shape) >= _COMPILED_POINTS
        return Sampler(where, Formula(self.formula.key, expr), self.points, compiled=compiled)

    def traces(self, sites: Sites) -> dict[str, Trace]:
        """For all slots but the sensors'."""
        return {slot: self.unknowns.trace(slot, sites) for slot in self.slots if kind_of(slot) != "s"}


@dataclass(frozen=True, eq=False)
class Piece:
    """Σ weights · formula · test, on one set of sites."""

    calculus: Calculus
    traces: Mapping[str, Trace]
    weights: Array
    test: Trace | None = None
    constants: Mapping[str, Values] = field(default_factory=dict)
    sites: Sites | None = None
    """Kept alive, since their points work out the cells' metric only when a formula asks."""

    @classmethod
    def on(cls, unknowns: Unknowns, formula: Formula, sites: Sites, test: Trace | None = None) -> "Piece":
        calculus = Calculus(unknowns, formula, sites.points)
        piece = cls(calculus, calculus.traces(sites), sites.weights, test, sites=sites)
        check_regions(piece)
        return piece


def check_regions(piece: Piece) -> None:
    """Record a fault if the formula depends on a field where that has no values."""
    calculus, unknowns = piece.calculus, piece.calculus.unknowns
    grid, outside = unknowns.where.grid, unknowns.width - 1
    for slot, trace in piece.traces.items():
        if kind_of(slot) not in ("f", "g", "a") or not (trace.entries + trace.start == outside).any():
            continue
        given = dict.fromkeys(calculus.formula.expr.variables - {"t"}, np.ones(piece.weights.shape))
        marks = np.zeros(unknowns.variables)
        marks[outside] = np.nan
        beyond = np.isnan(trace.of(marks))
        for time in grid.times[:: grid.steps // 8 + 1]:
            first, *others = (calculus.value.given(time, given | {slot: np.where(beyond, v, 1.0)}) for v in _STAND_INS)
            if (used := np.any([~np.isclose(first, other, 0, 0, equal_nan=True) for other in others], axis=0)).any():
                key = unknowns.key_of(slot)
                cause = f"uses {key.partition('.')[2] or key}{calculus.points.place(used)}, outside {key}.on"
                hint = f"widen {key}.on, or leave it out there with a per-group table or where(...)"
                unknowns.where.findings.fault(calculus.formula.key, cause, hint)


_STAND_INS = (1.0, -1e9, 1e9, np.nan)


class Moment(NamedTuple):
    """A time within a step, and its share of the step's mean."""

    step: int
    time: float
    share: float = 1.0


class Integrand(Protocol):
    def pieces(self, choice: Choice, moment: Moment) -> Sequence[Piece]:
        """Collective. Raises StateError if the unknowns put a point outside the body."""


@dataclass(frozen=True)
class Fixed:
    """An integrand whose sites never move."""

    parts: Sequence[Piece]

    def pieces(self, choice: Choice, moment: Moment) -> Sequence[Piece]:
        return self.parts


class Sample:
    """A piece at one moment and for given variables."""

    def __init__(
        self, piece: Piece, moment: Moment, variables: Array, test: Trace | None = None, **sensors: Trace
    ) -> None:
        self._calculus, self._time, self._traces = piece.calculus, moment.time, {**piece.traces, **sensors}
        self._weights = piece.weights if moment.share == 1 else moment.share * piece.weights
        self._test: Trace = piece.test or test  # type: ignore[assignment]
        grid, step = piece.calculus.unknowns.where.grid, moment.step
        self._given = {slot: trace.of(variables) for slot, trace in self._traces.items()}
        self._given.update(piece.constants, step=grid.sizes[step], start=grid.times[step], end=grid.times[step + 1])
        if "anchor" in piece.calculus.formula.expr.variables:
            self._given["anchor"] = self._given["state"][:, :1]
        self._variables = variables
        self._has_blends = not self._calculus.blends
        if self._calculus.has_uniform_blends:
            self._find_blends()

    def _value(self) -> Values:
        calculus = self._calculus
        return (calculus.of_order(0)[()] if calculus.has_uniform_blends else calculus.value).given(
            self._time, self._given
        )

    def at_sites(self) -> Array:
        """The formula's own values, as (cells, points)."""
        return np.broadcast_to(self._value(), self._weights.shape)

    def add_values(self, vector: Array) -> None:
        self._test.add(self._weights * self._value(), vector)

    def add_slopes(self, assembly: Assembly, *, by_state: bool) -> None:
        """Unless `by_state`, those by the temperature and the further states are left out."""
        traces = self._with_blends()
        self._add_slopes(assembly, traces, [slot for slot in traces if by_state or kind_of(slot) not in ("", "a", "w")])

    def add_further_slopes(self, assembly: Assembly) -> None:
        """Those by the further states alone."""
        self._add_slopes(assembly, self._traces, [slot for slot in self._traces if kind_of(slot) in ("a", "w")])

    def _add_slopes(self, assembly: Assembly, traces: Mapping[str, Trace], slots: Collection[str]) -> None:
        for slot, slope in self.slopes_at_sites(slots):
            assembly.add(self._test, traces[slot], self._weights * slope)

    def slopes_at_sites(self, slots: Collection[str]) -> Iterator[tuple[str, Values]]:
        """The formula's own, by those of these slots that it depends on."""
        self._find_blends()
        for (slot,), sampler in self._calculus.of_order(1).items():
            if slot in slots:
                slope = sampler.given(self._time, self._given)
                yield slot, slope if np.isfinite(np.sum(slope)) else self._slope_beside(slot, sampler, slope)

    def _slope_beside(self, slot: str, sampler: Sampler, slope: Values) -> Values:
        """Where a slope is not finite, as that of a root at zero, it is taken a little to the side that has one."""
        value = self._given[slot]
        nudge = np.maximum(1e-9 * np.abs(value), 1e-14)
        for side in (1, -1):
            beside = sampler.given(self._time, self._given | {slot: value + side * nudge})
            slope = np.where(np.isfinite(slope) | np.isnan(beside), slope, beside)
        # What is still NaN is a product of zero and infinity, as in the slope of 0^n by n.
        return np.nan_to_num(slope, posinf=_STEEPEST, neginf=-_STEEPEST)

    def add_curvatures(self, assembly: Assembly, multipliers: Array, *, by_state: bool = True) -> None:
        """Of multipliers · values, as a matrix to be added to its transpose. The state's own part is `by_state`."""
        if not self._bending(by_state) or not (tested := self._weights * self._test.of(multipliers)).any():
            return
        for first, second, bend in self.second_derivatives(by_state=by_state):
            assembly.add(first, second, tested * bend)

    def first_derivatives(self) -> list[tuple[Trace, Values]]:
        """The formula's own, each with the trace of what it is by."""
        traces = self._with_blends()
        return [(traces[slot], slope) for slot, slope in self.slopes_at_sites(traces)]

    def second_derivatives(self, *, by_state: bool = True) -> Iterator[tuple[Trace, Trace, Values]]:
        """Likewise, for each pair once. Those on the diagonal are halved."""
        traces = self._with_blends()
        for (first, second), sampler in self._bending(by_state).items():
            bend = _finite(sampler.given(self._time, self._given)) * (0.5 if first == second else 1.0)
            yield traces[first], traces[second], bend

    def _bending(self, by_state: bool) -> dict[Slots, Sampler]:
        return {by: one for by, one in self._calculus.of_order(2).items() if by_state or any(map(kind_of, by))}

    def _find_blends(self) -> None:
        """Add their values to those that are given."""
        if not self._has_blends:
            blends = self._calculus.blends.items()
            self._given |= {name: blend.value(self._time, self._given, self._variables) for name, blend in blends}
            self._has_blends = True

    def _with_blends(self) -> dict[str, Trace]:
        """The traces that the derivatives need."""
        self._find_blends()
        blends = self._calculus.blends.items()
        return self._traces | {name: blend.trace(self._time, self._given) for name, blend in blends}


def _finite(values: Values) -> Values:
    return values if np.isfinite(np.sum(values)) else np.where(np.isfinite(values), values, 0.0)


def samples(integrand: Integrand, choice: Choice, moments: Iterable[Moment], variables: Array) -> Iterator[Sample]:
    """Of pieces that have test functions of their own."""
    return (Sample(piece, moment, variables) for moment in moments for piece in integrand.pieces(choice, moment))


def values_of(parts: Iterable[Sample], size: int) -> Array:
    vector = np.zeros(size)
    with np.errstate(all="ignore"):
        for part in parts:
            part.add_values(vector)
    return vector


def slopes_of(parts: Iterable[Sample], *, by_state: bool = True) -> Assembly:
    assembly = Assembly()
    for part in parts:
        part.add_slopes(assembly, by_state=by_state)
    return assembly
