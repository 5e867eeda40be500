"""Gathers the cells of a file and its named sets of cells, sides and nodes."""

from collections.abc import Iterator

import numpy as np

from tao_ocp.mesh.arrays import Indices, distinct_sets
from tao_ocp.mesh.msh_file import BASIX_ORDER, Elements, MshFile
from tao_ocp.mesh.shapes import FACET_SHAPES, SHAPES
from tao_ocp.parallel import Array

# Groups without a number in their file count from here, so that none takes a number that the user knows.
_UNNUMBERED = 10**9


class Collection:
    """Nodes are rows of the points. Corners come first, and go round a quadrilateral."""

    def __init__(self, points: Array) -> None:
        self._points = np.pad(np.asarray(points, dtype=float), ((0, 0), (0, 3 - points.shape[1])))
        self._cells: list[Elements] = []
        self._members: list[Elements] = []
        self._numbers: dict[tuple[int, str], int] = {}
        self._high_order = False

    def add_cells(self, shape: str, nodes: Indices) -> None:
        self._high_order |= nodes.shape[1] > SHAPES[shape].corners
        self._cells.append(Elements(shape, self._corners(shape, nodes), frozenset()))

    def add_group(self, name: str, shape: str, nodes: Indices, number: int | None = None) -> None:
        self._add(name, shape, self._corners(shape, nodes), number)

    def add_sides(self, name: str, nodes: Indices, side: tuple[int, ...], number: int | None = None) -> None:
        """One side of each of these cells, given by its corners."""
        self.add_group(name, FACET_SHAPES[len(side)], nodes[:, side], number)

    def add_nodes(self, name: str, nodes: Indices) -> None:
        """As the facets whose corners are all among them: the outer ones, or else the inner ones. After all cells."""
        inside, dim = np.zeros(len(self._points), dtype=bool), max(SHAPES[cells.shape].dim for cells in self._cells)
        inside[nodes] = True
        found = list(self._faces_among(inside, dim))
        outer = any((neighbours == 1).any() for *_, neighbours in found)
        for shape, faces, neighbours in found:
            self._add(name, shape, faces[neighbours == 1] if outer else faces, None)
        if not found:
            self._add(name, "point", np.reshape(nodes, (-1, 1)), None)

    def _faces_among(self, inside: Indices, dim: int) -> Iterator[tuple[str, Indices, Indices]]:
        """With the number of cells beside each."""
        solids = [cells for cells in self._cells if SHAPES[cells.shape].dim == dim]
        near = [(cells.shape, cells.nodes[inside[cells.nodes].sum(axis=1) >= dim]) for cells in solids]
        for corners, shape in FACET_SHAPES.items():
            sides = [nodes[:, face] for own, nodes in near for face in SHAPES[own].faces if len(face) == corners]
            faces = np.vstack([np.zeros((0, corners), np.int32), *sides])
            if len(faces := faces[inside[faces].all(axis=1)]):
                same = distinct_sets(faces)[1]
                yield shape, faces, np.bincount(same)[same]

    def _add(self, name: str, shape: str, corners: Indices, number: int | None) -> None:
        if len(corners):
            fresh = _UNNUMBERED + len(self._numbers) if number is None else number
            number = self._numbers.setdefault((SHAPES[shape].dim, name), fresh)
            self._members.append(Elements(shape, corners, frozenset({number})))

    def _corners(self, shape: str, nodes: Indices) -> Indices:
        corners = nodes[:, BASIX_ORDER.get(shape, list(range(SHAPES[shape].corners)))]
        if corners.size and not 0 <= corners.min() <= corners.max() < len(self._points):
            raise ValueError("an element refers to a node that is not listed")
        return corners.astype(np.int32)

    def file(self) -> MshFile:
        names = {(dim, number): name for (dim, name), number in self._numbers.items()}
        elements = [some for some in (*self._cells, *self._members) if len(some.nodes)]
        return MshFile(self._points, elements, names, self._high_order, periodic=False)


def sides_of(**shapes: str) -> dict[str, list[tuple[int, ...]]]:
    """From words of corners that count from 1, as the formats' manuals list them."""
    plane = {"interval": "1 2", "triangle": "12 23 31", "quadrilateral": "12 23 34 41"}
    return {
        shape: [tuple(int(corner) - 1 for corner in word) for word in words.split()]
        for shape, words in (plane | shapes).items()
    }
