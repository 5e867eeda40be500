"""The data of `bench-heat`, on the unit square for 0 < t < 1. The target is amplitude(t) shape(x, y)."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

SIZE = 64
ALPHA = 1e-5
BOUNDS = (-30.0, 30.0)


def target_shape(x: Array, y: Array) -> Array:
    """The target's factor in space."""
    return np.sin(2 * np.pi * x) * np.sin(2 * np.pi * y) * np.exp(2 * x) / 6


def target_in_cube(x: Array, y: Array, z: Array) -> Array:
    """The same for `bench-cube`."""
    return target_shape(x, y) * np.sin(np.pi * z)


def target_amplitudes(steps: int) -> Array:
    """The target's factor in time, as the mean of each step's two ends."""
    levels = np.sin(np.pi * np.linspace(0, 1, steps + 1))
    return (levels[:-1] + levels[1:]) / 2
