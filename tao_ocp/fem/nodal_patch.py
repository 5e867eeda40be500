"""Cells on which a function of the state is interpolated from the corners, before a bilinear form acts on it."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from tao_ocp.fem.forms import Form, summed_on
from tao_ocp.fem.patch import Axis, Patch
from tao_ocp.fem.sampler import Points, Values
from tao_ocp.parallel import Array

THROUGH_FORMS = -1
"""As an axis: the test functions, seen through the forms."""


class NodalPatch:
    """It stands in for a `Patch` whose points are the corners. Formulas see the cell's centre at all of them."""

    def __init__(self, patch: Patch, forms: Sequence[Form]) -> None:
        self._patch, self._forms, self.corners, self.numbers = patch, forms, patch.corners, patch.numbers
        self._varies = any("t" in form.coefficient.expr.variables for form in forms)
        self._step, self._matrices = 0, summed_on(patch, forms, 0)
        self._latest = self

    @cached_property
    def points(self) -> Points:
        patch = self._patch
        shares = patch.weights / patch.weights.sum(axis=1, keepdims=True)
        return replace(patch.points, axes=[(shares * axis).sum(axis=1, keepdims=True) for axis in patch.points.axes])

    def on_step(self, step: int) -> "NodalPatch":
        if self._varies and self._latest._step != step:
            self._latest = later = copy.copy(self)
            later._step, later._matrices, later._latest = step, summed_on(self._patch, self._forms, step), later
        return self._latest

    @property
    def tests(self) -> Array:
        """The test functions through the forms, as (cells, points, corners)."""
        return self._matrices.swapaxes(1, 2)

    def interpolate(self, local: Array, axis: Axis = None) -> Array:
        values = local.take(self.corners)
        return values if axis is None else np.einsum("cab,ca->cb", self._matrices, values)

    def add_load(self, values: Values, local: Array, axis: Axis = None) -> None:
        values = np.broadcast_to(values, self.corners.shape)
        loads = values if axis is None else np.einsum("cab,cb->ca", self._matrices, values)
        local += np.bincount(self.corners.ravel(), loads.ravel(), len(local))

    def add_product(self, values: Values, nodal: Array, local: Array, test: Axis, trial: Axis) -> None:
        self.add_load(values * self.interpolate(nodal, trial), local, test)

    def element_matrices(self, coefficient: Values, test: Axis, trial: Axis) -> Array:
        return self._matrices * np.broadcast_to(coefficient, self.corners.shape)[:, None, :]
