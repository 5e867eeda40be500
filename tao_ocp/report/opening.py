"""The first screen: what was won, the part's temperature, the recipe and the limits."""

from dataclasses import dataclass
from typing import Any

from tao_ocp.report.chart import Chart, Series, over_time, stepped
from tao_ocp.report.choices import course
from tao_ocp.report.details import Table
from tao_ocp.report.numerals import number, shortened
from tao_ocp.report.plots import Plots
from tao_ocp.report.readings import reads_state
from tao_ocp.report.verdict import Finding
from tao_ocp.results import layout
from tao_ocp.results.answers import advice, answers, won
from tao_ocp.results.margins import as_table, margins
from tao_ocp.results.recipe import recipe_of
from tao_ocp.results.stored import StoredResult
from tao_ocp.results.units import Units

_MOST_ANSWERS = 40
_MOST_LIMITS = 40
_MOST_SEGMENTS = 24
_MOST_SCHEDULES = 8
_MOST_CHARTS = 3
_COLOURS = 6
# Three charts stand side by side here, and two further down.
_NARROW = 380


@dataclass(frozen=True)
class Opening:
    """Its tables are empty where there is nothing to say."""

    headline: Finding
    answers: list[tuple[str, str]]
    charts: Plots
    recipe: Table
    limits: Table
    broken: int
    """So many of the first rows of `limits` are passed."""
    notes: list[str]


def opening(result: StoredResult, problem: dict[str, Any]) -> Opening:
    summary = result.summary
    units = Units(summary, number)
    found = [(shortened(name), text) for name, text in answers(summary, units)]
    limits = margins(result, units)
    broken = sum(margin.is_broken for margin in limits)
    notes = [f"{len(found) - _MOST_ANSWERS:,} more numbers are in {layout.SUMMARY}."] * (len(found) > _MOST_ANSWERS)
    notes += [f"{len(limits) - _MOST_LIMITS:,} more limits are in {layout.SUMMARY}."] * (len(limits) > _MOST_LIMITS)
    if len(cases := list(summary.get("cases", ()))) > 1:
        notes.append(f"Pictures, and charts without a band over the cases, are those of the case {cases[0]}.")
    rows: Table = []
    if recipe := recipe_of(summary, result.times, result.curves, units):
        rows = [row[: 3 + _MOST_SCHEDULES] for row in recipe.as_table()[: 1 + _MOST_SEGMENTS]]
        is_cut = len(recipe.segments) > _MOST_SEGMENTS or len(recipe.schedules) > _MOST_SCHEDULES
        notes += [f"The whole recipe is in {layout.RECIPE}."] * is_cut
    charts = [_temperature(result, problem, units), *_schedules(result, units)] if summary["time"] else []
    return Opening(
        headline=_headline(result, units, broken),
        answers=found[:_MOST_ANSWERS],
        charts=Plots(charts),
        recipe=_short(rows),
        limits=_short(as_table(limits[:_MOST_LIMITS])),
        broken=broken,
        notes=notes + advice(result, problem),
    )


def _short(rows: Table) -> Table:
    return [[shortened(cell) for cell in row] for row in rows]


def _headline(result: StoredResult, units: Units, broken: int) -> Finding:
    summary = result.summary
    text = shortened(won(result, units), 400)
    is_robust = summary.get("tolerances", {}).get("holds", True)
    if broken:
        text += f" {broken:,} {'limit is' if broken == 1 else 'limits are'} passed."
    elif not is_robust:
        text += " The limits are kept, but not throughout the tolerances."
    elif summary.get("constraints"):
        scope = " throughout the tolerances" if "tolerances" in summary else " in all cases" * ("cases" in summary)
        text += f" All limits are kept{scope}."
    reason = summary["reason"][:1].upper() + summary["reason"][1:].rstrip(".")
    if summary["command"] == "simulate" and not summary["converged"]:
        return Finding("Not accurate enough", f"{reason}. {text}", "bad")
    if summary["command"] == "simulate":
        return Finding("Simulated", f"{text} Nothing was optimised.", "bad" if broken or not is_robust else "plain")
    if summary["converged"]:
        return Finding("Converged", text, "good" if is_robust else "bad")
    return Finding("Not converged", f"{reason}. This page shows the best that was found. {text}", "bad")


def _temperature(result: StoredResult, problem: dict[str, Any], units: Units) -> Chart:
    summary = result.summary
    series = [Series("whole part", result.times, result.curves["state_range"], "whole")]
    plain = [(i, name) for i, name in enumerate(summary.get("sensors", ())) if reads_state(problem, name)]
    for colour, (index, name) in zip(range(_COLOURS), plain, strict=False):
        series.append(Series(shortened(name, 30), result.times, result.curves["sensors"][:, index], f"kind{colour}"))
    title = "Temperature" if units.state or "unknowns" in summary else "State"
    return over_time(summary, f"{title} over time", series, units.state, _NARROW)


def _schedules(result: StoredResult, units: Units) -> list[Chart]:
    """Those with one unit share a chart."""
    summary = result.summary
    if "control_range" in result.curves:
        series = [stepped("least to greatest", result.times, result.curves["control_range"])]
        series.append(stepped("mean", result.times, result.curves["control_mean"], "second"))
        return [over_time(summary, "Control", series, width=_NARROW)]
    by_unit: dict[str, list[str]] = {}
    for name in summary.get("schedules", summary.get("actuators", ())):
        by_unit.setdefault(units.of("unknowns", name), []).append(name)
    subject = "Estimate" if "fit" in summary else "Recipe" if "unknowns" in summary else "Control"
    charts = []
    for unit, names in list(by_unit.items())[:_MOST_CHARTS]:
        series = [course(result, name, shortened(name, 30), f"kind{i}") for i, name in enumerate(names[:_COLOURS])]
        title = subject + f", the first {_COLOURS} of {len(names):,} schedules" * (len(names) > _COLOURS)
        charts.append(over_time(summary, title, series, unit, _NARROW))
    return charts
