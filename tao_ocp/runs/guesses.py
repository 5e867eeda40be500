"""Seeded first guesses. Each is a smooth function of place and time, and so the same on any number of ranks."""

import numpy as np

from tao_ocp.fem.discrete import Discrete
from tao_ocp.objective.coordinates import Part
from tao_ocp.optimize.driver import Driver
from tao_ocp.optimize.search import Search
from tao_ocp.parallel import Array, ranges_of
from tao_ocp.runs.helpers import with_tight_helpers
from tao_ocp.runs.model import Model

# Bounds that are further apart than this multiple of a stated guess are taken not to be meant as its range.
_WIDEST = 100.0
# Without bounds, a guess is drawn within this factor of the stated one.
_SPREAD = 5.0
# A positive range that spans this factor is drawn by its logarithm.
_DECADES = 30.0
# The wave on a schedule or a field has at most this share of the range, and so many half periods.
_AMPLITUDE = 0.3
_HALF_PERIODS = 3.0
# Steps of the golden ratio fill a range evenly, however few are taken.
_GOLDEN = (5**0.5 - 1) / 2


def seeded_search(model: Model, driver: Driver, seed: int) -> Search:
    """Collective. From the guess of a positive seed. Raises StateError."""
    draws = {unknown: _Draw(unknown, number, seed) for number, unknown in enumerate(model.unknowns.each)}
    return Search(driver.point_of(with_tight_helpers(model, lambda part: draws[part.unknown].values(part))))


class _Draw:
    """One unknown's guess: a level within its range, and a wave around that."""

    def __init__(self, unknown: Discrete, number: int, seed: int) -> None:
        self._unknown = unknown
        guesses = (unknown.guess(index).clip(*unknown.bounds(index)) for index in range(unknown.segments))
        self._size = float(np.abs(ranges_of(unknown.where.comm, guesses)).max())
        own = np.random.default_rng(number)
        self._level = (own.random() + seed * (_GOLDEN + number * 2**0.5)) % 1
        random = np.random.default_rng([number, seed])
        self._amplitude = _AMPLITUDE * random.random() * (unknown.rows * unknown.sites > 1)
        self._phase = 2 * np.pi * random.random()
        self._frequencies = np.pi * _HALF_PERIODS * random.uniform(-1, 1, 4)

    def values(self, part: Part) -> Array:
        shares = (self._level + self._amplitude * np.sin(self._angles(part))).clip(0, 1)
        guess = self._unknown.guess(part.index).clip(*part.bounds())
        lower, upper = (np.broadcast_to(bound, guess.shape) for bound in part.bounds())
        is_range = np.isfinite(upper - lower) & ((upper - lower <= _WIDEST * self._size) | (not self._size))
        is_range |= (lower > 0) & np.isfinite(upper)
        size = self._size or 1.0
        low = np.where(lower >= 0, guess / _SPREAD, guess - size)
        high = np.where(lower >= 0, _SPREAD * np.maximum(guess, size), guess + size)
        low = np.where(is_range, lower, np.maximum(low, lower))
        high = np.where(is_range, upper, np.minimum(high, upper))
        is_wide = (low > 0) & ((high > _DECADES * low) | ~is_range)
        ratios = np.divide(high, low, out=np.ones(len(low)), where=is_wide)
        return np.where(is_wide, low * ratios**shares, low + shares * (high - low))

    def _angles(self, part: Part) -> Array:
        unknown = self._unknown
        times = (np.cumsum(unknown.durations) - unknown.durations / 2) / unknown.durations.sum()
        if unknown.space is None:
            return self._phase + self._frequencies[0] * times[: len(part.measures)]  # type: ignore[no-any-return]
        bounds = unknown.where.mesh.bounds
        places = (unknown.space.locations - bounds[0]) / np.ptp(bounds, axis=0).max()
        across = places @ self._frequencies[1 : 1 + places.shape[1]]
        return self._phase + self._frequencies[0] * times[part.index] + across  # type: ignore[no-any-return]
