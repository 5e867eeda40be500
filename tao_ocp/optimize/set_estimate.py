"""The active sets of the unknowns' bounds and of the constraints, as unknowns of their own."""

from typing import Any

import numpy as np

from tao_ocp.objective.coordinates import Coordinates, Rows
from tao_ocp.objective.penalty import Penalty
from tao_ocp.optimize import pieces
from tao_ocp.optimize.normal_map import Pieces
from tao_ocp.parallel import Array, summed

_BISECTIONS = 10


class SetEstimate:
    """It takes a point of the normal map, and the values of the constraints' rows."""

    def __init__(self, coordinates: Coordinates, penalty: Penalty | None, point: Array, rows: Array) -> None:
        self._coordinates = coordinates
        self.pieces: Pieces = {part: pieces.piece_of(part, part.lift(point[part.span])) for part in coordinates.parts}
        self.sides = _sides(penalty, rows)
        # Those from which the sets were read.
        self._point = coordinates.zeros()
        self._point[:] = point
        self._rows = rows

    def values(self, point: Array) -> Rows:
        """Free sites may lie outside their bounds."""
        return lambda part: pieces.on_piece(part, part.lift(point[part.span]), self.pieces[part])

    def move(self, penalty: Penalty | None, point: Array, rows: Array, *, halfway: bool) -> float:
        """Follow the solution for the present sets. Returns the share of active sites that it would move.

        `halfway` goes towards it only until half of these have moved, which ends cycles among a few sites.
        """
        new, sides, counts = self._sets_at(penalty, point, rows)
        share = float(max(counts[0] / np.maximum(counts[1], 1)))
        if halfway and share:
            short = 0.0
            long = 1.0
            for _ in range(_BISECTIONS):
                length = (short + long) / 2
                if 2 * self._sets_at(penalty, *self._towards(point, rows, length))[2][0].sum() >= counts[0].sum():
                    long = length
                else:
                    short = length
            self._point[:], self._rows = self._towards(point, rows, long)
            new, sides, _ = self._sets_at(penalty, self._point, self._rows)
        else:
            self._point[:] = point
            self._rows = rows
        for part, old in self.pieces.items():
            if part.unknown not in self._coordinates.nodal:
                # A released site starts from the bound it leaves, not from its multiplier, which may be huge.
                released = pieces.is_free(new[part]) & ~pieces.is_free(old)
                bound = pieces.on_piece(part, point[part.span], old)
                point[part.span][released] = (bound + part.threshold * new[part])[released]
        self.pieces = new
        self.sides = sides
        return share

    def _towards(self, point: Array, rows: Array, length: float) -> tuple[Array, Array]:
        return self._point + length * (point - self._point), self._rows + length * (rows - self._rows)

    def _sets_at(self, penalty: Penalty | None, point: Array, rows: Array) -> tuple[Pieces, Any, Array]:
        """The sets; and for sites and rows, how many differ from the present ones and how many are active."""
        new = {part: pieces.next_piece(part, part.lift(point[part.span]), old) for part, old in self.pieces.items()}
        sides = _sides(penalty, rows)
        counts = np.array([[0.0, np.count_nonzero(sides != self.sides)], [0.0, np.count_nonzero(sides | self.sides)]])
        for part, old in self.pieces.items():
            counts[:, 0] += np.count_nonzero(new[part] != old), np.count_nonzero(~pieces.is_free(new[part] & old))
        return new, sides, summed(self._coordinates.comm, counts)


def _sides(penalty: Penalty | None, rows: Array) -> Any:
    return penalty.sides_at(rows) if penalty else np.zeros(0, np.int8)
