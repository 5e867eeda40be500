"""A checked problem, with every default filled in and every formula parsed.

It has one form: unknowns, costs and constraints. The tables [control], [objective] and [state_bounds] are translated
into these, and are kept only to name the results.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import zip_longest
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from tao_ocp.errors import Fault
from tao_ocp.problem.data.source import OpenResult
from tao_ocp.problem.formulas.expr import ONE, ZERO, Expr, variable
from tao_ocp.problem.mesh_spec import Groups, MeshSpec
from tao_ocp.problem.phases import Phase
from tao_ocp.problem.solver_spec import Solver

if TYPE_CHECKING:
    from tao_ocp.problem.sections.enclosures import Enclosure
    from tao_ocp.problem.shorthand_model import Control, Corridor, Shorthand, Target

Scheme = Literal["dg0", "crank-nicolson"]
Space = Literal["P0", "P1", "variational"]
Varies = Literal["time", "space", "both"]
When = Literal["always", "end", "total", "peak"]
Over = Literal["mean", "worst"]
Reading = Literal["at", "mean", "integral", "max", "min", "range", "heat_flow"]
EXTREMES = ("max", "min", "range")


@dataclass(frozen=True)
class Formula:
    """An expression, and the key that messages about it should name."""

    key: str
    expr: Expr


@dataclass(frozen=True, eq=False)
class TimeSpec:
    points: np.ndarray
    scheme: Scheme
    phases: tuple[Phase, ...] = ()
    """A file without phases has one, which has no name."""
    rows: np.ndarray | None = None
    """If the user's steps have been split: for each step, the user's that it is a part of."""


@dataclass(frozen=True, eq=False)
class Level:
    """Another mesh and finer steps than a problem's file states."""

    mesh: MeshSpec
    positions: np.ndarray | None = None
    """The time levels, counted in the user's steps."""
    keeps_actuators: bool = False
    """Whether actuators are to be optimised on the user's steps, as the unknowns are."""


@dataclass(frozen=True)
class Accuracy:
    state: float | None
    objective: float | None
    max_nodes: int
    max_steps: int


@dataclass(frozen=True)
class Equation:
    """Where `enthalpy` is given, `capacity` is its slope."""

    capacity: Formula
    enthalpy: Formula | None
    diffusion: Formula | tuple[tuple[Formula, ...], ...]
    convection: tuple[Formula, ...]
    velocity: tuple[Formula, ...]
    reaction: Formula
    source: Formula
    initial: Formula
    stabilise: bool
    lumped: bool
    stretch: Expr = ONE
    """If durations are unknown, the ratio of a step's true length to that which it has at the first guess."""

    def diffusion_entries(self, dim: int) -> list[tuple[int, int, Formula]]:
        """Row, column and formula."""
        if isinstance(self.diffusion, Formula):
            return [(axis, axis, self.diffusion) for axis in range(dim)]
        return [(i, j, entry) for i, row in enumerate(self.diffusion) for j, entry in enumerate(row)]

    def flow(self) -> list[Expr]:
        """The whole coefficient of ∇state, by axis: convection + capacity · velocity."""
        parts = ([f.expr for f in self.convection], [self.capacity.expr * f.expr for f in self.velocity])
        return [first + second for first, second in zip_longest(*parts, fillvalue=ZERO)]


@dataclass(frozen=True)
class Boundary:
    """A condition with exactly one of `value` and `flux`."""

    key: str
    on: Groups
    value: Formula | None
    flux: Formula | None


@dataclass(frozen=True)
class Contact:
    key: str
    between: tuple[Groups, Groups]
    conductance: Formula


@dataclass(frozen=True)
class PointSource:
    key: str
    at: tuple[Formula, ...]
    power: Formula


@dataclass(frozen=True)
class Sensor:
    """`of` at the point `at`, or else what its `kind` takes of it over `on`. A heat flow has no `of` of its own.

    A "value" is no place's: it shows a controller, or a state that is one number. No formula reads it.
    """

    key: str
    name: str
    of: Formula
    at: tuple[Formula, ...] = ()
    on: Groups | None = None
    kind: Reading | Literal["value"] = "at"

    @property
    def is_plain(self) -> bool:
        """Whether it is the state itself: at a point, as a mean or at its extreme."""
        return self.of.expr is variable("state") and self.kind in ("at", "mean", "max", "min")

    @property
    def reads_gradient(self) -> bool:
        return any(name.partition("_")[2] for name in self.of.expr.variables)


