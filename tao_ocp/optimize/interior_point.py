"""The primal-dual interior-point method, by the predictor and corrector of Mehrotra (1992).

It solves   minimise f(x)   subject to   room(x) + softness · multiplier ≥ 0,   row by row.

Each inequality has a slack and a multiplier, both positive, and their products are led to zero together. A softness
turns an inequality into a quadratic penalty. The caller brings x, and the linear algebra: SQP a Riccati recursion on
the small model, and the whole problem conjugate gradients on the mesh.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from tao_ocp.parallel import Array, Comm, Values, largest, total

_TO_BOUNDARY = 0.995
# A step shorter than this has its products drawn to within this factor of their aim.
_LONG_ENOUGH = 0.9
_SPREAD = 10.0

Solver = Callable[[Array, bool], tuple[Any, Array]]
"""The step of x, and the change of the room, that minimise the model of f - (multiplier + forces) · room plus
Σ weight · (change of room)² / 2. It takes the forces, and whether a rough answer will do."""


class _Move(NamedTuple):
    step: Any
    slack: Array
    multiplier: Array
    longest: float
    """The length at which a slack or a multiplier would vanish."""


@dataclass
class InteriorPoint:
    """Slacks and multipliers, which are shared out over `comm`."""

    comm: Comm
    slack: Array
    multiplier: Array
    shares: Values
    """Each product's share of their sum, on the central path."""
    softness: Values = 0.0
    corrections: int = 0
    """The further solves that may lengthen a short step (Gondzio, 1996)."""
    least_aim: float = 0.0
    """A step aims at no less than this share of the gap."""

    @property
    def gap(self) -> float:
        """The sum of the products."""
        return total(self.comm, self.slack @ self.multiplier)

    def advance(
        self,
        room: Array,
        factorise: Callable[[Array], Solver],
        yielding: Values = 0.0,
        shorten: Callable[[Any, float], float] = lambda step, length: length,
    ) -> tuple[Any, float]:
        """Take one step. Returns that of x, and the length at which the caller is to take it.

        `factorise` takes the weights. `yielding` is a softness in them alone, which limits the condition number.
        `shorten` may cut the length that the inequalities allow.
        """
        slack = self.slack
        multiplier = self.multiplier
        residual = room + self.softness * multiplier - slack
        softness = self.softness + yielding
        divisors = slack + softness * multiplier
        weights = multiplier / divisors
        solve = factorise(weights)

        def direction(aims: Values, *, rough: bool = False) -> _Move:
            forces = (aims - multiplier * (slack + residual)) / divisors
            step, shift = solve(forces, rough)
            change = forces - weights * shift
            shift = residual + shift + softness * change
            fastest = max((-shift / slack).max(initial=0), (-change / multiplier).max(initial=0))
            return _Move(step, shift, change, 1 / max(largest(self.comm, fastest), 1e-3))

        def products(move: _Move, length: float) -> Array:
            return (slack + length * move.slack) * (multiplier + length * move.multiplier)  # type: ignore[return-value]

        gap = self.gap
        move = direction(0.0, rough=True)
        length = min(move.longest, 1.0)
        ratio = total(self.comm, products(move, length).sum()) / gap if gap else 0.0
        aim = max(ratio**3, self.least_aim) * gap * self.shares
        aims = aim - length**2 * move.slack * move.multiplier
        move = direction(aims)
        for _ in range(self.corrections):
            if move.longest > _LONG_ENOUGH:
                break
            reached = products(move, min(1.0, 1.5 * move.longest + 0.2))
            aims = aims + np.maximum(reached.clip(aim / _SPREAD, aim * _SPREAD) - reached, -aim * _SPREAD)
            other = direction(aims)
            if not other.longest > 1.01 * move.longest:
                break
            move = other
        length = shorten(move.step, min(1.0, _TO_BOUNDARY * move.longest))
        self.slack = slack + length * move.slack
        self.multiplier = multiplier + length * move.multiplier
        return move.step, length


class Bounds:
    """Inequalities that bound some values from below or above: room = sign · (bound - value)."""

    def __init__(self, lower: Array, upper: Array, held: Any = True) -> None:
        """An infinite bound is none, and nor is one of a value whose flag in `held` is false."""
        below, above = (np.flatnonzero(np.isfinite(bound) & held) for bound in (lower, upper))
        self._size = len(lower)
        self.places = np.concatenate([below, above])
        """The value that each applies to."""
        self.signs = np.repeat([-1.0, 1.0], [len(below), len(above)])
        self._bounds = np.concatenate([lower[below], upper[above]])

    def __len__(self) -> int:
        return len(self.places)

    def room(self, values: Array) -> Array:
        return self.signs * (self._bounds - values[self.places])  # type: ignore[no-any-return]

    def shift(self, change: Array) -> Array:
        """Of the room."""
        return -self.signs * change[self.places]  # type: ignore[no-any-return]

    def forces(self, multipliers: Array) -> Array:
        """On each value: positive from an upper bound."""
        return self.sums(self.signs * multipliers)

    def sums(self, weights: Array) -> Array:
        return np.bincount(self.places, weights, self._size).astype(float, copy=False)
