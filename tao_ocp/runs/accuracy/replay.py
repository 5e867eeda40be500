"""A control applied on a finer mesh or finer steps, and what that changes."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from tao_ocp.fem.region import Region
from tao_ocp.fem.time_grid import TimeGrid
from tao_ocp.parallel import Array, total
from tao_ocp.problem import Problem
from tao_ocp.results.responses import noise_by_reading
from tao_ocp.results.solution import Solution
from tao_ocp.runs.accuracy.origin import Fields
from tao_ocp.runs.accuracy.watch import Watch
from tao_ocp.runs.model import Model

Excesses = dict[str, Array]
"""By constraint, as (steps, sides): how far it is passed at the worst. That is negative where there is room."""


@dataclass(frozen=True)
class Reference:
    """What a replay is held against."""

    fields: Fields
    terms: dict[str, float]
    violations: dict[str, float]
    excesses: Excesses
    prices: Excesses
    sensors: Array
    """With a row for each stored level."""
    readings: Array
    """A row for each measured one: its time, its value and the model's."""

    @classmethod
    def of(
        cls, fields: Fields, summary: dict[str, Any], curves: Mapping[str, Array], passed: dict[str, float]
    ) -> "Reference":
        """Of a result. The shorthand's bounds have their multipliers among the fields instead."""
        names = list(summary["constraints"]) if "constraints_price" in curves else []
        excesses, prices = (
            {name: curves[f"constraints_{kind}"][:, i] for i, name in enumerate(names)} for kind in ("excess", "price")
        )
        sensors = curves.get("sensors", np.zeros((0, 0)))
        readings = curves.get("readings", np.zeros((0, 3)))
        return cls(fields, summary["terms"], passed, excesses, prices, sensors, readings)


@dataclass
class Error:
    """Of one cause, extrapolated to no cell size or no step."""

    objective: float | None = None
    """Without the misfit's part, which follows from the `readings`."""
    state: float | None = None
    at: dict[str, Any] = field(default_factory=dict)
    excesses: Excesses | None = None
    sensors: Array | None = None
    """With a row for each of the reference's levels; zero for one that is not judged."""
    readings: Array | None = None
    """Of the model's value for each measured one."""

    @classmethod
    def of_steady(cls, reference: Reference, excesses: Excesses | None) -> "Error":
        """That of the steps, where there are none."""
        return cls(0.0, 0.0, {}, excesses, np.zeros(reference.sensors.shape), np.zeros(len(reference.readings)))


def excesses_of(model: Model, solution: Solution) -> Excesses:
    """Collective."""
    names = [constraint.name for constraint in model.problem.constraints]
    return dict(zip(names, solution.chosen.excesses().swapaxes(0, 1), strict=True)) if names else {}


def violations(excesses: Excesses, grid: TimeGrid) -> dict[str, float]:
    """From the user's first level on, as a bound may need that long to be reached. The grid may have fewer steps."""
    return {
        name: float(rows[len(rows) // grid.steps * grid.own_levels[1] - 1 :].max(initial=0))
        for name, rows in excesses.items()
    }


def has_switches(problem: Problem) -> bool:
    """Whether an unknown leaps at the user's levels, however fine the steps are."""
    return any(unknown.stepwise and not (unknown.on and unknown.follows_steps) for unknown in problem.unknowns)


def compared(
    model: Model, solution: Solution, terms: dict[str, float], reference: Reference, split: int, gain: float
) -> tuple[Error, Reference]:
    """Collective. Each of the reference's steps is `split` in the replay, whose error is `gain` times smaller.

    It also returns the replay, as the reference for a further one.
    The optimal J also changes by the constraints' multipliers times what they are passed by.
    """
    where, grid, watch = model.where, solution.where.grid, Watch(model)
    shift, fields, excesses = int(grid.steady), reference.fields, excesses_of(model, solution)
    change = sum(value - reference.terms[name] for name, value in terms.items())
    bounded = next((c.on for c in model.problem.constraints if c.key == "state_bounds"), None)
    shares = Region(where, bounded).shares if bounded and "multiplier" in fields else None
    worst, at = 0.0, dict[str, Any]()
    # Each switch of a schedule starts a layer that is at first thinner than any mesh. There only the bounds count.
    switches = has_switches(model.problem)
    judged = set(grid.own_levels.tolist() if switches else range(grid.own_levels[1], grid.steps + 1))
    for level in range(split, grid.steps + 1, split):
        errors = np.nan_to_num(solution.temperature[level] - fields["state"](level // split - shift))
        if shares is not None:
            forces = np.nan_to_num(fields["multiplier"](level // split - shift)) * shares
            change += grid.sizes[level - split : level].sum() * total(where.comm, forces @ errors)
        if level in judged and (found := watch.largest(level, errors))[0] > worst:
            worst, at = found[0], {"place": found[1], "time_at": None if grid.steady else float(grid.times[level])}
    passed = violations(excesses, grid)
    for name, *_ in model.state_limits() if switches else ():
        if (rise := passed[name] - reference.violations.get(name, np.inf)) > worst:
            step = np.flatnonzero(excesses[name].max(axis=1) == passed[name])[-1]
            worst, at = rise, {"place": [], "time_at": float(grid.times[step + 1])}
    # Only a field that follows the finer steps can make up for what happens between the reference's levels.
    follows = any(unknown.on and unknown.stepwise and unknown.follows_steps for unknown in model.problem.unknowns)
    for name, prices in reference.prices.items():
        if name != "state_bounds" or shares is None:
            held = prices > 0
            parts = excesses[name].reshape(-1, split, 2)
            reached = parts[:, -1] if follows else parts.max(axis=1)
            change += prices[held] @ (reached[held] - reference.excesses[name][held])
    sensors = model.read_sensors(solution.state, solution.choice)
    readings = solution.chosen.readings(sensors).get("readings", reference.readings)
    change -= _misfit(model.problem, readings) - _misfit(model.problem, reference.readings)
    factor = gain / (gain - 1)
    error = Error(factor * float(change) if terms else None, factor * worst, at, excesses)
    # On a finer mesh, a gradient gains one order less than the state.
    gains = np.array([math.sqrt(gain) if split == 1 and s.reads_gradient else gain for s in model.problem.sensors])
    factors = gains / (gains - 1)
    error.sensors = np.zeros(reference.sensors.shape)
    if len(factors):
        # Just after a jump of the data a flux is unbounded, so only the user's own levels count.
        is_judged = np.isin(np.arange(shift, grid.steps + 1, split), grid.own_levels[1:])
        error.sensors = factors * np.nan_to_num(sensors[::split] - reference.sensors) * is_judged[:, None]
    measurements = model.problem.measurements
    by_reading = [np.full(len(m.values), factor if m.sensor is None else factors[m.sensor]) for m in measurements]
    error.readings = np.concatenate([[], *by_reading]) * (readings[:, 2] - reference.readings[:, 2])
    return error, replace(
        reference, terms=terms, violations=passed, excesses=excesses, sensors=sensors, readings=readings
    )


def _misfit(problem: Problem, readings: Array) -> float:
    if not problem.measurements:
        return 0.0
    return float(np.sum(((readings[:, 1] - readings[:, 2]) / noise_by_reading(problem)) ** 2)) / 2
