"""A distributed mesh gathered on rank 0, and written as an MSH file with its groups."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from tao_ocp.mesh.arrays import Indices
from tao_ocp.mesh.mesh import Mesh
from tao_ocp.mesh.msh_file import BASIX_ORDER, Elements, MshFile
from tao_ocp.mesh.shapes import SHAPES
from tao_ocp.parallel import Array

_CODES = {"point": 15, "interval": 1, "triangle": 2, "quadrilateral": 3, "tetrahedron": 4, "hexahedron": 5}
_CODES |= {"prism": 6, "pyramid": 7}


def gathered(mesh: Mesh, values: Array) -> tuple[MshFile, Array] | None:
    """Collective; None on all ranks but 0. `values` has a column for each cell, and is sorted along with them.

    Nodes and cells are in the order of their places, and so do not depend on the ranks.
    """
    ids, table = mesh.nodes.global_ids, mesh.table
    blocks = [[(block.shape, ids[block.nodes], block.tags) for block in some] for some in (mesh.cells, mesh.facets)]
    if (parts := mesh.comm.gather((mesh.points[: mesh.nodes.owned], values, *blocks))) is None:
        return None
    points = np.vstack([part[0] for part in parts])
    order = np.lexsort(points.T)
    renumbered, points = np.argsort(order).astype(np.int32), np.pad(points[order], ((0, 0), (0, 3 - mesh.dim)))
    named = [group for group in table.groups if group.numbers or group.name not in ("domain", "boundary")]
    free = 1 + max((number for group in named for number in group.numbers), default=0)
    numbers = [group.numbers or (free + index,) for index, group in enumerate(named)]
    elements, columns = [], []
    for kind, place in (("cells", 2), ("facets", 3)):
        for shape, tag, nodes, rows in _by_class([block for part in parts for block in part[place]], renumbered):
            members = (
                own for group, own in zip(named, numbers, strict=True) if group.kind == kind and group.classes[tag]
            )
            if (groups := frozenset(number for own in members for number in own)) or kind == "cells":
                elements.append(Elements(shape, nodes, groups))
                columns += [rows] * (kind == "cells")
    names = {(mesh.dim - (g.kind == "facets"), n): g.name for g, own in zip(named, numbers, strict=True) for n in own}
    values = np.hstack([part[1] for part in parts])[:, np.concatenate(columns)]
    return MshFile(points, elements, names, high_order=False, periodic=False), values


def _by_class(
    blocks: list[tuple[str, Indices, Indices]], renumbered: Indices
) -> Iterator[tuple[str, int, Indices, Indices]]:
    """With their rows among all the blocks'."""
    starts = np.cumsum([0, *(len(tags) for *_, tags in blocks)])
    for shape in dict.fromkeys(shape for shape, *_ in blocks):
        own = [
            (nodes, tags, start + np.arange(len(tags)))
            for (s, nodes, tags), start in zip(blocks, starts, strict=False)
            if s == shape
        ]
        nodes, tags, rows = (np.concatenate(column) for column in zip(*own, strict=True))
        nodes = renumbered[nodes]
        order = np.lexsort(np.sort(nodes, axis=1).T)
        for tag in np.unique(tags).tolist():
            chosen = order[tags[order] == tag]
            yield shape, tag, nodes[chosen], rows[chosen]


def write_msh(path: Path, file: MshFile) -> None:
    """Version 4.1, binary, with an entity for each piece."""

    def sizes(*values: int) -> bytes:
        return np.array(values, "<u8").tobytes()

    def integers(*values: int) -> bytes:
        return np.array(values, "<i4").tobytes()

    pieces = sorted(file.elements, key=lambda piece: SHAPES[piece.shape].dim)
    dims, count = [SHAPES[piece.shape].dim for piece in pieces], len(file.points)
    box = np.array([file.points.min(axis=0), file.points.max(axis=0)], "<f8")
    total, first = sum(len(piece.nodes) for piece in pieces), 1
    entities, elements = [sizes(*np.bincount(dims, minlength=4))], [sizes(len(pieces), total, 1, total)]
    for tag, (dim, piece) in enumerate(zip(dims, pieces, strict=True), 1):
        entities += [integers(tag), box[: 1 + bool(dim)].tobytes(), sizes(len(piece.groups))]
        entities += [integers(*sorted(piece.groups)), sizes(0) * bool(dim)]
        corners = piece.nodes[:, BASIX_ORDER.get(piece.shape, slice(None))]
        rows = np.column_stack([first + np.arange(len(corners)), corners + 1]).astype("<u8")
        elements += [integers(dim, tag, _CODES[piece.shape]), sizes(len(rows)), rows.tobytes()]
        first += len(rows)
    nodes = [sizes(1, count, 1, count), integers(dims[-1], len(pieces), 0), sizes(count)]
    nodes += [np.arange(1, count + 1, dtype="<u8").tobytes(), file.points.astype("<f8").tobytes()]
    names = [str(len(file.names)), *(f'{dim} {number} "{name}"' for (dim, number), name in file.names.items())]
    sections = {"MeshFormat": [b"4.1 1 8\n", integers(1)], "PhysicalNames": ["\n".join(names).encode()]}
    sections |= {"Entities": entities, "Nodes": nodes, "Elements": elements}
    with path.open("wb") as output:
        for name, parts in sections.items():
            output.writelines([f"${name}\n".encode(), *parts, f"\n$End{name}\n".encode()])
