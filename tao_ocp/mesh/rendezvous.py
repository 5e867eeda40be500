"""How ranks agree about nodes that they share, without any of them seeing all nodes."""

import numpy as np
from mpi4py import MPI

from tao_ocp.mesh.arrays import Indices, distinct_sets
from tao_ocp.parallel import Comm

PRIVATE = -1


class Rendezvous:
    """Each key, a set of integers in a row, is sent to the rank that its sum picks. All is collective."""

    def __init__(self, comm: Comm, keys: Indices) -> None:
        self._comm = comm
        hosts = keys.sum(axis=1) % comm.size
        self._order = np.argsort(hosts, kind="stable")
        self._sent = np.bincount(hosts, minlength=comm.size)
        self._received = np.array(comm.alltoall(self._sent.tolist()))
        columns = [self._swap(column[self._order], self._sent, self._received) for column in keys.T]
        first, self._key_numbers = distinct_sets(np.column_stack(columns))
        self._key_count = len(first)

    def maximum(self, values: Indices) -> Indices:
        """For each key, the largest value that any rank gives for it."""
        largest = np.full(self._key_count, np.iinfo(np.int64).min)
        np.maximum.at(largest, self._key_numbers, self._swap(values[self._order], self._sent, self._received))
        result = np.empty(len(values), dtype=np.int64)
        result[self._order] = self._swap(largest[self._key_numbers], self._received, self._sent)
        return result

    def minimum(self, values: Indices) -> Indices:
        return -self.maximum(-values)

    def _swap(self, values: Indices, sent: Indices, received: Indices) -> Indices:
        result = np.empty(received.sum(), dtype=np.int64)
        self._comm.Alltoallv(
            [np.ascontiguousarray(values, dtype=np.int64), sent.tolist(), MPI.INT64_T],
            [result, received.tolist(), MPI.INT64_T],
        )
        return result


def shared_labels(comm: Comm, keys: Indices, first_label: int = 0) -> Indices:
    """A label for each key that is the same on all ranks that have it; PRIVATE if no other rank does."""
    proposed = first_label + (comm.exscan(len(keys)) or 0) + np.arange(len(keys), dtype=np.int64)
    meeting = Rendezvous(comm, keys)
    highest = meeting.maximum(proposed)
    return np.where(meeting.minimum(proposed) < highest, highest, PRIVATE)
