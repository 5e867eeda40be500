"""The recipe: the segments of a run, and each schedule's first and last value in them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from tao_ocp.results.tables import as_text
from tao_ocp.results.units import Units, headed

# Times that differ by less than this share of the run are the same.
_SAME = 1e-12


class Segment(NamedTuple):
    name: str
    start: float
    duration: float
    values: list[tuple[float, float]]
    """The first and the last of each schedule."""


@dataclass(frozen=True)
class Recipe:
    """A segment is a phase, or the part of one between two knots."""

    schedules: list[str]
    segments: list[Segment]
    units: Units

    def as_csv(self) -> tuple[list[str], list[list[object]]]:
        """Its header and its rows."""
        header = ["name", headed("start", self.units.time), headed("duration", self.units.time)]
        for name in self.schedules:
            header += [headed(f"{name} {end}", self.units.of("unknowns", name)) for end in ("first", "last")]
        rows = [[as_text(s.name), s.start, s.duration, *np.ravel(s.values).tolist()] for s in self.segments]
        return header, rows

    def as_table(self) -> list[list[str]]:
        """The same to read: rounded, and with one cell for a schedule's course in a segment."""
        units = self.units
        heads = (headed(name, units.of("unknowns", name)) for name in self.schedules)
        rows = [["Segment", headed("Start", units.shown_time), headed("Duration", units.shown_time), *heads]]
        for segment in self.segments:
            times = (units.amount(time / units.time_factor, "") for time in (segment.start, segment.duration))
            ends = (dict.fromkeys(units.amount(value, "") for value in pair) for pair in segment.values)
            rows.append([segment.name, *times, *(" → ".join(pair) for pair in ends)])
        return rows


def recipe_of(
    summary: Mapping[str, Any], times: np.ndarray, curves: Mapping[str, np.ndarray], units: Units
) -> Recipe | None:
    """Of a result with these levels and curves. None without phases or knots."""
    phases = summary.get("phases", {})
    knots = summary.get("knots", {})
    if not (phases or knots):
        return None
    kind = "schedules" if "schedules" in summary else "actuators"
    names = summary.get(kind, [])
    starts = np.array([phase["start"] for phase in phases.values()])
    edges = np.sort(np.concatenate([times[[0, -1]], starts, *knots.values()]))
    edges = edges[np.diff(edges, prepend=-np.inf) > _SAME * times[-1]]
    columns = []
    for index, name in enumerate(names):
        if name in knots:
            values = np.interp(edges, knots[name], summary["unknowns"][name])
            columns.append(zip(values[:-1].tolist(), values[1:].tolist(), strict=True))
        else:
            firsts = times.searchsorted(edges[:-1] + _SAME * times[-1] / 2) - 1
            lasts = times.searchsorted(edges[1:] - _SAME * times[-1] / 2) - 1
            by_step = curves[kind][:, index]
            columns.append(zip(by_step[firsts].tolist(), by_step[lasts].tolist(), strict=True))
    labels = _labels(list(phases), starts.searchsorted((edges[:-1] + edges[1:]) / 2) - 1)
    rows = zip(labels, edges[:-1].tolist(), np.diff(edges).tolist(), *columns, strict=True)
    return Recipe(names, [Segment(name, start, length, values) for name, start, length, *values in rows], units)


def _labels(phases: list[str], owners: np.ndarray) -> list[str]:
    """For segments in these phases. Those that share one are numbered."""
    if not phases:
        return [str(number + 1) for number in range(len(owners))]
    counts = np.bincount(owners)
    numbers = 1 + np.arange(len(owners)) - owners.searchsorted(owners)
    pairs = zip(owners, numbers, strict=True)
    return [f"{phases[owner]} {number}" if counts[owner] > 1 else phases[owner] for owner, number in pairs]
