"""Room for trajectories: in memory up to a budget, and in temporary files beyond it."""

import ctypes
import mmap
import os
import tempfile
import weakref
from contextlib import suppress

import numpy as np

from tao_ocp.errors import OutputError
from tao_ocp.parallel import Array

_MAPPED_FROM = 2**25


def _on_own_pages(rows: int, width: int) -> Array:
    """In the heap, small arrays would settle in the holes that large ones leave, and it would grow."""
    try:
        pages = mmap.mmap(-1, 8 * rows * width, mmap.MAP_PRIVATE)
    except OSError:
        raise MemoryError from None
    with suppress(AttributeError, OSError):
        pages.madvise(mmap.MADV_HUGEPAGE)
    return np.ndarray((rows, width), float, pages)


def return_freed_memory() -> None:
    """After work with many large temporaries: the GNU C library keeps their pages until it is asked."""
    with suppress(AttributeError):
        ctypes.CDLL(None).malloc_trim(ctypes.c_size_t(0))


class Storage:
    def __init__(self, budget: int | None) -> None:
        self.budget = budget
        self._in_memory = 0
        self.on_disk = 0

    def zeros(self, rows: int, width: int) -> Array:
        size = 8 * rows * width
        if self.budget is None or size == 0 or self._in_memory + size <= self.budget:
            array = np.zeros((rows, width)) if size < _MAPPED_FROM else _on_own_pages(rows, width)
            self._in_memory += size
            weakref.finalize(array, self._release, size)
            return array
        try:
            with tempfile.TemporaryFile(prefix="tao_ocp-") as file:
                # Reserving the blocks now turns a full disk into an error here, not a bus error later.
                if hasattr(os, "posix_fallocate"):
                    os.posix_fallocate(file.fileno(), 0, size)
                mapped = np.memmap(file, dtype=float, mode="w+", shape=(rows, width))
        except OSError as error:
            raise OutputError(
                f"no room for a trajectory of {size / 1e6:.0f} MB in {tempfile.gettempdir()}: {error}. "
                "Point TMPDIR at a larger disk, or raise solver.memory."
            ) from error
        self.on_disk += size
        return np.asarray(mapped)

    def _release(self, size: int) -> None:
        self._in_memory -= size
