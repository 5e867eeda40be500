"""Scattered rows of a long stored array, read in whole pages."""

from collections.abc import Callable

import numpy as np

PAGE = 4096


class Rows:
    def __init__(self, numbers: np.ndarray) -> None:
        pages, within = np.divmod(numbers, PAGE)
        wanted = np.bincount(pages.ravel()) > 0
        self._starts = (PAGE * np.flatnonzero(wanted)).tolist()
        self._places = (PAGE * (np.cumsum(wanted) - 1)[pages] + within).astype(np.int32)

    def pages(self, read: Callable[[int], np.ndarray]) -> np.ndarray:
        """The pages that hold the rows, joined. `read` gives the page that starts at a row."""
        return np.concatenate([read(start) for start in self._starts])

    def pick(self, pages: np.ndarray) -> np.ndarray:
        return pages.take(self._places, axis=0)
