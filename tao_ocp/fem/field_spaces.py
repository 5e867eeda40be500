"""The spaces of unknown fields: where a field's values sit, and how they load the equation.

A field has a value at each of its *sites*: nodes, cells or quadrature points. A rank holds those of its own part of
the mesh. With m for the sites' measures, the square of the field's L2 norm is Σ m u mass(u).
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sparse

from tao_ocp.fem.forms import Form
from tao_ocp.fem.operator import Entries, Operator
from tao_ocp.fem.patch import Patch
from tao_ocp.fem.reference import DATA_DEGREE, PRODUCT_DEGREE, lowest_mass_eigenvalue
from tao_ocp.fem.region import Region
from tao_ocp.fem.sampler import Points, Sampler
from tao_ocp.parallel import Array
from tao_ocp.problem import Formula
from tao_ocp.problem.formulas.expr import ONE


class Coupling(Protocol):
    """The matrix of ∫ coefficient u v, from a field's sites to the test functions v. Collective."""

    def load(self, step: int, values: Array) -> Array: ...

    def transposed(self, step: int, nodal: Array) -> Array: ...

    def entries(self, step: int) -> Entries:
        """With a row for each node and a column for each site."""


class FieldSpace(ABC):
    """The sites of a field on this rank."""

    points: Points
    measures: Array
    lowest_mass = 1.0
    """A lower bound for the spectrum of `mass`. It is 1 where the sites are orthogonal."""

    def __init__(self, region: Region) -> None:
        self.region = region
        self.where = region.where

    @property
    def locations(self) -> Array:
        """Of the sites, as (sites, axes)."""
        return np.column_stack(self.points.axes)

    @property
    def addresses(self) -> Array:
        """Coordinates that identify each site whatever the number of ranks. Collective."""
        return self.locations

    def mass(self, values: Array) -> Array:
        """The mass matrix's action, divided by the measures. Collective."""
        return values

    def ghosts(self, values: Array) -> Array:
        """The values at other ranks' sites that this rank's cells touch. Collective."""
        return values[:0]

    def to_owners(self, seen: Array) -> Array:
        """Add what follows this rank's own sites, in the order of `ghosts`, to its owners. Collective."""
        return seen

    @abstractmethod
    def coupling(self, forms: Sequence[Form]) -> Coupling: ...

    @abstractmethod
    def at_nodes(self, values: Array) -> Array:
        """The field as a nodal function, which is zero outside its region. Collective."""


class ContinuousSpace(FieldSpace):
    """P1: continuous, in the mesh's own element, with its true mass matrix and its bounds at the nodes."""

    def __init__(self, region: Region) -> None:
        super().__init__(region)
        where = self.where
        self.points = region.node_points()
        self.measures = region.shares[region.nodes]
        self._everywhere = len(region.nodes) == where.owned
        lowest = (lowest_mass_eigenvalue(block.shape, where.space.radial_power) for block in region.blocks)
        # A mass matrix of single points is diagonal, which is to say 1, without rounding.
        self.lowest_mass = round(min(where.comm.allgather(min(lowest, default=1.0))), 12)
        inside = where.nodes.expand(self.at_nodes(np.ones(len(self.measures)))) > 0
        self._ghost_nodes = where.owned + np.flatnonzero(inside[where.owned :])
        self.lookup = np.where(inside, np.cumsum(inside) - 1, -1)
        """From this rank's nodes to its sites and then its ghosts; -1 outside."""

    @property
    def addresses(self) -> Array:
        return self.where.space.addresses[self.region.nodes]

    @cached_property
    def _mass(self) -> Operator:
        return Operator(self.where, [Form(Formula("", ONE), self.region)])

    def mass(self, values: Array) -> Array:
        density = self.at_sites(self._mass.apply(0, self.at_nodes(values)))
        density /= self.measures
        return density

    def ghosts(self, values: Array) -> Array:
        return self.where.nodes.expand(self.at_nodes(values))[self._ghost_nodes]

    def to_owners(self, seen: Array) -> Array:
        local = np.zeros(self.where.nodes.local)
        local[self.lookup >= 0] = seen
        return self.at_sites(self.where.nodes.reduce(local))

    def coupling(self, forms: Sequence[Form]) -> Coupling:
        first = forms[0]
        is_mass = len(forms) == 1 and first.coefficient.expr is ONE and first.test is None
        is_mass = is_mass and self.region.everything and first.region.everything and first.region.patch_type is Patch
        operator = self._mass if is_mass else Operator(self.where, forms)
        return _NodalCoupling(self, operator, symmetric=all(form.test is None for form in forms))

    def at_nodes(self, values: Array) -> Array:
        if self._everywhere:
            return values
        nodal = np.zeros(self.where.owned)
        nodal[self.region.nodes] = values
        return nodal

    def at_sites(self, nodal: Array) -> Array:
        return nodal if self._everywhere else nodal[self.region.nodes]


class _NodalCoupling:
    def __init__(self, space: ContinuousSpace, operator: Operator, *, symmetric: bool) -> None:
        self._space = space
        self._operator = operator
        self._symmetric = symmetric

    def load(self, step: int, values: Array) -> Array:
        return self._operator.apply(step, self._space.at_nodes(values))

    def transposed(self, step: int, nodal: Array) -> Array:
        return self._space.at_sites(self._operator.apply(step, nodal, not self._symmetric))

    def entries(self, step: int) -> Entries:
        where = self._space.where
        holders = np.concatenate(where.comm.allgather(where.nodes.start + self._space.region.nodes))
        sites = np.full(where.nodes.total, -1)
        sites[holders] = np.arange(len(holders))
        rows, nodes, values = self._operator.entries(step)
        inside = sites[nodes] >= 0
        return Entries(rows[inside], sites[nodes[inside]], values[inside])


