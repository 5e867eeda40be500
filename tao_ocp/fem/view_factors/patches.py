"""Grouping facets into patches, on each of which the irradiation is taken as even."""

import heapq
from typing import Any

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.csgraph import connected_components

from tao_ocp.fem.view_factors.surfaces import Facets
from tao_ocp.parallel import Array

# Without these weights, rounding would decide the side of each facet in a plane at 45°.
_TIE_BREAK = np.array([1.0, 1.013, 1.029])


def usual_count(facets: int) -> int:
    """Of patches. It grows with the mesh, but so that the work on their dense matrix keeps in step with the mesh's."""
    return int(np.clip(12 * facets**0.5, 400, 3000))


def patches_of(facets: Facets, wanted: int) -> Any:
    """The patch of each facet. There are no more than `wanted`, unless the surface has more faces than that.

    A face is connected, of one kind, and turned to one of the six sides. So no patch spans a gap or a sharp edge.
    The patch with the greatest moment of inertia is halved until there are enough. That moment is taken relative
    to the area of the connected surface, or a small part in a large furnace would get next to none.
    """
    if len(facets) <= wanted:
        return np.arange(len(facets))
    nodes = np.unique(facets.corners.reshape(-1, facets.dim), axis=0, return_inverse=True)[1].reshape(len(facets), -1)
    axes = (np.abs(facets.normals) * _TIE_BREAK[: facets.dim]).argmax(axis=1)
    sides = 2 * axes + (facets.normals[np.arange(len(facets)), axes] > 0)
    surfaces = _connected(nodes)
    faces = _connected(nodes + (nodes.max() + 1) * (6 * facets.kinds.astype(np.int64) + sides)[:, None])
    weights = facets.areas / np.bincount(surfaces, facets.areas)[surfaces]
    centres = facets.centres
    queue: list[tuple[float, int, Any]] = []

    def add(members: Any) -> None:
        inertia = weights[members] @ (_offsets(centres[members], weights[members]) ** 2).sum(axis=1)
        # Rounded, so that the last bits of the areas do not choose between patches that are alike.
        heapq.heappush(queue, (-float(f"{inertia:.6e}") if len(members) > 1 else np.inf, int(members[0]), members))

    by_face = np.argsort(faces, kind="stable")
    for members in np.split(by_face, np.cumsum(np.bincount(faces))[:-1]):
        add(members)
    while len(queue) < wanted:
        members = heapq.heappop(queue)[2]
        is_first = _first_half(centres[members], weights[members])
        add(members[is_first])
        add(members[~is_first])
    patches = np.empty(len(facets), np.intp)
    for number, (*_, members) in enumerate(sorted(queue, key=lambda entry: entry[1])):
        patches[members] = number
    return patches


def _connected(labels: Any) -> Any:
    """The component of each row, where rows that share a label are joined."""
    count = len(labels)
    columns = count + np.unique(labels, return_inverse=True)[1].ravel()
    rows = np.repeat(np.arange(count), labels.shape[1])
    size = int(columns.max()) + 1
    graph = sparse.csr_matrix((np.ones(len(rows)), (rows, columns)), (size, size))
    return np.unique(connected_components(graph, directed=False)[1][:count], return_inverse=True)[1]


def _offsets(points: Array, weights: Array) -> Array:
    return points - weights @ points / weights.sum()  # type: ignore[no-any-return]


def _first_half(points: Array, weights: Array) -> Any:
    """Flags for the points on one side of their centroid, along the axis on which they spread most."""
    offsets = _offsets(points, weights)
    spreads = weights @ offsets**2 * _TIE_BREAK[: points.shape[1]]
    along = offsets[:, spreads.argmax()]
    is_first = along < -1e-6 * np.abs(along).max()
    return is_first if 0 < is_first.sum() < len(points) else np.arange(len(points)) < len(points) // 2
