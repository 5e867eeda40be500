"""The few lines with which a run ends. They say what the report's first screen does."""

from collections.abc import Iterator, Mapping
from typing import Any

from tao_ocp.results import layout
from tao_ocp.results.answers import advice, answers, won
from tao_ocp.results.margins import as_table, margins
from tao_ocp.results.recipe import recipe_of
from tao_ocp.results.stored import StoredResult
from tao_ocp.results.units import Units

_MOST_ANSWERS = 12
_MOST_ROWS = 6
_MOST_SCHEDULES = 4
_WIDEST_CELL = 48


def brief(result: StoredResult, problem: Mapping[str, Any]) -> Iterator[str]:
    summary = result.summary
    units = Units(summary)
    if text := won(result, units):
        yield text
    if len(terms := summary["terms"]) > 1:
        parts = (f"{units.amount(value, units.of('costs', name))} ({name})" for name, value in terms.items())
        yield f"It is {' + '.join(parts)}."
    found = answers(summary, units)
    yield from (f"{name}: {text}" for name, text in found[:_MOST_ANSWERS])
    yield from _rest(len(found) - _MOST_ANSWERS, layout.SUMMARY)
    recipe = recipe_of(summary, result.times, result.curves, units)
    if recipe and len(recipe.segments) <= _MOST_ROWS and len(recipe.schedules) <= _MOST_SCHEDULES:
        yield from _aligned(recipe.as_table())
    limits = margins(result, units)
    yield from _aligned(as_table(limits[:_MOST_ROWS]))
    yield from _rest(len(limits) - _MOST_ROWS, "the report")
    yield from advice(result, problem)


def _rest(count: int, place: str) -> list[str]:
    return [f"and {count:,} more in {place}"] if count > 0 else []


def _aligned(rows: list[list[str]]) -> Iterator[str]:
    widths = [min(max(map(len, column)), _WIDEST_CELL) for column in zip(*rows, strict=True)]
    for row in rows:
        yield "  " + "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip()
