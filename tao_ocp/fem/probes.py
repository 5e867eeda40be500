"""Functions of the space at single points, which may move."""

from collections.abc import Sequence
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sparse

from tao_ocp.fem.sampler import NOWHERE, Points, Sampler
from tao_ocp.fem.sites import CellSites
from tao_ocp.fem.space import Space
from tao_ocp.fem.space_time import SpaceTime
from tao_ocp.locate.box_bins import BoxBins
from tao_ocp.locate.cell_weights import corner_weights
from tao_ocp.locate.vtk_cells import VTK_CELLS
from tao_ocp.mesh.arrays import place
from tao_ocp.parallel import Array, anywhere
from tao_ocp.problem import Formula, MeshSpec

# How far outside its cell a point may lie, relative to the cell's size: by rounding, and where a flat facet stands
# for a curved surface that turns by up to 30° along it.
_ROUNDING, _SAG = 1e-6, 0.065
_bins: WeakKeyDictionary[Space, list[tuple[BoxBins, Array] | None]] = WeakKeyDictionary()


class Probe:
    """A point at some times. Each time's place belongs to one rank."""

    def __init__(
        self,
        where: SpaceTime,
        spec: MeshSpec,
        key: str,
        at: Sequence[Formula],
        times: Array | None,
        path: Array | None = None,
    ) -> None:
        """Collective. A place outside the body is recorded as a fault. `path` holds `at`, if that is known already.

        Without times, it holds several points that stand still.
        """
        mesh, self._where, self._key, self._timed = where.mesh, where, key, times is not None
        times = np.zeros(0 if path is None else path.shape[1]) if times is None else times
        self.moves = any("t" in formula.expr.variables for formula in at) if path is None else len(times) > 1
        self._times = times if self.moves else times[:1]
        self.places = np.zeros((mesh.dim, len(self._times)))
        if len(at) != mesh.dim:
            where.findings.fault(key, f"has {len(at)} coordinates, but the mesh has {mesh.dim}", "give one an axis")
        for axis, (row, formula) in enumerate(zip(self.places, at, strict=False)):
            row[:] = list(map(Sampler(where, formula, NOWHERE).at, self._times)) if path is None else path[axis]
        flat = spec.kind in ("box", "vertices") or mesh.dim == 1
        gaps, self.tags, self._cells, self.nodes, self.shares = _nearest(
            where.space, np.nan_to_num(self.places, nan=1e300), _ROUNDING if flat else min(_SAG * 2**spec.refine, 1)
        )
        # On a facet, the cell of the lowest class counts, however the cells are shared out.
        scores = np.array(where.comm.allgather(np.where(gaps <= _ROUNDING, self.tags - 2.0**32, gaps)))
        self.held = (scores.argmin(axis=0) == where.comm.rank) & np.isfinite(gaps)
        rows, used = np.nonzero(self.shares * self.held[:, None])
        entries = self.shares[rows, used], (rows, self.nodes[rows, used])
        self.weights = sparse.csr_matrix(entries, (len(gaps), where.nodes.local))
        """From this rank's owned and ghost nodes to the places that it holds."""
        self._report(scores.min(axis=0), rounded=spec.kind == "ball")

    def points(self, index: int) -> Points:
        """The place at the time with this number, for the rank that holds it."""
        mesh, tags = self._where.mesh, self.tags[index : index + 1, None]
        return Points(list(self.places[:, index, None, None]), lambda name: mesh.in_group(name, "cells", tags))

    def sites(self, index: int) -> CellSites:
        """The same, to read fields at. Corners with a rounding error for a weight may lie outside a field's region."""
        nodes, shares = self.nodes[index], self.shares[index]
        used = shares > 1e-14
        return CellSites(self._where.mesh, self._cells[index : index + 1], nodes[None, used], shares[None, None, used])

    def _report(self, scores: Array, *, rounded: bool) -> None:
        where, mesh = self._where, self._where.mesh

        def first(flags: Any) -> str:
            index = int(flags.argmax())
            return place(self.places[:, index]) + f" for t = {self._times[index]:g}" * (self.moves and self._timed)

        if np.isinf(scores).any():
            extent = f"the mesh reaches from {place(mesh.bounds[0])} to {place(mesh.bounds[1])}, after mesh.scale"
            where.findings.fault(self._key, f"{first(np.isinf(scores))} is outside the body", extent)
        elif (scores > 0).any() and not rounded:
            cause = f"{first(scores > 0)} is just outside the mesh, and is moved onto its surface"
            where.findings.warn(self._key, cause, "that is right for a point on a curved surface")
        if (
            where.space.contacts
            and not self.moves
            and anywhere(where.comm, (self.weights @ where.space.on_contact > 1 - _ROUNDING).any())
        ):
            cause = f"{first(scores)} lies on a contact, where the state has two values; one side is taken"
            where.findings.warn(self._key, cause, "move it a little, into the side that you mean")


def _nearest(space: Space, places: Array, reach: float) -> tuple[Array, Any, Any, Any, Array]:
    """Among this rank's cells within reach: the gap relative to its size, its class, its number, nodes and weights."""
    mesh, count = space.mesh, places.shape[1]
    if space not in _bins:
        _bins[space] = [_binned(mesh.points.T[:, block.nodes.T], reach) for block in mesh.cells]
    gaps, tags = np.full(count, np.inf), np.zeros(count, np.int32)
    nodes, weights = np.zeros((count, 8), np.int32), np.zeros((count, 8))
    numbers, starts = np.zeros(count, np.intp), np.cumsum([0, *(len(block.nodes) for block in mesh.cells)])
    for block, binned, start in zip(mesh.cells, _bins[space], starts, strict=False):
        if binned is None:
            continue
        points, cells = binned[0].pairs(places)
        corners = block.nodes[cells][:, VTK_CELLS[block.shape].order]
        shares, distances = corner_weights(block.shape, mesh.points.T[:, corners.T] - places[:, None, points])
        distances = np.maximum(distances / binned[1][cells], _ROUNDING)
        order = np.lexsort((block.tags[cells], distances))
        best = order[np.unique(points[order], return_index=True)[1]]
        best = best[(distances[best] <= reach) & (distances[best] < gaps[points[best]])]
        chosen, width = points[best], corners.shape[1]
        gaps[chosen], tags[chosen], weights[chosen] = distances[best], block.tags[cells[best]], 0
        nodes[chosen, :width], weights[chosen, :width] = corners[best], shares.T[best]
        numbers[chosen] = start + cells[best]
    return gaps, tags, numbers, nodes, weights


def _binned(corners: Array, reach: float) -> tuple[BoxBins, Array] | None:
    """`corners` is [axis, corner, cell]. The cells' bins and sizes."""
    if not corners.size:
        return None
    low, high = corners.min(axis=1), corners.max(axis=1)
    sizes = np.linalg.norm(high - low, axis=0)
    return BoxBins(low - reach * sizes, high + reach * sizes), sizes
