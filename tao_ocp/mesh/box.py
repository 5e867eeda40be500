"""Boxes, of which each rank builds only its own part."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from tao_ocp.mesh.arrays import Indices
from tao_ocp.mesh.groups import Group, GroupTable, default_groups
from tao_ocp.mesh.mesh import Block, Mesh
from tao_ocp.mesh.part import join_parts
from tao_ocp.mesh.rendezvous import PRIVATE
from tao_ocp.mesh.shapes import ELEMENT_SHAPES, SHAPES
from tao_ocp.parallel import Array, Comm

SIDES = ("xmin", "xmax", "ymin", "ymax", "zmin", "zmax")


def box_mesh(comm: Comm, low: Array, high: Array, counts: tuple[int, ...], element: str) -> Mesh:
    """Grids of nodes are indexed [x, y, z] and flattened in Fortran order, so x runs fastest."""
    dim = len(counts)
    lines = _own_lines(comm, counts)
    indices = np.meshgrid(*lines, indexing="ij")
    grid = np.arange(indices[0].size, dtype=np.int32).reshape(indices[0].shape, order="F")
    fractions = np.column_stack([index.ravel("F") for index in indices]) / counts
    points = np.where(fractions == 1, high, low + fractions * (high - low))

    on_interface = np.zeros(grid.size, dtype=bool)
    sides = []
    for axis, end in itertools.product(range(dim), (0, -1)):
        if not grid.size:
            sides.append(np.zeros((0, SHAPES[ELEMENT_SHAPES[element][dim - 1]].corners), dtype=np.int32))
            continue
        layer: Any = np.asarray(grid.take(end, axis))
        is_outer = lines[axis][end] in (0, counts[axis])
        on_interface[layer] |= not is_outer
        sides.append(_cells(layer, element)[: None if is_outer else 0])
    numbers = np.ravel_multi_index(indices, [count + 1 for count in counts]).ravel("F")
    labels = np.where(on_interface, numbers, PRIVATE)

    nodes = _cells(grid, element)
    cells = Block(ELEMENT_SHAPES[element][dim], nodes, np.zeros(len(nodes), dtype=np.int32))
    side_tags = np.repeat(np.arange(2 * dim), [len(side) for side in sides])
    facets = Block(ELEMENT_SHAPES[element][dim - 1], np.concatenate(sides), side_tags)
    spacing = (high - low) / counts
    h = math.hypot(*spacing) if element == "P1" else float(spacing.max())
    depths = _depths([index.ravel("F") for index in indices], counts)
    return join_parts(comm, points, depths, labels, [cells], [facets], _side_groups(dim), h)


def _depths(lines: list[Indices], counts: tuple[int, ...]) -> Indices:
    """A coarser box keeps every second grid line, and the last one too where the count is odd."""
    depths = np.zeros(len(lines[0]), np.int8)
    for level in range(1, max(counts).bit_length()):
        kept = [(line % 2**level == 0) | (line == count) for line, count in zip(lines, counts, strict=True)]
        depths += np.all(kept, axis=0)
    return depths


def _cells(grid: Indices, element: str) -> Indices:
    """Kuhn's simplices are the paths along edges from a cube's first corner to its last."""
    corners = [
        grid[tuple(slice(1, None) if corner >> axis & 1 else slice(-1) for axis in range(grid.ndim))]
        for corner in range(2**grid.ndim)
    ]
    cubes = np.column_stack([corner.ravel("F") for corner in corners])
    if element == "Q1":
        return cubes
    steps = [1 << axis for axis in range(grid.ndim)]
    paths = [[0, *itertools.accumulate(path)] for path in itertools.permutations(steps)]
    return cubes.take(paths, axis=1).reshape(-1, grid.ndim + 1)


def _own_lines(comm: Comm, counts: tuple[int, ...]) -> list[Indices]:
    """The numbers of this rank's grid lines along each axis; none if it has no cell."""

    def cost(parts: tuple[int, ...]) -> tuple[float, tuple[int, ...]]:
        largest = math.prod(-(-count // part) for count, part in zip(counts, parts, strict=True))
        cut = sum((part - 1) / count for count, part in zip(counts, parts, strict=True)) * math.prod(counts)
        return largest + 2 * cut / comm.size, parts

    parts = min(_factorisations(comm.size, len(counts)), key=cost)
    position = np.unravel_index(comm.rank, parts, order="F")
    # Rounding up puts cells on rank 0 even if there are more ranks than cells.
    lines = [
        np.arange(-(-count * int(index) // part), -(-count * (int(index) + 1) // part) + 1)
        for count, part, index in zip(counts, parts, position, strict=True)
    ]
    return lines if all(len(line) > 1 for line in lines) else [line[:0] for line in lines]


def _factorisations(number: int, factors: int) -> Iterator[tuple[int, ...]]:
    if factors == 1:
        yield (number,)
        return
    for first in range(1, number + 1):
        if number % first == 0:
            yield from ((first, *rest) for rest in _factorisations(number // first, factors - 1))


def _side_groups(dim: int) -> GroupTable:
    classes = np.arange(2 * dim)
    sides = [Group(SIDES[side], "facets", classes == side) for side in classes]
    return GroupTable(default_groups(sides, 1, classes >= 0) + sides, 1, np.zeros_like(classes))