class SampledSpace(FieldSpace):
    """A space whose sites are orthogonal: each is some quadrature points of one cell or facet."""

    degree = PRODUCT_DEGREE

    def __init__(self, region: Region) -> None:
        super().__init__(region)
        mesh = self.where.mesh
        moments = [np.zeros((mesh.dim + 1, 0))]
        tags = [np.zeros(0, np.int32)]
        for patch in region.patches(self.degree):
            factors: list[Any] = [1.0, *patch.points.axes]
            sums = [self.by_site(patch.weights * factor) for factor in factors]
            moments.append(np.array([part.ravel() for part in sums]))
            tags.append(np.repeat(patch.tags, sums[0].shape[1]))
        self.measures, *firsts = np.hstack(moments)
        classes = np.concatenate(tags)
        centroids = [first / self.measures for first in firsts]
        self.measures = self.measures.copy()
        self.points = Points(centroids, lambda name: mesh.in_group(name, region.kind, classes))
        blocks = mesh.cells if region.kind == "cells" else mesh.facets
        numbers = np.concatenate([np.zeros(0, np.intp), *region.numbers])
        self.lookup = np.full(sum(len(block.nodes) for block in blocks) + 1, -1)
        """From this rank's cells or facets to their places in the region; -1 outside, and in its last entry."""
        self.lookup[numbers] = np.arange(len(numbers))

    @abstractmethod
    def by_site(self, at_points: Array) -> Array:
        """From (cells, points, ...) to the sums over each site's points, as (cells, sites, ...)."""

    def coupling(self, forms: Sequence[Form]) -> "SampledCoupling":
        return SampledCoupling(self, forms)

    @cached_property
    def _plain(self) -> "SampledCoupling":
        return self.coupling([Form(Formula("", ONE), self.region)])

    def at_nodes(self, values: Array) -> Array:
        shares = self.region.shares
        return np.divide(self._plain.load(0, values), shares, out=np.zeros(len(shares)), where=shares > 0)

    def matrix_of(self, forms: Sequence[Form], step: int) -> sparse.csr_matrix:
        """The matrix of forms on one region, from this rank's nodes and ghosts to its sites."""
        parts = [sparse.csr_matrix((0, self.where.nodes.local))]
        places: list[Any] = [np.zeros(0, np.intp)]
        for patch in forms[0].region.patches(self._degree_of(forms)):
            tests = sum(
                (patch.weights * Sampler(self.where, form.coefficient, patch.points).mean(step))[..., None]
                * (patch.values if form.test is None else patch.gradients[form.test])
                for form in forms
            )
            parts.append(patch.evaluation_matrix(self.by_site(tests)))  # type: ignore[arg-type]
            places.append(self.lookup[patch.numbers])
        matrix = sparse.vstack(parts, format="csr")
        sites = np.concatenate(places)
        if np.array_equal(sites, np.arange(self.lookup.max() + 1)):
            return matrix
        # The forms are on other cells than the field, which then has one site a cell.
        inside = np.flatnonzero(sites >= 0)
        moved = sparse.csr_matrix((np.ones(len(inside)), (sites[inside], inside)), (len(self.measures), len(sites)))
        return moved @ matrix

    def _degree_of(self, forms: Sequence[Form]) -> int:
        return self.degree


class SampledCoupling:
    """A coupling that is a sparse matrix on each rank."""

    def __init__(self, space: SampledSpace, forms: Sequence[Form]) -> None:
        self._nodes = space.where.nodes
        self._comm = space.where.comm
        self._varies = any("t" in form.coefficient.expr.variables for form in forms)
        regions = dict.fromkeys(form.region for form in forms)

        @lru_cache(1)
        def assembled(step: int) -> tuple[sparse.csr_matrix, sparse.csc_matrix]:
            first, *others = (space.matrix_of([f for f in forms if f.region is region], step) for region in regions)
            matrix = sum(others, first)
            return matrix, matrix.T

        self._assembled = assembled
        # Bad data are to be reported before the solve begins.
        for step in range(space.where.grid.steps if self._varies else 1):
            assembled(step)

    def matrix(self, step: int) -> sparse.csr_matrix:
        """From this rank's nodes and ghosts to its sites."""
        return self._assembled(step * self._varies)[0]

    def load(self, step: int, values: Array) -> Array:
        return self._nodes.reduce(self._assembled(step * self._varies)[1] @ values)

    def transposed(self, step: int, nodal: Array) -> Array:
        return self.matrix(step) @ self._nodes.expand(nodal)  # type: ignore[no-any-return]

    def entries(self, step: int) -> Entries:
        matrix = self.matrix(step).tocoo()
        first = sum(self._comm.allgather(matrix.shape[0])[: self._comm.rank])
        return Entries(self._nodes.global_ids[matrix.col], first + matrix.row, matrix.data)


class CellwiseSpace(SampledSpace):
    """P0: one value a cell, with its bounds at the centroid."""

    def by_site(self, at_points: Array) -> Array:
        return at_points.sum(axis=1, keepdims=True)

    def _degree_of(self, forms: Sequence[Form]) -> int:
        return max(form.degree for form in forms)


class VariationalSpace(SampledSpace):
    """A field that is not discretised in space: it is known wherever an integral needs it."""

    def __init__(self, region: Region) -> None:
        # Six points in a tetrahedron, as in a triangle: more would not resolve the kinks any better.
        self.degree = DATA_DEGREE if region.where.mesh.dim < 3 else DATA_DEGREE - 1
        super().__init__(region)

    def by_site(self, at_points: Array) -> Array:
        return at_points


SPACES: dict[str, Any] = {"P0": CellwiseSpace, "P1": ContinuousSpace, "variational": VariationalSpace}
