"""Cells on which a function of the state is interpolated from the corners, before a bilinear form acts on it."""

import copy
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sparse

from tao_ocp.fem.forms import Form, summed_on
from tao_ocp.fem.patch import Axis, Patch, Product, tabled
from tao_ocp.fem.sampler import Points, Values
from tao_ocp.parallel import Array

THROUGH_FORMS = -1
"""As an axis: the test functions, seen through the forms."""
Integrals = Callable[[Array], Values]
"""From an anchor for each point to the integral from there to the point's state."""


class NodalPatch:
    """It stands in for a `Patch` whose points are the corners. Formulas see the cell's centre at all of them."""

    def __init__(self, patch: Patch, forms: Sequence[Form]) -> None:
        self._patch, self._forms, self.corners, self.numbers = patch, forms, patch.corners, patch.numbers
        self.varies = any("t" in form.coefficient.expr.variables for form in forms)
        self._step, self.tests = 0, self._tests(0)
        """The test functions through the forms, as (cells, points, corners)."""
        self._loops = patch.loops_for(np.eye(self.corners.shape[1]))
        self._weights = np.ones(self.corners.shape)
        self._latest = self

    @cached_property
    def points(self) -> Points:
        patch = self._patch
        shares = patch.weights / patch.weights.sum(axis=1, keepdims=True)
        return replace(patch.points, axes=[(shares * axis).sum(axis=1, keepdims=True) for axis in patch.points.axes])

    def on_step(self, step: int) -> "NodalPatch":
        if self.varies and self._latest._step != step:
            self._latest = later = copy.copy(self)
            later._step, later.tests, later._latest = step, self._tests(step), later
        return self._latest

    def _tests(self, step: int) -> Array:
        return np.ascontiguousarray(summed_on(self._patch, self._forms, step).swapaxes(1, 2))

    def _table(self, axis: Axis) -> Array | None:
        return None if axis is None else self.tests

    def interpolate(self, local: Array, axis: Axis = None) -> Array:
        return local.take(self.corners) if axis is None else self._loops.interpolate(local, self.tests)

    def from_anchors(self, state: Array, integrals: Integrals) -> Values:
        return integrals(state[:, :1])

    def add_load(self, values: Values, local: Array, axis: Axis = None) -> None:
        self._loops.add_load(self._weights, values, local, self._table(axis))

    def add_products(self, products: Iterable[Product], nodal: Array, local: Array) -> None:
        self._loops.add_products(self._weights, tabled(products, self._table), nodal, local)

    def element_matrices(self, products: Iterable[Product]) -> Array:
        return self._loops.element_matrices(self._weights, tabled(products, self._table))


class MergedPatch:
    """The same with one point for each node, where the integrand is the same function in all cells.

    Its forms do not vary. A mesh of tetrahedra has over twenty corners for each node.
    """

    def __init__(self, patch: NodalPatch) -> None:
        self._patch, self.corners = patch, patch.corners
        self._nodes, places, counts = np.unique(patch.corners, return_inverse=True, return_counts=True)
        self._places, self._shares = places.reshape(patch.corners.shape), 1 / counts[:, None]
        self.points = replace(patch.points, axes=[np.zeros((len(counts), 1)) for _ in patch.points.axes])
        rows, columns = np.broadcast_arrays(self._places[:, None, :], self._places[:, :, None])
        self._forms = sparse.csr_matrix((patch.tests.ravel(), (rows.ravel(), columns.ravel())), (len(counts),) * 2)
        self._transposed, self._order = self._forms.T, np.arange(len(counts))

    def interpolate(self, local: Array, axis: Axis = None) -> Array:
        own = local.take(self._nodes)
        return (own if axis is None else self._transposed @ own)[:, None]  # type: ignore[no-any-return]

    def from_anchors(self, state: Array, integrals: Integrals) -> Values:
        """Summed from each state to the next higher, so that no range is longer than within a cell."""
        # The last order is nearly right, and a stable sort makes use of that.
        order = self._order = self._order.take(state.take(self._order).argsort(kind="stable"))
        anchors, sums = np.empty((2, len(order)))
        anchors[order] = state.take(np.concatenate([order[:1], order[:-1]]))
        # In double precision, the rounding errors of the sum would keep a step's residual above its own.
        sums[order] = np.broadcast_to(integrals(anchors[:, None]), state.shape).take(order).cumsum(dtype=np.longdouble)
        return sums[:, None]

    def add_load(self, values: Values, local: Array, axis: Axis = None) -> None:
        self._add(np.broadcast_to(values, self._shares.shape)[:, 0], local, axis)

    def add_products(self, products: Iterable[Product], nodal: Array, local: Array) -> None:
        for values, test, trial in products:
            self._add((values * self.interpolate(nodal, trial))[:, 0], local, test)

    def element_matrices(self, products: Iterable[Product]) -> Array:
        def at_corners(values: Values, test: Axis) -> Array:
            own = values * self._shares if test is None else np.broadcast_to(values, self._shares.shape)
            return own.take(self._places)  # type: ignore[no-any-return]

        return self._patch.element_matrices((at_corners(values, test), test, trial) for values, test, trial in products)

    def _add(self, values: Array, local: Array, axis: Axis) -> None:
        local[self._nodes] += values if axis is None else self._forms @ values
