"""A choice of the unknowns as it is stored: its entries in the summary, its fields and its curves."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from tao_ocp.fem.integrands import values_of
from tao_ocp.fem.reference import PRODUCT_DEGREE
from tao_ocp.fem.unknowns import Discrete
from tao_ocp.objective.limits import Limit
from tao_ocp.optimize.general.position import Position, prices
from tao_ocp.parallel import Array, ranges_of, summed
from tao_ocp.problem.formulas.curve import Curve
from tao_ocp.results.bindings import SIDES, Record, binding, constraint
from tao_ocp.results.field_writer import Field

# An unknown is on its bound within this share of its values' size.
_ON_BOUND = 1e-7


class Chosen:
    """All is collective. Times are the true ones, where the end was unknown."""

    def __init__(self, position: Position, *, priced: bool) -> None:
        self._at, self.trial, self._priced = position, position.trial, priced
        functional = position.trial.functional
        self._where, self._unknowns, self._goals = functional.where, functional.unknowns, functional.goals
        self.stretch = functional.stretch(position.trial.choice)
        self._times = self.stretch * self._where.grid.times
        # A constant actuator, too, has its column in controls.csv.
        self._schedules = [u for u in self._unknowns.each if u.stated.slot[0] == "u" or _is_actuator(u)]
        self._fields = [unknown for unknown in self._unknowns.each if unknown.region is not None]

    def summary(self) -> Record:
        vector, limits, each = self.trial.vector, self._goals.limits, self._unknowns.each
        numbers = {
            u.stated.name: u.of(vector)[:, 0].tolist() for u in each if u.region is None and not u.stated.stepwise
        }
        knots = {u.stated.name: [self.stretch * time for time in u.stated.knots] for u in each if u.stated.knots}
        rows = zip(limits, prices(self.trial, self._at.multipliers), self._at.tolerances(), strict=True)
        summary = {
            "unknowns": {name: values if name in knots else values[0] for name, values in numbers.items()},
            "knots": knots,
            "schedules": [unknown.stated.name for unknown in self._schedules],
            "unknown_fields": [unknown.stated.name for unknown in self._fields],
            "bounds": {u.stated.name: sides for u in each if (sides := dict(self._bounds(u)))},
            "constraints": {row[0].stated.name: self._constraint(*row) for row in rows},
        }
        actuators = [unknown.stated.name for unknown in self._schedules if _is_actuator(unknown)]
        return summary | ({"actuators": actuators} if actuators else {})

    def _bounds(self, unknown: Discrete) -> Iterator[tuple[str, Record]]:
        values, slopes = unknown.of(self.trial.vector), unknown.of(self._at.slopes)
        own = self._times[self._where.grid.own_levels]
        times: tuple[Any, ...] = (own[:-1], own[1:]) if unknown.stated.stepwise else (None,)
        if unknown.stated.knots:
            times = (self.stretch * np.array(unknown.stated.knots),)
        for name, sign, bounds in zip(SIDES, (-1, 1), (self._unknowns.lower, self._unknowns.upper), strict=True):
            if np.isfinite(bound := unknown.of(bounds)).any():
                reached = sign * (bound - values) <= _ON_BOUND * np.abs(values).max()
                price = float((-sign * slopes[reached]).clip(min=0).sum()) if self._priced else None
                yield name, binding(reached.any(axis=1), price, *times)

    def _constraint(self, limit: Limit, forces: Array, tolerance: float) -> Record:
        comm, values, sides = self._where.comm, self.trial.values, {}
        timed = limit.stated.when == "always" and not self._where.grid.steady
        for name, sign, force, excess in zip(SIDES, (-1, 1), forces, limit.excesses(values), strict=True):
            if getattr(limit.stated, name).expr.constant != sign * np.inf:
                reached = summed(comm, 1.0 * (excess >= -tolerance).any(axis=1)) > 0
                sides[name] = binding(
                    reached, float(force) if self._priced else None, self._times[1:] if timed else None
                )
        worst = limit.worst(values)
        record = constraint(sides, worst.amount, float(tolerance))
        record |= {"when": limit.stated.when, "range": self._ranges([limit.of(values)])[0].tolist()}
        if worst.amount:
            time = worst.time and self.stretch * worst.time
            record["violation_at"] = {"bound": worst.bound, "place": list(worst.place), "time": time}
        return record

    def fields(self) -> dict[str, Field]:
        fields = {unknown.stated.name: self._field(unknown) for unknown in self._fields}
        for limit in self._goals.limits:
            if limit.stated.key == limit.stated.name == "state_bounds" and limit.at_nodes:
                fields = self._state_bounds(limit) | fields
        return fields

    def _field(self, unknown: Discrete) -> Field:
        region, where, rows = unknown.region, self._where, unknown.of(self.trial.vector)
        assert region is not None
        on_cells = unknown.stated.space == "P0" and region.kind == "cells"

        def at(level: int) -> Array:
            row = rows[where.grid.rows[max(level - 1, 0)] * unknown.stated.stepwise]
            values = np.append(row[unknown.seen], 0.0)[unknown.lookup]
            if unknown.stated.space == "P1":
                return values[: where.owned]  # type: ignore[no-any-return]
            if on_cells:
                return values[:-1]  # type: ignore[no-any-return]
            load = np.zeros(where.nodes.local)
            for patch in region.patches(PRODUCT_DEGREE):
                patch.add_load(values[patch.numbers, None], load)
            return where.nodes.reduce(load) / np.where(region.shares > 0, region.shares, 1.0)

        return Field(at, on_cells, unknown.stated.stepwise)

    def _state_bounds(self, limit: Limit) -> dict[str, Field]:
        assert limit.region is not None
        nodes, shift, multipliers = limit.region.nodes, int(self._where.grid.steady), limit.of(self._at.multipliers)
        below, above = limit.excesses(self.trial.values) > 0

        def by_level(rows: Array, **how: Any) -> Field:
            def at(level: int) -> Array:
                values = np.zeros(self._where.owned)
                values[nodes] = rows[level + shift - 1] if level + shift else 0.0
                return values

            return Field(at, **how)

        fields = {"state_active": by_level(np.sign(multipliers + above - below), dtype=np.int8)}
        return fields | ({"multiplier": by_level(multipliers / limit.measures / self.stretch)} if self._priced else {})

    def curves(self) -> dict[str, Array]:
        """Each has a row for each step, and then an entry for each schedule, field or constraint."""
        curves, steps, unknowns = {}, self._where.grid.steps, self._unknowns
        for suffix, vector in (("", self.trial.vector), ("_lower", unknowns.lower), ("_upper", unknowns.upper)):
            if self._schedules:
                curves[f"schedules{suffix}"] = np.column_stack([self._by_step(u, vector) for u in self._schedules])
            if self._fields:
                ranges = (np.column_stack([u.of(vector).min(axis=1), u.of(vector).max(axis=1)]) for u in self._fields)
                curves[f"unknown_fields{suffix}"] = np.stack([np.broadcast_to(r, (steps, 2)) for r in ranges], axis=1)
        if limits := self._goals.limits:
            curves["constraints"], curves["constraints_excess"] = self._courses(), self.excesses()
            forces = (sign * limit.of(self._at.multipliers) for limit in limits for sign in (-1, 1))
            sums = np.array([self._by_last_steps(rows.clip(min=0).sum(axis=1), 0.0) for rows in forces])
            curves["constraints_price"] = summed(self._where.comm, sums).T.reshape(steps, -1, 2) * self._priced
            for name in SIDES:
                ranges = (np.broadcast_to(self._ranges(getattr(limit, name)), (steps, 2)) for limit in limits)
                curves[f"constraints_{name}"] = np.stack(list(ranges), axis=1)
        return curves

    def excesses(self) -> Array:
        """By step, constraint and side, how far it is passed at the worst. That is negative where there is room."""
        sides = (side for limit in self._goals.limits for side in limit.excesses(self.trial.values))
        own = np.array([self._by_last_steps(rows.max(axis=1, initial=-np.inf), -np.inf) for rows in sides])
        return np.max(self._where.comm.allgather(own), axis=0).T.reshape(self._where.grid.steps, -1, 2)  # type: ignore[no-any-return]

    def _by_last_steps(self, rows: Array, absent: float) -> Array:
        return np.append(np.full(self._where.grid.steps - len(rows), absent), rows)

    def readings(self, sensors: Array) -> dict[str, Array]:
        """A row for each, sensor by sensor: its time, its value and the model's. `sensors` are those at the levels."""
        if (misfit := self._goals.misfit) is None:
            return {}
        pairs = zip(misfit.measurements, misfit.modelled(self.trial.levels, sensors), strict=True)
        return {"readings": np.vstack([np.column_stack([given.times, given.values, model]) for given, model in pairs])}

    def _by_step(self, unknown: Discrete, vector: Array) -> Array:
        """Ramps by their means."""
        values, grid, knots = unknown.of(vector)[:, 0], self._where.grid, np.array(unknown.stated.knots)
        if not len(knots):
            return values[grid.rows * unknown.stated.stepwise]  # type: ignore[no-any-return]
        cuts = np.union1d(grid.times, knots)
        areas = np.diff(cuts) * Curve("", knots, values)((cuts[1:] + cuts[:-1]) / 2)
        return np.add.reduceat(areas, cuts.searchsorted(grid.times[:-1])) / np.diff(grid.times)

    def _courses(self) -> Array:
        """The range of each constraint at the end of each step; of a total, what has added up so far."""
        goals, trial, ranges = self._goals, self.trial, []
        cuts = np.cumsum([len(goals.costs), *(limit.shape[1] for limit in goals.limits)])
        latest = [np.zeros(limit.shape[1]) for limit in goals.limits]
        for step in range(self._where.grid.steps):
            taken = goals.take(trial.choice, step, trial.variables(step), everything=True)
            parts = zip(goals.limits, latest, np.split(values_of(taken.outputs, goals.outputs), cuts)[1:], strict=False)
            latest = [before + part if limit.stated.when == "total" else part for limit, before, part in parts]
            ranges.append(self._ranges(latest))
        return np.array(ranges)

    def _ranges(self, rows: Any) -> Array:
        return ranges_of(self._where.comm, rows)


def _is_actuator(unknown: Discrete) -> bool:
    return unknown.stated.key.startswith("control.actuators")
