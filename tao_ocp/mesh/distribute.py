"""Send the cells from rank 0 to their ranks with DMPlex.

A plex is left uninterpolated, since building its edges and faces would cost more than all the rest, and
it holds one cell shape. Its migration star forest carries the tags and coordinates.
"""

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from tao_ocp.mesh.arrays import Indices
from tao_ocp.mesh.part import Cells, Part
from tao_ocp.mesh.rendezvous import shared_labels
from tao_ocp.parallel import Array, Comm


def hollow(whole: Part) -> Part:
    """The same shapes with no cells: what the other ranks pass to `distribute`."""
    cells = [Cells(c.shape, c.nodes[:0], c.tags[:0], c.face_tags[:0]) for c in whole.cells]
    return Part(whole.points[:0], whole.labels[:0], cells)


def distribute(comm: Comm, whole: Part, ranks: list[Indices]) -> Part:
    """This rank's part, given the rank of each cell. Collective."""
    blocks, node_numbers, points = zip(
        *(_migrate(comm, whole.points, cells, to) for cells, to in zip(whole.cells, ranks, strict=True)),
        strict=True,
    )
    numbers, first = np.unique(np.concatenate(node_numbers), return_index=True)
    cells = [
        Cells(block.shape, np.searchsorted(numbers, block.nodes).astype(np.int32), block.tags, block.face_tags)
        for block in blocks
    ]
    return Part(np.concatenate(points)[first], shared_labels(comm, numbers[:, None]), cells)


def _migrate(comm: Comm, points: Array, cells: Cells, ranks: Indices) -> tuple[Cells, Indices, Array]:
    """This rank's cells, still in rank 0's node numbers; those numbers; and their coordinates."""
    is_used = np.zeros(len(points), dtype=bool)
    is_used[cells.nodes] = True
    used = np.flatnonzero(is_used).astype(np.int32)
    cones = (np.cumsum(is_used) - 1).astype(PETSc.IntType)[cells.nodes]
    plex = PETSc.DMPlex().createFromCellList(points.shape[1], cones, points[used], interpolate=False, comm=comm)
    sizes = np.bincount(ranks, minlength=comm.size).astype(PETSc.IntType)
    partitioner = plex.getPartitioner()
    partitioner.setType(PETSc.Partitioner.Type.SHELL)
    partitioner.setShellPartition(comm.size, sizes, np.argsort(ranks, kind="stable").astype(PETSc.IntType))
    migration = plex.distribute(overlap=0)
    arrivals = plex.getChart()[1]
    plex.destroy()
    # A plex numbers its cells first and its vertices after them.
    cell_span, vertex_span = slice(len(cones)), slice(len(cones), None)

    def send(values: Indices, span: slice, rows: Indices | slice) -> Indices:
        unit = MPI.DOUBLE if values.dtype == float else MPI.INT
        roots = np.full(len(cones) + len(used), -1, dtype=values.dtype)
        leaves = np.empty(arrivals, dtype=values.dtype)
        roots[span] = values
        migration.bcastBegin(unit, roots, leaves, MPI.REPLACE)
        migration.bcastEnd(unit, roots, leaves, MPI.REPLACE)
        return leaves[rows]

    def send_table(table: Indices, span: slice, rows: Indices) -> Indices:
        return np.column_stack([send(column, span, rows) for column in table.T])

    origins = send(np.arange(len(cones), dtype=np.int32), cell_span, slice(None))
    vertex_rows = np.flatnonzero(origins < 0)
    cell_rows = np.argsort(origins)[len(vertex_rows) :]
    arrived = Cells(
        cells.shape,
        send_table(cells.nodes, cell_span, cell_rows),
        send(cells.tags, cell_span, cell_rows),
        send_table(cells.face_tags, cell_span, cell_rows),
    )
    numbers = send(used, vertex_span, vertex_rows)
    coordinates = send_table(points[used], vertex_span, vertex_rows)
    migration.destroy()
    return arrived, numbers, coordinates
