"""A model's objective as a function of one flat array, which every rank has whole."""

from typing import Any

import numpy as np

from tao_ocp.control.space import shrink
from tao_ocp.objective.evaluation import Evaluation, evaluate
from tao_ocp.objective.lagrangian import Lagrangian
from tao_ocp.objective.penalty import Penalty
from tao_ocp.objective.state_cost import Accuracy, CostAt
from tao_ocp.optimize.general.position import Position
from tao_ocp.parallel import Array
from tao_ocp.runs.model import Model


class FlatControl:
    """It has no constraints: a penalty on the state is part of the value."""

    def __init__(self, model: Model) -> None:
        self._comm, self._cost = model.comm, model.cost(compact=False)
        bounds, space = self._cost.bounds, self._cost.coordinates.space
        self._penalty = Penalty(bounds, bounds.stated.penalty or 0.0) if bounds else None
        self._latest: Evaluation[CostAt] | None = None
        counts, rows = self._comm.allgather(len(space.measures)), range(space.rows)
        self._shape = space.rows, sum(counts)
        self._own = slice(sum(counts[: self._comm.rank]), sum(counts[: self._comm.rank + 1]))
        self._weights = np.outer(space.row_sizes, space.measures)
        self.lower, self.upper = (self._whole(bound) for bound in space.stacked_bounds())
        self.initial = np.clip(self._whole([space.initial(row) for row in rows]), self.lower, self.upper)
        self.weights, self.points = self._whole(self._weights), np.vstack(self._comm.allgather(space.locations))
        self.unknowns = {"control": slice(0, len(self.weights))}
        self.constraint_rows, self.constraint_bounds = dict[str, slice](), (np.zeros(0), np.zeros(0))

    def value(self, vector: Array) -> float:
        return float(self._cost.alpha * self._at(vector).value)

    def constraints(self, vector: Array) -> Array:
        return np.zeros(0)

    def gradient(self, vector: Array, multipliers: Array) -> Array:
        at, own = self._at(vector), self._part(vector)
        slopes = np.array([at.site_gradient(row, values) for row, values in enumerate(own)])
        if threshold := at.space.threshold:
            slopes = np.where(own == 0, shrink(slopes, threshold), slopes + threshold * np.sign(own))
        return self._whole(self._cost.alpha * self._weights * slopes)

    def hessian(self, vector: Array, direction: Array, multipliers: Array) -> Array:
        return self._whole(self._cost.alpha * self._weights * self._at(vector).site_hessian(self._part(direction)))

    def _at(self, vector: Array) -> Evaluation[CostAt]:
        rows, latest = self._part(vector).__getitem__, self._latest
        self._latest = latest.moved_to(rows) if latest else evaluate(self._cost, rows, Accuracy(), self._penalty)
        return self._latest

    def _part(self, vector: Array) -> Array:
        return vector.reshape(self._shape)[:, self._own]

    def _whole(self, own: Any) -> Array:
        return np.hstack(self._comm.allgather(np.asarray(own, dtype=float))).ravel()


class FlatUnknowns:
    def __init__(self, model: Model) -> None:
        self._comm, self._functional, unknowns = model.comm, model.functional(), model.unknowns
        self._latest: Position | None = None
        self.lower, self.upper, self.weights = unknowns.lower.copy(), unknowns.upper.copy(), unknowns.weights.copy()
        self.initial, self.unknowns = unknowns.initial.vector.copy(), {u.stated.name: u.span for u in unknowns.each}
        self.points = np.full((unknowns.size, model.where.mesh.dim), np.nan)
        for field in (unknown for unknown in unknowns.each if unknown.region is not None):
            self.points[field.span] = np.tile(field.locations, (field.shape[0], 1))
        goals, self._count = self._functional.goals, 0
        self.constraint_rows, self._own = dict[str, slice](), np.zeros(goals.rows, np.intp)
        for limit in goals.limits:
            sites = self._comm.allgather(limit.shape[1])
            rows = self._count + np.arange(limit.shape[0] * sum(sites)).reshape(limit.shape[0], -1)
            self._own[limit.span] = rows[:, sum(sites[: self._comm.rank]) : sum(sites[: self._comm.rank + 1])].ravel()
            self.constraint_rows[limit.stated.name] = slice(self._count, self._count + rows.size)
            self._count += rows.size
        self.constraint_bounds = self._whole(goals.lower), self._whole(goals.upper)

    def value(self, vector: Array) -> float:
        return self._at(vector).trial.objective

    def constraints(self, vector: Array) -> Array:
        return self._whole(self._at(vector).trial.values)

    def gradient(self, vector: Array, multipliers: Array) -> Array:
        return self._lagrangian(vector, multipliers).gradient.copy()

    def hessian(self, vector: Array, direction: Array, multipliers: Array) -> Array:
        return self._lagrangian(vector, multipliers).hessian(direction)

    def _at(self, vector: Array) -> Position:
        latest = self._latest
        if latest is None or not self._comm.bcast(np.array_equal(vector, latest.trial.vector)):
            self._latest = latest = Position.at(self._functional.at(vector, latest.trial if latest else None))
        return latest

    def _lagrangian(self, vector: Array, multipliers: Array) -> Lagrangian:
        return self._at(vector).linearised(multipliers[self._own])

    def _whole(self, own: Array) -> Array:
        whole = np.empty(self._count)
        for rows, values in self._comm.allgather((self._own, own)):
            whole[rows] = values
        return whole
