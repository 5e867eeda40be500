"""A control applied on a finer mesh or finer steps, and what that changes."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tao_ocp.fem.region import Region
from tao_ocp.fem.time_grid import TimeGrid
from tao_ocp.parallel import Array, total
from tao_ocp.problem import Problem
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

    @classmethod
    def of(
        cls, fields: Fields, summary: dict[str, Any], curves: Mapping[str, Array], passed: dict[str, float]
    ) -> "Reference":
        """Of a result. The shorthand's bounds have their multipliers among the fields instead."""
        names = list(summary["constraints"]) if "constraints_price" in curves else []
        by_name = (
            {name: curves[f"constraints_{kind}"][:, i] for i, name in enumerate(names)} for kind in ("excess", "price")
        )
        return cls(fields, summary["terms"], passed, *by_name)


@dataclass
class Error:
    """Of one cause, extrapolated to no cell size or no step."""

    objective: float | None = None
    state: float | None = None
    at: dict[str, Any] = field(default_factory=dict)
    excesses: Excesses | None = None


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
) -> Error:
    """Collective. Each of the reference's steps is `split` in the replay, whose error is `gain` times smaller.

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
        errors = np.nan_to_num(solution.state[level] - fields["state"](level // split - shift))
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
    for name, prices in reference.prices.items():
        if name != "state_bounds" or shares is None:
            held = prices > 0
            change += prices[held] @ (excesses[name][split - 1 :: split][held] - reference.excesses[name][held])
    factor = gain / (gain - 1)
    return Error(factor * float(change) if terms else None, factor * worst, at, excesses)
