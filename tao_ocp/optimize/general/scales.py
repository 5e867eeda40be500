"""The sizes of the unknowns, by which steps are measured. They change with the units as the unknowns do."""

from collections.abc import Iterable

import numpy as np

from tao_ocp.fem.unknowns import Discrete, Unknowns
from tao_ocp.parallel import Array

# A range stands for the size, unless it is so wide beside the value that the bound cannot be meant to bind.
_SHARE_OF_RANGE, _WIDEST = 0.25, 100.0
_FLOOR, _WITHOUT_END = 1e-3, 1e18


class Scales:
    def __init__(self, unknowns: Unknowns, start: Array) -> None:
        self._unknowns = unknowns
        self._ranges = np.array([(u.of(unknowns.upper) - u.of(unknowns.lower)).max() for u in unknowns.each])
        self._sizes, self._floors = np.zeros((2, len(unknowns.each)))
        for index, (unknown, extent) in enumerate(zip(unknowns.each, self._ranges, strict=True)):
            bounds = np.abs([unknown.of(unknowns.lower), unknown.of(unknowns.upper)])
            size = np.abs(unknown.of(start)).max() or bounds[np.isfinite(bounds)].max(initial=0)
            wide = min(_SHARE_OF_RANGE * extent, _WIDEST * size) if np.isfinite(extent) else 0.0
            self._sizes[index] = max(size, wide) or float(extent == 0)

    @property
    def missing(self) -> list[Discrete]:
        """The unknowns that start at zero without a bound to go by."""
        return [unknown for unknown, size in zip(self._unknowns.each, self._sizes, strict=True) if not size]

    def learn(self, unknown: Discrete, quotients: Iterable[tuple[float, float]]) -> None:
        """Of changes that would matter. The first gives a missing size, and the least a floor under a tiny one."""
        found = [top / bottom for top, bottom in quotients if top > 0 and bottom > 0 and np.isfinite(top / bottom)]
        index = self._unknowns.each.index(unknown)
        self._sizes[index] = self._sizes[index] or next(iter(found), 1.0)
        self._floors[index] = _FLOOR * min(found, default=0.0)

    def at(self, vector: Array) -> Array:
        """For each value."""
        scales = np.empty(len(vector))
        for unknown, size, floor, extent in zip(
            self._unknowns.each, self._sizes, self._floors, self._ranges, strict=True
        ):
            present = np.abs(unknown.of(vector)).max()
            if unknown.of(self._unknowns.lower).min() > 0:
                # It may be a duration or a conductivity, which acts by its logarithm.
                size = min(size, present * (1 if unknown.shape == (1, 1) else 10))
            scales[unknown.span] = min(max(size, present, floor), extent or np.inf)
        return scales

    def runaways(self, vector: Array, growth: float = _WITHOUT_END) -> list[Discrete]:
        """The unknowns that have grown beyond all reason, with no bound to stop them."""
        unbounded = np.isinf(np.where(vector > 0, self._unknowns.upper, self._unknowns.lower))
        pairs = zip(self._unknowns.each, self._sizes, strict=True)
        return [u for u, size in pairs if size and np.abs(u.of(vector * unbounded)).max() > growth * size]
