"""Recursive bisection, which needs no graph partitioner and gives the same parts on every PETSc."""

import numpy as np

from tao_ocp.mesh.arrays import Indices, centres
from tao_ocp.mesh.part import Part
from tao_ocp.parallel import Array


def partition(whole: Part, ranks: int) -> list[Indices]:
    """The rank of each cell, block by block. The ranks' cell counts differ by at most one."""
    width = max(cells.nodes.shape[1] for cells in whole.cells)
    nodes = np.concatenate(
        [np.pad(cells.nodes, ((0, 0), (0, width - cells.nodes.shape[1])), "edge") for cells in whole.cells]
    )
    positions = np.concatenate([centres(whole.points, cells.nodes) for cells in whole.cells])
    starts = -(-len(nodes) * np.arange(ranks + 1) // ranks)
    rank_of = np.empty(len(nodes), dtype=np.int32)
    pending = [(np.arange(len(nodes)), 0, ranks)]
    while pending:
        rows, first, end = pending.pop()
        if end - first == 1 or len(rows) == 0:
            rank_of[rows] = first
            continue
        middle = (first + end) // 2
        count = starts[middle] - starts[first]
        order = _best_order(positions[rows], nodes[rows], count)
        pending += [
            (np.sort(rows[order[:count]]), first, middle),
            (np.sort(rows[order[count:]]), middle, end),
        ]
    return np.split(rank_of, np.cumsum([len(cells.nodes) for cells in whole.cells])[:-1])


def _best_order(positions: Array, nodes: Indices, count: int) -> Indices:
    """The cells along the coordinate or principal axis on which a cut after `count` shares fewest nodes."""
    positions = positions - positions.mean(axis=0)
    principal_axes = np.linalg.eigh(positions.T @ positions)[1].T
    node_count = int(nodes.max()) + 1

    def shared_nodes(order: Indices) -> int:
        touched = np.zeros((2, node_count), dtype=bool)
        touched[0][nodes[order[:count]]] = True
        touched[1][nodes[order[count:]]] = True
        return int(np.count_nonzero(touched[0] & touched[1]))

    directions = [*np.eye(positions.shape[1]), *principal_axes[1:]]
    return min((np.argsort(positions @ axis, kind="stable") for axis in directions), key=shared_nodes)
