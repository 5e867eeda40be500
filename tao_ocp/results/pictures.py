"""A solution as the fields and curves that are stored for viewing."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from tao_ocp.control.actuators import ActuatorSpace
from tao_ocp.control.field import FieldSpace
from tao_ocp.control.projection_formula import ProjectionFormula
from tao_ocp.control.sampled import CellwiseSpace, VariationalSpace
from tao_ocp.control.space import ControlRows, ControlSpace
from tao_ocp.fem.region import Region
from tao_ocp.fem.sampler import Sampler, Values
from tao_ocp.objective.state_bounds import StateBounds
from tao_ocp.parallel import Array, ranges_of, summed
from tao_ocp.problem import Formula
from tao_ocp.results.field_writer import Field
from tao_ocp.results.solution import Solution


def stored_times(solution: Solution) -> Array:
    return solution.where.grid.times[1:] if solution.where.grid.steady else solution.where.grid.times


def fields(solution: Solution) -> dict[str, Field]:
    """By stored level. Values outside a field's region are 0 for a control and NaN for a target."""
    where, adjoint = solution.where, solution.adjoint
    shift = int(where.grid.steady)
    result = {"state": Field(lambda level: solution.state[level + shift])}
    if adjoint is not None:
        result["adjoint"] = Field(lambda level: adjoint[level])
    if solution.space is not None and solution.control is not None:
        result |= _control_fields(solution, solution.space, solution.control)
    for cost in solution.problem.targets:
        name = "final_target" if cost.at_end else "target"
        result[name] = _target_field(Region(where, cost.on), cost.target, final=cost.at_end)
    if solution.bounds is not None:
        result |= _bound_fields(solution, solution.bounds, shift)
    return result | (solution.chosen.fields() if solution.chosen else {})


def _target_field(region: Region, formula: Formula, *, final: bool) -> Field:
    sampler = Sampler(region.where.quietly(), formula, region.node_points(), bound=True)
    times = region.where.grid.times
    return Field(lambda level: _embed(region, sampler.at(times[-1 if final else level]), np.nan))


def _embed(region: Region, values: Values, outside: float = 0.0) -> Array:
    nodal = np.full(region.where.owned, outside)
    nodal[region.nodes] = values
    return nodal


def _control_fields(solution: Solution, space: ControlSpace, control: ControlRows) -> dict[str, Field]:
    def row(level: int) -> int:
        return space.row_of(max(level - 1, 0))

    def activity(index: int) -> Array:
        values, (lower, upper) = control(index), space.bounds(index)
        return 1.0 * (values >= upper) - (values <= lower)

    show: Callable[[Array], Any] = space.at_nodes
    on_cells = isinstance(space, CellwiseSpace) and space.region.kind == "cells"
    if on_cells and isinstance(space, CellwiseSpace):
        cells = np.concatenate(space.region.numbers)

        def show(values: Array) -> Array:
            spread = np.zeros(sum(len(block.nodes) for block in solution.where.mesh.cells))
            spread[cells] = values
            return spread

    result = {"control": Field(lambda level: show(control(row(level))), on_cells, stepwise=True)}
    if isinstance(space, VariationalSpace) and solution.potential is not None and not space.upwind:
        region, potential = space.region, solution.potential
        formula = ProjectionFormula(space, region.node_points())
        result["control"] = Field(
            lambda level: _embed(region, formula.at(row(level), lambda step, _: potential[step, region.nodes])),
            stepwise=True,
        )
    bounded = space.stated.lower.expr.constant != -np.inf or space.stated.upper.expr.constant != np.inf
    if isinstance(space, FieldSpace) and bounded:
        result["control_active"] = Field(lambda level: np.rint(show(activity(row(level)))), on_cells, True, np.int8)
    return result


def _bound_fields(solution: Solution, bounds: StateBounds, shift: int) -> dict[str, Field]:
    multipliers, grid = solution.multipliers, solution.where.grid

    def density(level: int) -> Array:
        step = level + shift - 1
        values = 0.0 if multipliers is None or step < 0 else multipliers[step] / (grid.sizes[step] * bounds.shares)
        return _embed(bounds.region, values)

    def side(level: int) -> Array:
        passed = bounds.excess(level + shift, solution.state[level + shift]) if level + shift else 0.0
        return np.sign(density(level) + _embed(bounds.region, passed))

    result = {"state_active": Field(side, dtype=np.int8)}
    if solution.adjoint is not None:
        result["multiplier"] = Field(density)
    return result


def curves(solution: Solution) -> dict[str, Array]:
    """Ranges over time as (least, greatest), and the actuators' schedule. The same on all ranks."""
    where, bounds, space, control = solution.where, solution.bounds, solution.space, solution.control
    levels = range(int(where.grid.steady), where.grid.steps + 1)

    ranges = partial(ranges_of, where.comm)
    result = {"state_range": ranges(solution.state[level] for level in levels)}
    if solution.chosen is not None:
        result |= solution.chosen.curves()
    if bounds is not None:
        result["bounded_state_range"] = ranges(solution.state[level, bounds.nodes] for level in levels)
        for side, name in enumerate(("state_lower_range", "state_upper_range")):
            result[name] = ranges(np.broadcast_to(bounds.at(level)[side], bounds.nodes.shape) for level in levels)
    if space is None or control is None:
        return result
    rows = [space.row_of(step) for step in range(where.grid.steps)]
    if isinstance(space, ActuatorSpace):
        schedule = np.array([space.everywhere(control(row)) for row in rows])
        return result | {
            "actuators": schedule,
            "actuators_lower": space.lower[rows],
            "actuators_upper": space.upper[rows],
        }
    extremes, sums = [], np.zeros((len(rows), 3))
    for step, row in enumerate(rows):
        values, (lower, upper) = control(row), space.bounds(row)
        extremes.append(values[[values.argmin(), values.argmax()]] if len(values) else values)
        sums[step] = [space.measures @ part for part in (values, (values <= lower) | (values >= upper), values == 0)]
    means = summed(where.comm, sums) / summed(where.comm, np.array([space.measures.sum()]))
    result |= {"control_range": ranges(extremes), "control_mean": means[:, 0]}
    result |= {"control_at_bounds": means[:, 1], "control_zero": means[:, 2]}
    for side, name in enumerate(("control_lower_range", "control_upper_range")):
        result[name] = ranges(np.broadcast_to(space.bounds(row)[side], space.measures.shape) for row in rows)
    return result
