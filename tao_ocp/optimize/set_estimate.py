"""The active sets of control and state, as unknowns of their own."""

from typing import Any

import numpy as np

from tao_ocp.control import pieces
from tao_ocp.control.coordinates import SiteCoordinates
from tao_ocp.control.space import ControlRows
from tao_ocp.objective.state_bounds import StateBounds
from tao_ocp.parallel import Array, summed

_BISECTIONS = 10


class SetEstimate:
    def __init__(self, coordinates: SiteCoordinates, bounds: StateBounds | None, point: Array, levels: Array) -> None:
        """Without bounds, `levels` has no rows."""
        self._coordinates, self._space, self._bounds = coordinates, coordinates.space, bounds
        self.pieces = np.array([pieces.piece_of(self._space, *pair) for pair in enumerate(self._lifted(point))])
        self.sides = self._sides(levels)
        # The point and the state from which the sets were read.
        self._point, self._levels = coordinates.zeros(), self._space.where.trajectory(len(levels))
        self._point[:], self._levels[:] = point, levels

    def control(self, point: Array) -> ControlRows:
        """Free sites may lie outside their bounds."""
        return lambda row: pieces.on_piece(self._space, row, self._coordinates.lift(row, point[row]), self.pieces[row])

    def move(self, point: Array, levels: Array, *, halfway: bool) -> float:
        """Follow the solution for the present sets. Returns the share of active sites that it would move.

        `halfway` goes towards it only until half of these have moved, which ends cycles among a few sites.
        """
        old = self.pieces
        new, sides, counts = self._sets_at(point, levels)
        share = float(max(counts[0] / np.maximum(counts[1], 1)))
        if halfway and share:
            short, long = 0.0, 1.0
            for _ in range(_BISECTIONS):
                length = (short + long) / 2
                enough = 2 * self._sets_at(*self._towards(point, levels, length))[2][0].sum() >= counts[0].sum()
                short, long = (short, length) if enough else (length, long)
            self._point[:], self._levels[:] = self._towards(point, levels, long)
            new, sides, _ = self._sets_at(self._point, self._levels)
        else:
            self._point[:], self._levels[:] = point, levels
        for row in range(self._space.rows) if not self._coordinates.nodal else ():
            # A released site starts from the bound it leaves, not from its multiplier, which may be huge.
            released = pieces.is_free(new[row]) & ~pieces.is_free(old[row])
            bound = pieces.on_piece(self._space, row, point[row], old[row])
            point[row, released] = (bound + self._space.threshold * new[row])[released]
        self.pieces, self.sides = new, sides
        return share

    def _towards(self, point: Array, levels: Array, length: float) -> tuple[Array, Array]:
        return self._point + length * (point - self._point), self._levels + length * (levels - self._levels)

    def _sets_at(self, point: Array, levels: Array) -> tuple[Any, Any, Array]:
        """The sets, and for control and state how many sites differ from the present ones and how many are active."""
        rows = enumerate(self._lifted(point))
        new = np.array([pieces.next_piece(self._space, row, values, self.pieces[row]) for row, values in rows])
        sides = self._sides(levels)
        differing = [np.count_nonzero(new != self.pieces), np.count_nonzero(sides != self.sides)]
        active = [np.count_nonzero(~pieces.is_free(new & self.pieces)), np.count_nonzero(sides | self.sides)]
        return new, sides, summed(self._space.where.comm, np.array([differing, active], dtype=float))

    def _sides(self, levels: Array) -> Any:
        return self._bounds.sides(levels) if self._bounds else np.zeros(0, np.int8)

    def _lifted(self, point: Array) -> Any:
        return (self._coordinates.lift(*pair) for pair in enumerate(point))
