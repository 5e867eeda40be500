"""A model's objective as a function of one flat array, which every rank has whole."""

from typing import Any

import numpy as np

from tao_ocp.objective.coordinates import shrink
from tao_ocp.objective.lagrangian import Lagrangian
from tao_ocp.objective.trial import Trial
from tao_ocp.parallel import Array, anywhere, summed
from tao_ocp.runs.model import Model


class Flat:
    """A constraint with a fixed penalty is part of the value, and is not among the `constraints`."""

    def __init__(self, model: Model) -> None:
        self._comm = model.comm
        self._functional = model.functional()
        self._trial: Trial | None = None
        self._lagrangian: Lagrangian | None = None
        unknowns = model.unknowns
        self._places = np.zeros(unknowns.size, np.intp)
        """Of this rank's values in the array."""
        if model.problem.shorthand:
            self._lay_out_control(model)
        else:
            self._lay_out_unknowns(model)
        self.lower = self._whole(unknowns.lower)
        self.upper = self._whole(unknowns.upper)
        self.initial = np.clip(self._whole(unknowns.vector(unknowns.initial.values)), self.lower, self.upper)
        self.weights = self._whole(self._functional.coordinates.vector(lambda part: part.duration * part.measures))
        self._lay_out_constraints()

    def value(self, array: Array) -> float:
        trial = self._at(array)
        return trial.objective + trial.fixed_penalty

    def constraints(self, array: Array) -> Array:
        return self._whole_rows(self._at(array).values)

    def gradient(self, array: Array, multipliers: Array) -> Array:
        """At a kink of an L1 term, the least subgradient."""
        lagrangian = self._linearised(array, multipliers)
        vector = lagrangian.trial.vector
        gradient = lagrangian.rest + lagrangian.price_hessian(vector)
        for part in (part for part in self._functional.coordinates.parts if part.threshold):
            weights = part.size * part.measures
            slopes = gradient[part.span] / weights
            signs = np.sign(vector[part.span])
            gradient[part.span] = weights * np.where(
                signs, slopes + part.threshold * signs, shrink(slopes, part.threshold)
            )
        return self._whole(gradient)

    def hessian(self, array: Array, direction: Array, multipliers: Array) -> Array:
        lagrangian = self._linearised(array, multipliers)
        goals = self._functional.goals
        stiffness = np.zeros(goals.rows)
        for limit in (limit for limit in goals.limits if limit.stated.penalty):
            limit.of(stiffness)[:] = (
                limit.stated.penalty * limit.measures * (limit.passed(lagrangian.trial.values) != 0)
            )
        image = lagrangian.price_hessian(direction[self._places])
        is_penalised = anywhere(self._comm, stiffness.any())
        lagrangian.add_hessian(direction[self._places], image, 1e-11, stiffness if is_penalised else None)
        return self._whole(image)

    def _lay_out_control(self, model: Model) -> None:
        """Row by row, with a column for each site or actuator."""
        each = model.unknowns.each
        width = sum(unknown.sites for unknown in each)
        for number, unknown in enumerate(each):
            columns = number + unknown.first_site + np.arange(len(unknown.measures))
            unknown.of(self._places)[:] = width * np.arange(unknown.rows)[:, None] + columns
        space = each[0].space
        self.points = np.vstack(self._comm.allgather(space.locations)) if space else np.arange(1.0 * width)[:, None]
        self.unknowns = {"control": slice(0, model.unknowns.count)}

    def _lay_out_unknowns(self, model: Model) -> None:
        """Each unknown in turn, row by row, with a field's sites sorted by place."""
        self.unknowns = {}
        self.points = np.full((model.unknowns.count, model.where.mesh.dim), np.nan)
        first = 0
        for unknown in model.unknowns.each:
            span = self.unknowns[unknown.stated.name] = slice(first, first + unknown.rows * unknown.sites)
            places = unknown.places_by_location()
            unknown.of(self._places)[:] = first + unknown.sites * np.arange(unknown.rows)[:, None] + places
            if unknown.space is not None:
                locations = np.zeros((unknown.sites, model.where.mesh.dim))
                locations[places] = unknown.space.locations
                self.points[span] = np.tile(summed(self._comm, locations), (unknown.rows, 1))
            first = span.stop

    def _lay_out_constraints(self) -> None:
        goals = self._functional.goals
        self.constraint_rows: dict[str, slice] = {}
        self._rows = np.full(goals.rows, -1)
        """Of this rank's rows among the `constraints`; -1 under a fixed penalty."""
        self._count = 0
        for limit in (limit for limit in goals.limits if not limit.stated.penalty):
            sites = self._comm.allgather(limit.shape[1])
            rows = self._count + np.arange(limit.shape[0] * sum(sites)).reshape(limit.shape[0], -1)
            limit.of(self._rows)[:] = rows[:, sum(sites[: self._comm.rank]) : sum(sites[: self._comm.rank + 1])]
            self.constraint_rows[limit.stated.name] = slice(self._count, self._count + rows.size)
            self._count += rows.size
        self.constraint_bounds = self._whole_rows(goals.lower), self._whole_rows(goals.upper)

    def _at(self, array: Array) -> Trial:
        latest = self._trial
        if latest is None or anywhere(self._comm, not np.array_equal(array[self._places], latest.vector)):
            self._trial = latest = self._functional.at(array[self._places], latest.levels if latest else None, 1e-12)
        return latest

    def _linearised(self, array: Array, multipliers: Array) -> Lagrangian:
        trial = self._at(array)
        own = trial.with_fixed_penalties(np.append(multipliers, 0.0)[self._rows])
        latest = self._lagrangian
        if latest is None or anywhere(
            self._comm, latest.trial is not trial or not np.array_equal(latest.multipliers, own)
        ):
            self._lagrangian = latest = Lagrangian(trial, own, 1e-12)
        return latest

    def _whole(self, own: Array) -> Array:
        return self._gathered(self._places, own, self._functional.unknowns.count)

    def _whole_rows(self, own: Array) -> Array:
        return self._gathered(self._rows[self._rows >= 0], own[self._rows >= 0], self._count)

    def _gathered(self, places: Any, own: Array, count: int) -> Array:
        whole = np.zeros(count)
        whole[places] = own
        return summed(self._comm, whole)
