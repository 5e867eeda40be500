"""The smoother of relaxation.c: symmetric successive over-relaxation, in an order that lets four rows go at once.

Row by row, each unknown waits for the one before. So the rows of each block get new *places*, in stages whose rows
need only earlier stages (level scheduling: Anderson and Saad, 1989). That gives the result of the matrix's own order,
which smooths better than an order by colours. Four places in a row are a *slice*. The entries are kept in single
precision, as a smoother only preconditions, and reading them is most of its time.
"""

from typing import Any

import numpy as np
import scipy.sparse as sparse

from tao_ocp.native.compiler import address, function, library
from tao_ocp.parallel import Array

# So many rows are scheduled together. Their values stay in the processor's cache from one stage to the next.
_BLOCK = 4096
_COLUMN = np.dtype([("columns", np.int32, 4), ("entries", np.float32, 4)])


def can_be_built() -> bool:
    return library("relaxation") is not None


class Relaxation:
    """The two smoothing steps of a multigrid cycle, for a square matrix.

    It keeps the solution from the first step to the second. All vectors are contiguous.
    """

    def __init__(self, matrix: sparse.csr_matrix, omega: float) -> None:
        self._rows = rows = matrix.shape[0]
        self._omega = np.array([omega])
        # The matrix is scaled to a unit diagonal from both sides alike. A symmetric one then stays so when its entries
        # are rounded, which conjugate gradients need.
        diagonal = matrix.diagonal()
        with np.errstate(all="ignore"):
            self._right_inverse = np.sqrt(np.abs(diagonal))
            self._left_inverse = diagonal / self._right_inverse
            self._right = 1 / self._right_inverse
            self._left = 1 / self._left_inverse
        pattern = np.asarray(matrix.indptr, np.int32), np.asarray(matrix.indices, np.int32)
        self._places, size = _places(*pattern)
        self._slices = size // 4
        lengths = np.zeros((2, size), np.int32)
        _call("count", rows, *pattern, self._places, *lengths)
        self._arrays = []
        for widths in lengths.reshape(2, -1, 4).max(axis=2):
            self._arrays += [np.append(0, np.cumsum(widths)).astype(np.int32), np.zeros(widths.sum(), _COLUMN)]
        self._triangles = np.array([array.ctypes.data for array in self._arrays], np.uintp)
        _call("fill", rows, *pattern, matrix.data, self._left, self._right, self._places, self._triangles)
        self._load, self._solution, self._rest = np.zeros((3, size))

    def set_load(self, load: Array) -> None:
        _call("to_places", self._rows, self._places, self._left, load, False, self._load)

    def start(self, residual: Array) -> None:
        """Smooth from zero, and write what is left of the load."""
        # Padding multiplies the first value by zero, which would keep a NaN of the last solve alive.
        self._solution[:1] = 0
        self._relax(known=False)
        _call("complete", self._slices, self._triangles, self._solution, self._rest)
        _call("to_rows", self._rows, self._places, self._left_inverse, self._rest, residual)

    def correct(self, correction: Array) -> None:
        _call("to_places", self._rows, self._places, self._right_inverse, correction, True, self._solution)

    def finish(self) -> None:
        """Smooth from the present solution."""
        self._relax(known=True)

    def write(self, solution: Array) -> None:
        _call("to_rows", self._rows, self._places, self._right, self._solution, solution)

    def _relax(self, *, known: bool) -> None:
        _call("relax", self._slices, self._triangles, self._omega, known, self._load, self._solution, self._rest)


def _places(starts: Any, columns: Any) -> tuple[Any, int]:
    """The place of each row, and the number of places. Each stage of a block fills whole slices."""
    rows = len(starts) - 1
    lengths = np.diff(starts)
    stages = np.zeros(rows, np.int32)
    _call("schedule", rows, _BLOCK, starts, columns, stages)
    groups = np.arange(rows) // _BLOCK * _BLOCK + stages
    # A slice is as wide as its longest row, so rows of like lengths go together.
    order = np.lexsort((lengths, groups))
    counts = np.bincount(groups)
    padding = -counts % 4
    places = np.empty(rows, np.int32)
    places[order] = np.arange(rows) + np.repeat(np.cumsum(padding) - padding, counts)
    return places, rows + int(padding.sum())


def _call(name: str, *arguments: Any) -> None:
    code: Any = library("relaxation")
    function(code, name, len(arguments))(*(address(a) if isinstance(a, np.ndarray) else int(a) for a in arguments))
