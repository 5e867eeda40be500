"""Which facet a ray meets first: by the loops of rays.c, or by their twin in NumPy."""

from typing import Any

import numpy as np

from tao_ocp.native.compiler import address, function, library
from tao_ocp.parallel import Array

_MOST_IN_A_LEAF = 6
# As in rays.c.
_OVERLAP = 1e-7
# Lengths below this share of the coordinates are rounding errors.
_SLACK = 1e-9
# The twin holds all pairs of a ray and a box on its way at once.
_RAYS_AT_ONCE = 2048


class Scene:
    """Segments or triangles in a tree of boxes, with four children to a node. A facet stops rays only from its front.

    If the scene `is_round`, the segments are turned about the y-axis, and rays have three coordinates.
    """

    def __init__(self, corners: Array, normals: Array, *, is_round: bool = False) -> None:
        """`corners` are (facets, corners, axes)."""
        self._dim = corners.shape[2]
        self._is_round = is_round
        self._depth = 1
        while _MOST_IN_A_LEAF * 4**self._depth < len(corners):
            self._depth += 1
        self._width = -(-len(corners) // 4**self._depth)
        self._order = _halved(corners.mean(axis=1), self._width, 2 * self._depth)
        size = np.abs(corners).max()
        self._slack = _SLACK * size
        self._reach = 8 * size
        self._facets = np.ascontiguousarray(_affine_functions(corners, normals)[self._order])
        self._boxes = _boxes(corners[self._order], self._depth, _OVERLAP * size)

    def first_hits(self, origins: Array, directions: Array, *, compiled: bool = True) -> tuple[Any, Array]:
        """For rays as rows: the facet that each meets, or -1, and the distance to it."""
        code = library("rays", DIM=self._dim, ROUND=int(self._is_round)) if compiled else None
        origins = np.ascontiguousarray(origins, float)
        directions = np.ascontiguousarray(directions, float)
        hits = np.full(len(origins), -1, np.int64)
        distances = np.full(len(origins), self._reach)
        if code is None:
            for first in range(0, len(origins), _RAYS_AT_ONCE):
                some = slice(first, first + _RAYS_AT_ONCE)
                self._trace(origins[some], directions[some], hits[some], distances[some])
        else:
            lengths = np.array([self._slack, self._reach])
            rays = map(address, (origins, directions))
            arrays = map(address, (self._boxes, self._facets, lengths, hits, distances))
            function(code, "trace", 10)(len(origins), *rays, len(self._boxes), self._width, *arrays)
        return np.where(hits < 0, -1, self._order[hits]), distances

    @np.errstate(all="ignore")
    def _trace(self, origins: Array, directions: Array, hits: Any, distances: Array) -> None:
        """The twin, which takes the tree level by level."""
        rays = np.arange(len(origins))
        nodes = np.zeros(len(origins), np.intp)
        for _ in range(self._depth):
            pairs, children = np.nonzero(self._enters(origins[rays], directions[rays], self._boxes[nodes]))
            rays = rays[pairs]
            nodes = 4 * nodes[pairs] + 1 + children
        facets = ((nodes - len(self._boxes))[:, None] * self._width + np.arange(self._width)).ravel()
        rays = np.repeat(rays, self._width)
        meet = self._meet_cones if self._is_round else self._meet_planes
        found = meet(origins[rays], directions[rays], self._facets[facets])
        met = np.flatnonzero(found < self._reach)
        met = met[np.argsort(found[met], kind="stable")]
        nearest = met[np.unique(rays[met], return_index=True)[1]]
        hits[rays[nearest]] = facets[nearest]
        distances[rays[nearest]] = found[nearest]

    def _enters(self, origins: Array, directions: Array, boxes: Array) -> Any:
        entries = np.zeros((len(origins), 4))
        exits = np.full((len(origins), 4), self._reach)
        for axis in range(self._is_round, self._dim):
            speeds = np.where(directions[:, axis] == 0, 1e-100, directions[:, axis])[:, None]
            low, high = ((boxes[:, axis, side] - origins[:, axis, None]) / speeds for side in (0, 1))
            entries = np.maximum(entries, np.minimum(low, high))
            exits = np.minimum(exits, np.maximum(low, high))
        if not self._is_round:
            return entries <= exits
        a, b, c = (factor[:, None] for factor in _squared_radius(origins, directions))
        nearest = np.minimum(np.maximum(-b / np.maximum(a, 1e-100), entries), exits)
        closest, first, last = ((a * t + 2 * b) * t + c for t in (nearest, entries, exits))
        reaches = (closest <= boxes[:, 0, 1] ** 2) & (np.maximum(first, last) >= boxes[:, 0, 0].clip(0) ** 2)
        return (entries <= exits) & reaches

    def _meet_planes(self, origins: Array, directions: Array, facets: Array) -> Array:
        approach = -np.einsum("rd,rd->r", facets[:, 0, :-1], directions)
        t = _at(facets[:, :1], origins)[:, 0] / approach
        met = (approach > 0) & (t > -self._slack) & _covers(facets, origins + t[:, None] * directions)
        return np.where(met, t, np.inf)

    def _meet_cones(self, origins: Array, directions: Array, facets: Array) -> Array:
        """The derivation is in rays.c."""
        a, b, c = _squared_radius(origins, directions)
        radial, axial, offset = facets[:, 0].T
        w0 = -offset - axial * origins[:, 1]
        w1 = -axial * directions[:, 1]
        n2 = radial**2
        half = n2 * b - w0 * w1
        rest = n2 * (b * b - a * c) + a * w0 * w0 - 2 * b * w0 * w1 + c * w1 * w1
        q = -half - np.copysign(np.sqrt(n2 * rest), half)
        found = np.full(len(origins), np.inf)
        for t in (q / (n2 * a - w1 * w1), (n2 * c - w0 * w0) / q):
            radii = np.sqrt(np.abs((a * t + 2 * b) * t + c))
            points = np.column_stack([radii, origins[:, 1] + t * directions[:, 1]])
            is_on_cone = np.abs(_at(facets[:, :1], points)[:, 0]) <= self._slack
            met = (t > -self._slack) & (radial * (a * t + b) < w1 * radii) & is_on_cone & _covers(facets, points)
            found = np.minimum(found, np.where(met, t, np.inf))
        return found


def _squared_radius(origins: Array, directions: Array) -> tuple[Array, Array, Array]:
    """a, b and c, where the square of a ray's distance from the y-axis is a t² + 2 b t + c."""
    start = origins[:, ::2]
    speed = directions[:, ::2]
    return (speed * speed).sum(axis=1), (start * speed).sum(axis=1), (start * start).sum(axis=1)


def _at(functions: Array, points: Array) -> Array:
    return np.einsum("rfd,rd->rf", functions[:, :, :-1], points) + functions[:, :, -1]  # type: ignore[no-any-return]


def _covers(facets: Array, points: Array) -> Any:
    shares = _at(facets[:, 1:], points)
    return (shares >= -_OVERLAP).all(axis=1) & (shares.sum(axis=1) <= 1 + _OVERLAP)


def _affine_functions(corners: Array, normals: Array) -> Array:
    """For each facet, the height above its plane and the barycentric coordinates of all corners but the first."""
    frames = np.concatenate([normals[:, None], corners[:, 1:] - corners[:, :1]], axis=1)
    slopes = np.linalg.inv(frames).swapaxes(1, 2)
    slopes[:, 0] = normals
    return np.concatenate([slopes, -slopes @ corners[:, 0, :, None]], axis=2)


def _halved(centres: Array, width: int, times: int) -> Any:
    """An order in which each half, quarter and so on is compact. Some facets come twice, to fill the leaves."""
    slots = width << times
    order = np.arange(slots) * len(centres) // slots
    for level in range(times):
        groups = order.reshape(1 << level, -1)
        points = centres[groups]
        longest = np.ptp(points, axis=1).argmax(axis=1)
        along = points[np.arange(len(groups)), :, longest]
        order = np.take_along_axis(groups, np.argsort(along, axis=1, kind="stable"), axis=1).ravel()
    return order


def _boxes(corners: Array, depth: int, margin: float) -> Array:
    """Of each inner node's children, as (nodes, axes, low and high, children)."""
    levels = []
    for level in range(depth):
        points = corners.reshape(4**level, 4, -1, corners.shape[2])
        bounds = np.stack([points.min(axis=2) - margin, points.max(axis=2) + margin])
        levels.append(bounds.transpose(1, 3, 0, 2))
    return np.ascontiguousarray(np.concatenate(levels))
