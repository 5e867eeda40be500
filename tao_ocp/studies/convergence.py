"""The content of study.json: each run's errors, and their orders."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tao_ocp.parallel import Comm
from tao_ocp.problem import Problem, parse_value
from tao_ocp.results import layout
from tao_ocp.studies.plan import Study
from tao_ocp.studies.runner import Outcome
from tao_ocp.studies.trade_off import are_designs, costs

Record = dict[str, Any]

# Sizes that differ by less than this count as equal.
_SAME = 1e-9


def gather(study: Study, outcomes: Sequence[Outcome], comm: Comm, *, allow_commands: bool = False) -> Record:
    """Collective."""
    runs, reference = [_described(outcome) for outcome in outcomes], None
    notes: list[str] = []
    for run, outcome in zip(runs, outcomes, strict=True) if study.trade_off else ():
        summary = outcome.summary or {}
        run["costs"] = costs(outcome.member.problem, summary)
        run["prices"] = {name: record["price"] for name, record in summary.get("constraints", {}).items()}
    # The optima of a trade-off with unknowns tend to no limit, so their distances would say nothing.
    compared = not (study.trade_off and outcomes[0].member.problem.shorthand is None)
    compared = compared and not are_designs([outcome.member.problem for outcome in outcomes])
    if compared and not any(outcome.member.problem.exact for outcome in outcomes):
        from tao_ocp.studies.reference import finest, measure_against

        if (chosen := finest(outcomes)) is not None:
            reference = chosen.member.index
            errors, notes = measure_against(chosen, outcomes, comm, allow_commands=allow_commands)
            for run in runs:
                run["errors"] = errors.get(run["index"], {})
    sizes = _varying_sizes(outcomes, runs)
    names = list(dict.fromkeys(name for run in runs for name in run["errors"]))
    for index, run in enumerate(runs):
        run["sizes"] = {axis: values[index] for axis, values in sizes.items()}
        run["orders"] = _orders(runs[max(index - 1, 0) : index + 1], list(sizes), names)
    problem = study.members[0].problem
    return {
        "format": layout.FORMAT,
        "command": "study",
        "title": problem.title,
        "settings": list(study.settings),
        "converged": all(outcome.converged for outcome in outcomes),
        "reference_run": reference,
        "notes": notes,
        "runs": runs,
        "fitted_orders": _orders(runs, list(sizes), names),
    }


def fitted_order(sizes: Sequence[float], errors: Sequence[float]) -> float | None:
    """The p for which C size^p fits the errors best; None unless there are two different sizes."""
    if not _varies(sizes):
        return None
    return float(np.polyfit(np.log(sizes), np.log(errors), 1)[0])


def _usable(runs: Sequence[Record], axis: str, name: str) -> tuple[list[float], list[float]]:
    """The sizes and errors of the converged runs that have both, as positive numbers."""
    pairs = [(run["sizes"][axis], run["errors"].get(name)) for run in runs if run["converged"]]
    pairs = [pair for pair in pairs if all(map(is_positive, pair))]
    return [size for size, _ in pairs], [error for _, error in pairs]


def is_positive(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and 0 < value < math.inf


def _orders(runs: Sequence[Record], axes: list[str], names: list[str]) -> dict[str, dict[str, float | None]]:
    return {axis: {name: fitted_order(*_usable(runs, axis, name)) for name in names} for axis in axes}


def _described(outcome: Outcome) -> Record:
    summary: Mapping[str, Any] = outcome.summary or {}
    return {
        "index": outcome.member.index,
        "values": outcome.member.values,
        "folder": outcome.member.folder.name if summary else None,
        "converged": outcome.converged,
        "reason": outcome.reason,
        "h": summary.get("mesh", {}).get("h"),
        "step": (summary.get("time") or {}).get("step"),
        "nodes": summary.get("mesh", {}).get("nodes"),
        **{name: summary.get(name) for name in ("objective", "optimality", "violation", "iterations", "sweeps")},
        "seconds": summary.get("seconds", {}).get("total"),
        "errors": summary.get("errors", {}),
    }


def _varying_sizes(outcomes: Sequence[Outcome], runs: Sequence[Record]) -> dict[str, list[float | None]]:
    """What orders are taken in: h, the step, and each varied number that does not just set these two."""
    sizes = {axis: [run[axis] for run in runs] for axis in ("h", "step")}
    for key in runs[0]["values"]:
        if not key.startswith(("mesh.", "time.", "solver.max_iterations")):
            sizes[key] = [_number(outcome.member.problem, key, outcome.member.values[key]) for outcome in outcomes]
    return {axis: values for axis, values in sizes.items() if _varies([value for value in values if value])}


def _number(problem: Problem, key: str, text: str) -> float | None:
    # The problem knows the value of a formula such as 2^-5, where it keeps the key as a number.
    for value in (problem.numbers.get(key), parse_value(text)):
        if is_positive(value):
            return float(value)  # type: ignore[arg-type]
    return None


def _varies(sizes: Sequence[float]) -> bool:
    return len(sizes) > 1 and max(sizes) > min(sizes) * (1 + _SAME)
