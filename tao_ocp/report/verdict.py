"""The solver's figures: its effort, the objective by term, and how close the shorthand's bounds came."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tao_ocp.report.numerals import number, percent, shortened
from tao_ocp.results.stored import StoredResult
from tao_ocp.results.units import Units, headed

_TERMS = {
    "tracking": "Distance from the target",
    "final": "Distance from the final target",
    "control": "Cost of the control",
    "sparsity": "Sparsity",
}
_SIDES = (("lower", 0, -1), ("upper", 1, 1))


@dataclass(frozen=True)
class Finding:
    subject: str
    text: str
    tone: str = "plain"
    """Or "good" or "bad"."""


def effort(summary: dict[str, Any]) -> list[Finding]:
    """How far the optimiser came, if there was one."""
    if summary["command"] == "simulate":
        return []
    spent = f"{_counted(summary['iterations'], 'iteration')} and {_counted(summary['sweeps'], 'sweep')}"
    residual = f"{number(summary['optimality'], 2)} (tolerance {number(summary['tolerance'], 2)})"
    text = f"After {spent}, the optimality residual is {residual}."
    if summary.get("gap") is not None and (summary["optimality"] > summary["tolerance"] or "unknowns" in summary):
        gap = number(summary["gap"], 2) if summary["gap"] else "too small to measure"
        text = f"After {spent}, the estimated relative gap to the optimum is {gap}."
    return [Finding("Optimiser", text)]


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def terms(summary: dict[str, Any]) -> list[list[str]]:
    """A header, a row for each term, and their sum; empty without an objective."""
    final, first = summary["terms"], summary.get("first_guess_terms")
    if not final:
        return []
    units = Units(summary)
    labels = (headed(_TERMS.get(name, shortened(name)), units.of("costs", name)) for name in final)
    rows = [[label, number(value, 7)] for label, value in zip(labels, final.values(), strict=True)]
    rows.append([headed("Objective J", units.objective), number(summary["objective"], 7)])
    if not first:
        return [["Term", "Value"], *rows]
    before = [first.get(name) for name in final]
    total = None if None in before else sum(before)
    for row, value in zip(rows, before, strict=False):
        row.insert(1, number(value, 7))
    rows[-1].insert(1, number(total, 7))
    if total and summary["objective"] is not None:
        change = (summary["objective"] - total) / abs(total)
        size = "over 99.9%" if -1 < change < -0.999 else percent(abs(change))
        rows[-1][0] += f", {size} {'lower' if change < 0 else 'higher'}" if change else ""
    return [["Term", "First guess", "Result"], *rows]


def bounds(result: StoredResult, problem: dict[str, Any]) -> list[Finding]:
    curves = result.curves
    low, high = curves["state_range"][:, 0].min(), curves["state_range"][:, 1].max()
    unit = Units(result.summary).state
    findings = [Finding("State", f"Between {number(low)} and {Units(result.summary, number).amount(high, unit)}.")]
    if "bounded_state_range" in curves:
        findings += _state_bounds(result, problem["state_bounds"])
    if "actuators" in curves or "control_range" in curves:
        findings.append(Finding("Control", _control(result)))
    return findings


def _state_bounds(result: StoredResult, stated: dict[str, Any]) -> list[Finding]:
    summary, curves, findings = result.summary, result.curves, []
    steady, worst = summary["time"] is None, summary.get("violation_at")
    # The bounds do not hold for the initial state.
    held = slice(0 if steady else 1, None)
    for side, column, sign in _SIDES:
        limits, reached = curves[f"state_{side}_range"][held], curves["bounded_state_range"][held, column]
        if not np.isfinite(limits).any():
            continue
        # Of a bound that varies in space only the range is stored, which gives a margin at least this large.
        margins = sign * (limits[:, 1 - column] - reached)
        margin, uniform = margins.min(), (limits[:, 0] == limits[:, 1]).all()
        when = "" if steady else f" at t = {number(result.times[held][margins.argmin()])}"
        accepted = summary["converged"] and summary["command"] == "solve"
        tone = "plain" if accepted else "bad"
        if worst and worst["bound"] == side:
            place = ", ".join(number(coordinate) for coordinate in worst["place"])
            when = "" if worst["time"] is None else f", t = {number(worst['time'])}"
            text = f"Exceeded by {number(summary['violation'], 3)} at ({place}){when}."
            if accepted:
                text += " The penalty was fixed." if "penalty" in stated else " That is within the tolerance."
        elif margin >= 0:
            amount = number(margin, 3)
            text, tone = f"Kept, by {amount}{when}." if uniform else f"Kept, by at least {amount}.", "good"
        elif uniform:
            text = f"Exceeded by {number(-margin, 3)}{when}."
        elif worst:
            text, tone = f"Exceeded by no more than {number(summary['violation'], 3)}, if at all.", "plain"
        else:
            text, tone = "Kept at every node.", "good"
        findings.append(Finding(f"Its {side} bound", text.replace("Kept", "Kept on this mesh"), tone))
    return findings


def _control(result: StoredResult) -> str:
    curves, steady = result.curves, result.summary["time"] is None
    weights = np.ones(1) if steady else np.diff(result.times)
    if "actuators" in curves:
        values, lower, upper = (curves[f"actuators{part}"] for part in ("", "_lower", "_upper"))
        at_bounds, zero = ((values <= lower) | (values >= upper)).mean(axis=1), (values == 0).mean(axis=1)
        margin = np.minimum(values - lower, upper - values).min()
        whole = "the actuators" if steady else "the time" + ", averaged over the actuators" * (values.shape[1] > 1)
    else:
        values, lower, upper = (curves[f"control{part}_range"] for part in ("", "_lower", "_upper"))
        at_bounds, zero = curves["control_at_bounds"], curves["control_zero"]
        margin = min((values[:, 0] - lower[:, 1]).min(), (upper[:, 0] - values[:, 1]).min())
        whole = "its region" if steady else "its region and time"
    text = f"Between {number(values.min())} and {number(values.max())}."
    if at_bounds.any():
        text += f" At a bound for {percent(np.average(at_bounds, weights=weights))} of {whole}."
    elif np.isfinite(lower).any() or np.isfinite(upper).any():
        text += f" It stays at least {number(margin, 3)} from its bounds." if margin > 0 else " No bound is reached."
    else:
        text += " It has no bounds."
    if "sparsity" in result.summary["terms"]:
        text += f" Exactly zero for {percent(np.average(zero, weights=weights))} of {whole}."
    return text
