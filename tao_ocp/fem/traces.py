"""Linear maps from a vector to values at points, and sparse matrices that are summed from pairs of them."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sparse

from tao_ocp.fem.detours import Detour, WithDetours
from tao_ocp.fem.sampler import Values
from tao_ocp.parallel import Array


class Trace(NamedTuple):
    """An axis of length one holds for all cells, or for all points of a cell."""

    entries: Any
    """Those that each cell reads, counted from `start`, as (cells, entries)."""
    shapes: Array
    """Their weights, as (cells, points, entries)."""
    start: int = 0

    def of(self, vector: Array) -> Array:
        entries = vector[self.start :].take(self.entries)
        return entries @ self.shapes[0].T if len(self.shapes) == 1 else (self.shapes @ entries[:, :, None])[:, :, 0]

    def moments(self, weighted: Array) -> Array:
        """The transpose of `of`, cell by cell."""
        shapes = self.shapes
        if shapes.shape[1] == 1:
            return weighted.sum(axis=1, keepdims=True) * shapes[:, 0]
        return weighted @ shapes[0] if len(shapes) == 1 else (weighted[:, None, :] @ shapes)[:, 0]

    def add(self, weighted: Array, vector: Array) -> None:
        moments = self.moments(weighted)
        if len(self.entries) == 1:
            moments = moments.sum(axis=0)
        sums = np.bincount(self.entries.ravel(), moments.ravel())
        vector[self.start : self.start + len(sums)] += sums


_FIRST, _UNIT = np.zeros((1, 1), np.intp), np.ones((1, 1, 1))


def entry(position: int) -> Trace:
    """One entry, at all points."""
    return Trace(_FIRST, _UNIT, position)


def each(index: Any, start: int = 0) -> Trace:
    """An entry for each cell."""
    return Trace(np.reshape(index, (-1, 1)), _UNIT, start)


class Assembly:
    """Σ rowsᵀ diag(weighted) columns, and any `detours`."""

    def __init__(self) -> None:
        self._blocks: dict[tuple[int, ...], tuple[Trace, Trace, Values]] = {}
        self.detours: list[Detour] = []

    def add(self, rows: Trace, columns: Trace, weighted: Array) -> None:
        is_shared = len(rows.entries) == len(columns.entries) == 1
        matrices = (_summed_matrix if is_shared else _element_matrices)(rows, columns, weighted)
        key = id(rows.entries), rows.start, id(columns.entries), columns.start
        if key in self._blocks:
            matrices += self._blocks[key][2]
        self._blocks[key] = rows, columns, matrices

    def matrix(self, height: int, width: int) -> sparse.csr_matrix:
        matrix = self._sparse(height, width)
        return WithDetours(matrix, self.detours) if self.detours else matrix

    def _sparse(self, height: int, width: int) -> sparse.csr_matrix:
        """Each row of an element matrix is a row of one long matrix. A product sums them, and needs no sorting."""
        if not self._blocks:
            return _empty(height, width)
        blocks = self._blocks.values()
        size, count = sum(block.size for *_, block in blocks), sum(block[:, :, 0].size for *_, block in blocks)
        values, places = np.empty(size), np.empty(size, np.int32)
        targets, starts, first, row = np.empty(count, np.int32), np.full(count + 1, size, np.int32), 0, 0
        for rows, columns, matrices in blocks:
            part, lines = slice(first, first + matrices.size), slice(row, row + matrices[:, :, 0].size)
            values[part] = matrices.ravel()
            places[part].reshape(matrices.shape)[:] = (columns.entries + columns.start)[:, None, :]
            targets[lines].reshape(matrices.shape[:2])[:] = rows.entries + rows.start
            starts[lines] = np.arange(part.start, part.stop, matrices.shape[2])
            first, row = part.stop, lines.stop
        summing = sparse.csc_matrix((np.ones(count), targets, np.arange(count + 1, dtype=np.int32)), (height, count))
        return summing.tocsr() @ sparse.csr_matrix((values, places, starts), (count, width))


@lru_cache(8)
def _empty(height: int, width: int) -> sparse.csr_matrix:
    """Making one takes SciPy longer than many a step."""
    return sparse.csr_matrix((height, width))


def _summed_matrix(rows: Trace, columns: Trace, weighted: Array) -> Array:
    """Where all cells read the same entries."""
    if rows.shapes.shape[:2] == columns.shapes.shape[:2] == (1, 1):
        return weighted.sum() * rows.shapes.swapaxes(1, 2) * columns.shapes  # type: ignore[no-any-return]
    first, second = (np.broadcast_to(t.shapes, (*weighted.shape, t.entries.size)) for t in (rows, columns))
    return np.tensordot(first * weighted[:, :, None], second, ((0, 1), (0, 1)))[None]


def _element_matrices(rows: Trace, columns: Trace, weighted: Array) -> Array:
    first, second = rows.shapes, columns.shapes
    if second.shape[1] == 1:
        return rows.moments(weighted)[:, :, None] * second
    if first.shape[1] == 1:
        return first.swapaxes(1, 2) * columns.moments(weighted)[:, None, :]
    if len(first) == len(second) == 1:
        products = first[0, :, :, None] * second[0, :, None, :]
        return (weighted @ products.reshape(len(products), -1)).reshape(-1, *products.shape[1:])
    return (first * weighted[:, :, None]).swapaxes(1, 2) @ second
