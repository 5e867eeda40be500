"""The sizes of the unknowns, by which steps are measured. They change with the units as the unknowns do."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from tao_ocp.objective.trial import Functional
from tao_ocp.parallel import Array, largest, maxima, summed

# A range stands for the size, unless it is so wide beside the value that the bound cannot be meant to bind.
_SHARE_OF_RANGE = 0.25
_WIDEST = 100.0
_FLOOR = 1e-3
_WITHOUT_END = 1e18
# A number's logarithm is tried for steps that change it by more than this share, until it has failed so often.
_TELLING_CHANGE = 0.02
_MOST_FAILURES = 3
_LARGEST_EXPONENT = 30.0


class Scales:
    """One size for each unknown, by its number. It takes vectors of the unknowns, and is collective throughout."""

    def __init__(self, functional: Functional, start: Array) -> None:
        self._unknowns = unknowns = functional.unknowns
        self._comm = functional.comm
        self.ranges = self._maxima(unknowns.upper - unknowns.lower)
        self._is_positive = self._maxima(1.0 * (unknowns.lower <= 0)) == 0
        bounds = [np.where(np.isfinite(bound), np.abs(bound), 0) for bound in (unknowns.lower, unknowns.upper)]
        sizes = self._maxima(np.abs(start))
        sizes = np.where(sizes > 0, sizes, self._maxima(np.maximum(*bounds)))
        wide = np.where(np.isfinite(self.ranges), np.minimum(_SHARE_OF_RANGE * self.ranges, _WIDEST * sizes), 0.0)
        self._sizes = np.maximum(sizes, wide)
        self._sizes[(self._sizes == 0) & (self.ranges == 0)] = 1
        self._floors = np.zeros(len(sizes))
        self._is_logarithmic = np.zeros(len(sizes), dtype=bool)
        """Flags for the numbers that a step multiplies."""
        is_nonlinear = (u in functional.pointwise and u.rows * u.sites == 1 for u in unknowns.each)
        self._tries = _MOST_FAILURES * np.fromiter(is_nonlinear, int)

    def learn(self, number: int, quotients: Iterable[tuple[float, float]]) -> None:
        """Of changes that would matter. The first gives a missing size, and the least a floor under a tiny one."""
        found = [top / bottom for top, bottom in quotients if top > 0 and bottom > 0 and np.isfinite(top / bottom)]
        self._sizes[number] = self._sizes[number] or next(iter(found), 1.0)
        self._floors[number] = _FLOOR * min(found, default=0.0)

    def learn_from_gradient(self, size: float, gradient: Array) -> None:
        """Of the changes that would take away an objective of this size."""
        slopes = summed(self._comm, np.array([np.abs(gradient[u.span]).sum() for u in self._unknowns.each]))
        for number, slope in enumerate(slopes):
            self.learn(number, [(size, slope)])

    def each(self, vector: Array) -> Array:
        """For each unknown, where it has these values."""
        present = self._maxima(np.abs(vector))
        # What must be positive may be a duration or a conductivity, which acts by its logarithm.
        leeway = np.array([1 if unknown.rows * unknown.sites == 1 else 10 for unknown in self._unknowns.each])
        sizes = np.where(
            self._is_positive | self._is_logarithmic, np.minimum(self._sizes, leeway * present), self._sizes
        )
        return np.minimum(np.max([sizes, present, self._floors], axis=0), np.where(self.ranges, self.ranges, np.inf))  # type: ignore[no-any-return]

    def at(self, vector: Array) -> Array:
        """The same for each value."""
        return self.spread(self.each(vector))

    def spread(self, each: Any) -> Array:
        """From a number for each unknown to one for each value."""
        return np.repeat(each, [np.prod(unknown.shape) for unknown in self._unknowns.each]).astype(float)

    def probes(self, vector: Array) -> list[Array]:
        """Sizes of changes that together try all unknowns: those with a size at once, and each other one alone."""
        alone = np.eye(len(self._sizes))[self._sizes == 0]
        return [self.spread(sizes) for sizes in (self.each(vector), *alone) if sizes.any()]

    def moved(self, vector: Array, change: Array) -> Array:
        """The end of a step. A number u that acts by its logarithm becomes u exp(change / u)."""
        end = vector + change
        bent = (self.spread(self._is_logarithmic) > 0) & (vector != 0)
        end[bent] = vector[bent] * np.exp((change[bent] / vector[bent]).clip(-_LARGEST_EXPONENT, _LARGEST_EXPONENT))
        return end

    def worth_switching(self, vector: Array, change: Array) -> int | None:
        """After a poor step, the number that it changed by the largest share, if its other scale may do better.

        The factor of an Arrhenius law, say, follows the activation energy along a valley that is straight only in its
        logarithm.
        """
        shares = self._maxima(np.abs(change) / np.where(vector != 0, np.abs(vector), np.inf)) * (self._tries > 0)
        return int(shares.argmax()) if shares.max() > _TELLING_CHANGE else None

    def switch(self, number: int, *, failed: bool = False) -> None:
        """Between a number itself and its logarithm; or back, if that has `failed`. To leave it is always tried."""
        self._is_logarithmic[number] ^= True
        self._tries[number] -= failed and not self._is_logarithmic[number]

    def distance(self, start: Array, end: Array) -> float:
        """The largest change of a value, in the scales at the start."""
        return largest(self._comm, np.abs((end - start) / self.at(start)).max(initial=0))

    def runaways(self, vector: Array, growth: float = _WITHOUT_END) -> list[str]:
        """The keys of the unknowns that have grown beyond all reason, with no bound to stop them."""
        unbounded = np.isinf(np.where(vector > 0, self._unknowns.upper, self._unknowns.lower))
        grown = (self._maxima(np.abs(vector * unbounded)) > growth * self._sizes) & (self._sizes > 0)
        return [unknown.stated.key for unknown, runs in zip(self._unknowns.each, grown, strict=True) if runs]

    def _maxima(self, vector: Array) -> Array:
        return maxima(self._comm, [vector[unknown.span].max(initial=0) for unknown in self._unknowns.each])
