"""The table of a result's limits: what is reached, what is allowed, and what giving way would gain."""

import math
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tao_ocp.problem.sections.units import difference
from tao_ocp.results.stored import StoredResult
from tao_ocp.results.units import Units

Record = dict[str, Any]
_SIGNS = {"lower": -1, "upper": 1}
_MOST_SPANS = 2


@dataclass(frozen=True)
class Margin:
    """One bound of a constraint or of an unknown, in words."""

    name: str
    reached: str
    allowed: str
    status: str
    gain: str
    is_broken: bool
    rank: tuple[bool, float, bool]
    """Broken ones come first, then the dearest, then any others that are reached."""


@dataclass(frozen=True)
class _Bound:
    """The same in figures. `values` and `limits` are arrays of any shape."""

    name: str
    side: str
    unit: str
    values: Any
    limits: Any
    binding: Record
    constraint: Record | None = None


def margins(result: StoredResult, units: Units) -> list[Margin]:
    """For each bound of a constraint, and for those of the unknowns that are reached."""
    of_constraints = _of_cases if "cases" in result.summary else _of_constraints
    bounds = (*of_constraints(result, units), *_of_unknowns(result, units))
    return sorted((_worded(bound, units) for bound in bounds), key=lambda margin: margin.rank, reverse=True)


def as_table(found: list[Margin]) -> list[list[str]]:
    """A header and a row for each; empty without any."""
    header = ["Limit", "Reached", "Allowed", "Status", "Giving way"][: 4 + any(margin.gain for margin in found)]
    rows = [[m.name, m.reached, m.allowed, m.status, m.gain][: len(header)] for m in found]
    return [header, *rows] if rows else []


def _of_cases(result: StoredResult, units: Units) -> Iterator[_Bound]:
    """Each bound as it is in the case that sets it, with its price in all cases."""
    joint = result.summary.get("constraints", {})
    for case in dict.fromkeys(record[side]["case"] for record in joint.values() for side in _SIGNS if side in record):
        with closing(result.case(case)) as own:
            for bound in _of_constraints(own, units):
                if (binding := joint[bound.name][bound.side])["case"] == case:
                    name = f"{bound.name}, in {case}" if len(result.summary["cases"]) > 1 else bound.name
                    yield replace(bound, name=name, binding=binding)


def _of_constraints(result: StoredResult, units: Units) -> Iterator[_Bound]:
    curves = result.curves
    for index, (name, record) in enumerate(result.summary.get("constraints", {}).items()):
        sides = [side for side in _SIGNS if side in record]
        if record.get("equality"):
            # It has one row, for the side that it is passed on or that has its price.
            is_broken = record["violation"] > record["tolerance"] and "violation_at" in record
            sides = [
                record["violation_at"]["bound"] if is_broken else max(sides, key=lambda s: record[s]["price"] or 0)
            ]
        for side in sides:
            if "range" in record:
                values = record["range"]
                limits = curves[f"constraints_{side}"][:, index]
            else:
                # The shorthand's bounds do not hold for the initial state.
                held = slice(0 if result.summary["time"] is None else 1, None)
                values = curves["bounded_state_range"][held]
                limits = curves[f"state_{side}_range"][held]
                record = record | {"violation_at": result.summary.get("violation_at", {})}
            yield _Bound(name, side, units.of("constraints", name), values, limits, record[side], record)


def _of_unknowns(result: StoredResult, units: Units) -> Iterator[_Bound]:
    for name, sides in result.summary.get("bounds", {}).items():
        for side, binding in (entry for entry in sides.items() if entry[1]["active"]):
            yield _Bound(name, side, units.of("unknowns", name), *_course(result, name, side), binding)


def _course(result: StoredResult, name: str, side: str) -> tuple[Any, Any]:
    """The values of an unknown that reaches a bound, and those of the bound."""
    summary = result.summary
    curves = result.curves
    own = summary.get("unknowns", {}).get(name)
    for kind in ("unknown_fields", "schedules", "actuators"):
        if kind in curves and name in summary.get(kind, ()):
            index = summary[kind].index(name)
            return own or curves[kind][:, index], curves[f"{kind}_{side}"][:, index]
    if own is not None:
        # A number that is on its bound is that bound.
        return own, own
    return curves.get("control_range", ()), curves.get(f"control_{side}_range", ())


def _worded(bound: _Bound, units: Units) -> Margin:
    sign = _SIGNS[bound.side]
    values = _finite(bound.values)
    limits = _finite(bound.limits)
    reached = units.amount(sign * (sign * values).max(), bound.unit, 5) if len(values) else ""
    allowed = units.span(limits.min(), limits.max(), bound.unit, 5) if len(limits) else ""
    record = bound.constraint or {"violation": 0.0, "tolerance": 0.0}
    worst = record.get("violation_at", {})
    is_broken = record["violation"] > record["tolerance"] and worst.get("bound", bound.side) == bound.side
    status = _when(bound.binding, units) if bound.binding["active"] else "kept"
    if is_broken:
        status = f"passed by {units.amount(record['violation'], difference(bound.unit))}"
        status += f" at {units.place(worst['place'])}" if worst.get("place") else ""
        status += "" if worst.get("time") is None else f", t = {units.moment(worst['time'])}"
    gain = 0.0
    words = ""
    if price := bound.binding["price"]:
        # A price is a slope, so it is quoted for a small round step: about a hundredth of the bound.
        size = np.abs(limits).max(initial=0) or np.abs(values).max(initial=0) or 100.0
        step = 10.0 ** round(math.log10(size) - 2)
        gain = price * step
        more = f"{units.amount(step, difference(bound.unit))} {'more' if sign > 0 else 'less'}"
        words = f"{more} saves {units.amount(gain, difference(units.objective), 3)}"
    rank = is_broken, gain, bool(bound.binding["active"])
    relation = "=" if record.get("equality") else "≤" if sign > 0 else "≥"
    return Margin(bound.name, reached, f"{relation} {allowed}", status, words, is_broken, rank)


def _when(binding: Record, units: Units) -> str:
    """Of a bound that is reached."""
    spans = binding.get("times", [])
    verb = "reached" if binding["price"] is None else "binds"
    if not spans:
        return verb
    shown = [spans[0], spans[-1]] if len(spans) > _MOST_SPANS else spans
    ends = ([units.moment(time, 3).partition(" ")[0] for time in span] for span in shown)
    parts = (" to ".join(dict.fromkeys(pair)) for pair in ends)
    return f"{verb} at t = {(', …, ' if len(spans) > _MOST_SPANS else ', ').join(parts)} {units.shown_time}".rstrip()


def _finite(values: Any) -> np.ndarray:
    numbers = np.array(values, dtype=float).ravel()
    return numbers[np.isfinite(numbers)]  # type: ignore[no-any-return]
