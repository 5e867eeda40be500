"""Cutting a mesh open between groups of cells, so that a function may jump there.

Around a node of the cut, the cells that still share faces form sectors, and each sector gets a node of its own.
Where a cut ends inside the body there is one sector, so the jump closes. Every rank works the cut out alike, from
the one layer of cells on each side of it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sparse

from tao_ocp.errors import Findings, InputError, input_error
from tao_ocp.mesh.arrays import Indices, Mask, distinct_sets
from tao_ocp.mesh.mesh import Block, Mesh
from tao_ocp.mesh.part import join_parts
from tao_ocp.mesh.shapes import FACET_SHAPES, SHAPES
from tao_ocp.parallel import Array
from tao_ocp.problem import Contact


@dataclass(frozen=True)
class _Faces:
    """Of the cells beside the cut, with one number of corners. `slots` index the flat list of these cells' corners."""

    slots: Indices
    tags: Indices
    ranks: Indices


def cut(mesh: Mesh, contacts: Sequence[Contact], findings: Findings) -> tuple[Mesh, list[list[Block]]]:
    """Collective. The new mesh, and each contact's facets: the nodes of the first side, then those of the second."""
    sides = [_sides(mesh, contact, findings) for contact in contacts]
    near = np.zeros(mesh.nodes.local, dtype=bool)
    for index, (first, second) in enumerate(sides):
        for contact, (one, other) in zip(contacts, sides[:index], strict=False):
            if any((first & a).any() and (second & b).any() for a, b in ((one, other), (other, one))):
                cause = f"joins cells that {contact.key} joins too, so the conductances add up there"
                findings.warn(f"{contacts[index].key}.between", cause, "give each surface one contact")
        near |= _touched(mesh, first) & _touched(mesh, second)
    rows = [np.flatnonzero(near[block.nodes].any(axis=1)) for block in mesh.cells]
    ids = mesh.nodes.global_ids.astype(np.int64)
    # Each copy of a node has its coordinates and its depth.
    traits = np.column_stack([mesh.points, mesh.depths])
    own = [(b.shape, ids[b.nodes[r]], b.tags[r], traits[b.nodes[r]]) for b, r in zip(mesh.cells, rows, strict=True)]
    band: list[Any] = [(rank, *part) for rank, parts in enumerate(mesh.comm.allgather(own)) for part in parts]
    nodes = np.concatenate([part[2].ravel() for part in band])
    places = np.concatenate([part[4].reshape(-1, mesh.dim + 1) for part in band])
    starts = np.cumsum([0, *(part[2].size for part in band)])
    faces = _faces(band, starts)

    joints: list[Indices] = []
    pairs: list[list[tuple[Indices, Indices, Indices]]] = [[] for _ in contacts]
    for some in faces:
        one, other, aligned = _neighbours(some, nodes)
        joined = np.ones(len(one), dtype=bool)
        for (first, second), found in zip(sides, pairs, strict=True):
            crossing = first[some.tags[one]] & second[some.tags[other]]
            joined &= ~(crossing | first[some.tags[other]] & second[some.tags[one]])
            found.append(
                (np.hstack([some.slots[one], aligned])[crossing], *(a[one[crossing]] for a in (some.tags, some.ranks)))
            )
        joints.append(np.column_stack([some.slots[one[joined]].ravel(), aligned[joined].ravel()]))
    on_cut = np.isin(nodes, np.concatenate([nodes[slots].ravel() for found in pairs for slots, *_ in found]))
    renamed = _by_sector(nodes, np.concatenate(joints), on_cut, mesh.nodes.total)
    for contact, found in zip(contacts, pairs, strict=True):
        _check(contact, [renamed[slots] for slots, *_ in found], findings)

    cells, first_part = [], mesh.comm.rank * len(mesh.cells)
    for index, (block, chosen) in enumerate(zip(mesh.cells, rows, strict=True), start=first_part):
        corners = ids[block.nodes]
        corners[chosen] = renamed[starts[index] : starts[index + 1]].reshape(-1, corners.shape[1])
        cells.append(Block(block.shape, corners, block.tags))
    facets = [_following_cells(mesh, block, ids, near, faces, nodes, renamed) for block in mesh.facets]
    for slots, tags, ranks in (part for found in pairs for part in found):
        mine = ranks == mesh.comm.rank
        facets.append(Block(FACET_SHAPES[slots.shape[1] // 2], renamed[slots[mine]], tags[mine]))
    whole, extra = _joined(mesh, cells, facets, np.append(ids, renamed), np.vstack([traits, places]))
    return whole, [extra[index * len(faces) : (index + 1) * len(faces)] for index in range(len(contacts))]


def _sides(mesh: Mesh, contact: Contact, findings: Findings) -> tuple[Mask, Mask]:
    """The classes of cells on each side; none after a fault."""
    key = f"{contact.key}.between"
    try:
        first, second = (
            np.any([group.classes for group in mesh.table.resolve(names, key, "cells", True)], axis=0)
            for names in contact.between
        )
        if (first & second).any():
            hint = "name two groups that meet along a surface; cut one body out of the other with BooleanDifference"
            raise input_error(key, "the two sides have cells in common", hint)
    except InputError as error:
        findings.record(error)
        first = second = np.zeros(mesh.table.cell_classes, dtype=bool)
    return first, second


def _touched(mesh: Mesh, classes: Mask) -> Mask:
    touched = np.zeros(mesh.nodes.local)
    for block in mesh.cells:
        touched[block.nodes[classes[block.tags]]] = 1
    return mesh.nodes.expand(mesh.nodes.reduce(touched)) > 0


def _faces(band: list[tuple[int, str, Indices, Indices, Array]], starts: Indices) -> list[_Faces]:
    found: dict[int, list[tuple[Indices, Indices, Indices]]] = {}
    for (rank, shape, corners, tags, _), start in zip(band, starts, strict=False):
        slots = start + np.arange(corners.size).reshape(corners.shape)
        for face in SHAPES[shape].faces:
            found.setdefault(len(face), []).append((slots[:, face], tags, np.full(len(tags), rank)))
    return [_Faces(*map(np.concatenate, zip(*parts, strict=True))) for _, parts in sorted(found.items())]


def _neighbours(faces: _Faces, nodes: Indices) -> tuple[Indices, Indices, Indices]:
    """Each inner face from both sides, the face that it meets, and that one's slots in the order of its own nodes."""
    first, number = distinct_sets(nodes[faces.slots])
    later = np.flatnonzero(first[number] != np.arange(len(number)))
    one, other = np.append(later, first[number[later]]), np.append(first[number[later]], later)
    matches = nodes[faces.slots[one]][:, :, None] == nodes[faces.slots[other]][:, None, :]
    return one, other, np.take_along_axis(faces.slots[other], matches.argmax(axis=2), axis=1)


def _by_sector(nodes: Indices, joints: Indices, on_cut: Mask, unused: int) -> Indices:
    """The new node of each slot. A node's first sector keeps its number, and the others count up from `unused`."""
    from scipy.sparse.csgraph import connected_components  # slow to import, and seldom needed

    if not on_cut.any():
        return nodes
    graph = sparse.csr_matrix((np.ones(len(joints)), tuple(joints.T)), shape=(len(nodes),) * 2)
    sectors = connected_components(graph, directed=False)[1][on_cut]
    _, example, sector = np.unique(sectors, return_index=True, return_inverse=True)
    numbers = nodes[on_cut][example]
    repeated = np.ones(len(numbers), dtype=bool)
    repeated[np.unique(numbers, return_index=True)[1]] = False
    numbers[repeated] = unused + np.arange(np.count_nonzero(repeated))
    renamed = nodes.copy()
    renamed[on_cut] = numbers[sector]
    return renamed


def _check(contact: Contact, facets: list[Indices], findings: Findings) -> None:
    key, names = f"{contact.key}.between", " and ".join(repr(", ".join(side)) for side in contact.between)
    if not any(map(len, facets)):
        hint = "mesh both sides of the surface alike; in Gmsh, join the parts with Coherence or BooleanFragments"
        findings.fault(key, f"{names} do not touch, or their nodes do not coincide where they do", hint)
    elif all(not np.subtract(*np.split(nodes, 2, axis=1)).any() for nodes in facets):
        findings.fault(key, f"where {names} touch, the mesh has no node that could hold a jump", "refine the mesh")


def _following_cells(
    mesh: Mesh, block: Block, ids: Indices, near: Mask, faces: list[_Faces], nodes: Indices, renamed: Indices
) -> Block:
    """A facet takes the nodes of the cell that it belongs to."""
    corners, rows = ids[block.nodes], np.flatnonzero(near[block.nodes].any(axis=1))
    for some in (some for some in faces if some.slots.shape[1] == corners.shape[1] and len(rows)):
        _, number = distinct_sets(np.vstack([nodes[some.slots], corners[rows]]))
        keys = number.astype(np.int64) * mesh.table.cell_classes
        keys += np.append(some.tags, mesh.table.adjacent_class[block.tags[rows]])
        known, wanted = np.split(keys, [len(some.tags)])
        order = np.argsort(known)
        corners[rows] = renamed[some.slots[order[known.searchsorted(wanted, sorter=order)]]]
    return Block(block.shape, corners, block.tags)


def _joined(
    mesh: Mesh, cells: list[Block], facets: list[Block], ids: Indices, places: Array
) -> tuple[Mesh, list[Block]]:
    """From blocks in global numbers. The facets beyond the mesh's own kinds are returned beside it."""
    used = np.unique(np.concatenate([block.nodes.ravel() for block in (*cells, *facets)]))
    known, first = np.unique(ids, return_index=True)
    cells, facets = ([Block(b.shape, used.searchsorted(b.nodes), b.tags) for b in some] for some in (cells, facets))
    count = len(mesh.facets)
    traits = places[first[known.searchsorted(used)]]
    points = traits[:, :-1]
    depths = traits[:, -1].astype(np.int8)
    extra = facets[count:]
    return join_parts(mesh.comm, points, depths, used, cells, facets[:count], mesh.table, mesh.h, also=extra), extra
