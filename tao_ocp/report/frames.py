"""The fields on the scene at a choice of time levels, quantised and compressed for the page's script."""

import base64
import zlib
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from tao_ocp.report.colours import MISSING, Scale, scale
from tao_ocp.report.numerals import finite_range, number, shortened
from tao_ocp.report.scene import Scene, scene
from tao_ocp.report.sheets import Sheet
from tao_ocp.results.stored import StoredResult
from tao_ocp.results.units import Units, headed

TITLES = {
    "state": "State",
    "target": "Target",
    "final_target": "Final target",
    "control": "Control",
    "control_active": "Control at its bounds",
    "state_active": "State at its bounds",
    "adjoint": "Adjoint",
}
# Together these hold the page under 15 MB and 15 s.
_MOST_LEVELS, _MOST_UNKNOWNS = 129, 6
_MOST_SAMPLES = 24e6
_MOST_VALUES_READ = 300e6
_MOST_CHARACTERS = 8e6
_MOST_CORNERS = {2: 13.2e6, 3: 25e6}


@dataclass(frozen=True)
class Panel:
    name: str
    title: str
    on_cells: bool
    scale: Scale
    remark: str
    missing: str
    """What grey stands for, if there is any."""


@dataclass(frozen=True)
class Viewer:
    notes: list[str]
    panels: list[Panel] = field(default_factory=list)
    data: dict[str, Any] = field(default_factory=dict)


def titles(result: StoredResult) -> dict[str, str]:
    """Of the fields that are drawn."""
    units = Units(result.summary)
    names = result.summary.get("unknown_fields", [])[:_MOST_UNKNOWNS]
    chosen = {name: headed(f"Unknown “{shortened(name)}”", units.of("unknowns", name)) for name in names}
    further = result.summary.get("state_fields", [])[:_MOST_UNKNOWNS]
    chosen = {name: headed(f"State “{shortened(name)}”", units.of("states", name)) for name in further} | chosen
    every = {"state": ""} | chosen | TITLES | ({"state": headed("Temperature", units.state)} if units.state else {})
    return {name: title for name, title in every.items() if name in result.field_names}


