"""The unknowns made discrete, as one vector that every rank holds whole, and the part of it that a step sees.

A step's formulas read its *variables*: a window on that vector, and the state on this rank's nodes at the old level,
the new level and the stage. The window has the same layout on all steps. Its last entry is NaN, and stands for a field
outside its region.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from tao_ocp.fem.bounds import CROSSED, CROSSED_HINT, crossed_bounds
from tao_ocp.fem.reference import PRODUCT_DEGREE
from tao_ocp.fem.region import Region
from tao_ocp.fem.sampler import NOWHERE, Points, Sampler
from tao_ocp.fem.sites import Sites
from tao_ocp.fem.space_time import SpaceTime
from tao_ocp.fem.traces import Trace, each, entry
from tao_ocp.parallel import Array
from tao_ocp.problem import Expr, Formula, Unknown, call
from tao_ocp.problem.formulas.expr import ZERO
from tao_ocp.problem.formulas.slots import LEVELS, kind_of, number_of, unknowns_in, with_variables


class Choice:
    """A value for every unknown."""

    def __init__(self, unknowns: "Unknowns", vector: Array) -> None:
        self._unknowns, self.vector = unknowns, vector
        self.derived: dict[object, Any] = {}
        """What others have worked out from it."""
        self._latest = -1, vector

    def window(self, step: int) -> Array:
        if self._latest[0] != step:
            self._latest = step, np.append(self.vector[self._unknowns.window(step)], np.nan)
        return self._latest[1]


class Discrete:
    """One unknown. It has a row of values for each step or knot, or one in all, with a value for each of its sites.

    A field's sites are sorted by place, so the order does not depend on the ranks.
    """

    def __init__(self, where: SpaceTime, stated: Unknown, first: int) -> None:
        self.stated, self._where, grid = stated, where, where.grid
        self.region = None if stated.on is None else Region(where, stated.on, f"{stated.key}.on")
        self.own, self.measures, self.locations = np.zeros(1, np.intp), np.ones(1), np.zeros((1, 0))
        """The sites that this rank owns, in the order of its region; and the measures and places of all."""
        self._points, self.seen = NOWHERE, self.own
        """The sites that this rank's cells touch."""
        if self.region is not None:
            self._place(self.region)
        self.durations = np.bincount(grid.rows, grid.sizes) if stated.stepwise else np.array([grid.duration])
        """Each row's share of the time."""
        if stated.knots:
            self.durations = np.diff([0, *np.convolve(stated.knots, [0.5, 0.5], "valid"), grid.duration])
            self._first_knots, self._knots_a_step = stated.knots_of_steps(grid.times)
        self.shape = len(self.durations), len(self.measures)
        self.span = slice(first, first + math.prod(self.shape))

    def _place(self, region: Region) -> None:
        where, mesh, comm = self._where, self._where.mesh, self._where.comm
        if self.stated.space == "P1":
            self._points, measures = region.node_points(), region.shares[region.nodes]
            addresses = where.space.addresses[region.nodes]
        else:
            moments, tags = [np.zeros((mesh.dim + 1, 0))], [np.zeros(0, np.int32)]
            for patch in region.patches(PRODUCT_DEGREE):
                factors = np.ones(patch.weights.shape), *patch.points.axes
                moments.append(np.array([(patch.weights * factor).sum(axis=1) for factor in factors]))
                tags.append(patch.tags)
            measures, *sums = np.hstack(moments)
            addresses, classes = np.column_stack(sums) / measures[:, None], np.concatenate(tags)
            self._points = Points(list(addresses.T), lambda name: mesh.in_group(name, region.kind, classes))
        parts = comm.allgather(np.column_stack([addresses, *self._points.axes, measures]))
        table, start = np.vstack(parts), sum(map(len, parts[: comm.rank]))
        # An irrational grain, so that no round coordinate lies where rounding errors decide the order.
        order = np.lexsort(np.rint(table[:, : mesh.dim] / (1e-9 * math.pi * np.ptp(mesh.bounds, axis=0).max())).T)
        self.own = np.argsort(order)[start : start + len(measures)]
        self.locations, self.measures = table[order, mesh.dim : -1], table[order, -1]
        if self.stated.space == "P1":
            sites = np.full(where.owned, -1.0)
            sites[region.nodes] = self.own
            sites = where.nodes.expand(sites).astype(np.intp)
        else:
            blocks = mesh.cells if region.kind == "cells" else mesh.facets
            sites = np.full(sum(len(block.nodes) for block in blocks) + 1, -1)
            sites[np.concatenate([np.zeros(0, np.intp), *region.numbers])] = self.own
        self.seen = sites[sites >= 0]
        self.lookup = np.where(sites >= 0, np.cumsum(sites >= 0) - 1, -1)
        """From this rank's nodes, cells or facets to places in `seen`; -1 outside."""

    def rows_seen(self, step: int) -> dict[str, int]:
        """The row that each of its slots stands for on a step."""
        own = self.stated.slot
        if self.stated.knots:
            first, count = int(self._first_knots[step]), self._knots_a_step
            return {f"{own}k{j}": min(first + (j - first) % count, self.shape[0] - 1) for j in range(count)}
        row = int(self._where.grid.rows[step])
        return {own: row, f"{own}old": max(row - 1, 0)} if self.stated.stepwise else {own: 0}

    def onsets(self) -> Any:
        """For each value, the first step that sees it."""
        rows = np.arange(self.shape[0])
        if self.stated.knots:
            rows = (self._first_knots + self._knots_a_step - 1).searchsorted(rows)
        return np.repeat(self._where.grid.own_levels[rows] if self.stated.stepwise else rows, self.shape[1])

    def sampled(self, formula: Formula | tuple[Formula, ...], *, bound: bool = False) -> Array:
        """Collective. At the knots, or as means over the steps."""
        where, grid, knots = self._where, self._where.grid, self.stated.knots
        if isinstance(formula, tuple):
            return np.array([[Sampler(where, part, NOWHERE).at(0.0)] for part in formula])
        sampler, own = Sampler(where, formula, self._points, bound=bound), np.empty((self.shape[0], len(self.own)))
        for row, values in enumerate(own):
            steps = range(*grid.own_levels[row : row + 2]) if self.stated.stepwise else range(1)
            shares = grid.sizes[steps] / grid.sizes[steps].sum()
            means = (share * sampler.mean(step) for step, share in zip(steps, shares, strict=True))
            values[:] = sampler.at(knots[row]) if knots else sum(means)
        if self.region is None:
            return own
        whole = np.empty(self.shape)
        for sites, values in where.comm.allgather((self.own, own)):
            whole[:, sites] = values
        return whole

    def of(self, vector: Array) -> Array:
        return vector[self.span].reshape(self.shape)


