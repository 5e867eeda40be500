"""What can be drawn of a mesh, as triangles: all of a 2D mesh, or the slices and the surface of a 3D one."""

from dataclasses import dataclass

import numpy as np

Cells = dict[str, tuple[np.ndarray, np.ndarray]]

# All tables are in VTK's order of corners.
_FACES: dict[str, list[tuple[int, ...]]] = {
    "triangle": [(0, 1, 2)],
    "quadrilateral": [(0, 1, 2, 3)],
    "tetrahedron": [(0, 1, 2), (0, 1, 3), (0, 2, 3), (1, 2, 3)],
    "hexahedron": [(0, 1, 2, 3), (4, 5, 6, 7), (0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (3, 0, 4, 7)],
    "prism": [(0, 1, 2), (3, 4, 5), (0, 1, 4, 3), (1, 2, 5, 4), (2, 0, 3, 5)],
    "pyramid": [(0, 1, 2, 3), (0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4)],
}
_TETRAHEDRA = {
    "tetrahedron": [(0, 1, 2, 3)],
    "hexahedron": [(0, 1, 2, 6), (0, 2, 3, 6), (0, 3, 7, 6), (0, 7, 4, 6), (0, 4, 5, 6), (0, 5, 1, 6)],
    "prism": [(0, 1, 2, 5), (0, 1, 5, 4), (0, 4, 5, 3)],
    "pyramid": [(0, 1, 2, 4), (0, 2, 3, 4)],
}
# For a tetrahedron whose first 1, 2 or 3 corners are below a plane: the cut's triangles, by the edges they lie on.
_CUTS = {
    1: [((0, 1), (0, 2), (0, 3))],
    2: [((0, 2), (0, 3), (1, 3)), ((0, 2), (1, 3), (1, 2))],
    3: [((0, 3), (1, 3), (2, 3))],
}


@dataclass(frozen=True)
class Sheet:
    """Each vertex lies between two nodes of the mesh, `shares` of the way; each triangle lies in a cell."""

    ends: np.ndarray
    shares: np.ndarray
    triangles: np.ndarray
    cells: np.ndarray

    def at_vertices(self, nodal: np.ndarray) -> np.ndarray:
        first, second = (nodal[end].astype(float) for end in self.ends.T)
        shares = self.shares.reshape(-1, *[1] * (nodal.ndim - 1))
        with np.errstate(invalid="ignore"):
            return first + shares * (second - first)


def whole(cells: Cells, nodes: int) -> Sheet:
    return _of_faces([(numbers, corners) for numbers, corners in cells.values()], nodes)


def surface(cells: Cells, nodes: int) -> Sheet:
    """The faces that only one cell has. A face is known by the sum of its nodes' random 64-bit tags."""
    tags = np.random.default_rng(0).integers(0, 2**64, nodes, dtype=np.uint64)
    faces: list[tuple[np.ndarray, np.ndarray, tuple[int, ...]]] = []
    keys = []
    for shape, (numbers, corners) in cells.items():
        tagged = [tags[column] for column in corners.T]
        for face in _FACES[shape]:
            faces.append((numbers, corners, face))
            keys.append(sum((tagged[corner] for corner in face[1:]), tagged[face[0]]))
    lonely = occurring_once(np.concatenate(keys))
    # A table of the keys' low bits spares nearly all inner faces the search.
    bits = np.uint64(2**22 - 1)
    possible = np.zeros(int(bits) + 1, dtype=bool)
    possible[lonely & bits] = True
    outer = []
    for (numbers, corners, face), key in zip(faces, keys, strict=True):
        rows = np.flatnonzero(possible[key & bits])
        rows = rows[lonely[np.searchsorted(lonely, key[rows]) % len(lonely)] == key[rows]]
        outer.append((numbers[rows], corners[rows][:, face]))
    return _of_faces(outer, nodes)


def occurring_once(keys: np.ndarray) -> np.ndarray:
    """Sorts `keys` in place."""
    keys.sort()
    differs = np.concatenate([[True], keys[1:] != keys[:-1], [True]])
    return keys[differs[1:] & differs[:-1]]


def _of_faces(faces: list[tuple[np.ndarray, np.ndarray]], nodes: int) -> Sheet:
    fans = [(numbers, corners[:, [0, k - 1, k]]) for numbers, corners in faces for k in range(2, corners.shape[1])]
    numbers, triangles = (np.concatenate(parts) for parts in zip(*fans, strict=True))
    used = np.zeros(nodes, dtype=bool)
    used[triangles] = True
    kept = np.flatnonzero(used)
    return Sheet(np.column_stack([kept, kept]), np.zeros(len(kept)), (np.cumsum(used) - 1)[triangles], numbers)


def section(cells: Cells, heights: np.ndarray) -> Sheet:
    """Where the nodal `heights` are zero. It has no triangles if the plane passes between separate bodies."""
    heights = np.where(np.abs(heights) < 1e-9 * np.abs(heights).max(), 0.0, heights)
    above, edges, owners = heights > 0, [], []
    for shape, (numbers, corners) in cells.items():
        count = sum(above.view(np.uint8)[column] for column in corners.T)
        crossed = np.flatnonzero((count > 0) & (count < corners.shape[1]))
        tetrahedra = corners[crossed][:, _TETRAHEDRA[shape]].reshape(-1, 4)
        tetrahedra = np.take_along_axis(tetrahedra, np.argsort(above[tetrahedra], axis=1), axis=1)
        parents, below = np.repeat(numbers[crossed], len(_TETRAHEDRA[shape])), 4 - above[tetrahedra].sum(axis=1)
        for case, triangles in _CUTS.items():
            for triangle in triangles:
                edges.append(tetrahedra[below == case][:, triangle].astype(np.int64))
                owners.append(parents[below == case])
    lower, upper = np.concatenate(edges).reshape(-1, 2).T
    # All edges from a node in the plane give the same vertex.
    upper = np.where(heights[lower] == 0, lower, upper)
    keys, vertices = np.unique(lower * len(heights) + upper, return_inverse=True)
    lower, upper = np.divmod(keys, len(heights))
    shares = heights[lower] / np.where(lower == upper, 1.0, heights[lower] - heights[upper])
    return proper(Sheet(np.column_stack([lower, upper]), shares, vertices.reshape(-1, 3), np.concatenate(owners)))


def proper(sheet: Sheet) -> Sheet:
    """Without the triangles that have collapsed."""
    a, b, c = sheet.triangles.T
    kept = (a != b) & (b != c) & (c != a)
    return Sheet(sheet.ends, sheet.shares, sheet.triangles[kept], sheet.cells[kept])
