"""Quadrature on many cells or facets of one shape at once."""

from functools import cached_property

import numpy as np
import scipy.sparse as sparse

from tao_ocp.fem.reference import Rule
from tao_ocp.fem.sampler import Points, Values
from tao_ocp.mesh import Block, Mesh
from tao_ocp.native.quadrature import Quadrature, quickest_quadrature
from tao_ocp.parallel import Array


class Patch:
    """Arrays over the quadrature points have the shape (cells, points of the rule)."""

    def __init__(self, mesh: Mesh, kind: str, block: Block, rule: Rule, *, compiled: bool = False) -> None:
        self.rule, self.tags = rule, block.tags
        self.corners = block.nodes.astype(np.intp)
        self._mesh, self._kind = mesh, kind
        self._loops = (quickest_quadrature if compiled else Quadrature)(self.corners, rule.values, mesh.nodes.local)

    @cached_property
    def _corner_axes(self) -> list[Array]:
        return [self._mesh.points[:, axis][self.corners] for axis in range(self._mesh.dim)]

    @cached_property
    def points(self) -> Points:
        mesh, kind, tags = self._mesh, self._kind, self.tags
        axes = [axis @ self.rule.values.T for axis in self._corner_axes]
        return Points(axes, lambda name: mesh.in_group(name, kind, tags)[:, None])

    def _tangents(self) -> list[Array]:
        """∂x/∂ξ for each reference axis ξ, as (space axes, cells, points)."""
        relative = np.stack([axis - axis[:, :1] for axis in self._corner_axes])
        return [relative @ slopes.T for slopes in self.rule.slopes]

    @cached_property
    def weights(self) -> Array:
        tangents = self._tangents()
        if len(tangents) == self._mesh.dim:
            density = np.abs((tangents[0] * _cofactor(tangents, 0)).sum(axis=0))
        else:
            normal = tangents[0] if len(tangents) == 1 else _cross(*tangents)
            density = np.sqrt((normal**2).sum(axis=0))
        return density * self.rule.weights

    @cached_property
    def gradients(self) -> Array:
        """Of the shape functions, as (space axes, cells, points or 1, corners)."""
        tangents = self._tangents()
        cofactors = np.stack([_cofactor(tangents, axis) for axis in range(len(tangents))], axis=-1)
        cofactors /= (tangents[0] * cofactors[..., 0]).sum(axis=0)[..., None]
        if self.rule.slopes.shape[1] == 1:
            return (cofactors[:, :, 0] @ self.rule.slopes[:, 0])[:, :, None]
        return np.einsum("dcqr,rqv->dcqv", cofactors, self.rule.slopes, optimize=True)

    def interpolate(self, local: Array) -> Array:
        return self._loops.interpolate(local)

    def add_load(self, values: Values, local: Array) -> None:
        """local += ∫ values φ."""
        self._loops.add_load(self.weights, values, local)

    def add_product(self, values: Values, nodal: Array, local: Array) -> None:
        """local += ∫ values nodal φ."""
        self._loops.add_product(self.weights, values, nodal, local)

    def add_corner_values(self, corner_values: Array, local: Array) -> None:
        self._loops.add_corner_values(corner_values, local)

    def evaluation_matrix(self, rows: Array) -> sparse.csr_matrix:
        """The matrix from local nodes to sites, given each site's corner weights as (cells, sites, corners)."""
        corners = rows.shape[-1]
        columns = np.broadcast_to(self.corners[:, None, :], rows.shape).ravel()
        return sparse.csr_matrix(
            (rows.ravel(), columns, np.arange(0, rows.size + 1, corners)),
            shape=(rows.size // corners, self._mesh.nodes.local),
        )


def _cross(a: Array, b: Array) -> Array:
    return np.stack([a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]])


def _cofactor(tangents: list[Array], axis: int) -> Array:
    """The gradient of a reference coordinate, times the Jacobian's determinant."""
    if len(tangents) == 3:
        return _cross(tangents[(axis + 1) % 3], tangents[(axis + 2) % 3])
    other = tangents[1 - axis]
    return np.stack([other[1], -other[0]] if axis == 0 else [-other[1], other[0]])
