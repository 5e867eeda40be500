"""Robinson's normal map, whose root w gives the optimum u = project(w), and its linearisation.

F(w) = w - u + gradient(u). Its derivative is self-adjoint in the inner product of the inactive sites, so conjugate
gradients apply, and every iterate gives values between the bounds.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tao_ocp.objective.coordinates import Coordinates, Part, Rows
from tao_ocp.objective.evaluation import Evaluation
from tao_ocp.optimize import pieces
from tao_ocp.parallel import Array, total

_HIDDEN_RESIDUAL = 100

Pieces = Mapping[Part, Any]


def projected(coordinates: Coordinates, point: Array) -> Rows:
    return lambda part: part.project(part.lift(point[part.span]))


def free_part(coordinates: Coordinates, freedom: Sequence[Any], vector: Array, out: Array) -> Array:
    """Lower a vector's values at the free sites."""
    for part, shares in zip(coordinates.parts, freedom, strict=True):
        out[part.span] = part.lower(part.lift(vector[part.span]) * shares)
    return out


def _excess_price(part: Part, values: Array) -> Array:
    """The price's Hessian less the identity."""
    return part.mass(values) - values if part.price else -values


def _has_unit_price(part: Part) -> bool:
    return part.price == 1 and part.lowest_mass == 1


class NewtonSystem:
    """F and F' at a point, given the objective at its projection."""

    def __init__(self, evaluation: Evaluation, point: Array, held: Pieces | None = None) -> None:
        """`held` gives each site's piece of the projection, in place of the one that the point lies on."""
        self.evaluation = evaluation
        self.coordinates = evaluation.coordinates
        self.inactive = []
        """Flags for the sites of each part."""
        self.residual = self.coordinates.zeros()
        """-F, which conjugate gradients then reduce in place."""
        slopes = evaluation.response.gradient()
        for part in self.coordinates.parts:
            values = part.lift(point[part.span])
            piece = pieces.piece_of(part, values) if held is None else held[part]
            self.inactive.append(pieces.is_free(piece))
            np.subtract(-point[part.span], part.represent(slopes[part.span]), out=self.residual[part.span])
            if not _has_unit_price(part):
                own = part.project(values) if held is None else pieces.on_piece(part, values, piece)
                self.residual[part.span] -= _excess_price(part, own)

    def free_part(self, vector: Array, out: Array) -> Array:
        return free_part(self.coordinates, self.inactive, vector, out)

    def apply(self, vector: Array, lowered: Array, out: Array) -> None:
        """F' on a vector, whose free part has been `lowered`."""
        self.evaluation.response.hessian(lowered, out)
        for part in self.coordinates.parts:
            out[part.span] = part.represent(out[part.span]) + vector[part.span]
            if not _has_unit_price(part):
                out[part.span] += _excess_price(part, lowered[part.span])

    def add_correction(self, step: Array, correction: Array) -> None:
        """The preconditioner leaves out how a true mass matrix ties the active sites to their free neighbours."""
        for part, inactive in zip(self.coordinates.parts, self.inactive, strict=True):
            step[part.span] += correction[part.span]
            if part.price and part.lowest_mass < 1:
                step[part.span] -= part.mass(correction[part.span] * inactive) * ~inactive

    def settle_active(self, step: Array, norm: float) -> None:
        """On active sites F' is the identity and nothing depends on the step, so the residual is the correction.

        `norm` is the residual's on the inactive sites.
        """
        hidden = 0.0
        for part, inactive in zip(self.coordinates.parts, self.inactive, strict=True):
            idle = ~part.touches(inactive)
            residual = self.residual[part.span]
            step[part.span][idle] += residual[idle]
            residual[idle] = 0
            if part.unknown in self.coordinates.nodal:
                hidden += part.size * float(part.measures @ part.lift(residual) ** 2)
        # A node between active and inactive sites cannot correct the ones without disturbing the others, and the
        # Hessian amplifies that. It is done only if the active ones need it far more.
        if self.coordinates.nodal and total(self.coordinates.comm, hidden) > (_HIDDEN_RESIDUAL * norm) ** 2:
            step += self.residual
