"""From a solution to the files of its result."""

from dataclasses import astuple, fields
from pathlib import Path
from typing import Any

import numpy as np

from tao_ocp.checks.curves import warn_of_far_readings
from tao_ocp.checks.maximum_principle import Binding, MaximumPrinciple
from tao_ocp.optimize.search import Iteration
from tao_ocp.parallel import Array, on_root, settle
from tao_ocp.pde.heat_balance import heat_balance
from tao_ocp.results import layout, pictures, tables
from tao_ocp.results.error_norms import error_norms
from tao_ocp.results.field_writer import write_fields
from tao_ocp.results.recipe import recipe_of
from tao_ocp.results.solution import Solution
from tao_ocp.results.units import Units
from tao_ocp.runs.model import Model


def examine(model: Model, solution: Solution, summary: dict[str, Any]) -> Array:
    """Collective. Add the errors and the heat balance to the summary, check the state, and return the readings."""
    problem = model.problem
    if problem.exact is not None:
        summary["errors"] = error_norms(solution, problem.exact)
    readings = model.read_sensors(solution.state, solution.choice)
    summary["heat_balance"] = _heat_balance(model, solution)
    warn_of_far_readings(model.where, problem, solution.state)
    _check_states(model, solution, summary)
    settle(model.comm, model.findings)
    return readings


def write_result(
    staging: Path, solution: Solution, readings: Array, summary: dict[str, Any], history: list[Iteration]
) -> dict[str, Array]:
    """Collective. Write all but the summary and the iterate, and return the curves."""
    curves = pictures.curves(solution)
    grid = solution.where.grid
    times = grid.times
    if "sensors" in summary:
        curves["sensors"] = readings
    curves |= solution.chosen.readings(readings)
    curves |= solution.responses.curves() if solution.responses else {}
    stored_times = pictures.stored_times(solution)
    write_fields(staging / layout.FIELDS, solution.where.mesh, stored_times, pictures.fields(solution), curves)

    def write_text() -> None:
        (staging / layout.PROBLEM).write_text(solution.problem.to_toml(), encoding="utf-8")
        if history:
            tables.write_csv(staging / layout.HISTORY, [f.name for f in fields(Iteration)], map(astuple, history))
        for kind in curves.keys() & {"actuators", "schedules"}:
            own = grid.own_levels
            rows = np.column_stack([times[own[:-1]], times[own[1:]], grid.means(curves[kind], own)]).tolist()
            tables.write_csv(staging / layout.CONTROLS, ["start", "end", *summary[kind]], rows)
        if recipe := recipe_of(summary, times, curves, Units(summary)):
            tables.write_csv(staging / layout.RECIPE, *recipe.as_csv())
        if "sensors" in curves:
            rows = np.column_stack([stored_times, readings]).tolist()
            tables.write_csv(staging / layout.SENSORS, ["time", *summary["sensors"]], rows)

    on_root(solution.where.comm, write_text)
    return curves


def _check_states(model: Model, solution: Solution, summary: dict[str, Any]) -> None:
    bindings = {}
    for name, key, bounds in model.state_limits():
        record = summary["constraints"][name]
        for side, value in bounds.items():
            if record.get(side, {}).get("price"):
                bindings[side] = Binding(key, value, record["tolerance"])
    MaximumPrinciple(model.sweeps, solution.state, solution.choice).warn(solution.where.grid.times, bindings)


def _heat_balance(model: Model, solution: Solution) -> dict[str, Any]:
    balance = heat_balance(model.equation, solution.state, solution.choice, solution.where.grid.sizes)
    if model.problem.shorthand:
        # There an actuator's name gets a prefix only if another source has the same.
        given = balance["in"]
        plain = {name: name.removeprefix("control.") for name in given}
        balance["in"] = {name if plain[name] in given else plain[name]: amount for name, amount in given.items()}
    return balance
