"""The distance of a solution from the [exact] one."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from mpi4py import MPI

from tao_ocp.fem.discrete import Discrete
from tao_ocp.fem.patch import Patch
from tao_ocp.fem.reference import NORM_DEGREE
from tao_ocp.fem.sampler import NOWHERE, Sampler, Values
from tao_ocp.fem.space_time import SpaceTime
from tao_ocp.parallel import Array, summed
from tao_ocp.problem import Exact, Formula
from tao_ocp.results.projection_formula import ProjectionFormula
from tao_ocp.results.solution import Solution


@dataclass
class _Errors:
    """Squared L2 norms in space by step, and the largest pointwise value."""

    squares: Array
    largest: float = 0.0

    def add(self, step: int, error: Array, weights: Values, share: float = 1.0) -> None:
        error = np.square(error, out=error)
        peak = error.max(initial=0)
        if not math.isfinite(peak):
            # An exact solution may be singular at a corner, which carries no weight.
            error[~np.isfinite(error) & (weights == 0)] = 0
            peak = error.max()
        self.squares[step] += share * np.vdot(error, np.broadcast_to(weights, error.shape))
        self.largest = math.sqrt(peak) if not math.sqrt(peak) <= self.largest else self.largest

    def norms(self, where: SpaceTime) -> dict[str, float]:
        squares = summed(where.comm, self.squares)
        return {
            "l2": math.sqrt(where.grid.sizes @ squares),
            "max_l2": math.sqrt(squares.max()),
            "linf": where.comm.allreduce(self.largest, op=MPI.MAX),
        }


def error_norms(solution: Solution, exact: Exact) -> dict[str, float]:
    errors: dict[str, float] = {}
    for name, formula, levels, first in (
        ("state", exact.state, solution.temperature, 1),
        ("adjoint", exact.adjoint, solution.adjoint, 0),
    ):
        if formula is not None and levels is not None:
            errors |= {f"{name}_{norm}": value for norm, value in _at_levels(solution, formula, levels, first).items()}
    if exact.control and solution.stages is not None:
        fields = solution.chosen.trial.functional.unknowns.fields
        errors |= _of_field(solution, fields[0], exact.control[0]) if fields else _of_actuators(solution, exact.control)
    return errors


def _with_ghosts(where: SpaceTime, rows: Array) -> Array:
    if where.comm.size == 1:
        return rows
    local = where.storage.zeros(len(rows), where.nodes.local)
    for row, values in zip(local, rows, strict=True):
        row[:] = where.nodes.expand(values)
    return local


def _at_levels(solution: Solution, formula: Formula, levels: Array, first: int) -> dict[str, float]:
    where = solution.where
    local, errors = _with_ghosts(where, levels), _Errors(np.zeros(where.grid.steps))
    for patch in solution.domain.patches(NORM_DEGREE, with_corners=True, sweeps=1):
        sampler = Sampler(where.quietly(), formula, patch.points, bound=True)
        for step in range(where.grid.steps):
            error = patch.interpolate(local[step + first])
            error -= sampler.at(float(where.grid.times[step + first]))
            errors.add(step, error, patch.weights)
    return errors.norms(where)


def _samples(where: SpaceTime, sampler: Sampler, step: int) -> list[tuple[Values, float]]:
    """dG(0) is compared within the step, Crank-Nicolson with the mean of the step's ends."""
    if where.grid.theta < 1:
        return [(sampler.mean(step), 1.0)]
    return [(sampler.at(time), share) for time, share in where.grid.rule(step, sampler.formula.expr)]


def _of_field(solution: Solution, field: Discrete, formula: Formula) -> dict[str, float]:
    assert field.space is not None and solution.stages is not None
    where = field.where
    functional = solution.chosen.trial.functional
    is_priced = functional.coordinates.is_priced
    own = _Errors(np.zeros(where.grid.steps))
    projected = _Errors(np.zeros(where.grid.steps))
    values_on = _on_patches(solution, field)
    local = _with_ghosts(where, solution.stages)
    for patch in field.space.region.patches(NORM_DEGREE, with_corners=True, sweeps=1):
        sampler = Sampler(where.quietly(), formula, patch.points, bound=True)
        projection = ProjectionFormula(functional, field, patch.points)
        for row in range(field.rows):
            candidates = [(own, values_on(patch, row))] if values_on else []
            if is_priced:
                at_points = projection.at(row, lambda step, axis: patch.interpolate(local[step], axis))  # noqa: B023
                candidates.append((projected, at_points))
            for step in field.steps_of(row):
                for wanted, share in _samples(where, sampler, step):
                    for errors, values in candidates:
                        errors.add(step, np.broadcast_to(values, patch.weights.shape) - wanted, patch.weights, share)
    post = projected.norms(where)
    norms = post if values_on is None else own.norms(where)
    # The projection formula divides by alpha.
    formula_norm = {"projected_control_l2": post["l2"]} if is_priced else {}
    return {"control_l2": norms["l2"], "control_linf": norms["linf"], **formula_norm}


def _on_patches(solution: Solution, field: Discrete) -> Callable[[Patch, int], Array] | None:
    """A row of the field at a patch's points; None if only the projection formula defines it."""
    space: Any = field.space
    where = field.where
    if field.stated.space == "variational":
        return None
    is_nodal = field.stated.space == "P1"
    rows = where.storage.zeros(field.rows, where.nodes.local if is_nodal else len(field.measures))
    for row, values in enumerate(rows):
        own = solution.choice.values(field, row)
        values[:] = where.nodes.expand(space.at_nodes(own)) if is_nodal else own
    if is_nodal:
        return lambda patch, row: patch.interpolate(rows[row])
    return lambda patch, row: rows[row, space.lookup[patch.numbers], None]


def _of_actuators(solution: Solution, formulas: tuple[Formula, ...]) -> dict[str, float]:
    where = solution.where
    errors = _Errors(np.zeros(where.grid.steps))
    actuators = solution.chosen.trial.functional.unknowns.each
    for actuator, formula in zip(actuators, formulas, strict=False) if where.comm.rank == 0 else ():
        sampler = Sampler(where.quietly(), formula, NOWHERE, bound=True)
        for step, amplitude in enumerate(solution.choice.of(actuator)[actuator.row_of_step]):
            for wanted, share in _samples(where, sampler, step):
                errors.add(step, np.array([amplitude - wanted]), 1.0, share)
    norms = errors.norms(where)
    # The amplitudes are the projection formula's own values.
    return {"control_l2": norms["l2"], "control_linf": norms["linf"], "projected_control_l2": norms["l2"]}
