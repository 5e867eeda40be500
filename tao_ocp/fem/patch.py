"""Quadrature on many cells or facets of one shape at once."""

import weakref
from collections.abc import Callable, Iterable
from functools import cached_property

import numpy as np
import scipy.sparse as sparse

from tao_ocp.fem.reference import Rule
from tao_ocp.fem.sampler import Points, Values
from tao_ocp.fem.space import Space
from tao_ocp.mesh import Block
from tao_ocp.mesh.shapes import SHAPES
from tao_ocp.native.quadrature import Quadrature, quickest_quadrature
from tao_ocp.parallel import Array

Axis = int | None
"""Which derivative of a function is meant; None for its value."""
Product = tuple[Values, Axis, Axis]
"""∫ values u φ: the values, and the derivatives of φ and of u."""

_ALIKE = 1e-12


def tabled(
    products: Iterable[Product], table: Callable[[Axis], Array | None]
) -> list[tuple[Values, Array | None, Array | None]]:
    """As the quadrature loops take them."""
    return [(values, table(test), table(trial)) for values, test, trial in products]


class Patch:
    """Arrays over the quadrature points have the shape (cells, points of the rule).

    On a contact, whose facets list the nodes of both sides, a function's value is its jump.
    """

    def __init__(self, space: Space, kind: str, block: Block, rule: Rule, numbers: Array, *, compiled: bool) -> None:
        """`numbers` counts the block's rows among this rank's cells or facets."""
        self.rule, self.tags, self._shape = rule, block.tags, SHAPES[block.shape]
        self.corners = block.nodes.astype(np.intp)
        self._space, self._mesh, self.kind, self.numbers = space, space.mesh, kind, numbers
        self.values = self._values()
        """Of the shape functions, as (points, corners)."""
        self.compiled = compiled
        self._loops = self.loops_for(self.values)

    def loops_for(self, shapes: Array) -> Quadrature:
        return (quickest_quadrature if self.compiled else Quadrature)(self.corners, shapes, self._space.nodes.local)

    def _values(self) -> Array:
        values = self.rule.values
        return values if self.corners.shape[1] == self._shape.corners else np.hstack([values, -values])

    @cached_property
    def corner_axes(self) -> list[Array]:
        return [self._mesh.points[:, axis][self.corners[:, : self._shape.corners]] for axis in range(self._mesh.dim)]

    def _axes(self) -> list[Array]:
        return [axis @ self.rule.values.T for axis in self.corner_axes]

    @cached_property
    def points(self) -> Points:
        mesh, kind, tags, this = self._mesh, self.kind, self.tags, weakref.proxy(self)
        return Points(
            self._axes(), lambda name: mesh.in_group(name, kind, tags)[:, None], lambda *ij: this._metric(*ij)
        )

    def _metric(self, row: int, column: int) -> Array:
        """Scaled so that a box, or a simplex cut from it, has the box's lengths along its sides."""
        first, second = (self.gradients[axis].mean(axis=1) for axis in (row, column))
        scale = 2 if self._shape.corners == self._shape.dim + 1 else self._shape.corners
        return scale * (first * second).sum(axis=1, keepdims=True)  # type: ignore[no-any-return]

    def _tangents(self) -> list[Array]:
        """∂x/∂ξ for each reference axis ξ, as (space axes, cells, points). One cell stands for a box's even cells."""
        relative = np.stack([axis - axis[:, :1] for axis in self.corner_axes])
        first = relative[:, :1]
        margin = _ALIKE * np.abs(first).max(axis=2, keepdims=True)
        if self.rule.slopes.shape[1] > 1 and all(
            (abs(part - first) <= margin).all() for part in (relative[:, -1:], relative)
        ):
            relative = first
        return [relative @ slopes.T for slopes in self.rule.slopes]

    @cached_property
    def weights(self) -> Array:
        return self._rule_weights()

    def _rule_weights(self) -> Array:
        tangents = self._tangents()
        if not tangents:
            density = np.ones((len(self.corners), 1))
        elif len(tangents) == self._mesh.dim:
            density = np.abs((tangents[0] * _cofactor(tangents, 0)).sum(axis=0))
        else:
            normal = tangents[0] if len(tangents) == 1 else _cross(*tangents)
            density = np.sqrt((normal**2).sum(axis=0))
        if self._space.radial_power:
            density = density * self._space.radial_weight(self.corner_axes[0] @ self.rule.values.T)
        return np.multiply(density, self.rule.weights, out=np.empty((len(self.corners), len(self.rule.weights))))

    @property
    def gradients(self) -> Array:
        """Of the shape functions, as (space axes, cells, points or 1, corners)."""
        return np.broadcast_to(self._tables, (self._mesh.dim, len(self.corners), *self._tables.shape[2:]))

    @cached_property
    def _tables(self) -> Array:
        tangents = self._tangents()
        cofactors = np.stack([_cofactor(tangents, axis) for axis in range(len(tangents))], axis=-1)
        cofactors /= (tangents[0] * cofactors[..., 0]).sum(axis=0)[..., None]
        if self.rule.slopes.shape[1] == 1:
            return np.ascontiguousarray((cofactors[:, :, 0] @ self.rule.slopes[:, 0])[:, :, None])
        return np.ascontiguousarray(np.einsum("dcqr,rqv->dcqv", cofactors, self.rule.slopes, optimize=True))

    @cached_property
    def surface_gradients(self) -> Array:
        """The same for facets: the part of the gradient that lies in them."""
        if not (tangents := self._tangents()):
            return np.zeros((1, 1, 1, 1))
        inverse = np.linalg.pinv(np.moveaxis(np.stack(tangents, axis=-1), 0, -2))
        return np.einsum("cqrd,rqv->dcqv", inverse, self.rule.slopes)  # type: ignore[no-any-return]

    def _table(self, axis: Axis) -> Array | None:
        return None if axis is None else self._tables[axis]

    def interpolate(self, local: Array, axis: Axis = None) -> Array:
        return self._loops.interpolate(local, self._table(axis))

    def add_load(self, values: Values, local: Array, axis: Axis = None) -> None:
        """local += ∫ values φ, or with a derivative of φ."""
        self._loops.add_load(self.weights, values, local, self._table(axis))

    def add_products(self, products: Iterable[Product], nodal: Array, local: Array) -> None:
        """With `nodal` for u."""
        self._loops.add_products(self.weights, tabled(products, self._table), nodal, local)

    def element_matrices(self, products: Iterable[Product]) -> Array:
        """Of their sum, as (cells, corner of φ, corner of u)."""
        return self._loops.element_matrices(self.weights, tabled(products, self._table))

    def evaluation_matrix(self, rows: Array) -> sparse.csr_matrix:
        """The matrix from local nodes to sites, given each site's corner weights as (cells, sites, corners)."""
        corners = rows.shape[-1]
        columns = np.broadcast_to(self.corners[:, None, :], rows.shape).ravel()
        return sparse.csr_matrix(
            (rows.ravel(), columns, np.arange(0, rows.size + 1, corners)),
            shape=(rows.size // corners, self._space.nodes.local),
        )


class LumpedPatch(Patch):
    """A point for each corner, with that corner's value and its share of the cell.

    Coefficients are taken at the centroid of that share: inside the cell, so never on the wrong side of an interface.
    """

    def _values(self) -> Array:
        return np.eye(self._shape.corners)

    @cached_property
    def weights(self) -> Array:
        return self._rule_weights() @ self.rule.values

    def _axes(self) -> list[Array]:
        weights = self._rule_weights()
        return [(weights * axis) @ self.rule.values / self.weights for axis in super()._axes()]


def _cross(a: Array, b: Array) -> Array:
    return np.stack([a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]])


def _cofactor(tangents: list[Array], axis: int) -> Array:
    """The gradient of a reference coordinate, times the Jacobian's determinant."""
    if len(tangents) == 1:
        return np.ones_like(tangents[0])
    if len(tangents) == 3:
        return _cross(tangents[(axis + 1) % 3], tangents[(axis + 2) % 3])
    other = tangents[1 - axis]
    return np.stack([other[1], -other[0]] if axis == 0 else [-other[1], other[0]])
