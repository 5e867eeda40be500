"""Functions of one variable that are given by points."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Curve:
    """Linear between the points and constant beyond them. At a jump, the value is the one from the left."""

    name: str
    knots: np.ndarray
    values: np.ndarray
    stated: bool = True
    """False for a derivative."""

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Curve) and self._content == other._content

    def __hash__(self) -> int:
        return hash(self._content)

    @cached_property
    def _content(self) -> tuple[str, bytes, bytes]:
        return self.name, self.knots.tobytes(), self.values.tobytes()

    def __call__(self, argument: Any) -> Any:
        if not self.has_jumps:
            return np.interp(argument, self.knots, self.values)
        piece = self.knots.searchsorted(argument)
        starts, levels, slopes = self.pieces
        return levels[piece] + slopes[piece] * (argument - starts[piece])

    @cached_property
    def jumps(self) -> np.ndarray:
        """The abscissae at which the value jumps."""
        return np.unique(self.knots[1:][(np.diff(self.knots) == 0) & (np.diff(self.values) != 0)])

    @cached_property
    def has_jumps(self) -> bool:
        return bool((np.diff(self.knots) == 0).any())

    @cached_property
    def slope(self) -> "Curve | None":
        """The derivative, piece by piece; None if it vanishes. At both ends it is that of the inside."""
        slopes = self.pieces[2]
        if not slopes.any():
            return None
        knots = np.where(self.knots == self.knots[0], np.nextafter(self.knots[0], -np.inf), self.knots)
        return Curve(f"{self.name}'", np.repeat(knots, 2), np.repeat(slopes, 2)[1:-1], stated=False)

    @cached_property
    def pieces(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Where each piece starts, its value there and its slope, with a piece beyond each end."""
        widths = np.diff(self.knots)
        slopes = np.divide(np.diff(self.values), widths, out=np.zeros(len(widths)), where=widths > 0)
        return np.pad(self.knots, (1, 0), "edge"), np.pad(self.values, (1, 0), "edge"), np.pad(slopes, 1)