@dataclass(frozen=True)
class State:
    """A further variable with a rate law: a field at the nodes of `on`, or else one number."""

    key: str
    name: str
    slot: str
    rate: Formula
    initial: Formula
    heat: Formula
    on: Groups | None
    lower: float
    upper: float


@dataclass(frozen=True)
class Signal:
    """A number with one value on each step: a sensor's reading if `of` is just that, or else the mean of `of`."""

    slot: str
    of: Formula


@dataclass(frozen=True, eq=False)
class Measurement:
    """Readings of the sensor with this number, or else of the state at `places`, which has a row for each."""

    key: str
    name: str
    sensor: int | None
    places: np.ndarray
    times: np.ndarray
    values: np.ndarray
    noise: float
    states_noise: bool
    """Whether the user has given `noise`."""
    file: str = ""
    lines: np.ndarray | None = None
    """Of each reading in the `file`, if they come from one."""


@dataclass(frozen=True, eq=False)
class ChosenCurve:
    """A curve that unknown numbers set: Σ factor · values, at the abscissae."""

    name: str
    abscissae: np.ndarray
    parts: tuple[tuple[Expr, np.ndarray], ...]


@dataclass(frozen=True)
class Unknown:
    key: str
    name: str
    slot: str
    lower: Formula
    upper: Formula
    initial: Formula | tuple[Formula, ...]
    """A formula, or one for each knot."""
    knots: tuple[float, ...] = ()
    on: Groups | None = None
    """For a field."""
    space: Space | None = None
    follows_steps: bool = False
    """Whether it has a value on each part of a step that has been split, or else one on the user's step."""
    clipped: bool = True
    """Whether `simulate` moves the first guess between the bounds, as `solve` does."""
    held: tuple[int, ...] = ()
    """The knots that share the value of the one before."""
    start: float | None = None
    """The fixed value of the first knot."""
    hidden: bool = False
    """Whether it is a helper, which no result shows."""
    per_case: bool = False
    """Whether each case has its own values."""

    @property
    def stepwise(self) -> bool:
        """Whether it has a value for each step."""
        return self.slot[0] in "ug" and not self.knots

    @property
    def knot_rows(self) -> np.ndarray:
        """For each knot, the number of its value."""
        return np.cumsum(~np.isin(np.arange(len(self.knots)), self.held)) - 1

    def knots_of_steps(self, times: np.ndarray) -> tuple[np.ndarray, int]:
        """The first of the knots' values that bears on each step, and the most that bear on one."""
        knots, slack = np.array(self.knots), 1e-9 * np.diff(times)
        first = np.maximum(knots.searchsorted(times[:-1] + slack) - 1, 0)
        last = np.minimum(knots.searchsorted(times[1:] - slack), len(knots) - 1)
        rows = self.knot_rows
        return rows[first], int((rows[last] - rows[first]).max()) + 1


@dataclass(frozen=True)
class Heater:
    """What is added to the source in the cells of `on`, or to the flux on its facets."""

    key: str
    name: str
    load: Formula
    on: Groups
    shape: tuple[tuple[Formula, Formula], ...] = ()
    """If it is given, `load` is a total power, which is spread as the sum of these products of time and space."""


@dataclass(frozen=True)
class Cost:
    """`of`, integrated over `on` and summed over its times. For a "total" it holds the step's length as a factor.

    "always" sums over the levels after the first, and over the nodes by their shares. "peak" takes the level at which
    it is greatest without its weight.
    """

    key: str
    name: str
    of: Formula
    on: Groups | None
    when: When
    weight: float = 1.0
    """It is a factor of `of` already."""
    automatic: bool = False
    """Whether the discrepancy principle is to find a further factor."""
    target: Target | None = None
    """If it is given, the cost is that target's, whose weight and values are each averaged over a step first."""
    during: Expr = ONE
    """A formula of t that is 1 on the steps that count and at their ends, and else 0."""
    over: Over = "mean"
    """How it counts among several cases."""


