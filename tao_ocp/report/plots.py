"""The charts of a result: control and state over time, and the optimiser's progress."""

from dataclasses import dataclass, field

import numpy as np

from tao_ocp.report.chart import BINS, Chart, Series, chart, over_time, stepped
from tao_ocp.report.numerals import shortened
from tao_ocp.results.stored import StoredResult
from tao_ocp.results.units import Units

_SINGLE_ACTUATORS = 8
_OVERLAID_ACTUATORS = 200
_SIDES = ("lower", "upper")


@dataclass(frozen=True)
class Plots:
    charts: list[Chart] = field(default_factory=list)
    note: str = ""


def schedule(result: StoredResult) -> Plots:
    if result.summary["time"] is None:
        return _steady_actuators(result)
    control, state = _control(result), _state(result)
    thinned = "Long curves are thinned in a way that keeps their peaks." * (len(result.times) > BINS)
    return Plots(control.charts + state.charts, f"{control.note} {state.note} {thinned}".strip())


def _control(result: StoredResult) -> Plots:
    curves, times = result.curves, result.times
    if "actuators" in curves:
        return _actuators(result)
    if "control_range" not in curves:
        return Plots()
    series = [
        stepped("least to greatest", times, curves["control_range"]),
        stepped("mean", times, curves["control_mean"], "second"),
        *(stepped(f"{side} bound", times, curves[f"control_{side}_range"], "limit") for side in _SIDES),
    ]
    shares = [
        stepped(label, times, 100 * curves[name], style)
        for name, label, style in (("control_at_bounds", "at a bound", "first"), ("control_zero", "zero", "second"))
        if curves[name].any()
    ]
    charts = [over_time(result.summary, "The control over its region", series)]
    return Plots(
        charts + ([over_time(result.summary, "Share of the control's region, in %", shares)] if shares else [])
    )


def _actuators(result: StoredResult) -> Plots:
    curves, times, names = result.curves, result.times, result.summary["actuators"]
    amplitudes = curves["actuators"]
    by_effort = np.argsort(-(np.diff(times) @ amplitudes**2), kind="stable")
    charts = [
        over_time(
            result.summary,
            f"Actuator “{shortened(names[index])}”",
            [
                stepped("amplitude", times, amplitudes[:, index]),
                *(stepped(f"{side} bound", times, curves[f"actuators_{side}"][:, index], "limit") for side in _SIDES),
            ],
        )
        for index in sorted(by_effort[:_SINGLE_ACTUATORS])
    ]
    if len(names) <= _SINGLE_ACTUATORS:
        return Plots(charts)
    overlaid = [
        stepped("", times, amplitudes[:, index], "faint", bins=100) for index in by_effort[:_OVERLAID_ACTUATORS]
    ]
    title = f"All {len(names)} actuators" if len(overlaid) == len(names) else f"The {len(overlaid)} strongest actuators"
    note = f"The {_SINGLE_ACTUATORS} actuators with the largest norm have a chart each; controls.csv holds them all."
    return Plots([over_time(result.summary, title, overlaid), *charts], note)


def _steady_actuators(result: StoredResult) -> Plots:
    curves, count = result.curves, len(result.summary.get("actuators", ()))
    if count <= _SINGLE_ACTUATORS or "actuators" not in curves:
        return Plots()
    numbers = np.arange(1.0, count + 1)
    limits = [Series(f"{side} bound", numbers, curves[f"actuators_{side}"][0], "limit") for side in _SIDES]
    amplitudes = Series("amplitude", numbers, curves["actuators"][0], dots=True)
    return Plots([chart(f"All {count} actuators", "actuator", [amplitudes, *limits], counts=True)])


def _state(result: StoredResult) -> Plots:
    """Within the shorthand's bounds. The first screen has it over the whole body."""
    curves = result.curves
    if "bounded_state_range" not in curves:
        return Plots()
    limits = [Series(f"{side} bound", result.times, curves[f"state_{side}_range"], "limit") for side in _SIDES]
    varies = any((limit.y[:, 0] != limit.y[:, 1]).any() for limit in limits)
    note = "A bound that varies in space is drawn as a band, from its least to its greatest value." if varies else ""
    series = [Series("least to greatest", result.times, curves["bounded_state_range"]), *limits]
    return Plots(
        [over_time(result.summary, "The state where its bounds hold", series, Units(result.summary).state)], note
    )


def convergence(result: StoredResult) -> Plots:
    if not (history := result.history):
        return Plots()
    steps, violated = history["iteration"], "constraints" if "unknowns" in result.summary else "state's bounds"
    residuals = [
        Series("optimality", steps, history["optimality"], dots=True),
        Series(f"violation of the {violated}", steps, history["violation"], "second", dots=True),
        Series("tolerance on optimality", steps, np.full(len(steps), result.summary["tolerance"]), "limit"),
    ]
    if result.summary["converged"] and result.summary["optimality"] > result.summary["tolerance"]:
        # It was judged by its gap.
        residuals.pop()
    objective = history["objective"]
    spans_decades = bool(0 < 100 * objective.min() < objective.max())
    return Plots(
        [
            chart("Residuals", "iteration", residuals, log=True, counts=True),
            chart("Objective", "iteration", [Series("", steps, objective, dots=True)], log=spans_decades, counts=True),
        ]
    )
