"""One unknown made discrete: its rows in time, its sites in space, its bounds and its first guess."""

from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tao_ocp.fem.bounds import CROSSED, CROSSED_HINT, crossed_bounds
from tao_ocp.fem.field_spaces import SPACES, FieldSpace
from tao_ocp.fem.region import Region
from tao_ocp.fem.sampler import NOWHERE, Points, Sampler, Values, time_means
from tao_ocp.fem.space_time import SpaceTime
from tao_ocp.parallel import Array
from tao_ocp.problem import Formula, Unknown
from tao_ocp.problem.formulas.traversal import walk

_HAIR = 1e-8


class Discrete:
    """An unknown has a *row* of values for each step or knot, or one in all, with a value for each of its sites.

    A field's sites are shared out over the ranks. A number or a schedule has one site, which rank 0 holds. Work goes
    by *segments*, so that no temporary is as large as a trajectory: a row of a field, or all rows of another unknown.
    """

    def __init__(self, where: SpaceTime, stated: Unknown, first: int) -> None:
        """Collective. Its values follow the `first` others in this rank's vector."""
        self.stated = stated
        self.where = where
        grid = where.grid
        self.edges = np.arange(grid.steps + 1) if stated.follows_steps else grid.own_levels
        """The levels at which the rows begin, and the last. Knots have none of their own."""
        if not stated.stepwise:
            self.edges = self.edges[[0, -1]]
        self.row_of_step = np.repeat(np.arange(len(self.edges) - 1), np.diff(self.edges))
        self.durations = np.add.reduceat(grid.sizes, self.edges[:-1])
        """Each row's share of the time."""
        if stated.knots:
            shares = np.diff([0, *np.convolve(stated.knots, [0.5, 0.5], "valid"), grid.duration])
            self.durations = np.bincount(stated.knot_rows, shares)
            self._first_knots, self._knots_a_step = stated.knots_of_steps(grid.times)
        self.rows = len(self.durations)
        self.space: FieldSpace | None = None
        self.measures = np.ones(int(where.comm.rank == 0))
        """Of this rank's sites."""
        if stated.on is not None:
            self.space = SPACES[stated.space or "P0"](Region(where, stated.on, f"{stated.key}.on"))
            self.measures = self.space.measures
        counts = where.comm.allgather(len(self.measures))
        self.sites = sum(counts)
        """On all ranks, which number them in their own order."""
        self.first_site = sum(counts[: where.comm.rank])
        self.shape = self.rows, len(self.measures)
        self.span = slice(first, first + self.rows * len(self.measures))
        self.segments = self.rows if self.space else 1
        points = self.space.points if self.space else NOWHERE
        self._lower = Course(self, stated.lower, points, bound=True)
        self._upper = Course(self, stated.upper, points, bound=True)
        self._guess = Course(self, stated.initial, self._own_side(points))
        if stated.knots:
            self._tie_knots()
        self.stated_bounds = tuple(bound.copy() for bound in self.schedule_bounds()) if self.space is None else ()
        """As `schedule_bounds`, but without its start."""
        # A given start is a row with no room.
        for course in (self._lower, self._upper, self._guess) if stated.start is not None else ():
            course.schedule[0] = stated.start
        self._check(points)

    def _own_side(self, points: Points) -> Points:
        """For a guess from a stored result, the sites on a contact are moved by a hair into their own cells."""
        initial = self.stated.initial
        nodes = walk(initial.expr) if isinstance(initial, Formula) else ()
        if self.space is None or not any(node.op == "data" and node.payload.is_result for node in nodes):
            return points
        locations = self.space.locations
        return replace(points, axes=list((locations + _HAIR * (self.space.addresses - locations)).T))

    @cached_property
    def seen(self) -> Any:
        """The numbers of the sites that this rank's cells touch: its own, and then its ghosts. Collective."""
        if self.space is None:
            return np.zeros(1, np.intp)
        own = self.first_site + np.arange(len(self.measures), dtype=float)
        return np.append(own, self.space.ghosts(own)).astype(np.intp)

    def of(self, vector: NDArray[Any]) -> Array:
        """Its part of a vector, as (rows, sites)."""
        return vector[self.span].reshape(self.shape)

    def segment(self, vector: Array, index: int) -> Array:
        return self.of(vector)[index] if self.space else vector[self.span]

    def bounds(self, segment: int) -> tuple[Values, Values]:
        return self._lower.segment(segment), self._upper.segment(segment)

    def guess(self, segment: int) -> Array:
        """The stated first guess, which may lie outside the bounds."""
        return np.broadcast_to(self._guess.segment(segment), self.shape[1] * self.rows // self.segments)

    def schedule_bounds(self) -> tuple[Array, Array]:
        """Of each row of a number or a schedule, on every rank."""
        return self._lower.schedule, self._upper.schedule

    def places_by_location(self) -> Any:
        """Collective. The places of this rank's sites, if all are sorted by where they are."""
        if self.space is None:
            return np.zeros(len(self.measures), np.intp)
        addresses = np.vstack(self.where.comm.allgather(self.space.addresses))
        # An irrational grain, so that no round coordinate lies where rounding errors decide the order.
        grain = 1e-9 * np.pi * np.ptp(self.where.mesh.bounds, axis=0).max()
        return np.argsort(np.lexsort(np.rint(addresses / grain).T))[
            self.first_site : self.first_site + len(self.measures)
        ]

    def steps_of(self, row: int) -> range:
        return range(*self.edges[row : row + 2])

    def rows_seen(self, step: int) -> dict[str, int]:
        """The row that each of its slots stands for on a step."""
        own = self.stated.slot
        if self.stated.knots:
            first = int(self._first_knots[step])
            count = self._knots_a_step
            return {f"{own}k{j}": min(first + (j - first) % count, self.rows - 1) for j in range(count)}
        row = int(self.row_of_step[step])
        return {own: row, f"{own}old": max(row - 1, 0)} if self.stated.stepwise else {own: 0}

    def _tie_knots(self) -> None:
        """Knots that share a value have one row, within the bounds of all."""
        firsts = np.flatnonzero(np.diff(self.stated.knot_rows, prepend=-1))
        self._lower.schedule = np.maximum.reduceat(self._lower.schedule, firsts)
        self._upper.schedule = np.minimum.reduceat(self._upper.schedule, firsts)
        self._guess.schedule = self._guess.schedule[firsts]

    def at_knots(self, rows: Array) -> Array:
        """From a value for each row to one for each knot, if it has knots."""
        return rows[self.stated.knot_rows] if self.stated.knots else rows

    def _check(self, points: Points) -> None:
        """Record the faults of all rows now, as a field's are sampled only when they are needed."""
        varies = self._lower.varies or self._upper.varies
        times = self.stated.knots or self.where.grid.times[self.edges[1:]]
        for row in range(self.rows if varies else 1):
            if np.any(crossed := crossed_bounds(self._lower.at(row), self._upper.at(row))):
                when = f" for t = {times[row]:g}" if varies else ""
                self.where.findings.fault(self.stated.lower.key, CROSSED + points.place(crossed) + when, CROSSED_HINT)
                break
        for row in range(self.rows if self._guess.varies else 1):
            self._guess.at(row)


class Course:
    """A formula on an unknown's rows: at its knots, or as the mean over each row's steps."""

    def __init__(
        self, unknown: Discrete, formula: Formula | tuple[Formula, ...], points: Points, *, bound: bool = False
    ) -> None:
        where = unknown.where
        self._is_field = unknown.space is not None
        self._holds_schedule = where.comm.rank == 0
        self.varies = isinstance(formula, tuple) or "t" in formula.expr.variables
        if isinstance(formula, tuple):
            self.schedule = np.array([Sampler(where, part, NOWHERE).at(0.0) for part in formula], dtype=float)
        elif unknown.stated.knots:
            sampler = Sampler(where, formula, NOWHERE, bound=bound)
            self.schedule = np.array([sampler.at(knot) for knot in unknown.stated.knots], dtype=float)
        elif not self._is_field:
            self.schedule = where.grid.means(time_means(where, formula, bound=bound)[:, None], unknown.edges)[:, 0]
        else:
            sampler = Sampler(where, formula, points, bound=bound)
            edges = unknown.edges

            @lru_cache(1)
            def mean(row: int) -> Values:
                steps = range(edges[row], edges[row + 1])
                if len(steps) == 1 or "t" not in formula.expr.variables:
                    return sampler.mean(steps[0])
                shares = where.grid.sizes[steps] / where.grid.sizes[steps].sum()
                return sum(share * sampler.mean(step) for step, share in zip(steps, shares, strict=True))

            self._mean = mean

    def at(self, row: int) -> Values:
        return self._mean(row * self.varies) if self._is_field else self.schedule[row]

    def segment(self, index: int) -> Values:
        if self._is_field:
            return self.at(index)
        return self.schedule if self._holds_schedule else self.schedule[:0]
