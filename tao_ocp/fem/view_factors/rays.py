"""Rays that leave a patch as diffuse radiation does, and where they end."""

from typing import Any, NamedTuple

import numpy as np

from tao_ocp.fem.view_factors.surfaces import Facets
from tao_ocp.native.rays import Scene
from tao_ocp.parallel import Array

ESCAPED, GRAZING = -1, -2
"""In place of a facet: the ray has left, or it is still on its way between two mirrors."""

_MOST_REFLECTIONS = 200
# The steps of a Kronecker sequence. The golden ratio serves the direction, on which a ray's end depends most.
_STEPS = np.array([(5**0.5 - 1) / 2, 2**0.5 - 1, 3**0.5 - 1])


class Ends(NamedTuple):
    facets: Any
    starts: Array
    places: Array
    """Where a ray meets its facet, or leaves the body's bounding box."""


class Tracer:
    """The rays are quasi-random, and a patch's are always the same."""

    def __init__(self, facets: Facets, patches: Any, mirrors: Array, *, is_round: bool) -> None:
        """`patches` is negative for facets that only shade. `mirrors` are (low and high, axes), infinite for none."""
        self._corners, self._normals, self._owners = facets.simplices()
        self._scene = Scene(self._corners, self._normals, is_round=is_round)
        self._is_round = is_round
        self._dim = facets.dim
        self._mirrors = mirrors
        points = self._corners.reshape(-1, facets.dim)
        self._box = np.where(np.isfinite(mirrors), mirrors, [points.min(axis=0), points.max(axis=0)])
        self._edges = self._corners[:, 1:] - self._corners[:, :1]
        tangents = self._edges[:, 0] / np.linalg.norm(self._edges[:, 0], axis=1, keepdims=True)
        self._frames = np.stack([self._normals, tangents], axis=1)
        self._areas = facets.areas[self._owners]
        if is_round:
            self._frames = np.pad(self._frames, ((0, 0), (0, 0), (0, 1)))
            self._box = np.column_stack([[-self._box[1, 0], self._box[1, 0]], self._box[:, 1]])[:, [0, 1, 0]]
            self._mirrors = mirrors[:, [0, 1, 0]]
        elif facets.dim == 3:
            self._areas = np.linalg.norm(np.cross(self._edges[:, 0], self._edges[:, 1]), axis=1)
        if self._frames.shape[2] == 3:
            third = np.cross(self._frames[:, 0], self._frames[:, 1])
            self._frames = np.concatenate([self._frames, third[:, None]], axis=1)
        self._patches = patches[self._owners]

    def ends(self, patch: int, count: int) -> Ends:
        starts, directions = self._emitted(patch, count)
        facets = np.full(count, GRAZING)
        places = starts.copy()
        flying = np.arange(count)
        origins = starts
        for _ in range(_MOST_REFLECTIONS):
            hits, distances = self._scene.first_hits(origins, directions)
            facets[flying] = np.where(hits < 0, ESCAPED, self._owners[hits])
            missed = np.flatnonzero(hits < 0)
            distances[missed], walls = self._way_out(origins[missed], directions[missed])
            origins = origins + distances[:, None] * directions
            places[flying] = origins
            sides = (directions[missed, walls] > 0).astype(np.intp)
            is_reflected = np.isfinite(self._mirrors[sides, walls])
            reflected = missed[is_reflected]
            if not len(reflected):
                break
            directions[reflected, walls[is_reflected]] *= -1
            origins = origins[reflected]
            directions = directions[reflected]
            flying = flying[reflected]
            facets[flying] = GRAZING
        return Ends(facets, starts, places)

    def in_mesh(self, point: Array) -> Array:
        """A ray's point in the coordinates of the mesh."""
        return np.array([np.hypot(point[0], point[2]), point[1]]) if self._is_round else point

    def _way_out(self, origins: Array, directions: Array) -> tuple[Array, Any]:
        """The distance to the bounding box, and the axis of the wall that is met."""
        with np.errstate(all="ignore"):
            distances = (np.where(directions > 0, self._box[1], self._box[0]) - origins) / directions
        distances[directions == 0] = np.inf
        return distances.min(axis=1), distances.argmin(axis=1)

    def _emitted(self, patch: int, count: int) -> tuple[Array, Array]:
        """Origins that are even in area, and directions by Lambert's law."""
        shifts = np.random.default_rng(patch).random(4)
        numbers = np.arange(count)
        strata = (numbers + shifts[0]) / count
        sequences = shifts[1:, None] + _STEPS[:, None] * numbers
        first, second, third = sequences - np.floor(sequences)
        if self._frames.shape[1] == 2:
            # In the plane, it is the sine of the angle to the normal that is even.
            sines = 2 * strata - 1
            local = [np.sqrt(1 - sines**2), sines]
            second = first
        else:
            sines = np.sqrt(strata)
            local = [np.sqrt(1 - strata), sines * np.cos(2 * np.pi * first), sines * np.sin(2 * np.pi * first)]
        members = np.flatnonzero(self._patches == patch)
        bounds = np.append(0, np.cumsum(self._areas[members])) / self._areas[members].sum()
        chosen = (np.searchsorted(bounds, second, side="right") - 1).clip(0, len(members) - 1)
        along = (second - bounds[chosen]) / np.diff(bounds)[chosen]
        simplices = members[chosen]
        directions = np.einsum("kr,rkd->rd", np.array(local), self._frames[simplices])
        return self._points(simplices, along, third), directions

    def _points(self, simplices: Any, first: Array, second: Array) -> Array:
        """From numbers that are even between 0 and 1 to points that are even in area."""
        corners = self._corners[simplices, 0]
        edges = self._edges[simplices]
        if self._dim == 3:
            shares = np.sqrt(first) * np.array([1 - second, second])
            return corners + np.einsum("kr,rkd->rd", shares, edges)  # type: ignore[no-any-return]
        if not self._is_round:
            return corners + first[:, None] * edges[:, 0]  # type: ignore[no-any-return]
        start = corners[:, 0]
        end = start + edges[:, 0, 0]
        radii = np.sqrt((1 - first) * start**2 + first * end**2)
        shares = first * (start + end) / np.maximum(start + radii, 1e-300)
        return np.pad(corners + shares[:, None] * edges[:, 0], ((0, 0), (0, 1)))
