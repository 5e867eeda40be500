"""The unknowns and the constraints: what was chosen, what binds and at what price, and their charts."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from tao_ocp.report.chart import Chart, Series, chart, stepped
from tao_ocp.report.fit import BAND, band
from tao_ocp.report.numerals import number, shortened
from tao_ocp.report.plots import Plots
from tao_ocp.report.verdict import Finding
from tao_ocp.results import answers
from tao_ocp.results.stored import StoredResult

_MOST_FINDINGS, _MOST_CHARTS = 60, 16
_SIDES = ("lower", "upper")
_COURSES = {"always": "", "end": ", which holds at the end", "total": ", as it adds up"}


def findings(result: StoredResult) -> list[Finding]:
    """Empty unless the problem has unknowns, costs or constraints."""
    summary = result.summary
    if "unknowns" not in summary:
        return []
    values = answers.chosen(summary)
    for kind in ("schedules", "unknown_fields"):
        for index, name in enumerate(summary[kind]):
            low, high = (number(extreme(result.curves[kind][:, index])) for extreme in (np.min, np.max))
            values.setdefault(name, f"{low} throughout." if low == high else f"Between {low} and {high}.")
    found = [
        Finding(shortened(n), f"{text} {answers.held(summary['bounds'].get(n, {}))}") for n, text in values.items()
    ]
    found += [Finding(*pair) for pair in answers.fitted(summary)]
    for name, record in summary["constraints"].items():
        found.append(Finding(shortened(name), answers.limited(record), "bad" if answers.is_broken(record) else "plain"))
    rest = [Finding("…", f"{len(found) - _MOST_FINDINGS:,} more are in summary.json.")]
    return found[:_MOST_FINDINGS] + rest * (len(found) > _MOST_FINDINGS)


def charts(result: StoredResult) -> Plots:
    if "unknowns" not in result.summary or result.summary["time"] is None:
        return Plots()
    kinds = [[draw(result, *pair) for pair in _first(result.summary[key])] for key, draw in _DRAWERS.items()]
    cut = any(len(result.summary[key]) > _MOST_CHARTS for key in _DRAWERS)
    return Plots([one for kind in kinds for one in kind], f"Only {_MOST_CHARTS} of each kind are drawn." * cut)


def _first(names: Any) -> Iterator[tuple[int, str]]:
    return zip(range(_MOST_CHARTS), names, strict=False)


def _bounds(result: StoredResult, kind: str, index: int) -> list[Series]:
    return [stepped(f"{s} bound", result.times, result.curves[f"{kind}_{s}"][:, index], "limit") for s in _SIDES]


def _schedule(result: StoredResult, index: int, name: str) -> Chart:
    knots, errors = result.summary["knots"].get(name), result.summary.get("fit", {}).get("bands", {}).get(name)
    values = np.array(result.summary["unknowns"][name]) if knots else result.curves["schedules"][:, index]

    def course(label: str, rows: np.ndarray, style: str) -> Series:
        if not knots:
            return stepped(label, result.times, rows, style)
        times = np.array([result.times[0], *knots, result.times[-1]])
        return Series(label, times, rows[[0, *range(len(rows)), -1]], style, dots=not label)

    series = [course(BAND, band(values, errors), "second")] if errors else []
    series += [course("", values, "first"), *_bounds(result, "schedules", index)]
    return chart(f"Schedule “{shortened(name)}”", "time", series)


def _field(result: StoredResult, index: int, name: str) -> Chart:
    course = stepped("least to greatest", result.times, result.curves["unknown_fields"][:, index])
    return chart(f"Field “{shortened(name)}”", "time", [course, *_bounds(result, "unknown_fields", index)])


def _constraint(result: StoredResult, index: int, name: str) -> Chart:
    values, times, when = (
        result.curves["constraints"][:, index],
        result.times[1:],
        result.summary["constraints"][name]["when"],
    )
    series = [Series("least to greatest" * bool((values[:, 0] < values[:, 1]).any()), times, values)]
    held = slice(None) if when == "always" else slice(-1 - len(times) // 8, None)
    series += [
        Series(f"{s} bound", times[held], result.curves[f"constraints_{s}"][held, index], "limit") for s in _SIDES
    ]
    return chart(f"Constraint “{shortened(name)}”{_COURSES[when]}", "time", series)


_DRAWERS = {"schedules": _schedule, "unknown_fields": _field, "constraints": _constraint}
