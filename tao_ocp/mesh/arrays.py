"""Array idioms that stand in for loops over cells."""

from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from tao_ocp.parallel import Array

Indices: TypeAlias = NDArray[Any]
Mask: TypeAlias = NDArray[np.bool_]
CHUNK = 1 << 13


def chunks(count: int) -> Iterator[slice]:
    """Slices short enough that temporaries stay in the cache."""
    return (slice(start, start + CHUNK) for start in range(0, count, CHUNK))


def set_keys(rows: Indices) -> Indices:
    """One integer for each row; equal for rows with the same non-negative entries in any order."""
    keys = np.zeros(len(rows), dtype=np.int64)
    base = int(rows.max(initial=0)) + 1
    for column in np.sort(rows, axis=1).T:
        if (int(keys.max(initial=0)) + 1) * base >= 2**63:
            keys = np.unique(keys, return_inverse=True)[1].astype(np.int64)
        keys *= base
        keys += column
    return keys


def distinct_sets(rows: Indices) -> tuple[Indices, Indices]:
    """The first row of each distinct set of entries, and for each row the number of its set."""
    # As np.unique, in half the memory: this is rank 0's peak while it matches faces.
    index_type: Any = np.int32 if len(rows) < 2**31 else np.int64
    keys = set_keys(rows)
    order = np.argsort(keys, kind="stable").astype(index_type)
    keys.sort()
    is_new = np.ones(len(keys), dtype=bool)
    is_new[1:] = keys[1:] != keys[:-1]
    del keys
    inverse = np.empty(len(order), dtype=index_type)
    numbers: Indices = np.cumsum(is_new, dtype=index_type)
    inverse[order] = numbers - 1
    return order[is_new], inverse


def centres(points: Array, nodes: Indices) -> Array:
    total = np.zeros((len(nodes), points.shape[1]))
    for corner in nodes.T:
        total += points[corner]
    return total / nodes.shape[1]


def morton_order(points: Array) -> Indices:
    """The order of the points along a Z-curve, which keeps neighbours close in memory."""
    if len(points) < 2:
        return np.arange(len(points))
    dim = points.shape[1]
    shifted = points - points.min(axis=0)
    grid = (shifted * ((2**20 - 1) / (shifted.max() or 1.0))).astype(np.int64)
    spread = sum(((np.arange(1024, dtype=np.int64) >> bit) & 1) << (dim * bit) for bit in range(10))
    table = np.asarray(spread)
    code = np.zeros(len(points), dtype=np.int64)
    for axis, column in enumerate(grid.T):
        code |= (table[column & 1023] | (table[column >> 10] << (10 * dim))) << axis
    return np.argsort(code, kind="stable")


def place(point: Array) -> str:
    return "(" + ", ".join(f"{value:.6g}" for value in point) + ")"
