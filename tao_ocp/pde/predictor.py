"""First guesses for the steps of a sweep."""

import math

import numpy as np

from tao_ocp.parallel import Array, Comm, summed

_DEPTH = 6
_SAMPLES = 1000
# Row n takes the latest values, newest first, to their backward difference of order n.
_DIFFERENCES = np.array([[(-1) ** j * math.comb(n, j) for j in range(_DEPTH)] for n in range(_DEPTH)], dtype=float)
_EXTRAPOLATIONS = np.cumsum(_DIFFERENCES, axis=0)


class Predictor:
    """Guesses a stage from the last sweep's, by extrapolating how this sweep has differed from it so far.

    The polynomial's degree is the one that would have done best on the step before.
    """

    def __init__(self, comm: Comm, start: Array) -> None:
        self._comm, self._count, self._degree = comm, 0, 0
        self._ring = np.zeros((_DEPTH, len(start)))
        self._ring[-1] = start
        self._stride = len(start) // _SAMPLES | 1

    def guess(self, earlier: Array | None) -> Array:
        weights = np.zeros(_DEPTH)
        weights[self._newest_first()] = _EXTRAPOLATIONS[self._degree]
        guess: Array = weights @ self._ring
        if earlier is not None:
            guess += earlier
        return guess

    def record(self, stage: Array, earlier: Array | None) -> None:
        np.subtract(stage, 0.0 if earlier is None else earlier, out=self._ring[self._count % _DEPTH])
        self._count += 1
        if self._count > 2:
            misses = _DIFFERENCES[1 : self._count] @ self._ring[self._newest_first(), :: self._stride]
            self._degree = int(summed(self._comm, np.einsum("ij,ij->i", misses, misses)).argmin())
        else:
            self._degree = self._count - 1

    def _newest_first(self) -> list[int]:
        return [(self._count - 1 - age) % _DEPTH for age in range(_DEPTH)]
