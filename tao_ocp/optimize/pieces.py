"""The affine pieces of the proximal step, so that each site can be held on one of them.

Even codes fix the value: ∓2 at its lower or upper bound, 0 at zero. Odd codes leave it free, and give the sign with
which the L1 term shrinks it.
"""

from typing import Any

import numpy as np

from tao_ocp.objective.coordinates import Part, shrink
from tao_ocp.parallel import Array


def piece_of(part: Part, values: Array) -> Any:
    lower, upper = part.bounds()
    shrunk = shrink(values, part.threshold)
    piece = np.sign(shrunk).astype(np.int8) if part.threshold else np.ones(len(values), np.int8)
    piece[shrunk < lower] = -2
    piece[(shrunk > upper) | (lower >= upper)] = 2
    return piece


def on_piece(part: Part, values: Array, piece: Any) -> Array:
    """The proximal step's piece, continued beyond where it holds."""
    lower, upper = part.bounds()
    free = (values - piece * part.threshold) * (piece != 0) if part.threshold else values
    return np.where(piece == 2, upper, np.where(piece == -2, lower, free))


def is_free(piece: Any) -> Any:
    return (piece & 1).astype(bool)


def next_piece(part: Part, values: Array, piece: Any) -> Any:
    """The piece for new values, but at most one away: a leap from bound to bound starts a cycle."""
    wanted = piece_of(part, values)
    leaps = (wanted != piece) & (is_free(wanted) == is_free(piece))
    if not part.threshold:
        return np.where(leaps, np.int8(1), wanted)
    held = np.sign(on_piece(part, values, piece))
    released = np.where(held != 0, held, np.sign(wanted - piece))
    return np.where(leaps, np.where(is_free(piece), 0, released), wanted).astype(np.int8)
