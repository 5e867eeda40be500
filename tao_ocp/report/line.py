"""A one-dimensional result: its profiles at some times, and the map of its fields over space and time."""

import numpy as np

from tao_ocp.report.chart import Series, chart
from tao_ocp.report.frames import titles
from tao_ocp.report.numerals import number
from tao_ocp.report.plots import Plots
from tao_ocp.results.profiles import profile
from tao_ocp.results.stored import StoredResult
from tao_ocp.results.units import Units, headed

_PROFILES = 6
# The summary's lists of the fields that the user has named.
_NAMED_FIELDS = ("state_fields", "unknown_fields")
# The map has no more points than its picture can show.
_MAP_PLACES, _MAP_LEVELS = 400, 160


def profiles(result: StoredResult) -> Plots:
    if result.dim != 1:
        return Plots()
    last, steady = len(result.times) - 1, result.summary["time"] is None
    units = Units(result.summary, number)
    charts = []
    named = [name for kind in _NAMED_FIELDS for name in result.summary.get(kind, ())]
    for name in (name for name in titles(result) if name in ("state", "control", "adjoint", *named)):
        series = []
        for index, level in enumerate(_chosen(last + 1, _PROFILES, first=int(result.stepwise(name) and not steady))):
            label, style = ("", "first") if steady else (f"t = {units.moment(result.times[level])}", f"time{index}")
            series.append(Series(label, *profile(result, name, result.field(name, level)), style))
        for target in (target for target in ("target", "final_target") if target in result.field_names):
            if name == "state":
                label = "target" if steady else "target at the end"
                series.append(Series(label, *profile(result, target, result.field(target, last)), "limit"))
        axis = headed("radius x" if "symmetry" in result.summary["mesh"] else "x", units.length)
        charts.append(chart(titles(result)[name], axis, series))
    return Plots(charts)


def _chosen(count: int, most: int, first: int = 0) -> list[int]:
    return list(dict.fromkeys(max(round(place), first) for place in np.linspace(0, count - 1, most)))


class SpaceTimeMap(StoredResult):
    """It reads as a steady result in two dimensions, whose second axis is the time."""

    axes = "xt"

    def __init__(self, line: StoredResult) -> None:
        self._line, self._levels = line, _chosen(len(line.times), _MAP_LEVELS)
        x, _ = profile(line, "state", line.field("state", 0))
        self._places = _chosen(len(x), _MAP_PLACES)
        self.points = np.stack(np.meshgrid(x[self._places], line.times[self._levels]), axis=-1).reshape(-1, 2)
        grid = np.arange(len(self.points)).reshape(len(self._levels), -1)
        corners = np.stack([grid[:-1, :-1], grid[:-1, 1:], grid[1:, 1:], grid[1:, :-1]], axis=-1).reshape(-1, 4)
        self.cells = {"quadrilateral": (np.arange(len(corners)), corners)}
        self.dim, self.times, self.field_names, self.curves = 2, np.zeros(1), line.field_names, line.curves
        self.grid = {"Connectivity": corners.ravel()}
        self.summary = {"mesh": {"nodes": len(self.points), "cells": len(corners)}}
        self.summary |= {"time": None, "units": line.summary.get("units", {})}
        self.summary |= {kind: line.summary.get(kind, []) for kind in _NAMED_FIELDS}

    def on_cells(self, name: str) -> bool:
        return False

    def stepwise(self, name: str) -> bool:
        return False

    def field(self, name: str, level: int, part: slice = slice(None)) -> np.ndarray:
        rows = (profile(self._line, name, self._line.field(name, index))[1] for index in self._levels)
        return np.concatenate([row[self._places] for row in rows])[part]
