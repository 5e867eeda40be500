"""The irradiation of grey, diffuse patches, with all reflections: the net-radiation method.

Patch i has the area Aᵢ, absorbs with αᵢ = ∫ ε, and emits the power eᵢ. With K = A⁻¹ (A F) A⁻¹, the irradiation of a
closed enclosure is G = K (e + (A - α) G). So G = W e, where W = (I - K (A - α))⁻¹ K is symmetric.
"""

import math
from typing import Any

import numpy as np
from scipy.linalg import LinAlgError, solve
from scipy.linalg.blas import dsymv, ssymv

from tao_ocp.fem.view_factors.factors import ViewFactors
from tao_ocp.parallel import Array

# W serves other emissivities through an iteration, as long as that contracts by this factor.
_SLOWEST = 0.2
_SLOWEST_ROUGH = 0.7
_ROUNDING = 1e-15
_ROUGH = 1e-3


class Radiosity:
    """W, whole on every rank. Nothing here communicates."""

    def __init__(self, factors: ViewFactors) -> None:
        self._factors = factors
        self._absorbing = np.full(len(factors.areas), np.nan)
        """The α that the matrix is for."""
        self._matrix = np.zeros((0, 0))
        self._single: Any = None
        self._latest = self._absorbing
        self._contraction = math.inf
        """Of the iteration for the `_latest` α."""

    def irradiation(self, absorbing: Array, emitted: Array, *, rough: bool = False) -> Array:
        """W `emitted`, for a vector or for columns. It is NaN where no such W exists. A `rough` one has 3 digits."""
        if not np.isfinite(absorbing).all():
            return np.full(emitted.shape, np.nan)
        if absorbing is not self._latest:
            self._contraction = self._contraction_for(absorbing)
            self._latest = absorbing
        # A rough one is asked for by a matrix that lags behind the state, and must not pull W back with it.
        if not self._contraction <= (_SLOWEST_ROUGH if rough else _SLOWEST):
            self._renew(absorbing)
            self._contraction = 0.0
        times = self._roughly_times if rough else self._times
        found = first = times(emitted)
        if self._contraction:
            reflecting = self._absorbing - absorbing
            for _ in range(math.ceil(math.log(_ROUGH if rough else _ROUNDING, self._contraction)) - 1):
                found = first + times((reflecting * found.T).T)
        return found

    def _contraction_for(self, absorbing: Array) -> float:
        changes = np.abs(self._absorbing - absorbing)
        if not np.isfinite(changes).all():
            return math.inf
        return float(np.abs(self._times(changes)).max()) if changes.any() else 0.0

    def _times(self, emitted: Array) -> Array:
        # For one vector the time goes into reading the matrix, and dsymv reads only half.
        return dsymv(1.0, self._matrix, emitted) if emitted.ndim == 1 else self._matrix @ emitted  # type: ignore[no-any-return]

    def _roughly_times(self, emitted: Array) -> Array:
        """In single precision, which halves that again. The units must not take it out of its range."""
        if self._single is None:
            self._single = (self._matrix * self._factors.areas.sum()).astype(np.float32, order="F")
        size = np.abs(emitted).max() or 1.0
        image = ssymv(1.0, self._single, (emitted / size).astype(np.float32))
        return image.astype(float) * (size / self._factors.areas.sum())  # type: ignore[no-any-return]

    def _renew(self, absorbing: Array) -> None:
        areas = self._factors.areas
        self._absorbing = absorbing.copy()
        self._single = None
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
