"""The entries of a level of the state: the temperature, then each further field, then the numbers."""

import numpy as np

from tao_ocp.mesh import Numbering
from tao_ocp.parallel import Array, Comm, summed
from tao_ocp.problem.formulas.slots import kind_of, number_of


class Layout:
    """Like a `Numbering`, it has owned and local entries. Rank 0 owns the numbers, and they are ghosts on all others.

    Every field has an entry at every node, which stays zero outside its region. Without further states, a level is a
    nodal vector, and nothing here makes a copy.
    """

    def __init__(self, nodes: Numbering, comm: Comm, fields: int, numbers: int) -> None:
        self._nodes = nodes
        self._comm = comm
        self.fields = fields
        self.numbers = numbers
        self.is_plain = not (fields or numbers)
        self.owned_numbers = slice((1 + fields) * nodes.owned, None)
        self.local_numbers = slice((1 + fields) * nodes.local, None)
        self.owned: int = self.owned_numbers.start + numbers * (comm.rank == 0)
        self.local: int = self.local_numbers.start + numbers

    def start(self, slot: str) -> int:
        """Where a further state or a signal begins among the local entries."""
        if kind_of(slot) == "a":
            return (1 + number_of(slot)) * self._nodes.local
        return int(self.local_numbers.start + number_of(slot))

    def temperature(self, owned: Array) -> Array:
        """A view, along the last axis."""
        return owned if self.is_plain else owned[..., : self._nodes.owned]

    def nodal(self, owned: Array) -> Array:
        """A view of the temperature and the fields, as (..., 1 + fields, nodes)."""
        return owned[..., : self.owned_numbers.start].reshape(*owned.shape[:-1], 1 + self.fields, self._nodes.owned)

    def padded(self, temperature: Array) -> Array:
        """With zeros for the further states."""
        if self.is_plain:
            return temperature
        whole = np.zeros((*temperature.shape[:-1], self.owned))
        whole[..., : self._nodes.owned] = temperature
        return whole

    def numbers_of(self, owned: Array) -> Array:
        """On every rank. Collective."""
        numbers = np.zeros((*owned.shape[:-1], self.numbers))
        if self._comm.rank == 0:
            numbers[:] = owned[..., self.owned_numbers]
        return summed(self._comm, numbers)

    def put_numbers(self, owned: Array, numbers: Array) -> None:
        if self._comm.rank == 0:
            owned[..., self.owned_numbers] = numbers

    def expand(self, owned: Array) -> Array:
        """With the ghosts' values. Collective; on one rank, the argument itself."""
        if self.is_plain or self._comm.size == 1:
            return self._nodes.expand(owned)
        nodal = self._nodes.expand(self.nodal(owned)).reshape(*owned.shape[:-1], self.local_numbers.start)
        return np.concatenate([nodal, self.numbers_of(owned)], axis=-1)

    def reduce(self, local: Array) -> Array:
        """The transpose of `expand`."""
        if self.is_plain or self._comm.size == 1:
            return self._nodes.reduce(local)
        leading = local.shape[:-1]
        nodal = local[..., : self.local_numbers.start].reshape(*leading, 1 + self.fields, self._nodes.local)
        owned = np.empty((*leading, self.owned))
        self.nodal(owned)[:] = self._nodes.reduce(nodal)
        self.put_numbers(owned, summed(self._comm, local[..., self.local_numbers].copy()))
        return owned
