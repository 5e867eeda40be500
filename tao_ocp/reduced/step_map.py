"""How the variables of a time step follow the vector z of its stage, to first order."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sparse

from tao_ocp.objective.trial import Functional
from tao_ocp.parallel import Array


@dataclass(eq=False)
class StepMap:
    """Its matrices have a column for each entry of z."""

    functional: Functional
    columns: Array
    """The basis at this rank's nodes and ghosts."""
    places: Any
    """Where each entry of the step's window is in z; -1 if it is held."""
    old: Array
    new: Array
    """The coefficients of the two levels on the basis."""
    lifts: tuple[sparse.csr_matrix | None, sparse.csr_matrix | None]
    """The nodal values that unknowns prescribe at these."""
    readings: Array | None = None

    def level(self, name: str) -> Array:
        """The coefficients of one of the `LEVELS`."""
        theta = self.functional.where.grid.theta
        if name == "old":
            return self.old
        return self.new if name == "new" or theta == 1 else theta * self.new + (1 - theta) * self.old

    def at_nodes(self, name: str, nodes: Any, *, on_basis: bool = True) -> Array:
        """One of the `LEVELS` at some nodes; unless `on_basis`, just what unknowns prescribe of it."""
        share = {"old": 0.0, "state": self.functional.where.grid.theta, "new": 1.0}[name]
        values = self.columns[nodes] @ self.level(name) if on_basis else np.zeros((len(nodes), self.old.shape[1]))
        for factor, lift in zip((1 - share, share), self.lifts, strict=True):
            if factor and lift is not None:
                values += factor * lift[nodes].toarray()
        return values  # type: ignore[no-any-return]

    def moves(self, used: Any, *, on_basis: bool = True) -> Array:
        """A row for each of the step's variables, of which only those with a `used` flag are filled in."""
        unknowns = self.functional.unknowns
        moves = np.zeros((len(used), self.old.shape[1]))
        free = np.flatnonzero(self.places >= 0)
        moves[free, self.places[free]] = 1
        for name in ("old", "new", "state")[: 2 + (self.functional.where.grid.theta < 1)]:
            block = unknowns.block(name)
            if len(nodes := np.flatnonzero(used[block])):
                moves[block.start + nodes] = self.at_nodes(name, nodes, on_basis=on_basis)
        if self.readings is not None:
            moves[unknowns.variables :] = self.readings
        return moves


def used_by(*matrices: sparse.csr_matrix) -> Any:
    """Flags for the columns in which any of these matrices has entries."""
    used = np.zeros(matrices[0].shape[1], dtype=bool)
    for matrix in matrices:
        used[matrix.indices] = True
    return used
