"""The irradiation of grey, diffuse patches, with all reflections: the net-radiation method.

Patch i has the area Aᵢ, absorbs with αᵢ = ∫ ε, and emits the power eᵢ. With K = A⁻¹ (A F) A⁻¹, the irradiation of a
closed enclosure is G = K (e + (A - α) G). So G = W e, where W = (I - K (A - α))⁻¹ K is symmetric.
"""

import math

import numpy as np
from scipy.linalg import LinAlgError, solve
from scipy.linalg.blas import dsymv

from tao_ocp.fem.view_factors.factors import ViewFactors
from tao_ocp.parallel import Array

# W serves other emissivities through an iteration, as long as that contracts by this factor.
_SLOWEST = 0.2
_ROUNDING = 1e-15


class Radiosity:
    """W, whole on every rank. Nothing here communicates."""

    def __init__(self, factors: ViewFactors) -> None:
        self._factors = factors
        self._absorbing = np.full(len(factors.areas), np.nan)
        """The α that the matrix is for."""
        self._matrix = np.zeros((0, 0))

    def irradiation(self, absorbing: Array, emitted: Array) -> Array:
        """W `emitted`, for a vector or for columns. It is NaN where no such W exists."""
        if not np.isfinite(absorbing).all():
            return np.full(emitted.shape, np.nan)
        reflecting = self._absorbing - absorbing
        contraction = self._contraction(reflecting)
        if not contraction <= _SLOWEST:
            self._renew(absorbing)
            contraction = 0.0
        found = first = self._times(emitted)
        for _ in range(math.ceil(math.log(_ROUNDING, contraction)) - 1 if contraction else 0):
            found = first + self._times((reflecting * found.T).T)
        return found

    def _contraction(self, reflecting: Array) -> float:
        if not np.isfinite(reflecting).all():
            return math.inf
        return float(np.abs(self._times(np.abs(reflecting))).max()) if reflecting.any() else 0.0

    def _times(self, emitted: Array) -> Array:
        # For one vector the time goes into reading the matrix, and dsymv reads only half.
        return dsymv(1.0, self._matrix, emitted) if emitted.ndim == 1 else self._matrix @ emitted  # type: ignore[no-any-return]

    def _renew(self, absorbing: Array) -> None:
        areas = self._factors.areas
        self._absorbing = absorbing.copy()
        self._matrix = np.zeros((0, 0))
        # The transposes are in Fortran's order, in which LAPACK needs no copies.
        kernel = self._factors.exchange / areas
        kernel /= areas[:, None]
        system = kernel * (absorbing - areas)[:, None]
        system[np.diag_indices(len(areas))] += 1
        try:
            self._matrix = solve(system.T, kernel.T, overwrite_a=True, overwrite_b=True, check_finite=False)
        except LinAlgError:
            self._matrix = np.full(kernel.shape, np.nan, order="F")
