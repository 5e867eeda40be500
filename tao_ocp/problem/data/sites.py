"""Linear interpolation between the points in space at which something was measured."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

# For each point asked for, a row of site indices and a row of their weights.
Weights = tuple[np.ndarray, np.ndarray]

# Coordinates in files are rounded: this far from a line or plane, relative to their spread, they lie on it.
_FLAT = 1e-3
# And this far outside a simplex, relative to its size, a point still counts as inside.
_MARGIN = 1e-5
# Part of a grid has rectangles, which give flat tetrahedra that make every search slow. Sheared, it has
# none; and a linear map leaves linear interpolation as it is.
_SHEAR = np.eye(3) + 1e-3 * np.array([[0, 0.61, 0.37], [0, 0, 0.83], [0, 0, 0]])


def bracket(knots: np.ndarray, places: np.ndarray) -> Weights:
    """Linear interpolation between increasing knots; beyond the ends, the value at the end."""
    if len(knots) == 1:
        return np.zeros((len(places), 1), dtype=int), np.ones((len(places), 1))
    left = np.searchsorted(knots[1:-1], places)
    start, end = knots[left], knots[left + 1]
    share = (np.clip(places, start, end) - start) / (end - start)
    return np.column_stack([left, left + 1]), np.column_stack([1 - share, share])


class Sites:
    """Distinct `points` in lexicographic order, whose columns are the coordinates numbered by `axes`."""

    def __init__(self, points: np.ndarray, axes: list[int]) -> None:
        self._points, self._axes = points, axes
        self._knots = [np.unique(column) for column in points.T]
        self.is_grid = math.prod(map(len, self._knots)) == len(points)

    @cached_property
    def extent(self) -> dict[int, tuple[float, float]]:
        """The ends along each axis on which they differ."""
        return {axis: (k[0], k[-1]) for axis, k in zip(self._axes, self._knots, strict=True) if len(k) > 1}

    @cached_property
    def spacings(self) -> list[float]:
        """The usual distance between them along x, y and z."""
        counts = dict(zip(self._axes, map(len, self._knots), strict=True))
        scattered = len(self._points) ** (1 / max(len(self.extent), 1))
        lengths = {axis: high - low for axis, (low, high) in self.extent.items()}
        return [lengths[a] / (counts[a] if self.is_grid else scattered) if a in lengths else math.inf for a in range(3)]

    def weights(self, points: Sequence[np.ndarray]) -> Weights:
        zeros = np.zeros(np.size(points[0]))
        places = np.column_stack([np.ravel(points[a]) if a < len(points) else zeros for a in self._axes])
        return self._on_grid(places) if self.is_grid else self._scattered(places)

    def _on_grid(self, places: np.ndarray) -> Weights:
        """Linear along each axis. A triangulation would have to choose among a grid's diagonals."""
        indices, weights = np.zeros((len(places), 1), dtype=int), np.ones((len(places), 1))
        for knots, column in zip(self._knots, places.T, strict=True):
            along, shares = bracket(knots, column)
            shape = (len(places), indices.shape[1] * along.shape[1])
            indices = (indices[:, :, None] * len(knots) + along[:, None, :]).reshape(shape)
            weights = (weights[:, :, None] * shares[:, None, :]).reshape(shape)
        return indices, weights

    def _scattered(self, places: np.ndarray) -> Weights:
        places = self._flattened(places)
        dimension = places.shape[1]
        if dimension == 1:
            knots, order = np.unique(self._flattened(self._points), return_index=True)
            indices, weights = bracket(knots, places[:, 0])
            return order[indices], weights
        mesh, tree = self._triangulation
        sheared = places @ _SHEAR[:dimension, :dimension]
        simplex = mesh.find_simplex(sheared, tol=_MARGIN)
        transform = mesh.transform[simplex]
        shares = np.einsum("pij,pj->pi", transform[:, :dimension], sheared - transform[:, dimension])
        indices, weights = mesh.simplices[simplex], np.column_stack([shares, 1 - shares.sum(axis=1)])
        if (outside := simplex < 0).any():
            indices[outside] = tree.query(places[outside])[1][:, None]
            weights[outside] = np.eye(dimension + 1)[0]
        return indices, weights

    def _flattened(self, places: np.ndarray) -> np.ndarray:
        origin, size, directions = self._frame
        return ((places - origin) / size) @ directions.T

    @cached_property
    def _frame(self) -> tuple[np.ndarray, float, np.ndarray]:
        """The origin, the unit of length and the directions of the line, plane or space of the sites."""
        origin, extents = self._points.mean(axis=0), np.ptp(self._points, axis=0)
        offsets = (self._points - origin) / extents.max()
        # Each axis is judged by its own extent, so that a thin plate is not taken for a plane.
        spread = np.linalg.svd(offsets / np.maximum(extents / extents.max(), 1e-6), compute_uv=False)
        rank = min(np.count_nonzero(spread > _FLAT * spread[0]), len(offsets) - 1)
        return origin, extents.max(), np.linalg.svd(offsets, full_matrices=False)[2][:rank]

    @cached_property
    def _triangulation(self) -> tuple[Any, Any]:
        from scipy.spatial import Delaunay, KDTree, QhullError  # slow to import, and seldom needed

        sites = self._flattened(self._points)
        sheared = sites @ _SHEAR[: sites.shape[1], : sites.shape[1]]
        try:
            return Delaunay(sheared), KDTree(sites)
        except QhullError:
            # Nearly degenerate sites triangulate once they are moved by a rounding error.
            return Delaunay(sheared, qhull_options="QJ"), KDTree(sites)
