"""Where formulas of the state and the unknowns are evaluated: at quadrature points, at nodes, or inside given cells."""

from dataclasses import dataclass
from functools import cache, cached_property
from itertools import combinations_with_replacement
from typing import Any

import basix
import numpy as np
import scipy.sparse as sparse

from tao_ocp.fem.nodal_patch import NodalPatch
from tao_ocp.fem.patch import Patch
from tao_ocp.fem.region import Region
from tao_ocp.fem.sampler import NOWHERE, Points
from tao_ocp.fem.traces import Trace, each
from tao_ocp.mesh import Mesh
from tao_ocp.parallel import Array
from tao_ocp.problem.formulas.expr import AXES

_MOST_CORNERS = 8


class Sites:
    """Its arrays have the shape (cells, points). As it stands, it is one point without a place."""

    points: Points = NOWHERE
    weights: Array = np.ones((1, 1))

    def state(self, axes: str) -> Trace:
        """From this rank's nodes to the state, or to its derivative along these axes."""
        raise NotImplementedError

    def continuous(self, axes: str, kind: str) -> Trace:
        """The same for an unknown that is continuous on "cells" or on "facets"."""
        return self.state(axes)

    def numbers(self, kind: str) -> Any:
        """Of the "cells" or "facets" that the sites lie in, among this rank's; -1 where there is none."""
        return np.full(len(self.weights), -1)


class NodeSites(Sites):
    def __init__(self, region: Region, weights: Array | float = 1.0, chosen: Any = slice(None)) -> None:
        """The region's owned nodes, or some of them. A per-group table on them is collective when it is first met."""
        points, self._trace = region.node_points(), each(region.nodes[chosen])
        in_group = cache(lambda name: points.in_group(name)[chosen, None])
        self.points = Points(
            [axis[chosen, None] for axis in points.axes],
            in_group,
            sides=lambda names: [(groups, beside[chosen, None]) for groups, beside in region.sides(names)],
        )
        self.weights = np.broadcast_to(weights, len(region.nodes))[chosen, None]

    def state(self, axes: str) -> Trace:
        assert not axes
        return self._trace


class PatchSites(Sites):
    def __init__(self, mesh: Mesh, patch: Patch) -> None:
        self._mesh, self._patch, self.points, self.weights = mesh, patch, patch.points, patch.weights

    def state(self, axes: str) -> Trace:
        patch = self._patch
        if not axes:
            return Trace(patch.corners, patch.values[None])
        if patch.kind == "facets":
            return self._beside.state(axes)
        return Trace(patch.corners, self._slopes(patch.gradients, axes))

    def continuous(self, axes: str, kind: str) -> Trace:
        patch = self._patch
        if axes and kind == patch.kind == "facets":
            return Trace(patch.corners, self._slopes(patch.surface_gradients, axes))
        if patch.corners.shape[1] == (corners := patch.rule.values.shape[1]):
            return self.state(axes)
        # On a contact, the first side's value and not the jump.
        return Trace(patch.corners[:, :corners], patch.rule.values[None])

    def numbers(self, kind: str) -> Any:
        if kind == self._patch.kind:
            return self._patch.numbers
        return self._beside.numbers(kind) if kind == "cells" else super().numbers(kind)

    def _slopes(self, gradients: Array, axes: str) -> Array:
        axis = AXES.index(axes)
        return gradients[axis] if axis < self._mesh.dim else np.zeros((1, 1, gradients.shape[-1]))

    @cached_property
    def _beside(self) -> "CellSites":
        patch = self._patch
        return CellSites(self._mesh, _cells_beside(self._mesh, patch.corners), patch.corners, patch.values[None])


def sites_of_extremes(region: Region, *, at_nodes: bool) -> list[Sites]:
    """Where a formula is bounded or searched: at the nodes, or if it has no values there, in the cells' middles."""
    where = region.where
    if at_nodes:
        return [NodeSites(region, region.shares[region.nodes])]
    return [PatchSites(where.mesh, patch) for patch in region.patches(1 - where.space.radial_power)]


