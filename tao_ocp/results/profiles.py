"""A field of a one-dimensional result as a line to draw."""

import numpy as np

from tao_ocp.results.stored import StoredResult


def profile(stored: StoredResult, name: str, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Both ends of each cell from left to right, so that jumps show; NaN marks a gap between two bodies."""
    numbers, ends = stored.cells["interval"]
    order = np.argsort(stored.points[ends[:, 0], 0])
    x = stored.points[ends[order].ravel(), 0]
    y = np.repeat(values[numbers[order]], 2) if stored.on_cells(name) else values[ends[order].ravel()]
    gaps = 2 * np.flatnonzero(x[2::2] > x[1:-1:2]) + 2
    return np.insert(x, gaps, x[gaps]), np.insert(y.astype(float), gaps, np.nan)
