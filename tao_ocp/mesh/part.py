"""A mesh on its way to being a `Mesh`: the whole of it on rank 0, or one rank's part."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tao_ocp.mesh.arrays import Indices, chunks
from tao_ocp.mesh.groups import GroupTable
from tao_ocp.mesh.mesh import Block, Mesh
from tao_ocp.mesh.ownership import number_nodes
from tao_ocp.mesh.shapes import FACET_SHAPES, SHAPES
from tao_ocp.parallel import Array, Comm

NO_FACET = -1


@dataclass(frozen=True, eq=False)
class Cells:
    """Cells of one shape. A facet is a tag on a face of its cell, so it follows that cell everywhere."""

    shape: str
    nodes: Indices
    tags: Indices
    face_tags: Indices


@dataclass(frozen=True, eq=False)
class Part:
    """`labels` identify the nodes that other ranks have too; the rest are PRIVATE."""

    points: Array
    labels: Indices
    cells: list[Cells]

    @property
    def cell_count(self) -> int:
        return sum(len(cells.tags) for cells in self.cells)

    def longest_edge(self) -> float:
        longest = 0.0
        for cells in self.cells:
            for rows in chunks(len(cells.nodes)):
                corners = self.points[cells.nodes[rows].T]
                for start, end in SHAPES[cells.shape].edges:
                    edge = corners[end] - corners[start]
                    longest = max(longest, np.einsum("ij,ij->i", edge, edge).max())
        return float(np.sqrt(longest))

    def facets(self) -> list[Block]:
        found: dict[int, list[tuple[Indices, Indices]]] = {}
        for cells in self.cells:
            for face, tags in zip(SHAPES[cells.shape].faces, cells.face_tags.T, strict=True):
                rows = np.flatnonzero(tags != NO_FACET)
                found.setdefault(len(face), []).append((cells.nodes[rows][:, face], tags[rows]))
        return [
            Block(FACET_SHAPES[corners], *(np.concatenate(arrays) for arrays in zip(*pieces, strict=True)))
            for corners, pieces in sorted(found.items())
        ]


def join_parts(
    comm: Comm,
    points: Array,
    depths: Indices,
    labels: Indices,
    cells: list[Block],
    facets: list[Block],
    table: GroupTable,
    h: float,
    order: Indices | None = None,
    also: Sequence[Block] = (),
) -> Mesh:
    """Make one mesh of the ranks' parts, with each rank's owned nodes in `order`. Collective.

    The blocks in `also` are renumbered in place.
    """
    if order is None:
        order = np.arange(len(points))
    # In 2D the interfaces are short, and a single line of nodes suits direct solvers best.
    numbering, owned_first = number_nodes(comm, labels[order], balance=points.shape[1] == 3)
    order = order[owned_first]
    new_index = np.empty(len(order), dtype=np.int32)
    new_index[order] = np.arange(len(order))

    for block in also:
        block.nodes[:] = new_index[block.nodes]

    def renumbered(blocks: list[Block]) -> list[Block]:
        return [
            Block(b.shape, np.ascontiguousarray(new_index[b.nodes]), np.ascontiguousarray(b.tags, np.int32))
            for b in blocks
        ]

    return Mesh(comm, points[order], depths[order], numbering, renumbered(cells), renumbered(facets), table, h)
