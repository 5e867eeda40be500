"""The sparse factorisation of fronts.c."""

import ctypes
import math
import weakref
from typing import Any

import numpy as np
import scipy.sparse as sparse

from tao_ocp.native.compiler import address, library
from tao_ocp.parallel import Array

_POINTER, _INT = ctypes.c_void_p, ctypes.c_int


def can_be_built(*, rough: bool = False) -> bool:
    return library("fronts", ROUGH=int(rough)) is not None


class Fronts:
    """For matrices of one symmetric pattern. The last `kept` nodes are not eliminated, and need no `points`."""

    def __init__(self, pattern: sparse.csr_matrix, points: Array, kept: int = 0, *, rough: bool = False) -> None:
        """`rough` factors solve to about six digits."""
        code: Any = library("fronts", ROUGH=int(rough))
        self._code = code
        self._code.analyse.restype = _POINTER
        self._code.analyse.argtypes = (_INT, _INT, _POINTER, _POINTER, _INT, _POINTER)
        self._code.factor.argtypes = (_POINTER, _POINTER, _POINTER, ctypes.c_double, _POINTER)
        self._code.condense.argtypes = self._code.expand.argtypes = (_POINTER,) * 3
        self._code.release.argtypes = (_POINTER,)

        numbers = np.arange(pattern.nnz, dtype=np.int32)
        flipped = sparse.csr_matrix((numbers, pattern.indices, pattern.indptr), pattern.shape).T.tocsr()
        assert np.array_equal(flipped.indices, pattern.indices) and len(points) == pattern.shape[0] - kept
        self._mirror, self._inner = flipped.data, len(points)
        self._pattern = [np.ascontiguousarray(part, np.int32) for part in (pattern.indptr, pattern.indices)]
        points = np.ascontiguousarray(points, float)
        starts, columns = (part.ctypes.data for part in self._pattern)
        self._tree = self._code.analyse(pattern.shape[0], kept, starts, columns, points.shape[1], points.ctypes.data)
        if not self._tree:
            raise MemoryError
        weakref.finalize(self, self._code.release, self._tree)
        self.change = np.zeros((kept, kept))
        """What the elimination adds to the block of the kept nodes."""
        self._kept = np.zeros(kept)
        self._kept_address = self._kept.ctypes.data

    def factor(self, values: Array, *, symmetric: bool) -> None:
        """A zero pivot makes all solutions NaN."""
        values = _of_length(values, len(self._mirror))
        mirrored = values if symmetric else values.take(self._mirror)
        # A power of two rounds nothing.
        unit = math.ldexp(0.5, math.frexp(values.max(initial=0))[1])
        if not self._code.factor(self._tree, address(values), address(mirrored), unit, address(self.change)):
            raise MemoryError

    def condense(self, load: Array) -> Array:
        load = _of_length(load, self._inner)
        self._code.condense(self._tree, address(load), self._kept_address)
        return self._kept

    def expand(self, on_kept: Array, out: Array | None = None) -> Array:
        self._kept[:], out = on_kept, np.empty(self._inner) if out is None else out
        assert out.shape == (self._inner,) and out.dtype == float and out.flags.carray
        self._code.expand(self._tree, self._kept_address, address(out))
        return out


def _of_length(values: Array, length: int) -> Array:
    """C reads exactly this many doubles, whatever it is given."""
    assert values.shape == (length,)
    return np.ascontiguousarray(values, float)
