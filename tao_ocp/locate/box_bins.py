"""Which of many boxes hold a point, found through a grid of bins."""

import numpy as np

_MOST_BINS_A_BOX = 40


class BoxBins:
    """`low` and `high` are `[axis, box]`. The bins follow the boxes' density, so a graded mesh costs little more."""

    def __init__(self, low: np.ndarray, high: np.ndarray) -> None:
        self._low, self._high = low, high
        dim, count = low.shape
        sides = 2 * (high.max(axis=1) - low.min(axis=1)) / np.median(high - low, axis=1)
        sides *= min(1, 4 * count / sides.prod()) ** (1 / dim)
        while True:
            shares = [np.linspace(0, 1, int(min(side, count)) + 2)[1:-1] for side in sides]
            self._knots = [np.unique(np.quantile(*pair)) for pair in zip((low + high) / 2, shares, strict=True)]
            first = self._bins(low)
            widths = self._bins(high) - first + 1
            if widths.prod(axis=0).sum() <= _MOST_BINS_A_BOX * count:
                break
            sides /= 1.5
        self._shape = tuple(len(knots) + 1 for knots in self._knots)
        boxes, rest = _repeated(widths.prod(axis=0))
        bins = np.zeros_like(boxes)
        for axis, side in enumerate(self._shape):
            rest, along = np.divmod(rest, widths[axis, boxes])
            bins = bins * side + first[axis, boxes] + along
        self._boxes = boxes[np.argsort(bins, kind="stable")].astype(np.int32)
        self._starts = np.cumsum(np.bincount(bins + 1, minlength=np.prod(self._shape) + 1))

    def pairs(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each point of `places[axis, point]` with each box that holds it, in increasing order of both."""
        bins = np.ravel_multi_index(tuple(self._bins(places)), self._shape)
        points, within = _repeated(self._starts[bins + 1] - self._starts[bins])
        boxes = self._boxes[self._starts[bins][points] + within]
        for axis, low, high in zip(places, self._low, self._high, strict=True):
            along = axis[points]
            held = np.flatnonzero((low[boxes] <= along) & (along <= high[boxes]))
            points, boxes = points[held], boxes[held]
        return points, boxes

    def _bins(self, places: np.ndarray) -> np.ndarray:
        return np.array([np.searchsorted(knots, axis) for knots, axis in zip(self._knots, places, strict=True)])


def _repeated(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each index as often as its count says, and the number of each repetition."""
    owners = np.repeat(np.arange(len(counts)), counts)
    return owners, np.arange(len(owners)) - np.repeat(np.cumsum(counts) - counts, counts)
