"""Matrices that are sparse but for detours through a dense operator on a few thousand values, which all ranks share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sparse

from tao_ocp.parallel import Array, Comm, summed


@dataclass(frozen=True, eq=False)
class Detour:
    """leftᵀ · dense · right, where each rank has its own columns of the two sparse matrices. All is collective."""

    comm: Comm
    left: sparse.csr_matrix
    right: sparse.csr_matrix
    dense: Callable[[Array], Array]
    dense_transposed: Callable[[Array], Array]
    rough: Callable[[Array], Array] | None = None
    """For a symmetric operator, a quicker stand-in that is good to a few digits."""

    def transposed(self) -> "Detour":
        return Detour(self.comm, self.right, self.left, self.dense_transposed, self.dense, self.rough)

    def roughly(self) -> "Detour":
        return self if self.rough is None else Detour(self.comm, self.left, self.right, self.rough, self.rough)

    def add_product(self, operand: Array, image: Array) -> None:
        """For a vector, or for columns. Both arrays may go on beyond the matrices' columns."""
        image[: self.left.shape[1]] += self._left_transposed @ self._spread(operand)

    @cached_property
    def _left_transposed(self) -> Any:
        return self.left.T

    def project(self, columns: Array) -> Array:
        return summed(self.comm, self.left @ columns).T @ self._spread(columns)

    def _spread(self, operand: Array) -> Array:
        return self.dense(summed(self.comm, self.right @ operand[: self.right.shape[1]]))


class WithDetours:
    """It stands in for this rank's share of a sparse matrix. Its products are exact, and collective.

    Whoever reads its entries, as the small model does those of a curvature, gets the sparse part alone.
    """

    def __init__(self, matrix: Any, detours: Sequence[Detour]) -> None:
        self._matrix = matrix
        self._detours = detours

    def __getattr__(self, name: str) -> Any:
        return getattr(self._matrix, name)

    def __getitem__(self, rows: Any) -> Any:
        return self._matrix[rows]

    def __add__(self, other: Any) -> "WithDetours":
        if isinstance(other, WithDetours):
            return WithDetours(self._matrix + other._matrix, [*self._detours, *other._detours])
        return WithDetours(self._matrix + other, self._detours)

    def __matmul__(self, operand: Array) -> Array:
        image: Array = self._matrix @ operand
        for detour in self._detours:
            detour.add_product(operand, image)
        return image

    @property
    def T(self) -> "WithDetours":
        return WithDetours(self._matrix.T, [detour.transposed() for detour in self._detours])

    @property
    def indices(self) -> Any:
        """The columns that a product reads on this rank."""
        return np.concatenate([self._matrix.indices, *(detour.right.indices for detour in self._detours)])
