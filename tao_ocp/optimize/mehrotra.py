"""Mehrotra's predictor-corrector method for the subproblem of SQP (SIAM J. Optim. 2, 1992).

    minimise    gradient·v + quadratic(v) + price · excess
    subject to  lower ≤ v ≤ upper,   outputs a(v) ≤ room + excess + softness · multiplier,   excess ≥ 0

The one number `excess` keeps it feasible, and at a high price it is the least possible violation. A softness turns
the limits into a quadratic penalty instead. An infinite bound or room is no limit.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from tao_ocp.parallel import Array
from tao_ocp.reduced.dense import DenseQuadratic
from tao_ocp.reduced.quadratic import Quadratic

_MOST_ITERATIONS = 80
_TO_BOUNDARY = 0.995
# An output that passes its limit by no more than this share of its size has only been rounded.
_ROUNDING = 1e-12
# So many times, a step shorter than this has its products drawn to within this factor of their aim.
_CORRECTIONS, _LONG_ENOUGH, _SPREAD = 4, 0.9, 10.0
# The start keeps this share of each range away from the limits.
_MARGIN = 0.1
# Directions that cost nothing, as with alpha = 0, get this share of a typical curvature in the Newton matrix.
_PROXIMAL = 1e-13
# And a binding output gets at most this multiple of it, or of the multipliers' sum over the outputs' size if that is
# more. Otherwise the recursion would round the control's cost away.
_STIFFEST = 1e6
# An earlier programme's iterate is a start if its errors here are at most this multiple of its products.
_WARM = 30


@dataclass(frozen=True, eq=False)
class Sizes:
    """Typical ones. They set the start, and so make the method free of units."""

    cost: float
    control: Array
    output: float


@dataclass(frozen=True, eq=False)
class Programme:
    quadratic: Quadratic | DenseQuadratic
    gradient: Array
    lower: Array
    upper: Array
    outputs: Array
    room: Array
    softness: Array
    price: float
    sizes: Sizes
    origin: Array
    """The control from which v is measured."""
    names: Array
    """Of the outputs, so that they are known again in another programme."""
    infeasible: bool
    """Whether an excess is to be expected."""


@dataclass(frozen=True, eq=False)
class Point:
    control: Array
    levels: Array
    multipliers: Array
    excess: float
    value: float
    """Without the price of the excess."""
    gap: float
    """How far the value may be from the least, by duality."""
    owed: float
    """The price of what it passes the outputs' limits by, beyond the excess."""


class _Move(NamedTuple):
    control: Array
    levels: Array
    excess: float
    slack: Array
    multiplier: Array


class _Layout(NamedTuple):
    """What it takes to read an iterate once its programme is gone."""

    origin: Array
    names: Array
    terms: tuple[float, bool]


