"""A basis of the equation's own modes, on which a step is a diagonal matrix. That halves a Riccati recursion."""

import numpy as np
from scipy.linalg import eigh

from tao_ocp.parallel import Array, Comm
from tao_ocp.pde.equation import DiscreteEquation


class Diagonal:
    """It multiplies from either side as the matrix does whose diagonal it keeps."""

    __array_ufunc__ = None

    def __init__(self, matrix: Array) -> None:
        self._entries = matrix.diagonal().copy()

    @property
    def T(self) -> "Diagonal":
        return self

    def __matmul__(self, other: Array) -> Array:
        return (other.T * self._entries).T

    def __rmatmul__(self, other: Array) -> Array:
        return other * self._entries


def has_modes(equation: DiscreteEquation) -> bool:
    varies = equation.mass.varies or equation.stiffness.varies or equation.nonlinear is not None
    return equation.symmetric and equation.dissipative and not (varies or equation.where.grid.steady)


def modes(comm: Comm, mass: Array, stiffness: Array, duration: float) -> Array:
    """As columns. Posed so, the slow ones are exact even where capacities lie many digits apart."""
    # Ranks on different processors might find different ones.
    return np.asarray(comm.bcast(eigh(mass, mass / duration + stiffness, check_finite=False)[1]))
