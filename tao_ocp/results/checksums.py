"""Sums over runs of a dataset's values, by which a reader notices damage in just the part that it reads."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from tao_ocp.errors import OutputError
from tao_ocp.results.reading import OpenFile

if TYPE_CHECKING:
    from tao_ocp.parallel import Comm

GROUP = "checksums"
_RUN = 1024


class Checksums:
    """Bit patterns are added, so it does not matter which rank has which values."""

    def __init__(self, datasets: Mapping[str, tuple[tuple[int, ...], Any]]) -> None:
        counts = {f"{GROUP}/{name}": -(-math.prod(shape) // _RUN) for name, (shape, _) in datasets.items()}
        self._sums = {name: np.zeros(count, np.uint64) for name, count in counts.items()}
        self.datasets: dict[str, tuple[tuple[int, ...], Any]] = {
            name: ((count,), np.uint64) for name, count in counts.items()
        }

    def add(self, name: str, first: int, values: np.ndarray) -> None:
        sums, start = _sums(values, int(first)), int(first) // _RUN
        self._sums[f"{GROUP}/{name}"][start : start + len(sums)] += sums

    def on_root(self, comm: "Comm") -> dict[str, np.ndarray]:
        """Collective. The other ranks get nothing."""
        totals = {name: comm.reduce(sums) for name, sums in self._sums.items()}
        return totals if comm.rank == 0 else {}


class Checked:
    """A dataset that is read by slices of rows. A file without checksums is taken as it is."""

    def __init__(self, file: OpenFile, name: str, folder: Path) -> None:
        """The file stays open while this lives."""
        dataset, sums = file.root[name], file.root.get(f"{GROUP}/{name}")
        self._file, self._dataset, self._folder, self._rows = file, dataset, folder, len(dataset)
        self._sums, self._width = None if sums is None else sums[:], math.prod(dataset.shape[1:])

    def __len__(self) -> int:
        return self._rows

    def __getitem__(self, rows: slice) -> np.ndarray:
        first, last, _ = rows.indices(self._rows)
        if self._sums is None or last <= first:
            return self._dataset[first:last]
        start = first - first % _RUN
        values = self._dataset[start : last + -last % _RUN]
        sums = _sums(values.ravel(), 0)
        if not np.array_equal(sums, self._sums[start * self._width // _RUN :][: len(sums)]):
            name = self._dataset.name.rpartition("/")[2]
            raise OutputError(f"the result in {self._folder} is damaged: `{name}` is not as it was written")
        return values[first - start : last - start]


def _sums(values: np.ndarray, first: int) -> np.ndarray:
    if not values.size:
        return np.zeros(0, np.uint64)
    starts = np.arange(-(first % _RUN), values.size, _RUN).clip(min=0)
    return np.add.reduceat(values.view(f"u{values.itemsize}"), starts, dtype=np.uint64)
