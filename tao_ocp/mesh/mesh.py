"""The distributed mesh, as the rest of the package sees it."""

from dataclasses import dataclass

import numpy as np

from tao_ocp.errors import input_error
from tao_ocp.mesh.arrays import Indices, Mask
from tao_ocp.mesh.groups import GroupTable, Kind
from tao_ocp.mesh.numbering import Numbering
from tao_ocp.parallel import Array, Comm, summed


@dataclass(frozen=True, eq=False)
class Block:
    """Cells or facets of one shape: local nodes in Basix's vertex order, and a class number each."""

    shape: str
    nodes: Indices
    tags: Indices


@dataclass(frozen=True, eq=False)
class Selection:
    """The chosen rows of each of the mesh's blocks of one kind; `everything` means all cells, globally."""

    kind: Kind
    blocks: list[Block]
    rows: list[Indices]
    everything: bool


class Mesh:
    """One rank's part of a mesh. Only the constructor and `nodes` communicate.

    Every cell and facet is on exactly one rank, and all ranks list the same shapes in the same order.
    `facets` are the outer boundary and the interior facets that are in a group. `points` has the owned
    nodes first, then the ghosts. `depths` says for each of them in how many coarser meshes it lies, if this mesh
    has a hierarchy: those with a depth of at least k are the nodes of the mesh with 2ᵏ times the cell size.
    """

    def __init__(
        self,
        comm: Comm,
        points: Array,
        depths: Indices,
        nodes: Numbering,
        cells: list[Block],
        facets: list[Block],
        table: GroupTable,
        h: float,
    ) -> None:
        self.comm = comm
        self.dim: int = points.shape[1]
        self.points = points
        self.depths = depths
        self.nodes = nodes
        self.cells = cells
        self.facets = facets
        self.h = h
        self.table = table
        self.class_sizes = {
            "cells": _class_sizes(comm, cells, table.cell_classes),
            "facets": _class_sizes(comm, facets, len(table.adjacent_class)),
        }
        self.cell_count = int(self.class_sizes["cells"].sum())
        corners = np.array(comm.allgather([points.min(axis=0, initial=np.inf), points.max(axis=0, initial=-np.inf)]))
        self.bounds: Array = np.array([corners[:, 0].min(axis=0), corners[:, 1].max(axis=0)])

    def groups(self) -> list[tuple[str, str, int]]:
        """Name, kind and global count of every group."""
        return [(g.name, g.kind, self._count(g.kind, g.classes)) for g in self.table.groups]

    def select(self, on: tuple[str, ...], key: str, prefer: Kind, *, only: bool = False) -> Selection:
        """The union of the groups in `on`: of kind `prefer` if possible, or if `only`, of no other.

        `key` is the place in the problem file that an error names.
        """
        groups = self.table.resolve(on, key, prefer, only)
        kind = groups[0].kind
        for group in groups:
            if self._count(kind, group.classes) == 0:
                hint = "check that the geometry's Physical group lists entities that exist and are meshed"
                raise input_error(
                    key, f"the group '{group.name}' is empty: it has no {kind}", self.table.advice.get(group.name, hint)
                )
        classes = np.any([group.classes for group in groups], axis=0)
        blocks = self.cells if kind == "cells" else self.facets
        rows = [np.flatnonzero(classes[block.tags]) for block in blocks]
        chosen = [
            block if len(some) == len(block.tags) else Block(block.shape, block.nodes[some], block.tags[some])
            for block, some in zip(blocks, rows, strict=True)
        ]
        return Selection(kind, chosen, rows, kind == "cells" and self._count(kind, classes) == self.cell_count)

    def has_group(self, name: str, kind: str) -> bool:
        """Whether `in_group` knows this name."""
        return self.table.classes(name, kind) is not None

    def in_group(self, name: str, kind: str, tags: Indices) -> Mask:
        """Which tags are in the group. For facets, a group of cells means the adjacent cell."""
        classes = self.table.classes(name, kind)
        if classes is None:
            raise KeyError(name)
        return classes[tags]

    def _count(self, kind: str, classes: Mask) -> int:
        return int(self.class_sizes[kind][classes].sum())


def _class_sizes(comm: Comm, blocks: list[Block], classes: int) -> Array:
    sizes = np.zeros(classes)
    for block in blocks:
        sizes += np.bincount(block.tags, minlength=classes)
    return summed(comm, sizes)