def viewer(result: StoredResult, problem: dict[str, Any]) -> Viewer:
    mesh = result.summary["mesh"]
    if len(result.grid["Connectivity"]) > _MOST_CORNERS[result.dim]:
        return Viewer([f"With {mesh['cells']:,} cells the mesh is too large to draw here."])
    drawn, names = scene(result), list(titles(result))
    sheet, on_cells = drawn.sheet, sum(map(result.on_cells, names))
    samples = on_cells * len(sheet.cells) + (len(names) - on_cells) * len(sheet.ends)
    read = on_cells * mesh["cells"] + (len(names) - on_cells) * mesh["nodes"]
    affordable = max(2, int(min(_MOST_LEVELS, _MOST_SAMPLES / samples, _MOST_VALUES_READ / read)))
    last = len(result.times) - 1
    levels = np.unique([*range(0, last, -(-last // (affordable - 1)) or 1), last])
    panels, codes = _quantised(result, sheet, names, levels, problem)
    while True:
        packed = [_packed(rows[:1] if (rows == rows[0]).all() else rows) for rows in codes]
        if sum(map(len, packed)) <= _MOST_CHARACTERS or len(levels) <= 2:
            break
        kept = np.unique([*range(0, len(levels), 2), len(levels) - 1])
        levels, codes = levels[kept], [rows[kept] for rows in codes]
    thinned = [f"The slider shows {len(levels)} of the {last + 1:,} time levels."] * (len(levels) <= last)
    data = {
        "box": drawn.box,
        "views": drawn.views,
        "opening": _opening_view(drawn, panels, codes),
        "places": _packed(np.rint(drawn.places.T * 65535).astype("<u2")),
        "triangles": _packed(sheet.triangles.T.astype("<u4")),
        "times": [Units(result.summary, number).moment(time, 6) for time in result.times[levels]],
        "fields": [
            {"onCells": panel.on_cells, "codes": text, **vars(panel.scale)}
            for panel, text in zip(panels, packed, strict=True)
        ],
    }
    return Viewer(drawn.notes + thinned, panels, data)


def _quantised(
    result: StoredResult, sheet: Sheet, names: list[str], levels: np.ndarray, problem: dict[str, Any]
) -> tuple[list[Panel], list[np.ndarray]]:
    state_range = finite_range(result.curves["state_range"]) or (0.0, 0.0)
    values = {name: _sampled(result, sheet, name, levels) for name in names if name in ("target", "final_target")}
    ranges = {name: finite_range(rows) or state_range for name, rows in values.items()} | {"state": state_range}
    # The state and its targets share a scale, unless that would leave the state without contrast.
    low, high = min(ends[0] for ends in ranges.values()), max(ends[1] for ends in ranges.values())
    if 4 * (state_range[1] - state_range[0]) >= high - low:
        ranges = dict.fromkeys(ranges, (low, high))
    control = problem.get("control", {})
    panels, codes, acting = [], [], control.get("actuators") or [control]
    for name in names:
        confined = name.startswith("control") and all(part.get("on", "domain") != "domain" for part in acting)
        if name in (unknowns := problem.get("unknowns", {}) | problem.get("states", {})):
            confined = unknowns[name].get("on", "domain") != "domain"
        rows, missing = values.pop(name) if name in values else _sampled(result, sheet, name, levels, confined), ""
        if name in ("control_active", "state_active"):
            rows[:, ~rows.any(axis=0)] = np.nan
        if name == "control":
            ranges[name] = finite_range(rows, result.curves.get("control_range", rows[:0])) or (0.0, 0.0)
        if not np.isfinite(rows).all():
            missing = "outside its region, or zero throughout" if confined else "not defined"
        colours = scale(name, *(ranges.get(name) or finite_range(rows) or (0.0, 0.0)))
        remark = "on the step up to t" if result.stepwise(name) and len(levels) > 1 else ""
        panels.append(Panel(name, titles(result)[name], result.on_cells(name), colours, remark, missing))
        codes.append(colours.codes(rows))
    return panels, codes


def _sampled(result: StoredResult, sheet: Sheet, name: str, levels: np.ndarray, confined: bool = False) -> np.ndarray:
    """A `confined` field is stored as zero outside its region, and is missing where it is zero at all levels."""
    on_cells = result.on_cells(name)
    places, ends = (sheet.cells, None) if on_cells else np.unique(sheet.ends, return_inverse=True)
    rows = np.array([result.field(name, level)[places] for level in levels], dtype=float)
    if confined:
        rows[:, ~rows.any(axis=0)] = np.nan
    if ends is None:
        return rows
    if not sheet.shares.any():
        return rows[:, ends.reshape(-1, 2)[:, 0]]
    on_places = replace(sheet, ends=ends.reshape(-1, 2))
    return np.array([on_places.at_vertices(row) for row in rows])


def _opening_view(drawn: Scene, panels: list[Panel], codes: list[np.ndarray]) -> int:
    """The first, unless the last, which in 3D is the surface, shows more of the control and the targets."""

    def coverage(index: int) -> float:
        triangles = np.arange(*drawn.views[index]["triangles"])
        return sum(
            np.mean(rows[0, triangles if panel.on_cells else drawn.sheet.triangles[triangles]] != MISSING)
            for panel, rows in zip(panels, codes, strict=True)
            if not panel.name.endswith("_active")
        )

    return max((0, len(drawn.views) - 1), key=coverage)


def _packed(array: np.ndarray) -> str:
    """Unsigned integers as their differences, which wrap around; deflated, in base 64."""
    flat = array.ravel()
    differences = np.diff(flat, prepend=flat.dtype.type(0)).astype(array.dtype)
    return base64.b64encode(zlib.compress(differences.tobytes(), 4)).decode()
