"""Global numbers of the nodes, and the exchange between owners and ghosts."""

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from tao_ocp.errors import input_error
from tao_ocp.mesh.arrays import Indices
from tao_ocp.parallel import Array, Comm

# PETSc talks on a duplicate of the communicator, so its messages cannot be mistaken for these.
MESSAGE_TAG = 7305


def check_index_range(count: float, what: str, key: str = "mesh") -> None:
    limit = np.iinfo(PETSc.IntType)
    if count > limit.max:
        raise input_error(
            key,
            f"{count:.3g} {what} are more than this PETSc's {limit.bits}-bit indices can number",
            "use a coarser mesh, or a PETSc configured with --with-64-bit-indices",
        )


class Numbering:
    """Local entries are the `owned` ones, numbered from `start`, followed by the ghosts."""

    def __init__(self, comm: Comm, owned: int, ghosts: Indices) -> None:
        """Collective. `ghosts` are global numbers in increasing order."""
        starts = np.cumsum([0, *comm.allgather(owned)], dtype=np.int64)
        check_index_range(starts[-1], "nodes")
        self.owned = owned
        self.local = owned + len(ghosts)
        self.total = int(starts[-1])
        self.start = int(starts[comm.rank])
        self.global_ids: Indices = np.concatenate([self.start + np.arange(owned), ghosts]).astype(PETSc.IntType)
        self._comm = comm
        self._serial = comm.size == 1
        cuts = np.searchsorted(ghosts, starts)
        self._owners = [
            (int(rank), slice(owned + int(cuts[rank]), owned + int(cuts[rank + 1])))
            for rank in np.flatnonzero(np.diff(cuts))
        ]
        wanted = comm.alltoall(np.split(ghosts, cuts[1:-1]))
        self._borrowers = [(rank, ids - self.start) for rank, ids in enumerate(wanted) if len(ids)]

    def expand(self, owned_array: Array) -> Array:
        """Append the ghosts' values along the last axis. Collective; on one rank, the argument itself."""
        if self._serial:
            return owned_array
        leading = owned_array.shape[:-1]
        local = np.empty((*leading, self.local))
        local[..., : self.owned] = owned_array
        incoming = [(rank, np.empty((*leading, span.stop - span.start))) for rank, span in self._owners]
        self._exchange([(rank, local.take(rows, axis=-1)) for rank, rows in self._borrowers], incoming)
        for (_, span), (_, values) in zip(self._owners, incoming, strict=True):
            local[..., span] = values
        return local

    def reduce(self, local_array: Array) -> Array:
        """Add the ghosts' values to their owners'. Collective; on one rank, the argument itself."""
        if self._serial:
            return local_array
        leading = local_array.shape[:-1]
        outgoing = [(rank, np.ascontiguousarray(local_array[..., span], float)) for rank, span in self._owners]
        incoming = [(rank, np.empty((*leading, len(rows)))) for rank, rows in self._borrowers]
        self._exchange(outgoing, incoming)
        owned = np.array(local_array[..., : self.owned], dtype=float, order="C")
        for (_, rows), (_, values) in zip(self._borrowers, incoming, strict=True):
            owned[..., rows] += values
        return owned

    def _exchange(self, outgoing: list[tuple[int, Array]], incoming: list[tuple[int, Array]]) -> None:
        requests = [self._comm.Irecv([values, MPI.DOUBLE], rank, MESSAGE_TAG) for rank, values in incoming]
        requests += [self._comm.Isend([values, MPI.DOUBLE], rank, MESSAGE_TAG) for rank, values in outgoing]
        MPI.Request.Waitall(requests)
