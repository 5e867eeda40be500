"""The product of sliced.c. For rows as short as a mesh's, it takes about half the time of one row by row."""

from typing import Any

import numpy as np
import scipy.sparse as sparse

from tao_ocp.native.compiler import address, function, library
from tao_ocp.parallel import Array


def can_be_built() -> bool:
    return library("sliced") is not None


class Sliced:
    def __init__(self, matrix: sparse.csr_matrix) -> None:
        code: Any = library("sliced")
        self._multiply, (self._height, self._width) = function(code, "multiply", 6), matrix.shape
        lengths = np.diff(matrix.indptr)
        widths = np.pad(lengths, (0, -self._height % 4)).reshape(-1, 4).max(axis=1).astype(np.int32)
        rows = np.arange(self._height)
        firsts = 4 * (np.cumsum(widths) - widths)[rows // 4] + rows % 4
        places = np.repeat(firsts - 4 * matrix.indptr[:-1].astype(np.int64), lengths)
        places += np.arange(0, 4 * matrix.nnz, 4)
        columns, entries = np.zeros(4 * widths.sum(), np.int32), np.zeros(4 * widths.sum())
        columns[places], entries[places] = matrix.indices, matrix.data
        self._arrays = widths, columns, entries
        self._slices, self._addresses = len(widths), tuple(map(address, self._arrays))

    def times(self, vector: Array) -> Array:
        assert vector.shape == (self._width,)
        vector, image = np.ascontiguousarray(vector, float), np.empty(4 * self._slices)
        self._multiply(self._slices, *self._addresses, address(vector), address(image))
        return image[: self._height]
