"""Robinson's normal map F(w) = w - u + gradient(u), whose root w gives the optimum u = project(w).

The projection is affine in *pieces*. Even codes fix a value: ∓2 at its lower or upper bound, and 0 at zero. Odd codes
leave it free, and give the sign with which the L1 term shrinks it.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tao_ocp.objective.coordinates import Part, Rows, shrink
from tao_ocp.objective.evaluation import Evaluation
from tao_ocp.optimize.newton_system import NewtonSystem, excess_price
from tao_ocp.parallel import Array

Pieces = Mapping[Part, Any]


def projected(point: Array) -> Rows:
    return lambda part: part.project(part.lift(point[part.span]))


def linearised(at: Evaluation, point: Array, held: Pieces | None = None) -> NewtonSystem:
    """F' step = -F at a point, given the objective at its projection.

    `held` gives each site's piece, in place of the one that the point lies on.
    """
    free = []
    residual = at.coordinates.zeros()
    for part in at.coordinates.parts:
        values = part.lift(point[part.span])
        piece = piece_of(part, values) if held is None else held[part]
        free.append(is_free(piece))
        np.subtract(-point[part.span], part.represent(at.gradient()[part.span]), out=residual[part.span])
        if not part.is_priced or part.lowest_mass < 1:
            own = part.project(values) if held is None else on_piece(part, values, piece)
            residual[part.span] -= excess_price(part, own)
    return NewtonSystem(at, free, residual)


def root_for(at: Evaluation, values: Rows) -> Array:
    """The point at which F would vanish, if these values were its projection."""

    def root(part: Part) -> Array:
        own = -part.represent(at.gradient()[part.span])
        return own if part.is_priced and part.lowest_mass == 1 else own - excess_price(part, values(part))

    return at.coordinates.vector(root)


def pressed_pieces(at: Evaluation, point: Array, near: Array) -> Pieces:
    """Bertsekas's (1982) active sets: the sites `near` to a bound that the gradient presses against.

    It moves the point onto its projection. Without a price, its distance from a bound would mean nothing, and a step
    of the normal map need not lead downhill. An L1 term keeps the pieces that the point lies on.
    """
    pieces = {}
    for part in at.coordinates.parts:
        own = point[part.span]
        pieces[part] = piece_of(part, own)
        if not part.threshold:
            own[:] = part.project(own)
            lower, upper = part.bounds()
            slopes = at.site_gradient(part, own)
            reach = np.minimum(near[part.span], np.abs(slopes))
            is_low = (slopes > 0) & (own - lower <= reach)
            is_high = ((slopes < 0) & (upper - own <= reach)) | (lower >= upper)
            pieces[part] = np.where(is_high, 2, np.where(is_low, -2, 1)).astype(np.int8)
    return pieces


def piece_of(part: Part, values: Array) -> Any:
    lower, upper = part.bounds()
    shrunk = shrink(values, part.threshold)
    piece = np.sign(shrunk).astype(np.int8) if part.threshold else np.ones(len(values), np.int8)
    piece[shrunk < lower] = -2
    piece[(shrunk > upper) | (lower >= upper)] = 2
    return piece


def on_piece(part: Part, values: Array, piece: Any) -> Array:
    """The projection's piece, continued beyond where it holds."""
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
