"""Conforming local refinement of a whole mesh of simplices, by halving longest edges (Rivara, 1984)."""

from dataclasses import replace

import numpy as np

from tao_ocp.mesh.arrays import Indices
from tao_ocp.mesh.msh_file import Elements, MshFile
from tao_ocp.mesh.shapes import SHAPES


def bisected(file: MshFile, counts: Indices) -> MshFile:
    """Each cell is halved at least so many times. The file lists its cells first, and then its facets."""
    mesh, shapes = _Edges(file.points), list(dict.fromkeys(piece.shape for piece in file.elements))
    cells, *facets = (_Simplices(shape, file.elements) for shape in shapes)
    while len(counts := cells.split(mesh, counts, may_add=True)):
        pass
    for some in facets:
        while some.shape != "point" and len(some.split(mesh, np.zeros(len(some.nodes), int), may_add=False)):
            pass
    elements = [
        Elements(some.shape, some.nodes[some.pieces == number], piece.groups)
        for some in (cells, *facets)
        for number, piece in enumerate(file.elements)
        if piece.shape == some.shape
    ]
    return replace(file, points=mesh.points, elements=elements)


def _key(first: Indices, second: Indices) -> Indices:
    return np.minimum(first, second).astype(np.int64) << 32 | np.maximum(first, second)


class _Edges:
    """Those that have been halved, with their middles."""

    def __init__(self, points: np.ndarray) -> None:
        self.points, self._keys, self._middles = points, np.array([np.iinfo(np.int64).max]), np.array([-1])

    def middles(self, keys: Indices) -> Indices:
        """-1 where there is none."""
        places = self._keys.searchsorted(keys)
        return np.where(self._keys[places] == keys, self._middles[places], -1)

    def halve(self, keys: Indices) -> None:
        new = np.unique(keys[self.middles(keys) < 0])
        places = self._keys.searchsorted(new)
        self._keys = np.insert(self._keys, places, new)
        self._middles = np.insert(self._middles, places, len(self.points) + np.arange(len(new)))
        self.points = np.vstack([self.points, (self.points[new >> 32] + self.points[new & 0xFFFFFFFF]) / 2])


class _Simplices:
    def __init__(self, shape: str, elements: list[Elements]) -> None:
        own = [(number, piece.nodes) for number, piece in enumerate(elements) if piece.shape == shape]
        self.shape, self.nodes = shape, np.vstack([nodes for _, nodes in own])
        self.pieces = np.concatenate([np.full(len(nodes), number) for number, nodes in own])

    def split(self, mesh: _Edges, counts: Indices, *, may_add: bool) -> Indices:
        """Those with a count, or with a halved edge. Returns the new counts, or nothing if none was split."""
        ends = np.array(SHAPES[self.shape].edges).T
        keys = _key(self.nodes[:, ends[0]], self.nodes[:, ends[1]])
        rows = np.flatnonzero((counts > 0) | (mesh.middles(keys) >= 0).any(axis=1))
        if not len(rows):
            return rows
        keys, nodes, each = keys[rows], self.nodes[rows], np.arange(len(rows))
        lengths = ((mesh.points[keys >> 32] - mesh.points[keys & 0xFFFFFFFF]) ** 2).sum(axis=2)
        # Equal edges are told apart by their numbers, so that all cells around a face choose alike.
        longest = np.where(lengths == lengths.max(axis=1, keepdims=True), keys, -1).argmax(axis=1)
        if may_add:
            mesh.halve(keys[each, longest])
        middles, twins = mesh.middles(keys[each, longest]), nodes.copy()
        nodes[each, ends[0, longest]] = twins[each, ends[1, longest]] = middles
        counts = counts.copy()
        self.nodes[rows], counts[rows] = nodes, counts[rows] - 1
        self.nodes, self.pieces = np.vstack([self.nodes, twins]), np.append(self.pieces, self.pieces[rows])
        return np.append(counts, counts[rows])
