"""The geometry that the page draws: a mesh's sheets, small enough to send, and the views of them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tao_ocp.report import sheets
from tao_ocp.report.coarsening import coarsened
from tao_ocp.report.numerals import number
from tao_ocp.report.sheets import Sheet
from tao_ocp.results.stored import StoredResult

_MOST_VERTICES = {"whole": 70_000, "surface": 30_000, "slice": 12_000}
# An axis shorter than this share of the longest is stretched to it.
_THINNEST = 0.1


@dataclass(frozen=True)
class Scene:
    sheet: Sheet
    """All sheets in one."""
    places: np.ndarray
    """Of the vertices, in three coordinates from 0 to at most 1."""
    views: list[dict[str, Any]]
    """Each has a `name`, a range of `triangles`, and the two `axes` of a flat picture, or None."""
    box: dict[str, Any]
    notes: list[str]


def scene(result: StoredResult) -> Scene:
    points, cells = result.points, result.cells
    low, high = points.min(axis=0), points.max(axis=0)
    extent = high - low
    shown = np.maximum(extent / extent.max(), _THINNEST)
    if result.axes == "xt":
        shown = np.array([1.0, 0.7])
    places = (points - low) * (shown / extent)
    notes = [
        f"The {axis} axis is stretched {number(factor, 3)} times."
        for axis, factor in zip("xyz", shown * extent.max() / extent, strict=False)
        if factor > 1.01 and result.axes != "xt"
    ]
    parts: list[tuple[str, str, list[int] | None, Sheet]] = []
    if result.dim == 2:
        parts.append(("whole", "Domain", [0, 1], sheets.whole(cells, len(points))))
    else:
        state = result.field("state", len(result.times) // 2)
        for axis in range(3):
            plane = low[axis] + extent[axis] * _telling_share((points[:, axis] - low[axis]) / extent[axis], state)
            plane = round(plane, -int(np.floor(np.log10(extent[axis] / 20))))
            name = f"{'xyz'[axis]} = {_coordinate(plane, extent[axis])}"
            others = [other for other in range(3) if other != axis]
            parts.append(("slice", name, others, sheets.section(cells, points[:, axis] - plane)))
        parts.append(("surface", "Surface", None, sheets.surface(cells, len(points))))
    views: list[dict[str, Any]] = []
    drawn, first, resampled = [], 0, False
    for kind, name, axes, sheet in parts:
        if len(sheet.ends) > _MOST_VERTICES[kind]:
            sheet, resampled = coarsened(sheet, sheet.at_vertices(places), _MOST_VERTICES[kind]), True
        if len(sheet.triangles):
            views.append({"name": name, "axes": axes, "triangles": [first, first + len(sheet.triangles)]})
            drawn.append(sheet)
            first += len(sheet.triangles)
    if result.dim == 3 and len(views) > 1:
        views.insert(0, {"name": "Slices", "axes": None, "triangles": [0, views[-1]["triangles"][0]]})
    joined = _joined(drawn)
    if resampled:
        notes.append(f"The mesh is finer than the pictures, which sample it at {len(joined.ends):,} points.")
    labels = [[_coordinate(end, size) for end in ends] for *ends, size in zip(low, high, extent, strict=True)]
    box = {"low": low.tolist(), "high": high.tolist(), "shown": [*shown.tolist(), 0][:3], "labels": labels}
    box["names"] = list(result.axes)
    return Scene(joined, np.pad(joined.at_vertices(places), ((0, 0), (0, 3 - result.dim))), views, box, notes)


def _telling_share(shares: np.ndarray, state: np.ndarray) -> float:
    """How far along an axis to cut: halfway, unless the state hardly varies there, as on a plane of symmetry."""

    def variation(share: float) -> float:
        distances = np.abs(shares - share)
        return float(np.ptp(state[distances <= distances.min() + 0.02]))

    return max((0.5, 0.25, 0.75), key=lambda share: variation(share) * (3 if share == 0.5 else 1))


def _coordinate(value: float, extent: float) -> str:
    """With enough digits for a small body far from the origin."""
    if abs(value) < 1e-9 * extent:
        return "0"
    return number(value, 4 + max(0, int(np.log10(abs(value) / extent))))


def _joined(parts: list[Sheet]) -> Sheet:
    starts = np.cumsum([0, *(len(part.ends) for part in parts)])
    return Sheet(
        np.concatenate([part.ends for part in parts]),
        np.concatenate([part.shares for part in parts]),
        np.concatenate([part.triangles + start for part, start in zip(parts, starts, strict=False)]),
        np.concatenate([part.cells for part in parts]),
    )