class Unknowns:
    def __init__(self, where: SpaceTime, stated: Sequence[Unknown] = ()) -> None:
        self.where, self.size = where, 0
        self.each: list[Discrete] = []
        for one in stated:
            self.each.append(Discrete(where, one, self.size))
            self.size = self.each[-1].span.stop
        self.lower, self.upper, initial, self.weights = np.empty((4, self.size))
        """`weights` holds each value's share of space and time."""
        self._starts: dict[str, int] = {}
        self.width = 1
        """Of the window."""
        for unknown in self.each:
            self._sample(unknown, initial)
            for name in unknown.rows_seen(0):
                self._starts[name], self.width = self.width - 1, self.width + len(unknown.seen)
        self.initial = Choice(self, np.clip(initial, self.lower, self.upper))
        local, staged = where.nodes.local, where.grid.theta < 1
        self._starts |= {"old": self.width, "new": self.width + local, "state": self.width + (1 + staged) * local}
        self.variables = self._starts["state"] + local

    def _sample(self, unknown: Discrete, initial: Array) -> None:
        stated, grid = unknown.stated, self.where.grid
        lower, upper = (unknown.sampled(bound, bound=True) for bound in (stated.lower, stated.upper))
        if (crossed := crossed_bounds(lower, upper)).any():
            row, site = np.unravel_index(crossed.argmax(), crossed.shape)
            place = Points(list(unknown.locations[site : site + 1].T), NOWHERE.in_group).place(True)
            when = f" for t = {(stated.knots or grid.times[grid.own_levels[1:]])[row]:g}" * (len(lower) > 1)
            self.where.findings.fault(stated.lower.key, CROSSED + place + when, CROSSED_HINT)
        unknown.of(self.lower)[:], unknown.of(self.upper)[:] = lower, upper
        unknown.of(initial)[:] = unknown.sampled(stated.initial)
        unknown.of(self.weights)[:] = np.outer(unknown.durations, unknown.measures)

    def window(self, step: int) -> Any:
        """The entries of the vector that a step sees."""
        parts = (u.span.start + row * u.shape[1] + u.seen for u in self.each for row in u.rows_seen(step).values())
        return np.concatenate([np.zeros(0, np.intp), *parts])

    def block(self, level: str) -> slice:
        """Where the state at one of the `LEVELS` is among a step's variables."""
        return slice(self._starts[level], self._starts[level] + self.where.nodes.local)

    def stacked(self, window: Array, old: Array, new: Array, more: int = 0) -> Array:
        """A step's variables along the first axis, with room for some more."""
        variables, theta = np.zeros((self.variables + more, *window.shape[1:])), self.where.grid.theta
        variables[: len(window)], variables[self.block("old")], variables[self.block("new")] = window, old, new
        if theta < 1:
            variables[self.block("state")] = theta * new + (1 - theta) * old
        return variables

    def by_levels(self, slopes: Array) -> tuple[Array, Array]:
        """The transpose of `stacked`, for the old and the new level."""
        old, new, stage = (slopes[self.block(level)] for level in ("old", "new", "state"))
        theta = self.where.grid.theta
        return (old, new) if theta == 1 else (old + (1 - theta) * stage, new + theta * stage)

    def trace(self, slot: str, sites: Sites) -> Trace:
        """From a step's variables to a slot of the state or of an unknown."""
        source, _, axes = slot.partition("_")
        start = self._starts[source]
        if source in LEVELS:
            return sites.state(axes)._replace(start=start)
        unknown = self.each[number_of(source)]
        if unknown.region is None:
            return entry(start)
        if unknown.stated.space == "P1":
            index, shapes, _ = sites.continuous(axes, unknown.region.kind)
        else:
            index, shapes, _ = each(sites.numbers(unknown.region.kind))
        places = unknown.lookup[index]
        return Trace(np.where(places < 0, self.width - 1 - start, places), shapes, start)

    def is_cellwise(self, expr: Expr) -> bool:
        """Whether it holds a field that has no values at the nodes."""
        return any(self.each[number_of(slot)].stated.space == "P0" for slot in unknowns_in(expr))

    def guessed(self, expr: Expr) -> Expr:
        """With formulas for the first guess in place of the unknowns."""

        def guess(slot: str) -> Expr | None:
            if not kind_of(slot):
                return None
            stated = self.each[number_of(slot)].stated
            initial = stated.initial[0] if isinstance(stated.initial, tuple) else stated.initial
            return ZERO if "_" in slot else call("clip", initial.expr, stated.lower.expr, stated.upper.expr)

        return with_variables(expr, guess)
