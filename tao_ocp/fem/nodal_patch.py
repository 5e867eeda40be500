"""Cells on which a function of the state is interpolated from the corners, before a bilinear form acts on it."""

import copy
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from tao_ocp.fem.forms import Form, summed_on
from tao_ocp.fem.patch import Axis, Patch, Product
from tao_ocp.fem.sampler import Points, Values
from tao_ocp.parallel import Array

THROUGH_FORMS = -1
"""As an axis: the test functions, seen through the forms."""


class NodalPatch:
    """It stands in for a `Patch` whose points are the corners. Formulas see the cell's centre at all of them."""

    def __init__(self, patch: Patch, forms: Sequence[Form]) -> None:
        self._patch, self._forms, self.corners, self.numbers = patch, forms, patch.corners, patch.numbers
        self._varies = any("t" in form.coefficient.expr.variables for form in forms)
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
        if self._varies and self._latest._step != step:
            self._latest = later = copy.copy(self)
            later._step, later.tests, later._latest = step, self._tests(step), later
        return self._latest

    def _tests(self, step: int) -> Array:
        return np.ascontiguousarray(summed_on(self._patch, self._forms, step).swapaxes(1, 2))

    def _table(self, axis: Axis) -> Array | None:
        return None if axis is None else self.tests

    def interpolate(self, local: Array, axis: Axis = None) -> Array:
        return local.take(self.corners) if axis is None else self._loops.interpolate(local, self.tests)

    def add_load(self, values: Values, local: Array, axis: Axis = None) -> None:
        self._loops.add_load(self._weights, values, local, self._table(axis))

    def add_products(self, products: Iterable[Product], nodal: Array, local: Array) -> None:
        tabled = [(values, self._table(test), self._table(trial)) for values, test, trial in products]
        self._loops.add_products(self._weights, tabled, nodal, local)

    def element_matrices(self, products: Iterable[Product]) -> Array:
        slopes = sum(values for values, _, _ in products)
        return self.tests.swapaxes(1, 2) * np.broadcast_to(slopes, self.corners.shape)[:, None, :]
