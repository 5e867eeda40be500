"""A choice of the unknowns as it is stored: its entries in the summary, its fields and its curves."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from tao_ocp.fem.discrete import Discrete
from tao_ocp.fem.integrands import values_of
from tao_ocp.fem.region import Region
from tao_ocp.fem.sampler import Sampler, time_means
from tao_ocp.fem.unknowns import Choice
from tao_ocp.mesh.shapes import SHAPES
from tao_ocp.objective.coordinates import Rows
from tao_ocp.objective.limits import Limit, Violation
from tao_ocp.objective.trial import Trial
from tao_ocp.parallel import Array, largest, maxima, ranges_of, summed
from tao_ocp.problem import Formula
from tao_ocp.problem.formulas.curve import Curve
from tao_ocp.results import layout
from tao_ocp.results.bindings import SIDES, Record, binding, constraint
from tao_ocp.results.field_writer import Field, OnFacets, embedded

# An unknown is on its bound within this share of its values' size.
_ON_BOUND = 1e-7


class Chosen:
    """All is collective. Times are the true ones, where durations were unknown."""

    def __init__(
        self, trial: Trial, choice: Choice, multipliers: Array, tolerances: Array, slopes: Rows | None
    ) -> None:
        """`slopes` are the Lagrangian's, without the L1 terms. Only an optimum has them, and so has prices."""
        functional = trial.functional
        self.trial = trial
        self.choice = choice
        self.priced = slopes is not None
        self.clock = functional.clock(choice)
        self._where = functional.where
        self._unknowns = functional.unknowns
        self._goals = functional.goals
        self._multipliers = multipliers
        stated = (limit.stated.tolerance for limit in self._goals.limits)
        self.tolerances = np.array([own or found for own, found in zip(stated, tolerances, strict=True)])
        self._times = self.clock(self._where.grid.times)
        self.stretches = self.clock.of_steps(self._where.grid.times)
        """For each step, its true length over that at the first guess."""
        self._shown = [unknown for unknown in self._unknowns.each if not unknown.stated.hidden]
        # A constant actuator, too, has its column in controls.csv.
        self._schedules = [u for u in self._shown if u.stated.slot[0] == "u" or _is_actuator(u)]
        self._fields = self._unknowns.fields
        self._bounds = {u.stated.name: sides for u in self._shown if (sides := self._bindings(u, slopes))}

    def worst(self) -> Violation:
        """The largest violation of any constraint."""
        violations = [limit.worst(self.trial.values) for limit in self._goals.limits]
        worst = max(violations, key=lambda violation: violation.amount, default=Violation(0.0))
        return replace(worst, time=worst.time and float(self.clock(worst.time)))

    def summary(self) -> Record:
        few = (unknown for unknown in self._shown if not (unknown.space or unknown.stated.stepwise))
        numbers = {u.stated.name: u.at_knots(self.choice.of(u)).tolist() for u in few}
        knots = {u.stated.name: self.clock(np.array(u.stated.knots)).tolist() for u in self._shown if u.stated.knots}
        rows = zip(self._goals.limits, self._goals.totals(self._multipliers), self.tolerances, strict=True)
        summary = {
            "unknowns": {name: values if name in knots else values[0] for name, values in numbers.items()},
            "knots": knots,
            "schedules": [unknown.stated.name for unknown in self._schedules],
            "unknown_fields": [unknown.stated.name for unknown in self._fields],
            "bounds": self._bounds,
            "constraints": {row[0].stated.name: self._constraint(*row) for row in rows},
        }
        actuators = [unknown.stated.name for unknown in self._schedules if _is_actuator(unknown)]
        return summary | ({"actuators": actuators} if actuators else {})

    def take_prices(self, optimum: "Chosen") -> None:
        """Give the unknowns' bounds the prices that they have at an optimum, which this choice is close to."""
        self.priced = optimum.priced
        self._bounds = {
            u.stated.name: sides
            for u in self._shown
            if (sides := self._bindings(u, None, optimum._bounds.get(u.stated.name)))
        }

    def bound_reached(self, unknown: Discrete) -> str:
        """The side, if there is one."""
        sides = self._bounds.get(unknown.stated.name, {})
        return next((side for side, record in sides.items() if record["active"]), "")

    def _bindings(self, unknown: Discrete, slopes: Rows | None, priced: Record | None = None) -> dict[str, Record]:
        """Of its bounds. Without slopes, they may take their prices from other records."""
        stated = unknown.stated
        sides = [
            (index, sign)
            for index, sign in enumerate((-1, 1))
            if getattr(stated, SIDES[index]).expr.constant != sign * np.inf
        ]
        counts, forces = np.zeros((2, 2, unknown.rows))
        for number in range(unknown.segments * bool(sides)):
            part = self.trial.functional.coordinates.part(unknown, number)
            values = self.choice.values(unknown, number)
            gradient = slopes(part) if slopes else 0.0
            near = _ON_BOUND * largest(self._where.comm, np.abs(values).max(initial=0))
            rows = np.full(len(values), number) if unknown.space else np.arange(len(values))
            for index, sign in sides:
                reached = np.flatnonzero(sign * (part.bounds()[index] - values) <= near)
                outward = (
                    part.size * part.threshold * part.measures[reached] * np.where(sign * values[reached] >= 0, 1, -1)
                )
                gains = -sign * gradient[reached] - outward if slopes else 0.0 * reached  # type: ignore[index]
                counts[index] += np.bincount(rows[reached], minlength=unknown.rows)
                forces[index] += np.bincount(rows[reached], gains.clip(min=0), unknown.rows)
        counts, forces = summed(self._where.comm, np.array([counts, forces]))
        if stated.start is not None:
            # Its start is no bound.
            counts[:, 0] = forces[:, 0] = 0
        edges = self._times[unknown.edges]
        times: tuple[Any, ...] = (edges[:-1], edges[1:]) if stated.stepwise else (None,)
        if stated.knots:
            times = (self.clock(np.array(stated.knots)),)
        records = {}
        for index, _ in sides:
            price = float(forces[index].sum()) if slopes else priced[SIDES[index]]["price"] if priced else None
            records[SIDES[index]] = binding(unknown.at_knots(counts[index]) > 0, price, *times)
        return records

    def _constraint(self, limit: Limit, forces: Array, tolerance: float) -> Record:
        comm, values, sides = self._where.comm, self.trial.values, {}
        timed = limit.stated.when == "always" and not self._where.grid.steady
        if limit.is_equality:
            # Its bounds move together, so only the difference of their forces is a price.
            forces = forces - forces.min()
        for name, sign, force, excess in zip(SIDES, (-1, 1), forces, limit.excesses(values), strict=True):
            if getattr(limit.stated, name).expr.constant != sign * np.inf:
                reached = summed(comm, 1.0 * (excess >= -tolerance).any(axis=1)) > 0
                sides[name] = binding(
                    reached, float(force) if self.priced else None, self._times[1:] if timed else None
                )
        worst = limit.worst(values)
        record = constraint(sides, worst.amount, float(tolerance))
        # A level outside its phases has no bounds.
        counted = time_means(self._where, Formula(limit.stated.key, limit.stated.during)) > 0
        own = limit.of(values)[counted if limit.stated.when == "always" else slice(None)]
        record |= {"when": limit.stated.when, "range": self.ranges([own])[0].tolist()}
        if limit.is_equality and sides:
            record |= {"equality": True, "active": True}
        if worst.amount:
            time = worst.time and float(self.clock(worst.time))
            record["violation_at"] = {"bound": worst.bound, "place": list(worst.place), "time": time}
        return record

    def fields(self) -> dict[str, Field]:
        fields = {u.stated.name: self.field(u, lambda row, u=u: self.choice.values(u, row)) for u in self._fields}  # type: ignore[misc]
        for limit in self._goals.limits:
            if limit.stated.key == limit.stated.name == "state_bounds" and limit.at_nodes:
                fields = self.state_bound_fields(limit, multiplier=self.priced) | fields
        return fields

    def field(self, unknown: Discrete, rows: Callable[[int], Array]) -> Field:
        """Of values at an unknown's sites, given by row."""
        space: Any = unknown.space
        on_cells = unknown.stated.space == "P0" and space.region.kind == "cells"

        def at(level: int) -> Array:
            values = rows(unknown.row_of_step[max(level - 1, 0)])
            return np.append(values, 0.0)[space.lookup[:-1]] if on_cells else space.at_nodes(values)  # type: ignore[no-any-return]

        if unknown.stated.space != "P0" or on_cells:
            return Field(at, on_cells, unknown.stated.stepwise)
        corners, sites = _facets_of(space.region)
        facets = OnFacets(corners, lambda level: rows(unknown.row_of_step[max(level - 1, 0)])[sites])
        return Field(at, False, unknown.stated.stepwise, facets=facets)

    def state_bound_fields(self, limit: Limit, *, multiplier: bool) -> dict[str, Field]:
        region: Any = limit.region
        shift = int(self._where.grid.steady)
        multipliers = limit.of(self._multipliers)

        def by_level(rows: Array, **how: Any) -> Field:
            return Field(lambda level: embedded(region, rows[level + shift - 1] if level + shift else 0.0), **how)

        sides = np.sign(np.sign(multipliers) + np.sign(limit.passed(self.trial.values))).astype(np.int8)
        fields = {"state_active": by_level(sides, dtype=np.int8)}
        densities = multipliers / limit.measures / self.stretches[:, None]
        return fields | ({"multiplier": by_level(densities)} if multiplier else {})

    def schedule_curves(self) -> dict[str, Array]:
        """The schedules and their bounds, with a row for each step."""
        columns = [[self._by_step(u, rows) for rows in (self.choice.of(u), *u.stated_bounds)] for u in self._schedules]
        return dict(
            zip(("schedules", "schedules_lower", "schedules_upper"), np.transpose(columns, (1, 2, 0)), strict=True)
        )

    def bound_ranges(self, field: Discrete, side: int) -> Array:
        """For each row."""
        return self.ranges(np.broadcast_to(field.bounds(row)[side], field.measures.shape) for row in range(field.rows))

    def curves(self) -> dict[str, Array]:
        """Each has a row for each step, and then an entry for each schedule, field or constraint."""
        steps = self._where.grid.steps
        curves = self.schedule_curves() if self._schedules else {}
        if fields := self._fields:
            values = [self.ranges(self.choice.values(u, row) for row in range(u.rows)) for u in fields]
            bounds = ([self.bound_ranges(u, side) for u in fields] for side in (0, 1))
            for suffix, each in zip(("", "_lower", "_upper"), (values, *bounds), strict=True):
                by_step = [rows[u.row_of_step] for u, rows in zip(fields, each, strict=True)]
                curves[f"unknown_fields{suffix}"] = np.stack(by_step, axis=1)
        if limits := self._goals.limits:
            curves["constraints"], curves["constraints_excess"] = self._courses(), self.excesses()
            forces = (sign * limit.of(self._multipliers) for limit in limits for sign in (-1, 1))
            sums = np.array([self._by_last_steps(rows.clip(min=0).sum(axis=1), 0.0) for rows in forces])
            curves["constraints_price"] = summed(self._where.comm, sums).T.reshape(steps, -1, 2) * self.priced
            for name in SIDES:
                ranges = (np.broadcast_to(self.ranges(getattr(limit, name)), (steps, 2)) for limit in limits)
                curves[f"constraints_{name}"] = np.stack(list(ranges), axis=1)
        return curves

    def excesses(self) -> Array:
        """By step, constraint and side, how far it is passed at the worst. That is negative where there is room."""
        sides = (side for limit in self._goals.limits for side in limit.excesses(self.trial.values))
        own = np.array([self._by_last_steps(rows.max(axis=1, initial=-np.inf), -np.inf) for rows in sides])
        return maxima(self._where.comm, own).T.reshape(self._where.grid.steps, -1, 2)  # type: ignore[no-any-return]

    def _by_last_steps(self, rows: Array, absent: float) -> Array:
        return np.append(np.full(self._where.grid.steps - len(rows), absent), rows)

    def readings(self, sensors: Array) -> dict[str, Array]:
        """A row for each, sensor by sensor: its time, its value and the model's. `sensors` are those at the levels."""
        if (misfit := self._goals.misfit) is None:
            return {}
        pairs = zip(misfit.measurements, misfit.modelled(self.trial.levels, sensors), strict=True)
        return {"readings": np.vstack([np.column_stack([given.times, given.values, model]) for given, model in pairs])}

    def _by_step(self, unknown: Discrete, values: Array) -> Array:
        """Ramps by their means."""
        grid = self._where.grid
        knots = np.array(unknown.stated.knots)
        if not len(knots):
            return values[unknown.row_of_step]  # type: ignore[no-any-return]
        cuts = np.union1d(grid.times, knots)
        areas = np.diff(cuts) * Curve("", knots, unknown.at_knots(values))((cuts[1:] + cuts[:-1]) / 2)
        return np.add.reduceat(areas, cuts.searchsorted(grid.times[:-1])) / np.diff(grid.times)

    def _courses(self) -> Array:
        """The range of each constraint at the end of each step; of a total, what has added up so far."""
        goals = self._goals
        trial = self.trial
        ranges = []
        cuts = np.cumsum([len(goals.costs), *(limit.shape[1] for limit in goals.pointwise_limits)])
        latest = {limit: np.zeros(limit.shape[1]) for limit in goals.limits}
        offsets = {c: Sampler(self._where.quietly(), c.offset, c.sites[0].points) for c in goals.linear_limits}
        for step in range(self._where.grid.steps):
            if goals.pointwise_limits:
                taken = goals.take(trial.choice, step, trial.variables(step), everything=True)
                parts = np.split(values_of(taken.outputs, goals.outputs), cuts)[1:-1]
                for limit, part in zip(goals.pointwise_limits, parts, strict=True):
                    latest[limit] = latest[limit] + part if limit.stated.when == "total" else part
            for limit in goals.linear_limits:
                offset = offsets[limit].at(float(self._where.grid.times[step + 1]))
                latest[limit] = limit.slope * trial.levels[step + 1, limit.nodes] + np.ravel(offset)
            ranges.append(self.ranges(latest.values()))
        return np.array(ranges)

    def ranges(self, rows: Iterable[Any]) -> Array:
        return ranges_of(self._where.comm, rows)


def _facets_of(region: Region) -> tuple[Any, Any]:
    """This rank's, as `OnFacets` has them, and the site of each. A contact has one for either side."""
    corners = [np.zeros((0, layout.FACET_CORNERS), np.int64)]
    sites = [np.zeros(0, np.intp)]
    first = 0
    for block in region.blocks:
        count = SHAPES[block.shape].corners
        for side in np.hsplit(block.nodes, block.nodes.shape[1] // count):
            numbers = region.where.nodes.global_ids[side].astype(np.int64)
            corners.append(np.sort(np.pad(numbers, ((0, 0), (0, layout.FACET_CORNERS - count)), constant_values=-1)))
            sites.append(first + np.arange(len(side)))
        first += len(block.nodes)
    return np.vstack(corners), np.concatenate(sites)


def _is_actuator(unknown: Discrete) -> bool:
    return unknown.stated.key.startswith("control.actuators")
