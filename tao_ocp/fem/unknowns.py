"""All unknowns as one distributed vector, a choice of their values, and the part of that which a step sees.

A step's formulas read its *variables*: a window on the choice, and the state on this rank's nodes at the old level,
the new level and the stage, each with its further states. The window has the same layout on all steps. Its last entry
is NaN, and stands for a field outside its region.
"""

import copy
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from tao_ocp.fem.discrete import Discrete
from tao_ocp.fem.region import Region
from tao_ocp.fem.sites import Sites
from tao_ocp.fem.space_time import SpaceTime
from tao_ocp.fem.traces import Trace, each, entry
from tao_ocp.parallel import Array, summed
from tao_ocp.problem import Evaluator, Expr, Problem, Unknown, call
from tao_ocp.problem.formulas.expr import ZERO
from tao_ocp.problem.formulas.slots import LEVELS, kind_of, level_of, number_of, unknowns_in, with_variables
from tao_ocp.problem.phases import Clock
from tao_ocp.problem.signals import first_values

Segments = Callable[[Discrete, int], Array]
"""Values of the unknowns, as the function that gives this rank's part of each segment."""


class Choice:
    """A value for every unknown. Making one is collective, and reading it is not."""

    def __init__(self, unknowns: "Unknowns", values: Segments, loads: Mapping[Discrete, Array] | None = None) -> None:
        """A field that only loads the equation may be given by its nodal `loads`, with a row for each step."""
        self._unknowns = unknowns
        self.values = values
        self.loads = loads or {}
        self.scalars = np.zeros(unknowns.scalar_count)
        """The values of all numbers and schedules, on every rank."""
        for unknown, span in unknowns.scalar_spans.items() if unknowns.where.comm.rank == 0 else ():
            self.scalars[span] = values(unknown, 0)
        if unknowns.scalar_count:
            summed(unknowns.where.comm, self.scalars)
        self._ghosts = {
            field: [field.space.ghosts(values(field, row)) for row in range(field.rows)]  # type: ignore[union-attr]
            for field in unknowns.with_ghosts
        }
        self.derived: dict[object, Any] = {}
        """What others have worked out from it."""
        self._latest = -1, self.scalars

    def of(self, unknown: Discrete) -> Array:
        """The rows of a number or a schedule."""
        return self.scalars[self._unknowns.scalar_spans[unknown]]

    def window(self, step: int) -> Array:
        if self._latest[0] != step:
            unknowns = self._unknowns
            window = np.zeros(unknowns.width)
            window[-1] = np.nan
            window[unknowns.scalar_columns] = self.scalars[unknowns.scalar_places[step]]
            for field in (field for field in unknowns.fields if field not in self.loads):
                for name, row in field.rows_seen(step).items():
                    ghosts = self._ghosts[field][row] if field in self._ghosts else []
                    window[unknowns.columns[name]] = np.append(self.values(field, row), ghosts)
            self._latest = step, window
        return self._latest[1]


