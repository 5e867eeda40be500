"""Nodal functions at quadrature points and back: compiled, or in NumPy where there is no compiler."""

import ctypes
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from tao_ocp.native.compiler import address, function, library
from tao_ocp.parallel import Array

Product = tuple[Any, Array | None, Array | None]
"""∫ values u φ: the values, and the tables of φ and of u."""

_SHARED, _BY_POINT, _BY_CELL = range(3)
_CELLS_AT_ONCE = 4


class Quadrature:
    """Arrays over the points have the shape (cells, points); nodal ones have `nodes` entries.

    A table may stand in for the shape functions, and hold their derivatives. It is (cells, points, corners), with
    one entry in place of the cells or of the points if these are all alike.
    """

    def __init__(self, corners: Any, shapes: Array, nodes: int) -> None:
        """`corners` is (cells, corners), and `shapes` the shape functions as (points, corners)."""
        self._corners, self._shapes, self._nodes = corners, np.ascontiguousarray(shapes[None], float), nodes

    def interpolate(self, nodal: Array, table: Array | None = None) -> Array:
        own, table = nodal.take(self._corners), self._shapes if table is None else table
        return own @ table[0].T if len(table) == 1 else np.einsum("cqv,cv->cq", table, own)

    def add_load(self, weights: Array, values: Array, load: Array, table: Array | None = None) -> None:
        """load += ∫ values φ."""
        table = self._shapes if table is None else table
        weighted = _summed_for(table, values * weights)
        sums = weighted @ table[0] if len(table) == 1 else np.einsum("cq,cqv->cv", weighted, table)
        first, places = self._places
        sums = np.bincount(places, sums.ravel())
        load[first : first + len(sums)] += sums

    def add_products(self, weights: Array, products: Sequence[Product], nodal: Array, load: Array) -> None:
        """With `nodal` for u."""
        for values, test, trial in products:
            self.add_load(weights, values * self.interpolate(nodal, trial), load, test)

    def element_matrices(self, weights: Array, products: Sequence[Product]) -> Array:
        """Of their sum, as (cells, corner of φ, corner of u)."""
        first, *others = (
            _matrices(values * weights, *(self._shapes if table is None else table for table in tables))
            for values, *tables in products
        )
        return sum(others, first)

    @cached_property
    def _places(self) -> tuple[int, Any]:
        first = int(self._corners.min())
        return first, self._corners.ravel() - first


def _summed_for(table: Array, weighted: Array) -> Array:
    """Over the points, if the table is the same at all of them."""
    return weighted @ np.ones((weighted.shape[1], 1)) if table.shape[1] < weighted.shape[1] else weighted


def _matrices(weighted: Array, test: Array, trial: Array) -> Array:
    if len(test) == len(trial) == 1:
        pairs = test[0, :, :, None] * trial[0, :, None, :]
        return (_summed_for(pairs[None], weighted) @ pairs.reshape(len(pairs), -1)).reshape(-1, *pairs.shape[1:])
    if trial.shape[1] == 1:
        weighted = _summed_for(test, weighted)
        tested = weighted @ test[0] if len(test) == 1 else np.einsum("cq,cqv->cv", weighted, test)
        return tested[:, :, None] * trial
    if test.shape[1] == 1:
        return _matrices(weighted, trial, test).swapaxes(1, 2)
    return (weighted[:, :, None] * test).swapaxes(1, 2) @ trial


class _Compiled(Quadrature):
    def __init__(self, corners: Any, shapes: Array, nodes: int, kernels: ctypes.CDLL) -> None:
        super().__init__(corners, shapes, nodes)
        self._points, self._narrow_corners = (len(corners), len(shapes)), np.ascontiguousarray(corners, np.int32)
        self._cells, self._shared = (len(corners), address(self._narrow_corners)), (_SHARED, address(self._shapes))
        self._kinds = {
            self._shapes.shape: _SHARED,
            (*self._points, corners.shape[1]): _BY_POINT,
            (len(corners), 1, corners.shape[1]): _BY_CELL,
        }
        self._interpolate, self._add_load = function(kernels, "interpolate", 6), function(kernels, "add_load", 7)
        self._add_products = function(kernels, "add_products", 7)
        self._element_matrices = function(kernels, "element_matrices", 5)

    def interpolate(self, nodal: Array, table: Array | None = None) -> Array:
        nodal, values = _readable(nodal, (self._nodes,)), np.empty(self._points)
        self._interpolate(*self._cells, *self._table(table), address(nodal), address(values))
        return values

    def add_load(self, weights: Array, values: Array, load: Array, table: Array | None = None) -> None:
        weights, values = _readable(weights, self._points), _readable(values, self._points)
        self._add_load(*self._cells, *self._table(table), address(weights), address(values), self._writable(load))

    def add_products(self, weights: Array, products: Sequence[Product], nodal: Array, load: Array) -> None:
        weights, nodal = _readable(weights, self._points), _readable(nodal, (self._nodes,))
        listed, values = self._listed(products)
        self._add_products(*self._cells, len(values), listed, address(weights), address(nodal), self._writable(load))

    def element_matrices(self, weights: Array, products: Sequence[Product]) -> Array:
        weights, matrices = _readable(weights, self._points), np.empty((*self._corners.shape, self._corners.shape[1]))
        listed, values = self._listed(products)
        self._element_matrices(len(matrices), len(values), listed, address(weights), address(matrices))
        return matrices

    def _listed(self, products: Sequence[Product]) -> tuple[Any, list[Array]]:
        """As C has them, and the arrays that must live until it has read them."""
        arrays, words = [_readable(values, self._points) for values, _, _ in products], list[int]()
        for values, (_, test, trial) in zip(arrays, products, strict=True):
            words += address(values), *self._table(test), *self._table(trial)
        return (ctypes.c_void_p * len(words))(*words), arrays

    def _table(self, table: Array | None) -> tuple[int, int]:
        if table is None:
            return self._shared
        assert table.dtype == float and table.flags.c_contiguous
        return self._kinds[table.shape], address(table)

    def _writable(self, load: Array) -> int:
        assert load.shape == (self._nodes,) and load.dtype == float and load.flags.carray
        return address(load)


def quickest_quadrature(corners: Any, shapes: Array, nodes: int) -> Quadrature:
    """The compiled loops if they can be had, else NumPy's."""
    suits = nodes < 2**31 and len(corners) >= _CELLS_AT_ONCE
    kernels = library("quadrature", CORNERS=shapes.shape[1], POINTS=len(shapes)) if suits else None
    return Quadrature(corners, shapes, nodes) if kernels is None else _Compiled(corners, shapes, nodes, kernels)


def _readable(values: Any, shape: tuple[int, ...]) -> Array:
    """C reads exactly this many doubles, whatever it is given."""
    fits = getattr(values, "shape", None) == shape
    return np.ascontiguousarray(values if fits else np.broadcast_to(values, shape), float)
