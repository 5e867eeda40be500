"""Several cases: their table, each sensor and constraint as a band over them, and the ranking of the tolerances."""

from collections.abc import Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass, field
from typing import Any, NamedTuple
from urllib.parse import quote

import numpy as np
from markupsafe import Markup

from tao_ocp.problem.sections.units import difference
from tao_ocp.report.chart import Chart, Series, over_time
from tao_ocp.report.choices import COURSES, bound_series
from tao_ocp.report.details import Table
from tao_ocp.report.numerals import number, percent, shortened
from tao_ocp.report.plots import Plots
from tao_ocp.results import layout
from tao_ocp.results.robustness import changes_of, point_in_words, stated_cases
from tao_ocp.results.stored import StoredResult
from tao_ocp.results.units import Units, headed

Record = dict[str, Any]
_MOST_CHARTS = 16
_MOST_BARS = 12
_MOST_OWN = 8
_SIDES = ("lower", "upper")
# Of a ranking, in the units of a chart: its width, that of the names and of the figures, and the height of a bar's row.
_WIDTH = 520
_NAMES = 130
_FIGURES = 80
_ROW = 22


class Row(NamedTuple):
    name: str
    link: str
    cells: list[str]


class _Course(NamedTuple):
    """The least and the greatest value of a sensor or a constraint over time, in one case."""

    times: np.ndarray
    values: np.ndarray
    bounds: list[Series]


@dataclass(frozen=True)
class Cases:
    """Its parts are empty where there is nothing to say."""

    header: list[str] = field(default_factory=list)
    rows: list[Row] = field(default_factory=list)
    bands: Plots = field(default_factory=Plots)
    ranges: Table = field(default_factory=list)
    """In the place of the bands, for a steady problem."""
    worst: Table = field(default_factory=list)
    broken: int = 0
    """So many of the first rows of `worst` are passed."""
    rankings: Plots = field(default_factory=Plots)


def cases(result: StoredResult) -> Cases:
    summary = result.summary
    units = Units(summary, number)
    records = sorted(summary.get("tolerances", {}).get("worst", ()), key=lambda record: record["holds"])
    courses = _courses(result) if len(summary.get("cases", ())) > 1 else {}
    header, rows = _table(summary, units) if len(summary.get("cases", ())) > 1 else ([], [])
    is_steady = summary["time"] is None
    return Cases(
        header=header,
        rows=rows,
        bands=Plots() if is_steady else _bands(summary, courses),
        ranges=_ranges(courses, units) if is_steady else [],
        worst=_worst(records, units),
        broken=sum(not record["holds"] for record in records),
        rankings=_rankings(summary, units),
    )


def _table(summary: Record, units: Units) -> tuple[list[str], list[Row]]:
    header = ["Share", headed("Objective", units.objective), "Its own values", "Sets"]
    has_several = len(stated_cases(summary)) > 1
    cells = {}
    for name, record in summary["cases"].items():
        own = record.get("parameters") or {k: v for k, v in record["unknowns"].items() if not isinstance(v, list)}
        bounds = [
            f"{shortened(constraint, 30)}, {side} bound"
            for constraint, sides in summary.get("constraints", {}).items()
            for side in _SIDES
            if side in sides and sides[side]["case"] == name and sides[side]["active"]
        ]
        values = point_in_words(dict(list(own.items())[:_MOST_OWN]), units) + ", …" * (len(own) > _MOST_OWN)
        if "of" in record and has_several:
            values = f"{record['of']} with {values}"
        share = "limits only" if "of" in record else percent(record["share"])
        # Misfits add up, whatever the weights.
        share = "" if "fit" in summary and len(summary["terms"]) == 1 else share
        cells[name] = [share, number(record["objective"], 5), shortened(values, 400), "; ".join(bounds)]
    kept = [index for index in range(len(header)) if any(row[index] for row in cells.values())]
    link = f"{layout.CASES}/{{}}/{layout.REPORT}"
    rows = [Row(name, link.format(quote(name)), [row[index] for index in kept]) for name, row in cells.items()]
    return ["Case", *(header[index] for index in kept)], rows


def _courses(result: StoredResult) -> dict[tuple[str, str], dict[str, _Course]]:
    """By kind and name, and then by case."""
    found: dict[tuple[str, str], dict[str, _Course]] = {}
    for case in result.summary["cases"]:
        with closing(result.case(case)) as own:
            for key, course in _courses_of(own):
                found.setdefault(key, {})[case] = course
    return found


def _courses_of(result: StoredResult) -> Iterator[tuple[tuple[str, str], _Course]]:
    summary = result.summary
    curves = result.curves
    times = result.times if summary["time"] is None else result.times[1:]
    for index, (name, record) in enumerate(summary.get("constraints", {}).items()):
        if "constraints" in curves and record.keys() & set(_SIDES):
            bounds = bound_series(result, index, name) if summary["time"] else []
            yield ("constraints", name), _Course(times, curves["constraints"][:, index], bounds)
        elif "bounded_state_range" in curves:
            bounds = [Series(f"{side} bound", result.times, curves[f"state_{side}_range"], "limit") for side in _SIDES]
            yield ("constraints", name), _Course(result.times, curves["bounded_state_range"], bounds)
    for index, name in enumerate(summary.get("sensors", ())):
        yield ("sensors", name), _Course(result.times, curves["sensors"][:, [index, index]], [])


