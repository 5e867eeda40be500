"""The prolongations of geometric multigrid, from the depths of a mesh's nodes.

Halving the cells puts each new node at the centre of the old nodes with which it shares a cell. So no coarser mesh need
be kept, or be shared out like the fine one; and as cells on two sides of a contact share no node, each level may jump.
"""

import numpy as np
from petsc4py import PETSc

from tao_ocp.fem.matrix import Matrix
from tao_ocp.fem.space import Space
from tao_ocp.mesh.arrays import Indices, Mask
from tao_ocp.parallel import Array, Comm, total

# So few nodes are solved directly.
COARSEST_NODES = 1000


def prolongations(space: Space, fixed: Indices) -> list[PETSc.Mat]:
    """To each level from the next coarser one, the finest first. Only that has the `fixed` nodes. Collective."""
    comm = space.comm
    depths = space.mesh.depths[: space.nodes.owned]
    is_free = np.ones(len(depths), dtype=bool)
    is_free[fixed] = False
    neighbours = Matrix(space, space.pattern(across_contacts=False)).petsc
    found: list[PETSc.Mat] = []
    while total(comm, is_free.sum()) > COARSEST_NODES and total(comm, (is_free & (depths > 0)).sum()):
        is_kept = depths > 0
        whole = _interpolation(comm, neighbours, is_kept)
        rows = _selection(comm, is_free)
        # The finest level keeps its fixed nodes, with empty rows.
        rows = rows.transposeMatMult(whole) if found else rows.matMult(rows.transposeMatMult(whole))
        is_free = is_free[is_kept]
        found.append(rows.matMult(_selection(comm, is_free)))
        neighbours = neighbours.ptap(whole)
        depths = depths[is_kept] - 1
    return found


def _interpolation(comm: Comm, neighbours: PETSc.Mat, is_kept: Mask) -> PETSc.Mat:
    """A node that is kept has its own value, and any other the mean of its neighbours that are."""
    injection = _selection(comm, is_kept)
    starts, columns, _ = neighbours.matMult(injection).getValuesCSR()
    rows = np.repeat(np.arange(len(is_kept)), np.diff(starts))
    # Kept nodes are neighbours only in the last layer of a box with an odd count.
    own_column = injection.getOwnershipRangeColumn()[0] + np.cumsum(is_kept) - 1
    is_parent = ~is_kept[rows] | (columns == own_column[rows])
    counts = np.bincount(rows[is_parent], minlength=len(is_kept))
    return _matrix(comm, int(is_kept.sum()), counts, columns[is_parent], 1 / np.repeat(counts, counts))


def _selection(comm: Comm, chosen: Mask) -> PETSc.Mat:
    """The columns of the identity for the chosen nodes."""
    count = int(chosen.sum())
    return _matrix(comm, count, chosen, (comm.exscan(count) or 0) + np.arange(count), np.ones(count))


def _matrix(comm: Comm, width: int, counts: Indices | Mask, columns: Indices, entries: Array) -> PETSc.Mat:
    """From this rank's number of columns, and the lengths of its rows."""
    starts = np.append(0, np.cumsum(counts)).astype(PETSc.IntType)
    sizes = (len(counts), PETSc.DECIDE), (width, PETSc.DECIDE)
    return PETSc.Mat().createAIJ(sizes, csr=(starts, columns.astype(PETSc.IntType), entries), comm=comm)