@dataclass(frozen=True)
class Constraint:
    """The bounds are formulas of space and time alone. For a "total", `of` holds the step's length as a factor."""

    key: str
    name: str
    of: Formula
    on: Groups | None
    when: When
    lower: Formula
    upper: Formula
    tolerance: float | None
    penalty: float | None = None
    """If it is given, the bounds need not hold: their violation costs penalty/2 times its squared norm."""
    during: Expr = ONE
    """As in a cost. Elsewhere the bounds are infinite, or a total's formula is zero."""
    on_stage: bool = False
    """Whether it holds for each step's mean, as a total samples it, and not at the step's end."""


@dataclass(frozen=True)
class Exact:
    """The known solution. `control` has one entry for a field, or one per actuator."""

    state: Formula | None
    adjoint: Formula | None
    control: tuple[Formula, ...]
    manufacture: bool


@dataclass(frozen=True)
class Tolerance:
    """The interval of a parameter, and its own value in that."""

    name: str
    value: float
    lower: float
    upper: float


@dataclass(frozen=True, eq=False)
class Case:
    """One variant of a problem. Its own `problem` has no cases."""

    name: str
    weight: float
    problem: Problem


@dataclass(frozen=True, eq=False)
class Problem:
    """An optimal control problem. `time` is None if it is steady. `control` and `corridor` are None once translated."""

    title: str
    name: str
    directory: Path
    document: dict[str, Any] = field(repr=False)
    mesh: MeshSpec
    time: TimeSpec | None
    equation: Equation
    boundaries: tuple[Boundary, ...]
    contacts: tuple[Contact, ...]
    point_sources: tuple[PointSource, ...]
    control: Control | None
    sensors: tuple[Sensor, ...]
    targets: tuple[Target, ...]
    corridor: Corridor | None
    exact: Exact | None
    solver: Solver
    warnings: tuple[Fault, ...]
    numbers: dict[str, float] = field(repr=False)
    """The value of each key that takes one number."""
    open_result: OpenResult | None = field(default=None, repr=False)
    unknowns: tuple[Unknown, ...] = ()
    heaters: tuple[Heater, ...] = ()
    costs: tuple[Cost, ...] = ()
    constraints: tuple[Constraint, ...] = ()
    measurements: tuple[Measurement, ...] = ()
    """Their misfit is the first of the costs, whose own formula is zero."""
    curves: tuple[ChosenCurve, ...] = ()
    states: tuple[State, ...] = ()
    signals: tuple[Signal, ...] = ()
    enclosures: tuple[Enclosure, ...] = ()
    accuracy: Accuracy | None = None
    shorthand: Shorthand | None = None
    units: dict[str, Any] = field(default_factory=dict, repr=False)
    """The labels, as the summary has them."""
    tolerances: tuple[Tolerance, ...] = ()
    cases: tuple[Case, ...] = ()
    """If there are any, they are what is run. All else but the title and the document is then that of the first."""

    @property
    def has_objective(self) -> bool:
        return bool(self.costs and self.unknowns)

    def to_toml(self) -> str:
        """A problem file that repeats this problem from any directory."""
        from tao_ocp.problem.document import with_absolute_paths
        from tao_ocp.problem.toml_writer import toml_text

        return toml_text({"title": self.title, **with_absolute_paths(self.document, self.directory)})

    def on(self, level: Level) -> Problem:
        from tao_ocp.problem.builder import build_problem

        how = {"directory": self.directory, "name": self.name, "open_result": self.open_result}
        return build_problem(self.document, level=level, **how)  # type: ignore[arg-type]

    def with_settings(self, settings: Mapping[str, object]) -> Problem:
        """This problem with the values at some dotted keys replaced; None removes a key."""
        from tao_ocp.problem.builder import build_problem

        return build_problem(
            self.document, settings, directory=self.directory, name=self.name, open_result=self.open_result
        )
