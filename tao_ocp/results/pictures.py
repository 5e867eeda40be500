"""A solution as the fields and curves that are stored for viewing."""

import numpy as np

from tao_ocp.fem.region import Region
from tao_ocp.fem.sampler import Sampler
from tao_ocp.parallel import Array, ranges_of
from tao_ocp.problem import Formula
from tao_ocp.results.choices import Chosen
from tao_ocp.results.field_writer import Field, embedded
from tao_ocp.results.shorthand import ShorthandNames
from tao_ocp.results.solution import Solution


def named(solution: Solution) -> Chosen | ShorthandNames:
    """Its choice under the names that the problem's file gave."""
    shorthand = solution.problem.shorthand
    return ShorthandNames(solution.chosen, shorthand, solution.stages) if shorthand else solution.chosen


def stored_times(solution: Solution) -> Array:
    return solution.where.grid.times[1:] if solution.where.grid.steady else solution.where.grid.times


def fields(solution: Solution) -> dict[str, Field]:
    """By stored level. Values outside a field's region are 0 for a control or a further state, and NaN for a target."""
    where, adjoint = solution.where, solution.adjoint
    shift = int(where.grid.steady)
    names = ["state", *(state.name for state in solution.problem.states if state.on)]
    nodal = where.layout.nodal(solution.state)
    result = {name: Field(nodal[shift:, index].__getitem__) for index, name in enumerate(names)}
    if adjoint is not None:
        result["adjoint"] = Field(lambda level: adjoint[level])
    for cost in solution.problem.targets:
        name = "final_target" if cost.at_end else "target"
        result[name] = _target_field(Region(where, cost.on), cost.target, final=cost.at_end)
    return result | named(solution).fields()


def _target_field(region: Region, formula: Formula, *, final: bool) -> Field:
    sampler = Sampler(region.where.quietly(), formula, region.node_points(), bound=True)
    times = region.where.grid.times
    return Field(lambda level: embedded(region, sampler.at(times[-1 if final else level]), np.nan))


def curves(solution: Solution) -> dict[str, Array]:
    """Ranges over time as (least, greatest), and the schedules. The same on all ranks."""
    where = solution.where
    return {
        "state_range": ranges_of(where.comm, where.layout.temperature(solution.state)[int(where.grid.steady) :])
    } | named(solution).curves()