class InteriorPoint:
    """Slacks and multipliers are flat, and list the lower bounds, the upper ones, the outputs and the excess's sign."""

    def __init__(self, given: Programme, earlier: "InteriorPoint | None" = None) -> None:
        """It starts as far along the path of an `earlier` solve as is safe (Yıldırım and Wright, 2002)."""
        self._given, self._model, sizes = given, given.quadratic, given.sizes
        self._free = free = given.lower < given.upper
        self._elastic = bool(np.isfinite(given.price) and np.isfinite(given.room).any())
        present = [np.isfinite(given.lower) & free, np.isfinite(given.upper) & free, np.isfinite(given.room)]
        self._shapes, self._cuts = [*(on.shape for on in present), (1,)], np.cumsum([on.size for on in present])
        self._on = on = _joined(*present, self._elastic).astype(bool)
        self._count = max(np.count_nonzero(on), 1)
        self._limits = np.where(on, _joined(-given.lower, given.upper, given.room, 0.0), 0.0)
        self._softness = on * _joined(0 * free, 0 * free, given.softness * present[2], 0.0)
        self._proximal = np.where(free, _PROXIMAL / free.size, 1e30) * sizes.cost / sizes.control**2

        self._layout = _Layout(given.origin, given.names, (given.price, given.infeasible))
        self._path: list[tuple[_Layout, _Move]] = []
        for index, (before, move) in reversed(list(enumerate(earlier._path if earlier else []))):
            if before.terms == self._layout.terms:
                self._at = self._carried_over(before, move)
                if self._measured().gap <= _WARM * (self._at.slack @ self._at.multiplier):
                    self._path = earlier._path[:index] if earlier else []
                    return
        self._at = self._cold_start()

    def _cold_start(self) -> _Move:
        given, sizes, on = self._given, self._given.sizes, self._on
        margin = _MARGIN * np.minimum(given.upper - given.lower, 2 * sizes.control)
        control = np.clip(0.0, given.lower + margin, given.upper - margin)
        product = max(sizes.cost, _MARGIN * float(np.abs(given.gradient * sizes.control).sum())) / self._count
        levels, excess = self._model.levels(control), product / given.price if self._elastic else 0.0
        if given.infeasible:
            excess = float((levels @ given.outputs.T - given.room).max(initial=0)) + sizes.output
            product = max(product, given.price * sizes.output / self._count)
        slack = np.where(on, self._limits + self._slack_of(control, levels, excess), 1.0)
        np.maximum(self._parts(slack)[2], _MARGIN * sizes.output, out=self._parts(slack)[2])
        return _Move(control, levels, excess, slack, on * product / slack)

    def _carried_over(self, before: _Layout, move: _Move) -> _Move:
        given, on = self._given, self._on
        control = np.where(self._free, move.control + before.origin - given.origin, 0.0)
        products = move.slack @ move.multiplier
        levels, bounds = self._model.levels(control), 2 * control.size
        slack = np.where(on, np.abs(self._limits + self._slack_of(control, levels, move.excess)), 1.0)
        np.maximum(slack, given.sizes.output * products / given.sizes.cost, out=slack)
        multiplier = np.divide(on * (products / self._count), slack, out=np.zeros(len(slack)), where=slack > 0)
        known = np.isin(given.names, before.names)
        for new, old in ((slack, move.slack), (multiplier, move.multiplier)):
            new[:bounds], new[-1] = old[:bounds], old[-1]
            self._parts(new)[2][:, known] = old[bounds:-1].reshape(len(levels), -1)
        if self._elastic and not multiplier[-1]:
            slack[-1], multiplier[-1] = products / self._count / given.price, given.price
        return _Move(control, levels, self._elastic * slack[-1], slack, multiplier)

    def __iter__(self) -> Iterator[Point]:
        """Ever better points, until rounding ends it. Raises LinAlgError if the programme is not convex."""
        for _ in range(_MOST_ITERATIONS):
            self._path.append((self._layout, self._at))
            yield self._measured()
            self._factorise()
            slack, multiplier = self._at.slack, self._at.multiplier
            move, length = self._direction(0.0)
            length, products = min(length, 1.0), float(slack @ multiplier)
            reached = float((slack + length * move.slack) @ (multiplier + length * move.multiplier))
            aim = (reached / products) ** 3 * products / self._count if products else 0.0
            move, length = self._centred(aim, aim - length**2 * move.slack * move.multiplier)
            length = min(1.0, _TO_BOUNDARY * length)
            if not np.isfinite(length * move.control.sum()):
                return
            self._at = _Move._make(map(lambda old, change: old + length * change, self._at, move))  # type: ignore[operator]

    def _centred(self, aim: float, aims: Array) -> tuple[_Move, float]:
        """Further solves even out the products that would cut a longer step short (Gondzio, 1996)."""
        at, (move, length) = self._at, self._direction(aims)
        for _ in range(_CORRECTIONS):
            if length > _LONG_ENOUGH:
                break
            wanted = min(1.0, 1.5 * length + 0.2)
            products = (at.slack + wanted * move.slack) * (at.multiplier + wanted * move.multiplier)
            aims = aims + np.maximum(products.clip(aim / _SPREAD, aim * _SPREAD) - products, -aim * _SPREAD)
            other, longer = self._direction(aims)
            if not longer > 1.01 * length:
                break
            move, length = other, longer
        return move, length

    def _parts(self, vector: Array) -> list[Array]:
        return [part.reshape(shape) for part, shape in zip(np.split(vector, self._cuts), self._shapes, strict=True)]

    def _slack_of(self, control: Array, levels: Array, excess: float) -> Array:
        """Without the limits themselves."""
        return _joined(control, -control, excess - levels @ self._given.outputs.T, excess)

    def _measured(self) -> Point:
        """The residuals, which the next step needs, and the point with its gap."""
        given, (control, levels, excess, slack, multiplier) = self._given, self._at
        below, above, binding, unused = self._parts(multiplier)
        by_control, by_levels = self._model.hessian(control, levels)
        value = np.vdot(given.gradient + by_control / 2, control) + np.vdot(by_levels, levels) / 2
        value += self._softness @ multiplier**2 / 2
        pull = self._model.pull(by_levels + binding @ given.outputs)
        self._dual = self._free * (given.gradient + by_control + pull - below + above)
        self._unpaid = given.price - binding.sum() - unused[0] if self._elastic else 0.0
        self._primal = self._limits + self._slack_of(control, levels, excess) + self._softness * multiplier - slack
        self._primal *= self._on
        # An error in the dual counts over the distance that the control may yet move, which its own cost limits.
        errors = np.abs(self._dual)
        distances = errors / np.maximum(self._model.least_curvatures, errors / given.sizes.control + 1e-300)
        gap = slack @ multiplier + np.vdot(errors, distances) + abs(self._unpaid) * excess
        passed = float(np.abs(self._parts(self._primal)[2]).max(initial=0))
        gap += given.sizes.cost * passed / given.sizes.output
        # The price can be 1e14 times the objective, so neither a slack's error nor rounding may count as a debt.
        beyond = -float(self._parts(self._primal + slack)[2].min(initial=0)) - _ROUNDING * given.sizes.output
        owed = given.price * max(beyond, 0.0) if self._elastic else 0.0
        return Point(control, levels, binding, excess, float(value), float(gap), owed)

    def _factorise(self) -> None:
        at, outputs, sizes = self._at, self._given.outputs, self._given.sizes
        force = max(sizes.cost / sizes.output, float(self._parts(at.multiplier)[2].sum()))
        self._yielding = self._softness.copy()
        self._parts(self._yielding)[2][:] += sizes.output / force / _STIFFEST
        self._weights = at.multiplier / (at.slack + self._yielding * at.multiplier)
        low, high, on_outputs, on_sign = self._parts(self._weights)
        on_control = low + high + self._proximal
        self._solve = self._model.factorised(on_control, outputs, on_outputs)
        if self._elastic:
            # How the control follows a unit of excess, and the curvature along that as a sum of squares.
            self._follows = control, levels = self._solve(0 * at.control, -on_outputs @ outputs)
            by_control, by_levels = self._model.hessian(control, levels)
            self._curvature = on_sign[0] + np.vdot(on_outputs, (1 - levels @ outputs.T) ** 2)
            self._curvature += np.vdot(by_control + on_control * control, control) + np.vdot(by_levels, levels)

    def _direction(self, aims: Array | float) -> tuple[_Move, float]:
        """Newton's step towards these products of slack and multiplier, and the length at which one would vanish."""
        on, outputs, slack, multiplier = self._on, self._given.outputs, self._at.slack, self._at.multiplier
        forces = on * (aims - multiplier * (slack + self._primal)) / (slack + self._yielding * multiplier)
        from_below, from_above, from_outputs, from_sign = self._parts(forces)
        control, levels = self._solve(self._dual - from_below + from_above, from_outputs @ outputs)
        excess = 0.0
        if self._elastic:
            drive = from_outputs.sum() + from_sign[0] - self._unpaid
            excess = float(drive + np.vdot(self._parts(self._weights)[2], levels @ outputs.T)) / self._curvature
            control, levels = control + excess * self._follows[0], levels + excess * self._follows[1]
        shift = on * self._slack_of(control, levels, excess)
        change = forces - self._weights * shift
        move = _Move(control, levels, excess, self._primal + shift + self._yielding * change, change)
        return move, 1 / max((-move.slack / slack).max(), (-change[on] / multiplier[on]).max(initial=0), 1e-3)


def _joined(*parts: Any) -> Array:
    return np.concatenate([np.ravel(part) for part in parts])
