"""The distance of a solution from the [exact] one."""

import math
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from tao_ocp.control.actuators import ActuatorSpace
from tao_ocp.control.field import FieldSpace
from tao_ocp.control.projection_formula import ProjectionFormula
from tao_ocp.control.space import ControlRows
from tao_ocp.fem.reference import NORM_DEGREE
from tao_ocp.fem.sampler import NOWHERE, Sampler, Values
from tao_ocp.fem.space_time import SpaceTime
from tao_ocp.parallel import Array, summed
from tao_ocp.problem import Exact, Formula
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
        ("state", exact.state, solution.state, 1),
        ("adjoint", exact.adjoint, solution.adjoint, 0),
    ):
        if formula is not None and levels is not None:
            errors |= {f"{name}_{norm}": value for norm, value in _at_levels(solution, formula, levels, first).items()}
    space, control = solution.space, solution.control
    if exact.control and control is not None and solution.potential is not None:
        if isinstance(space, ActuatorSpace):
            errors |= _of_actuators(space, control, exact.control)
        elif isinstance(space, FieldSpace):
            errors |= _of_field(space, control, solution.potential, exact.control[0])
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
    for patch in solution.domain.patches(NORM_DEGREE, with_corners=True, every_step=True):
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


def _of_field(space: FieldSpace, control: ControlRows, potential: Array, formula: Formula) -> dict[str, float]:
    where = space.where
    own, projected = _Errors(np.zeros(where.grid.steps)), _Errors(np.zeros(where.grid.steps))
    values_on, local, first = space.on_patches(control), _with_ghosts(where, potential), 0
    for patch in space.region.patches(NORM_DEGREE, with_corners=True, every_step=True):
        cells = slice(first, first + len(patch.corners))
        first = cells.stop
        sampler = Sampler(where.quietly(), formula, patch.points, bound=True)
        projection = ProjectionFormula(space, patch.points)
        for row in range(space.rows):
            candidates = [(projected, projection.at(row, lambda step, axis: patch.interpolate(local[step], axis)))]  # noqa: B023
            if values_on is not None:
                candidates.append((own, np.broadcast_to(values_on(patch, cells, row), patch.weights.shape)))
            for step in space.steps_of(row):
                for wanted, share in _samples(where, sampler, step):
                    for errors, values in candidates:
                        errors.add(step, values - wanted, patch.weights, share)
    post = projected.norms(where)
    norms = post if values_on is None else own.norms(where)
    # The projection formula divides by alpha.
    formula_norm = {"projected_control_l2": post["l2"]} if space.price else {}
    return {"control_l2": norms["l2"], "control_linf": norms["linf"], **formula_norm}


def _of_actuators(space: ActuatorSpace, control: ControlRows, formulas: tuple[Formula, ...]) -> dict[str, float]:
    where = space.where
    errors = _Errors(np.zeros(where.grid.steps))
    amplitudes = np.array([control(row) for row in range(space.rows)])
    for index, formula in enumerate(formulas[: len(space.measures)]):
        sampler = Sampler(where.quietly(), formula, NOWHERE, bound=True)
        for step in range(where.grid.steps):
            for wanted, share in _samples(where, sampler, step):
                errors.add(step, np.array([amplitudes[space.row_of(step), index] - wanted]), 1.0, share)
    norms = errors.norms(where)
    # The amplitudes are the projection formula's own values.
    return {"control_l2": norms["l2"], "control_linf": norms["linf"], "projected_control_l2": norms["l2"]}
