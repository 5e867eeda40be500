"""Nodal functions at quadrature points and back: compiled, or in NumPy where there is no compiler."""

import ctypes
from functools import cached_property
from typing import Any

import numpy as np

from tao_ocp.native.compiler import address, library
from tao_ocp.parallel import Array

_SHARED, _BY_POINT, _BY_CELL = range(3)


class Quadrature:
    """Arrays over the points have the shape (cells, points); nodal ones have `nodes` entries.

    A table, as (cells, points or 1, corners), stands in for the shape functions: it may hold their derivatives.
    """

    def __init__(self, corners: Any, shapes: Array, nodes: int) -> None:
        """`corners` is (cells, corners), and `shapes` the shape functions as (points, corners)."""
        self._corners, self._shapes, self._nodes = corners, shapes, nodes

    def interpolate(self, nodal: Array, table: Array | None = None) -> Array:
        own = nodal.take(self._corners)
        return own @ self._shapes.T if table is None else np.einsum("cqv,cv->cq", table, own)

    def add_load(self, weights: Array, values: Array, load: Array, table: Array | None = None) -> None:
        """load += ∫ values φ."""
        weighted = values * weights
        sums = weighted @ self._shapes if table is None else np.einsum("cq,cqv->cv", weighted, table)
        first, places = self._places
        sums = np.bincount(places, sums.ravel())
        load[first : first + len(sums)] += sums

    def add_product(
        self, weights: Array, values: Array, nodal: Array, load: Array, test: Array | None, trial: Array | None
    ) -> None:
        """load += ∫ values nodal φ."""
        self.add_load(weights, values * self.interpolate(nodal, trial), load, test)

    @cached_property
    def _places(self) -> tuple[int, Any]:
        first = int(self._corners.min())
        return first, self._corners.ravel() - first


class _Compiled(Quadrature):
    def __init__(self, corners: Any, shapes: Array, nodes: int, kernels: ctypes.CDLL) -> None:
        super().__init__(corners, np.ascontiguousarray(shapes, float), nodes)
        self._kernels, self._points = kernels, (len(corners), len(shapes))
        self._narrow_corners = np.ascontiguousarray(corners, np.int32)
        self._cells = ctypes.c_int64(len(corners)), address(self._narrow_corners)
        self._shared = _SHARED, address(self._shapes)

    def interpolate(self, nodal: Array, table: Array | None = None) -> Array:
        nodal, values = _readable(nodal, (self._nodes,)), np.empty(self._points)
        self._kernels.interpolate(*self._cells, *self._table(table), address(nodal), address(values))
        return values

    def add_load(self, weights: Array, values: Array, load: Array, table: Array | None = None) -> None:
        given = _readable(weights, self._points), _readable(values, self._points)
        self._kernels.add_load(*self._cells, *self._table(table), *map(address, given), self._writable(load))

    def add_product(
        self, weights: Array, values: Array, nodal: Array, load: Array, test: Array | None, trial: Array | None
    ) -> None:
        given = _readable(weights, self._points), _readable(values, self._points), _readable(nodal, (self._nodes,))
        tables = *self._table(test), *self._table(trial)
        self._kernels.add_product(*self._cells, *tables, *map(address, given), self._writable(load))

    def _table(self, table: Array | None) -> tuple[int, ctypes.c_void_p]:
        if table is None:
            return self._shared
        cells, points, corners = table.shape
        assert (cells, corners) == self._corners.shape and points in (1, self._points[1])
        assert table.dtype == float and table.flags.c_contiguous
        return _BY_CELL if points == 1 else _BY_POINT, address(table)

    def _writable(self, load: Array) -> ctypes.c_void_p:
        assert load.shape == (self._nodes,) and load.dtype == float and load.flags.carray
        return address(load)


def quickest_quadrature(corners: Any, shapes: Array, nodes: int) -> Quadrature:
    """The compiled loops if they can be had, else NumPy's."""
    kernels = library("quadrature", CORNERS=shapes.shape[1], POINTS=len(shapes)) if nodes < 2**31 else None
    return Quadrature(corners, shapes, nodes) if kernels is None else _Compiled(corners, shapes, nodes, kernels)


def _readable(values: Any, shape: tuple[int, ...]) -> Array:
    """C reads exactly this many doubles, whatever it is given."""
    return np.ascontiguousarray(values if np.shape(values) == shape else np.broadcast_to(values, shape), float)
