"""Uniform refinement of one rank's part. What becomes of a cell depends on that cell alone."""

import numpy as np
from mpi4py import MPI

from tao_ocp.mesh.arrays import Indices, distinct_sets
from tao_ocp.mesh.part import NO_FACET, Cells, Part
from tao_ocp.mesh.rendezvous import PRIVATE, shared_labels
from tao_ocp.mesh.shapes import SHAPES, Corners
from tao_ocp.parallel import Array, Comm

# Each vertex of each child is the centre of some corners of the parent.
Children = list[list[Corners]]


def _children(*words: str) -> Children:
    return [[tuple(map(int, vertex)) for vertex in child.split()] for child in words]


def _extruded(base: Children) -> Children:
    above = len(base[0])
    return [
        [tuple(corner + above * end for end in ends for corner in vertex) for ends in half for vertex in child]
        for half in _INTERVAL
        for child in base
    ]


_INTERVAL = _children("0 01", "01 1")
_TRIANGLE = _children("0 01 02", "01 1 12", "02 12 2", "12 02 01")
CHILDREN = {
    "interval": _INTERVAL,
    "triangle": _TRIANGLE,
    "quadrilateral": _extruded(_INTERVAL),
    "tetrahedron": _children("0 01 02 03", "01 1 12 13", "02 12 2 23", "03 13 23 3")
    + _children("01 23 02 03", "01 23 03 13", "01 23 13 12", "01 23 12 02"),
    "hexahedron": _extruded(_extruded(_INTERVAL)),
    "prism": _extruded(_TRIANGLE),
}


def refined(comm: Comm, part: Part) -> Part:
    """Halve every edge. Collective."""
    parents = [_shortest_diagonal_first(part.points, cells) for cells in part.cells]
    vertices = [sorted({vertex for child in CHILDREN[cells.shape] for vertex in child}) for cells in parents]
    node_at: list[dict[Corners, Indices]] = [
        {(corner,): column for corner, column in enumerate(cells.nodes.T)} for cells in parents
    ]
    points, labels = [part.points], [part.labels]
    for size in (2, 4, 8):
        wanted = [(block, v) for block, listed in enumerate(vertices) for v in listed if len(v) == size]
        if not wanted:
            continue
        pieces = [parents[block].nodes[:, vertex] for block, vertex in wanted]
        spans = np.concatenate(pieces)
        first, inverse = distinct_sets(spans)
        numbers = (sum(map(len, points)) + inverse).astype(np.int32)
        cuts = np.cumsum([len(piece) for piece in pieces])[:-1]
        for (block, vertex), column in zip(wanted, np.split(numbers, cuts), strict=True):
            node_at[block][vertex] = column
        points.append(_centres(part.points, spans[first]))
        labels.append(_new_labels(comm, part.labels[spans[first]], labels))
    cells = [_split(block, nodes) for block, nodes in zip(parents, node_at, strict=True)]
    return Part(np.concatenate(points), np.concatenate(labels), cells)


def _centres(points: Array, spans: Indices) -> Array:
    """Opposite corners are added first, so that every cell at a face rounds its centre alike."""
    size = spans.shape[1]
    diagonals = [points[spans[:, corner]] + points[spans[:, -1 - corner]] for corner in range(size // 2)]
    return np.sum(diagonals, axis=0) / size


def _new_labels(comm: Comm, corner_labels: Indices, taken: list[Indices]) -> Indices:
    unused = comm.allreduce(max(int(labels.max(initial=0)) for labels in taken), op=MPI.MAX) + 1
    maybe_shared = (corner_labels != PRIVATE).all(axis=1)
    labels = np.full(len(corner_labels), PRIVATE, dtype=np.int64)
    labels[maybe_shared] = shared_labels(comm, corner_labels[maybe_shared], unused)
    return labels


def _shortest_diagonal_first(points: Array, cells: Cells) -> Cells:
    """Renumber tetrahedra so that the inner octahedron is cut where its children keep the best shape."""
    if cells.shape != "tetrahedron":
        return cells
    orders = np.array([[0, 1, 2, 3], [0, 2, 3, 1], [0, 3, 1, 2]])
    corners = points[cells.nodes.T]
    lengths = np.array(
        [np.square(corners[a] + corners[b] - corners[c] - corners[d]).sum(axis=1) for a, b, c, d in orders]
    )
    # Near ties go to the first, so that rounding does not decide.
    order = orders[np.argmax(lengths <= lengths.min(axis=0) * (1 + 1e-8), axis=0)]
    # Face i is opposite corner i, so faces move as corners do.
    nodes, face_tags = (np.take_along_axis(array, order, axis=1) for array in (cells.nodes, cells.face_tags))
    return Cells(cells.shape, nodes, cells.tags, face_tags)


def _split(cells: Cells, node_at: dict[Corners, Indices]) -> Cells:
    children, shape = CHILDREN[cells.shape], SHAPES[cells.shape]
    nodes = np.column_stack([node_at[vertex] for child in children for vertex in child])
    face_tags = np.full((len(nodes), len(children), len(shape.faces)), NO_FACET, dtype=np.int32)
    for number, child in enumerate(children):
        for side, face in enumerate(shape.faces):
            spanned = tuple(sorted({corner for vertex in face for corner in child[vertex]}))
            if spanned in shape.faces:
                face_tags[:, number, side] = cells.face_tags[:, shape.faces.index(spanned)]
    tags = np.repeat(cells.tags, len(children))
    return Cells(cells.shape, nodes.reshape(-1, shape.corners), tags, face_tags.reshape(-1, len(shape.faces)))