class CornerSites(Sites):
    """The corners of a nodal patch. Like its formulas, the unknowns are taken at each cell's centre."""

    def __init__(self, patch: NodalPatch) -> None:
        self._patch, self.points, self.weights = patch, patch.points, np.ones(patch.corners.shape)

    def state(self, axes: str) -> Trace:
        return Trace(self._patch.corners, np.eye(self.weights.shape[1])[None])

    def continuous(self, axes: str, kind: str) -> Trace:
        corners = self.weights.shape[1]
        return Trace(self._patch.corners, np.full((1, 1, corners), 1 / corners))

    def numbers(self, kind: str) -> Any:
        return self._patch.numbers if kind == "cells" else super().numbers(kind)


@dataclass(frozen=True, eq=False)
class CellSites(Sites):
    """Points anywhere in these cells, each given as a mean of some of its cell's nodes."""

    mesh: Mesh
    cells: Any
    nodes: Any
    shares: Array
    """As (cells, points, nodes)."""

    def state(self, axes: str) -> Trace:
        if not axes:
            return Trace(self.nodes, self.shares)
        corners, derivatives = self._derivatives
        return Trace(corners, derivatives.get(axes, np.zeros((1, 1, _MOST_CORNERS))))

    def numbers(self, kind: str) -> Any:
        return self.cells if kind == "cells" else np.full(len(self.cells), -1)

    @cached_property
    def _derivatives(self) -> tuple[Any, dict[str, Array]]:
        """The cells' corners, and the first and second derivatives of their shape functions."""
        mesh, shares = self.mesh, np.broadcast_to(self.shares, (len(self.cells), *self.shares.shape[1:]))
        names = [axes for order in (1, 2) for axes in combinations_with_replacement(range(mesh.dim), order)]
        found = np.zeros((len(names), *shares.shape[:2], _MOST_CORNERS))
        corners, first = np.repeat(self.nodes[:, :1], _MOST_CORNERS, axis=1), 0
        for block in mesh.cells:
            chosen = np.flatnonzero((self.cells >= first) & (self.cells < first + len(block.nodes)))
            own, first = block.nodes[self.cells[chosen] - first], first + len(block.nodes)
            if len(chosen):
                by_corner = shares[chosen] @ (self.nodes[chosen][:, :, None] == own[:, None, :])
                slopes, bends = _shape_derivatives(block.shape, mesh.points[own], by_corner)
                corners[chosen, : own.shape[1]] = own
                for values, axes in zip(found, names, strict=True):
                    values[chosen, :, : own.shape[1]] = (slopes, bends)[len(axes) - 1][(..., *axes)]
        return corners, {"".join(AXES[i] for i in axes): values for axes, values in zip(names, found, strict=True)}


def _shape_derivatives(shape: str, corners: Array, shares: Array) -> tuple[Array, Array]:
    """As (cells, points, corners) and one or two axes."""
    cell, dim = getattr(basix.CellType, shape), corners.shape[-1]
    places = (shares @ basix.geometry(cell)).reshape(-1, dim)
    table = basix.create_element(basix.ElementFamily.P, cell, 1).tabulate(2, places)[..., 0].reshape(-1, *shares.shape)
    unit = np.eye(dim, dtype=int)
    first = np.stack([table[basix.index(*a)] for a in unit], axis=-1)
    second = np.stack([np.stack([table[basix.index(*(a + b))] for a in unit], axis=-1) for b in unit], axis=-1)
    inverse = np.linalg.inv(np.einsum("cvd,cqvr->cqdr", corners, first))
    slopes = first @ inverse
    second = second - np.einsum("cqvd,cwd,cqwrs->cqvrs", slopes, corners, second, optimize=True)
    return slopes, np.einsum("cqvrs,cqrd,cqse->cqvde", second, inverse, inverse, optimize=True)


def _cells_beside(mesh: Mesh, facets: Any) -> Any:
    """A facet lies on the rank of a cell that has all its nodes."""

    def incidence(nodes: Any) -> sparse.csr_matrix:
        layout = np.ones(nodes.size), nodes.ravel(), nodes.shape[1] * np.arange(len(nodes) + 1)
        return sparse.csr_matrix(layout, shape=(len(nodes), mesh.nodes.local))

    shared = incidence(facets) @ sparse.vstack([incidence(block.nodes) for block in mesh.cells]).T
    return np.asarray(shared.argmax(axis=1)).ravel()