def _bands(summary: Record, courses: Mapping[tuple[str, str], dict[str, _Course]]) -> Plots:
    charts = []
    for (kind, name), own in list(courses.items())[: 2 * _MOST_CHARTS]:
        title = f"Sensor “{shortened(name)}”"
        lines = {next(iter(own)): [0, 1]}
        if kind == "constraints":
            record = summary["constraints"][name]
            title = f"Constraint “{shortened(name)}”{COURSES[record.get('when', 'always')]}"
            lines = {}
            for column, side in enumerate(_SIDES):
                if side in record:
                    lines.setdefault(record[side]["case"], []).append(column)
        series = [_band(list(own.values()))]
        for colour, (case, columns) in enumerate(lines.items()):
            course = own[case]
            series += [Series(shortened(case, 30), course.times, course.values[:, c], f"kind{colour}") for c in columns]
            series += course.bounds
        charts.append(over_time(summary, title, series, Units(summary).of(kind, name)))
    note = "A band covers all cases that have not ended."
    note += " In a constraint's, a line is the case that sets a bound." * bool(summary.get("constraints"))
    return Plots(charts, note + " The others are in the cases' own reports." * (len(courses) > len(charts)))


def _band(courses: list[_Course]) -> Series:
    """At each time, over the cases that have not ended."""
    times = np.unique(np.concatenate([course.times for course in courses]))
    lowest = np.full(len(times), np.nan)
    highest = lowest.copy()
    for course in courses:
        low, high = (np.interp(times, course.times, edge, left=np.nan, right=np.nan) for edge in course.values.T)
        lowest = np.fmin(lowest, low)
        highest = np.fmax(highest, high)
    return Series("all cases", times, np.column_stack([lowest, highest]), "whole")


def _ranges(courses: Mapping[tuple[str, str], dict[str, _Course]], units: Units) -> Table:
    rows = []
    for (kind, name), own in courses.items():
        lowest = {case: course.values[-1, 0] for case, course in own.items()}
        highest = {case: course.values[-1, 1] for case, course in own.items()}
        low = min(lowest, key=lowest.__getitem__)
        high = max(highest, key=highest.__getitem__)
        label = headed(f"{kind[:-1].capitalize()} “{shortened(name)}”", units.of(kind, name))
        rows.append([label, f"{number(lowest[low], 5)}, in {low}", f"{number(highest[high], 5)}, in {high}"])
    return [["Over all cases", "Least", "Greatest"], *rows] if rows else []


def _worst(records: list[Record], units: Units) -> Table:
    rows = []
    for record in records:
        unit = difference(units.of("constraints", record["constraint"]))
        amount = units.amount(abs(record["excess"]), unit)
        status = "binds" if abs(record["excess"]) <= record["tolerance"] else f"kept by {amount}"
        point = shortened(point_in_words(record["parameters"], units), 400)
        status = status if record["holds"] else f"passed by {amount}"
        rows.append([shortened(record["constraint"]), record["bound"], status, point])
    return [["Limit", "Bound", "At the worst", "Where that is"], *rows] if rows else []


def _rankings(summary: Record, units: Units) -> Plots:
    if "sensitivities" not in summary:
        return Plots()
    constraints = dict.fromkeys(record["constraint"] for record in summary["tolerances"]["worst"])
    each = [("Constraint", name, changes_of(name, summary)) for name in constraints]
    each += [("Cost", name, summary["sensitivities"].get(name, {})) for name in summary["terms"]]
    charts = [
        _ranking(headed(f"{kind} “{shortened(name)}”", difference(units.of(f"{kind.lower()}s", name))), changes)
        for kind, name, changes in each
        if any(changes.values())
    ]
    note = "A bar is the change as one parameter goes from the lower end of its interval to the upper."
    return Plots(charts[:_MOST_CHARTS], note * bool(charts))


def _ranking(title: str, changes: Mapping[str, float]) -> Chart:
    """The largest first, with those that lower the value to the left of the axis."""
    ranked = sorted(changes.items(), key=lambda entry: -abs(entry[1]))[:_MOST_BARS]
    least = min(0.0, *(change for _, change in ranked))
    most = max(0.0, *(change for _, change in ranked))
    scale = (_WIDTH - _NAMES - _FIGURES) / (most - least)
    zero = _NAMES - least * scale
    bar = Markup(
        '<text x="{names}" y="{line}" text-anchor="end">{name}</text>'
        '<rect class="dot {style}" x="{left:.1f}" y="{top}" width="{width:.1f}" height="14"/>'
        '<text x="{end}" y="{line}" text-anchor="end">{figure}</text>'
    )
    bars = [
        bar.format(
            names=_NAMES - 10,
            line=_ROW * row + 15,
            name=shortened(name, 16),
            style="second" if change > 0 else "first",
            left=zero + min(change, 0.0) * scale,
            top=_ROW * row + 4,
            width=abs(change) * scale,
            end=_WIDTH - 18,
            figure="+" * (change > 0) + number(change, 3),
        )
        for row, (name, change) in enumerate(ranked)
    ]
    height = _ROW * len(ranked)
    frame = Markup('<svg viewBox="0 0 {} {}" role="img" aria-label="{}">{}<path class="axis" d="M{:.1f} 0v{}"/></svg>')
    return Chart(title, frame.format(_WIDTH, height, title, Markup("").join(bars), zero, height), [])
