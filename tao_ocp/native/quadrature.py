"""Nodal functions at quadrature points and back: compiled, or in NumPy where there is no compiler."""

import ctypes
from functools import cached_property
from typing import Any

import numpy as np

from tao_ocp.native.compiler import library
from tao_ocp.parallel import Array


class Quadrature:
    """Arrays over the points have the shape (cells, points); nodal ones have `nodes` entries."""

    def __init__(self, corners: Any, shapes: Array, nodes: int) -> None:
        """`corners` is (cells, corners), and `shapes` the shape functions as (points, corners)."""
        self._corners, self._shapes, self._nodes = corners, shapes, nodes

    def interpolate(self, nodal: Array) -> Array:
        return nodal.take(self._corners) @ self._shapes.T

    def add_load(self, weights: Array, values: Array, load: Array) -> None:
        """load += ∫ values φ."""
        self.add_corner_values((values * weights) @ self._shapes, load)

    def add_product(self, weights: Array, values: Array, nodal: Array, load: Array) -> None:
        """load += ∫ values nodal φ."""
        self.add_load(weights, values * self.interpolate(nodal), load)

    def add_corner_values(self, corner_values: Array, load: Array) -> None:
        first, places = self._places
        sums = np.bincount(places, corner_values.ravel())
        load[first : first + len(sums)] += sums

    @cached_property
    def _places(self) -> tuple[int, Any]:
        first = int(self._corners.min())
        return first, self._corners.ravel() - first


class _Compiled(Quadrature):
    def __init__(self, corners: Any, shapes: Array, nodes: int, kernels: ctypes.CDLL) -> None:
        super().__init__(corners, shapes, nodes)
        self._kernels, self._points = kernels, (len(corners), len(shapes))
        self._tables = np.ascontiguousarray(corners, np.int32), np.ascontiguousarray(shapes.T, float)
        self._cells = (ctypes.c_int64(len(corners)), *map(_address, self._tables))

    def interpolate(self, nodal: Array) -> Array:
        nodal, values = _readable(nodal, (self._nodes,)), np.empty(self._points)
        self._kernels.interpolate(*self._cells, _address(nodal), _address(values))
        return values

    def add_load(self, weights: Array, values: Array, load: Array) -> None:
        given = _readable(weights, self._points), _readable(values, self._points)
        self._kernels.add_load(*self._cells, *map(_address, given), self._writable(load))

    def add_product(self, weights: Array, values: Array, nodal: Array, load: Array) -> None:
        given = _readable(weights, self._points), _readable(values, self._points), _readable(nodal, (self._nodes,))
        self._kernels.add_product(*self._cells, *map(_address, given), self._writable(load))

    def _writable(self, load: Array) -> ctypes.c_void_p:
        assert load.shape == (self._nodes,) and load.dtype == float and load.flags.carray
        return _address(load)


def quickest_quadrature(corners: Any, shapes: Array, nodes: int) -> Quadrature:
    """The compiled loops if they can be had, else NumPy's."""
    kernels = library("quadrature", CORNERS=shapes.shape[1], POINTS=len(shapes)) if nodes < 2**31 else None
    return Quadrature(corners, shapes, nodes) if kernels is None else _Compiled(corners, shapes, nodes, kernels)


def _readable(values: Any, shape: tuple[int, ...]) -> Array:
    """C reads exactly this many doubles, whatever it is given."""
    return np.ascontiguousarray(values if np.shape(values) == shape else np.broadcast_to(values, shape), float)


def _address(array: Any) -> ctypes.c_void_p:
    return ctypes.c_void_p(array.ctypes.data)
