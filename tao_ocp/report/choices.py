"""A chart for each unknown that varies in time, and for each constraint."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from tao_ocp.report.chart import Chart, Series, over_time, stepped
from tao_ocp.report.fit import BAND, band
from tao_ocp.report.numerals import shortened
from tao_ocp.report.plots import Plots
from tao_ocp.results.stored import StoredResult
from tao_ocp.results.units import Units

_MOST_CHARTS = 16
_SIDES = ("lower", "upper")
COURSES = {"always": "", "end": ", which holds at the end", "total": ", as it adds up"}


def charts(result: StoredResult) -> Plots:
    if "unknowns" not in result.summary or result.summary["time"] is None:
        return Plots()
    # The constraints of several cases are drawn as bands.
    keys = [key for key in _DRAWERS if key != "constraints" or len(result.summary.get("cases", ())) < 2]
    kinds = [[_DRAWERS[key](result, *pair) for pair in _first(result.summary[key])] for key in keys]
    cut = any(len(result.summary[key]) > _MOST_CHARTS for key in keys)
    return Plots([one for kind in kinds for one in kind], f"Only {_MOST_CHARTS} of each kind are drawn." * cut)


def _first(names: Any) -> Iterator[tuple[int, str]]:
    return zip(range(_MOST_CHARTS), names, strict=False)


def _bounds(result: StoredResult, kind: str, index: int) -> list[Series]:
    return [stepped(f"{s} bound", result.times, result.curves[f"{kind}_{s}"][:, index], "limit") for s in _SIDES]


def _schedule(result: StoredResult, index: int, name: str) -> Chart:
    errors = result.summary.get("fit", {}).get("bands", {}).get(name)
    series = [course(result, name, BAND, "second", errors)] if errors else []
    series += [course(result, name, "", "first"), *_bounds(result, "schedules", index)]
    return _chart(result, f"Schedule “{shortened(name)}”", series, "unknowns", name)


def course(result: StoredResult, name: str, label: str, style: str, errors: list[float | None] | None = None) -> Series:
    """A schedule or an actuator as it runs: by ramps or by steps. With `errors`, it is the band around that."""
    summary = result.summary
    kind = "schedules" if "schedules" in summary else "actuators"
    knots = summary.get("knots", {}).get(name)
    values = np.array(summary["unknowns"][name]) if knots else result.curves[kind][:, summary[kind].index(name)]
    rows = band(values, errors) if errors else values
    if not knots:
        return stepped(label, result.times, rows, style)
    times = np.array([result.times[0], *knots, result.times[-1]])
    return Series(label, times, rows[[0, *range(len(rows)), -1]], style, dots=not errors)


def _chart(result: StoredResult, title: str, series: list[Series], kind: str, name: str) -> Chart:
    return over_time(result.summary, title, series, Units(result.summary).of(kind, name))


def _field(result: StoredResult, index: int, name: str) -> Chart:
    series = [stepped("least to greatest", result.times, result.curves["unknown_fields"][:, index])]
    series += _bounds(result, "unknown_fields", index)
    return _chart(result, f"Field “{shortened(name)}”", series, "unknowns", name)


def _constraint(result: StoredResult, index: int, name: str) -> Chart:
    values = result.curves["constraints"][:, index]
    series = [Series("least to greatest" * bool((values[:, 0] < values[:, 1]).any()), result.times[1:], values)]
    title = f"Constraint “{shortened(name)}”{COURSES[result.summary['constraints'][name]['when']]}"
    return _chart(result, title, series + bound_series(result, index, name), "constraints", name)


def bound_series(result: StoredResult, index: int, name: str) -> list[Series]:
    """A constraint's bounds, at the times at which they hold."""
    times = result.times[1:]
    held = slice(None) if result.summary["constraints"][name]["when"] == "always" else slice(-1 - len(times) // 8, None)
    series = []
    for side in _SIDES:
        bounds = result.curves[f"constraints_{side}"][held, index]
        # A bound at the end of a phase is one point, which a line would not show.
        series.append(Series(f"{side} bound", times[held], bounds, "limit", dots=np.isfinite(bounds[:, 0]).sum() == 1))
    return series


_DRAWERS = {"schedules": _schedule, "unknown_fields": _field, "constraints": _constraint}
