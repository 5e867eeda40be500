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
        if not on_basis:
            values = np.zeros((len(nodes), self.old.shape[1]))
        elif 4 * len(nodes) < len(self.columns):
            values = self.columns[nodes] @ self.level(name)
        else:
            # A copy of so many rows of the basis would take longer than the product.
            values = (self.columns @ self.level(name))[nodes]
        for factor, lift in zip((1 - share, share), self.lifts, strict=True):
            if factor and lift is not None:
                values += factor * lift[nodes].toarray()
        return values

    def moves(self, used: Any, *, on_basis: bool = True) -> Array:
        """A row for each of the step's variables that has a `used` flag."""
        unknowns = self.functional.unknowns
        moves = np.zeros((np.count_nonzero(used), self.old.shape[1]))
        places = self.places[used[: len(self.places)]]
        moves[np.flatnonzero(places >= 0), places[places >= 0]] = 1
        for name in ("old", "new", "state")[: 2 + (self.functional.where.grid.theta < 1)]:
            block = unknowns.block(name)
            if len(nodes := np.flatnonzero(used[block])):
                first = np.count_nonzero(used[: block.start])
                moves[first : first + len(nodes)] = self.at_nodes(name, nodes, on_basis=on_basis)
        if self.readings is not None:
            moves[np.count_nonzero(used[: unknowns.variables]) :] = self.readings[used[unknowns.variables :]]
        return moves

    def times(self, matrix: sparse.csr_matrix) -> Array:
        """From derivatives by the step's variables to those by z."""
        used = used_by(matrix)
        return _narrowed(matrix, used) @ self.moves(used)  # type: ignore[no-any-return]

    def quadratic_form(self, matrix: sparse.csr_matrix) -> Array:
        """From second derivatives by the step's variables to those by z."""
        rows = np.diff(matrix.indptr) > 0
        used = used_by(matrix) | rows
        moves = self.moves(used)
        return moves[rows[used]].T @ (_narrowed(matrix[rows], used) @ moves)  # type: ignore[no-any-return]


def _narrowed(matrix: sparse.csr_matrix, used: Any) -> sparse.csr_matrix:
    """With only the `used` columns, which must hold all its entries."""
    columns = (np.cumsum(used) - 1)[matrix.indices]
    return sparse.csr_matrix((matrix.data, columns, matrix.indptr), (matrix.shape[0], np.count_nonzero(used)))


def used_by(matrix: sparse.csr_matrix) -> Any:
    """Flags for the columns in which a matrix has entries."""
    return np.bincount(matrix.indices, minlength=matrix.shape[1]) > 0
