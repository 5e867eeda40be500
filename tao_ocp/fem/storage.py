"""Room for trajectories: in memory up to a budget, and in temporary files beyond it."""

import os
import tempfile
import weakref

import numpy as np

from tao_ocp.errors import OutputError
from tao_ocp.parallel import Array


class Storage:
    def __init__(self, budget: int | None) -> None:
        self.budget = budget
        self._in_memory = 0
        self.on_disk = 0

    def zeros(self, rows: int, width: int) -> Array:
        size = 8 * rows * width
        if self.budget is None or size == 0 or self._in_memory + size <= self.budget:
            array = np.zeros((rows, width))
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
