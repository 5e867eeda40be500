"""What a result has won, and the numbers that it has chosen, in words and in the user's own names and units."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from tao_ocp.problem.hints import listed
from tao_ocp.results.robustness import of_cases
from tao_ocp.results.stored import StoredResult
from tao_ocp.results.units import Units

Record = dict[str, Any]
# A schedule zigzags if its ups and downs add up to so many times its range.
_ZIGZAG = 3.0
_MOST_OPTIMA = 6
CALM_HINT = "solver.calm = 0.01 gives up at most 1% of the objective for the smoothest schedules within the limits."


def won(result: StoredResult, units: Units) -> str:
    """The objective, beside the first guess's. Empty without one."""
    summary = result.summary
    if (value := summary["objective"]) is None:
        return ""
    names = list(summary["terms"])
    is_named = len(names) == 1 and "unknowns" in summary and names[0] != "cost"
    first = summary.get("first_guess_terms", {})
    before = sum(first.values()) if first and None not in first.values() else None
    like = value if before is None else min(abs(value), abs(before))
    text = f"{names[0] if is_named else 'Objective'}: {units.amount(value, units.objective, 5, like=like)}"
    if before is None:
        return f"{text}."
    text += f", against {units.amount(before, units.objective, 5, like=like)} at the first guess"
    tolerances = [record["tolerance"] for record in summary.get("constraints", {}).values()]
    if tolerances and result.history and result.history["violation"][0] > max(tolerances):
        return f"{text}, which broke the limits."
    if not before or value == before:
        return f"{text}."
    change = (value - before) / abs(before)
    size = "over 99.9" if -1 < change < -0.999 else units.amount(100 * abs(change), "", 3)
    return f"{text}: {size}% {'less' if change < 0 else 'more'}."


def answers(summary: Record, units: Units | None = None) -> list[tuple[str, str]]:
    """A name and a sentence for each unknown number, for a fit, and for what calm has cost."""
    units = units or Units(summary)
    fit = summary.get("fit", {})
    durations = {phase["duration"] for phase in summary.get("phases", {}).values()}
    found = []
    for name, value in summary.get("unknowns", {}).items():
        # The recipe has the knots' values and the phases' durations.
        if not isinstance(value, list) and value not in durations:
            found.append((name, _number(name, value, fit, units, units.of("unknowns", name))))
    for case, record in summary.get("cases", {}).items():
        own = record["unknowns"].items() if "of" not in record else ()
        numbers = {f"{name} ({case})": (name, value) for name, value in own if not isinstance(value, list)}
        found += [(label, _number(label, v, fit, units, units.of("unknowns", n))) for label, (n, v) in numbers.items()]
    found += of_cases(summary, units)
    if fit:
        found.append(("fit", _fitted(fit)))
    if optima := summary.get("optima"):
        found.append(("starts", _optima(optima, units)))
    if calm := summary.get("calm"):
        lost = units.amount(summary["objective"] - calm["optimum"], units.objective, 3)
        found.append(("calm", f"{lost} of the objective is given up for smaller and smoother schedules."))
    return found


def advice(result: StoredResult, problem: Mapping[str, Any]) -> list[str]:
    """That solver.calm would help, if the schedules zigzag, or if several of them share a least-time optimum."""
    summary = result.summary
    is_optimum = summary["command"] == "solve" and summary["converged"] and "fit" not in summary
    if not is_optimum or "schedules" not in result.curves or problem.get("solver", {}).get("calm"):
        return []
    values = result.curves["schedules"]
    ranges = np.ptp(values, axis=0)
    moves = ranges > 1e-3 * np.abs(values).max(axis=0)
    if (moves & (np.abs(np.diff(values, axis=0)).sum(axis=0) > _ZIGZAG * ranges)).any():
        return [f"The schedules zigzag. {CALM_HINT}"]
    free = [name for name in summary["schedules"] if name not in summary["knots"]]
    is_timed = "phases" in summary or summary["time"]["end"] in summary["unknowns"].values()
    if len(free) > 1 and is_timed and len(summary["terms"]) == 1:
        return [f"Many schedules may be about as good as these. {CALM_HINT}"]
    return []


def _number(name: str, value: float, fit: Record, units: Units, unit: str) -> str:
    amount = units.amount(value, unit, 6)
    if side := fit.get("on_bounds", {}).get(name):
        return f"{amount}, on its {side} bound."
    error = fit.get("standard_errors", {}).get(name, 0.0)
    if error in (None, math.inf):
        return f"{amount}, which the data do not determine."
    if not error:
        return f"{amount}."
    return f"{amount.partition(' ')[0]} ± {units.amount(error, unit, 2, like=value)} (standard error)."


def _optima(optima: list[Record], units: Units) -> str:
    reached = [optimum for optimum in optima if optimum["converged"]]
    count = sum(len(optimum["starts"]) for optimum in optima)
    failed = count - sum(len(optimum["starts"]) for optimum in reached)
    each = [f"{units.amount(o['objective'], units.objective, 5)} ({len(o['starts'])})" for o in reached[:_MOST_OPTIMA]]
    each += ["others"] * (len(reached) > _MOST_OPTIMA)
    found = f"{len(reached)} distinct optima, with the number of starts that reach each: {listed(each or [''])}"
    text = f"{count} first guesses lead to {found if len(reached) > 1 else 'one optimum' if reached else 'no optimum'}."
    return text + f" {failed} did not converge." * bool(failed and reached)


def _fitted(fit: Record) -> str:
    weights = "".join(f" The weight of {name} is {weight:.3g}." for name, weight in fit["weights"].items())
    text = f"χ² = {fit['chi_square']:.5g} for {fit['readings']:,} readings.{weights}"
    sensors = fit.get("sensors", {}).values()
    if estimated := [sensor["estimated_noise"] for sensor in sensors if "estimated_noise" in sensor]:
        text += f" Where noise is not given, the standard errors take it from the residuals: {estimated[0]:.2g}."
    if any("autocorrelation" in sensor for sensor in sensors):
        text += " The standard errors are widened for correlated residuals."
    return text
