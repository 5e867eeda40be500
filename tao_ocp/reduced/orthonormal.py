"""Nodal functions that are orthonormal in the lumped mass."""

import numpy as np

from tao_ocp.parallel import Array, summed
from tao_ocp.pde.equation import DiscreteEquation

# A function is new if more than this share of its square lies outside the basis.
_NEW = 1e-12


class Basis:
    def __init__(self, equation: DiscreteEquation, room: int = 0) -> None:
        self.comm, self.shares, self.fixed = equation.where.comm, equation.domain.shares, equation.dirichlet.nodes
        self._store, self.size = np.empty((room, equation.where.owned)), 0

    @property
    def rows(self) -> Array:
        return self._store[: self.size]

    def coefficients(self, functions: Array) -> Array:
        return summed(self.comm, (functions * self.shares) @ self.rows.T)

    def square(self, functions: Array) -> float:
        return float(summed(self.comm, functions**2 @ self.shares).sum())

    def extend(self, functions: Array) -> Array:
        """Add what is new in these functions, and return it."""
        functions = self.outside(functions)
        if self.size + len(functions) > len(self._store):
            self._store = np.vstack([self.rows, functions, np.empty((self.size // 2, len(self.shares)))])
        self._store[self.size : self.size + len(functions)] = functions
        self.size += len(functions)
        return functions

    def outside(self, functions: Array) -> Array:
        """Orthonormal rows for the part of these functions that the basis lacks."""
        norms = np.sqrt(summed(self.comm, functions**2 @ self.shares))
        usable = np.isfinite(norms) & (norms > 0)
        functions = functions[usable] / norms[usable, None]
        for _ in range(2):
            functions -= self.coefficients(functions) @ self.rows
            # Ranks on different processors might find different axes.
            sizes, axes = self.comm.bcast(
                tuple(np.linalg.eigh(summed(self.comm, (functions * self.shares) @ functions.T)))
            )
            new = sizes > _NEW
            functions = (axes[:, new] / np.sqrt(sizes[new])).T @ functions
        return functions

    def combine(self, columns: Array) -> None:
        """Keep just these orthonormal combinations of the functions."""
        self._store, self.size = columns.T @ self.rows, columns.shape[1]

    def take_everything(self) -> None:
        """A function for each node whose value is not fixed."""
        free = np.setdiff1d(np.arange(len(self.shares)), self.fixed)
        counts = self.comm.allgather(len(free))
        self._store, self.size = np.zeros((sum(counts), len(self.shares))), sum(counts)
        self._store[sum(counts[: self.comm.rank]) + np.arange(len(free)), free] = self.shares[free] ** -0.5
