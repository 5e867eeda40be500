"""Studies that vary a limit, a weight or a dimension: each run's costs and prices, and where it starts from."""

from collections.abc import Mapping, Sequence
from typing import Any

from tao_ocp.problem import Problem

Record = dict[str, Any]


def is_trade_off(problems: Sequence[Problem], keys: Sequence[str]) -> bool:
    """Whether the runs differ in what is asked for, and not in how it is computed or guessed."""
    first = problems[0]
    if are_designs(problems):
        return bool(first.costs) and not first.exact
    if any(key.startswith(("mesh.", "solver.")) or key.endswith((".space", "initial")) for key in keys):
        return False
    return first.has_objective and not first.exact and all(_layout(other) == _layout(first) for other in problems)


def are_designs(problems: Sequence[Problem]) -> bool:
    """Whether the runs are of different bodies, so that none is a first guess or a reference for another."""
    return len({problem.mesh.parameters for problem in problems}) > 1


def _layout(problem: Problem) -> object:
    time = problem.time and (len(problem.time.points), problem.time.scheme)
    unknowns = [(u.name, u.slot, len(u.knots), u.held, u.on, u.space, u.initial) for u in problem.unknowns]
    return problem.mesh, problem.contacts and [contact.between for contact in problem.contacts], time, unknowns


def costs(problem: Problem, summary: Mapping[str, Any]) -> dict[str, float | None]:
    """Without their weights, so that runs with different weights can be compared. None for a weight of zero."""
    weights = {cost.name: cost.weight for cost in problem.costs}
    terms, weights = summary.get("terms", {}).items(), weights | summary.get("fit", {}).get("weights", {})
    return {
        name: value / weight if (weight := weights.get(name, 1.0)) and value is not None else None
        for name, value in terms
    }


def names(record: Record, kind: str) -> list[str]:
    """Of the "costs" or the "prices" that a trade-off has."""
    return list(dict.fromkeys(name for run in record["runs"] for name in run.get(kind, ())))
