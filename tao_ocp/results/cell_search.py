"""Finding points in a stored mesh, of which only the pieces near them are kept in memory."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tao_ocp.locate.box_bins import BoxBins
from tao_ocp.locate.cell_weights import corner_weights
from tao_ocp.locate.vtk_cells import VTK_CELLS
from tao_ocp.results.pages import PAGE, Rows

# Cells are stored rank by rank and neighbours together, so a run of them is a compact piece of the mesh.
PIECE = 16384
_POINTS_AT_ONCE = 4096
# How far from a cell a point may lie, relative to the cell's size: by rounding, and beyond a curved boundary.
_INSIDE, _NEARBY = 1e-10, 0.25
_NEGLIGIBLE_WEIGHT = 1e-12


@dataclass
class Found:
    """For each point its cell, -1 if there is none, and `nodes[corner, point]` with their weights."""

    cells: np.ndarray
    nodes: np.ndarray
    weights: np.ndarray
    gaps: np.ndarray


@dataclass
class _Block:
    """The cells of one shape in one piece."""

    shape: str
    numbers: np.ndarray
    corners: np.ndarray  # [corner, cell], into `nodes` and `points`
    nodes: np.ndarray
    points: np.ndarray  # [axis, node]
    _bins: dict[float, tuple[BoxBins, np.ndarray]] = field(default_factory=dict)

    def extents(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        corners = self.points.take(self.corners, axis=1)
        low, high = corners.min(axis=1), corners.max(axis=1)
        return low, high, np.linalg.norm(high - low, axis=0)

    def offer(self, places: np.ndarray, asked: np.ndarray, reach: float, found: Found) -> None:
        """Put in `found` the cells within reach of the points `asked`, where they are the nearest so far."""
        if reach not in self._bins:
            low, high, sizes = self.extents()
            self._bins[reach] = BoxBins(low - reach * sizes, high + reach * sizes), sizes
        bins, sizes = self._bins[reach]
        points, cells = bins.pairs(places[:, asked])
        points = asked[points]
        corners = self.points.take(self.corners[:, cells], axis=1) - places[:, None, points]
        weights, gaps = corner_weights(self.shape, corners)
        better = np.flatnonzero((gaps <= reach * sizes[cells]) & (gaps < found.gaps[points]))
        if reach > _INSIDE:
            better = better[np.argsort(gaps[better], kind="stable")]
        best = better[np.unique(points[better], return_index=True)[1]]
        points, cells, width = points[best], cells[best], len(self.corners)
        found.cells[points], found.gaps[points] = self.numbers[cells], gaps[best]
        found.weights[:, points] = 0
        found.weights[:width, points] = weights[:, best]
        found.nodes[:width, points] = self.nodes[self.corners[:, cells]]


class CellSearch:
    def __init__(self, grid: Any, dim: int) -> None:
        """`grid` has the datasets of the group VTKHDF of a result's fields."""
        self._grid, self._dim = grid, dim
        self.pieces = range(-(-len(grid["Types"]) // PIECE))
        self.outlines: np.ndarray | None = None
        """What `outline` gives for all pieces. Ranks may share that work; else it is done on first use."""
        self._kept: dict[int, list[_Block]] = {}

    def outline(self, pieces: Iterable[int]) -> np.ndarray:
        """A row for each piece: the low and high corner of its box, its largest cell's size, and most corners."""
        rows = []
        for piece in pieces:
            blocks = self._read(piece)
            low, high, sizes = (np.hstack(parts) for parts in zip(*(block.extents() for block in blocks), strict=True))
            rows.append([*low.min(axis=1), *high.max(axis=1), sizes.max(), max(len(b.corners) for b in blocks)])
        return np.reshape(rows, (-1, 2 * self._dim + 2))

    def find(self, places: np.ndarray, *, exact: bool = False) -> Found:
        """`places` is `[axis, point]`. Unless `exact`, a point just outside the mesh gets the nearest cell."""
        if self.outlines is None:
            self.outlines = self.outline(self.pieces)
        count, width = places.shape[1], int(self.outlines[:, -1].max())
        found = Found(
            np.full(count, -1), np.zeros((width, count), np.int64), np.zeros((width, count)), np.full(count, np.inf)
        )
        for reach in (_INSIDE,) if exact else (_INSIDE, _NEARBY):
            missing = np.flatnonzero((found.cells < 0) & np.isfinite(places).all(axis=0))
            margins = reach * self.outlines[:, -2:-1]
            low, high = self.outlines[:, : self._dim] - margins, self.outlines[:, self._dim : -2] + margins
            for first in range(0, len(missing), _POINTS_AT_ONCE):
                self._search(places, missing[first : first + _POINTS_AT_ONCE], low, high, reach, found)
        # A corner that does not count must not be read either: it may be NaN, as a target is outside its region.
        idle = found.weights < _NEGLIGIBLE_WEIGHT
        np.copyto(found.nodes, found.nodes[found.weights.argmax(axis=0), np.arange(count)], where=idle)
        return found

    def _search(
        self, places: np.ndarray, asked: np.ndarray, low: np.ndarray, high: np.ndarray, reach: float, found: Found
    ) -> None:
        own = places[:, asked].T
        for piece in np.flatnonzero(((low <= own.max(axis=0)) & (own.min(axis=0) <= high)).all(axis=1)).tolist():
            near = asked[((low[piece] <= own) & (own <= high[piece])).all(axis=1)]
            if reach == _INSIDE:
                near = near[found.cells[near] < 0]
            if len(near):
                if piece not in self._kept:
                    self._kept[piece] = self._read(piece)
                for block in self._kept[piece]:
                    block.offer(places, near, reach, found)

    def _read(self, piece: int) -> list[_Block]:
        grid, first = self._grid, piece * PIECE
        types, offsets = grid["Types"][first : first + PIECE], grid["Offsets"][first : first + PIECE + 1]
        nodes, corners = np.unique(grid["Connectivity"][offsets[0] : offsets[-1]], return_inverse=True)
        rows, coordinates = Rows(nodes), grid["Points"]
        points = rows.pick(rows.pages(lambda start: coordinates[start : start + PAGE]))[:, : self._dim].T.copy()
        blocks = []
        for shape, cell in VTK_CELLS.items():
            if len(chosen := np.flatnonzero(np.isin(types, cell.codes))):
                own = corners[offsets[chosen] - offsets[0] + np.arange(len(cell.order))[:, None]]
                blocks.append(_Block(shape, first + chosen, own.astype(np.int32), nodes, points))
        return blocks