class Unknowns:
    """The unknowns of a problem. In a rank's vector they follow one another, each row by row."""

    def __init__(self, where: SpaceTime, stated: Sequence[Unknown] = (), problem: Problem | None = None) -> None:
        """The `problem` is needed if it has further states."""
        self.where = where
        self.states = problem.states if problem else ()
        self.regions = [Region(where, state.on, f"{state.key}.on") for state in self.states if state.on]
        """Of those that are fields."""
        self._inside = [where.nodes.expand(region.shares) > 0 for region in self.regions]
        self._first_values = first_values(problem) if problem else {}
        self.size = 0
        """Of this rank's vector."""
        self.each: list[Discrete] = []
        for one in stated:
            self.each.append(Discrete(where, one, self.size))
            self.size = self.each[-1].span.stop
        self.count = sum(unknown.rows * unknown.sites for unknown in self.each)
        """Of the values on all ranks."""
        self.fields = [unknown for unknown in self.each if unknown.space is not None]
        self.with_ghosts = [field for field in self.fields if field.stated.space == "P1" and where.comm.size > 1]
        self._lay_out_window()
        local = where.layout.local
        stage = 2 * local if where.grid.theta < 1 else local
        self._starts = {"old": self.width, "new": self.width + local, "state": self.width + stage}
        self.variables = self._starts["state"] + local
        self.initial = Choice(self, _first_guess)

    def _lay_out_window(self) -> None:
        self.width = 1
        self.columns: dict[str, slice] = {}
        """Where each slot is in the window."""
        self.scalar_count = 0
        self.scalar_spans: dict[Discrete, slice] = {}
        columns = []
        places = [np.zeros((self.where.grid.steps, 0), np.intp)]
        for unknown in self.each:
            for name in unknown.rows_seen(0):
                self.columns[name] = slice(self.width - 1, self.width - 1 + len(unknown.seen))
                self.width += len(unknown.seen)
            if unknown.space is None:
                rows = [list(unknown.rows_seen(step).values()) for step in range(self.where.grid.steps)]
                places.append(self.scalar_count + np.array(rows))
                columns += [self.columns[name].start for name in unknown.rows_seen(0)]
                self.scalar_spans[unknown] = slice(self.scalar_count, self.scalar_count + unknown.rows)
                self.scalar_count += unknown.rows
        self.scalar_columns = np.array(columns, np.intp)
        self.scalar_places = np.hstack(places)
        """For each step, the entries of a choice's `scalars` that the window has in its `scalar_columns`."""

    def zeros(self) -> Array:
        """A vector, which goes to disk beyond `solver.memory`."""
        return self.where.storage.zeros(1, self.size)[0]

    def vector(self, values: Callable[[Discrete, int], Any]) -> Array:
        vector = self.zeros()
        for unknown in self.each:
            for index in range(unknown.segments):
                unknown.segment(vector, index)[:] = values(unknown, index)
        return vector

    @cached_property
    def lower(self) -> Array:
        return self.vector(lambda unknown, index: unknown.bounds(index)[0])

    @cached_property
    def upper(self) -> Array:
        return self.vector(lambda unknown, index: unknown.bounds(index)[1])

    def snapped(self, vector: Array, near: Array) -> Array:
        """With the values that lie so `near` to a bound, or beyond it, put on it."""
        return np.where(
            vector <= self.lower + near, self.lower, np.where(vector >= self.upper - near, self.upper, vector)
        )

    def block(self, level: str) -> slice:
        """Where the state at one of the `LEVELS` is among a step's variables."""
        return slice(self._starts[level], self._starts[level] + self.where.layout.local)

    def stacked(self, window: Array, old: Array, new: Array, more: int = 0) -> Array:
        """A step's variables along the first axis, with room for some more."""
        theta = self.where.grid.theta
        variables = np.zeros((self.variables + more, *window.shape[1:]))
        variables[: len(window)] = window
        variables[self.block("old")] = old
        variables[self.block("new")] = new
        if theta < 1:
            variables[self.block("state")] = theta * new + (1 - theta) * old
        return variables

    def beside(self, choice: Choice, step: int, old: Array, new: Array) -> Choice:
        """The choice on one step, with a window that goes on to all its variables. Collective.

        The heat equation reads further states from it, just as it reads unknowns.
        """
        if self.where.layout.is_plain:
            return choice
        bound = copy.copy(choice)
        bound._latest = step, self.stacked(choice.window(step), *self.where.layout.expand(np.array([old, new])))
        return bound

    def clock(self, choice: Choice) -> Clock:
        """From the times of the levels to the true ones."""
        phases = self.where.grid.phases
        used = unknowns_in(*(phase.duration for phase in phases))
        numbers = {name: choice.of(self.each[number_of(name)])[0] for name in used}
        own = ({name: numbers[name] for name in phase.duration.variables} for phase in phases)
        return Clock(phases, [float(Evaluator(p.duration, ())(**n)) for p, n in zip(phases, own, strict=True)])

    def key_of(self, slot: str) -> str:
        """Of an unknown or a further state. A signal has none."""
        if kind_of(slot) not in ("a", "w"):
            return self.each[number_of(slot)].stated.key
        return next((state.key for state in self.states if state.slot == f"{slot[0]}{number_of(slot)}"), "")

    def by_levels(self, slopes: Array) -> tuple[Array, Array]:
        """The transpose of `stacked`, for the old and the new level."""
        old, new, stage = (slopes[self.block(level)] for level in ("old", "new", "state"))
        theta = self.where.grid.theta
        return (old, new) if theta == 1 else (old + (1 - theta) * stage, new + theta * stage)

    def trace(self, slot: str, sites: Sites) -> Trace:
        """From a step's variables to a slot of the state, of a further state or of an unknown."""
        source, _, axes = slot.partition("_")
        if source in LEVELS:
            return sites.state(axes)._replace(start=self._starts[source])
        if kind_of(source) in ("a", "w"):
            return self._further_trace(source, axes, sites)
        start = self.columns[source].start
        unknown = self.each[number_of(source)]
        space: Any = unknown.space
        if space is None:
            return entry(start)
        if unknown.stated.space == "P1":
            index, shapes, _ = sites.continuous(axes, space.region.kind)
        else:
            index, shapes, _ = each(sites.numbers(space.region.kind))
        places = space.lookup[index]
        return Trace(np.where(places < 0, self.width - 1 - start, places), shapes, start)

    def _further_trace(self, source: str, axes: str, sites: Sites) -> Trace:
        start = self._starts[level_of(source)] + self.where.layout.start(source)
        if kind_of(source) == "w":
            return entry(start)
        region = self.regions[number_of(source)]
        index, shapes, _ = sites.continuous(axes, region.kind)
        if region.everything:
            return Trace(index, shapes, start)
        # A point on the region's edge may have been found in a cell beyond it.
        is_read = np.abs(shapes).max(axis=1) > 1e-9 * np.abs(shapes).max(initial=0)
        return Trace(np.where(is_read & ~self._inside[number_of(source)][index], self.width - 1, start + index), shapes)

    def is_cellwise(self, expr: Expr) -> bool:
        """Whether it holds a field that has no values at the nodes."""
        return any(self.each[number_of(slot)].stated.space == "P0" for slot in unknowns_in(expr))

    def is_nodal(self, expr: Expr) -> bool:
        """Whether it has values at the nodes, which a gradient has not."""
        return not ("_" in "".join(expr.variables) or self.is_cellwise(expr))

    def guessed(self, expr: Expr) -> Expr:
        """With formulas for the first guess in place of the unknowns, and for the start of the further states."""

        def guess(slot: str) -> Expr | None:
            if not kind_of(slot):
                return None
            if kind_of(slot) in ("a", "w"):
                return ZERO if "_" in slot else self.guessed(self._first_values[f"{slot[0]}{number_of(slot)}"])
            stated = self.each[number_of(slot)].stated
            initial = stated.initial[0] if isinstance(stated.initial, tuple) else stated.initial
            return ZERO if "_" in slot else call("clip", initial.expr, stated.lower.expr, stated.upper.expr)

        return with_variables(expr, guess)


def _first_guess(unknown: Discrete, index: int) -> Array:
    guess = unknown.guess(index)
    return np.clip(guess, *unknown.bounds(index)) if unknown.stated.clipped else np.array(guess)
