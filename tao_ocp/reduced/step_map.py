"""How the variables of a time step follow the vector z of its stage, to first order."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sparse

from tao_ocp.fem.operator import Entries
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
        if not on_basis:
            values = np.zeros((len(nodes), self.old.shape[1]))
        elif 4 * len(nodes) < len(self.columns):
            values = self.columns[nodes] @ self.level(name)
        else:
            # A copy of so many rows of the basis would take longer than the product.
            values = (self.columns @ self.level(name))[nodes]
        for factor, lift in self._lifts_of(name):
            values += factor * lift[nodes].toarray()
        return values

    def moves(self, used: Any, *, on_basis: bool = True) -> Array:
        """A row for each of the step's variables that has a `used` flag."""
        unknowns = self.functional.unknowns
        moves = np.zeros((np.count_nonzero(used), self.old.shape[1]))
        places = self.places[used[: len(self.places)]]
        moves[np.flatnonzero(places >= 0), places[places >= 0]] = 1
        for name in self._levels:
            block = unknowns.block(name)
            if len(nodes := np.flatnonzero(used[block])):
                first = np.count_nonzero(used[: block.start])
                moves[first : first + len(nodes)] = self.at_nodes(name, nodes, on_basis=on_basis)
        if self.readings is not None:
            moves[np.count_nonzero(used[: unknowns.variables]) :] = self.readings[used[unknowns.variables :]]
        return moves

    def times(self, matrix: sparse.csr_matrix) -> Array:
        """From derivatives by the step's variables to those by z."""
        entries = matrix.tocoo()
        return self._product(Entries(entries.row, entries.col, entries.data), matrix.shape[0])

    def quadratic_form(self, half: sparse.csr_matrix) -> Array:
        """From second derivatives by the step's variables to those by z. Both count with their transposes."""
        entries = half.tocoo()
        # The work goes with the number of rows, so a term in an unknown and the state gets the unknown's.
        is_nodal = (entries.row >= len(self.places)) & (entries.row < self.functional.unknowns.variables)
        is_turned = is_nodal & (entries.col < len(self.places))
        rows = np.where(is_turned, entries.col, entries.row)
        columns = np.where(is_turned, entries.row, entries.col)
        used = np.bincount(rows, minlength=half.shape[0]) > 0
        packed = Entries((np.cumsum(used) - 1)[rows], columns, entries.data)
        return self.moves(used).T @ self._product(packed, np.count_nonzero(used))  # type: ignore[no-any-return]

    def _product(self, entries: Entries, height: int) -> Array:
        """A sparse matrix times the moves of all variables. It meets the basis first, as its rows are mostly few."""
        unknowns = self.functional.unknowns
        rows, columns, values = entries
        product = np.zeros((height, self.old.shape[1]))
        in_window = np.flatnonzero(columns < len(self.places))
        in_window = in_window[self.places[columns[in_window]] >= 0]
        np.add.at(product, (rows[in_window], self.places[columns[in_window]]), values[in_window])

        def part(span: slice) -> sparse.coo_matrix | None:
            own = np.flatnonzero((columns >= span.start) & (columns < span.stop))
            shape = height, span.stop - span.start
            return sparse.coo_matrix((values[own], (rows[own], columns[own] - span.start)), shape) if len(own) else None

        for name in self._levels:
            if (by_level := part(unknowns.block(name))) is not None:
                product += (by_level.tocsr() @ self.columns) @ self.level(name)
                for factor, lift in self._lifts_of(name):
                    product += factor * (by_level @ lift).toarray()
        if self.readings is not None:
            by_readings = part(slice(unknowns.variables, unknowns.variables + len(self.readings)))
            product += 0.0 if by_readings is None else by_readings @ self.readings
        return product

    @property
    def _levels(self) -> tuple[str, ...]:
        """Those that have variables of their own."""
        return ("old", "new", "state") if self.functional.where.grid.theta < 1 else ("old", "new")

    def _lifts_of(self, name: str) -> list[tuple[float, sparse.csr_matrix]]:
        """What unknowns prescribe of one of the `LEVELS`, as factors and matrices."""
        share = {"old": 0.0, "state": self.functional.where.grid.theta, "new": 1.0}[name]
        pairs = zip((1 - share, share), self.lifts, strict=True)
        return [(factor, lift) for factor, lift in pairs if factor and lift is not None]


def used_by(matrix: sparse.csr_matrix) -> Any:
    """Flags for the columns in which a matrix has entries."""
    return np.bincount(matrix.indices, minlength=matrix.shape[1]) > 0
