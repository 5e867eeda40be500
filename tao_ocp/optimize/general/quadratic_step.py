"""The least of a dense quadratic in a box and under linear constraints, which may be passed at a price.

All is scaled: the unknowns by their sizes, and the constraints by how far these can move them.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from tao_ocp.optimize.mehrotra import InteriorPoint, Point, Programme, Sizes
from tao_ocp.parallel import Array
from tao_ocp.reduced.dense import DenseQuadratic

# The programme is solved to this share of the decrease, but no further than the floor, relative to the objective.
_FORCING, _FLOOR = 1e-6, 1e-12
# Where nothing else decides, an unknown stays put: a step across the whole box costs this share of the expected gain.
_INERTIA = 1e-3
# Negative curvature is worth a second solve if it adds this share to the gain.
_WORTH = 1e-2
_PATIENCE = 6


@dataclass(frozen=True, eq=False)
class Region:
    """lower ≤ v ≤ upper, and outputs v ≤ room."""

    lower: Array
    upper: Array
    outputs: Array
    room: Array
    radius: float


@dataclass(frozen=True, eq=False)
class Minimum:
    step: Array
    multipliers: Array
    excess: float
    """By how much the constraints are passed, where that is worth its price; else 0."""
    value: float
    gap: float
    iterations: int


class Bowl:
    """gradient·v + v·hessian v / 2, of an objective of this `size`."""

    def __init__(self, gradient: Array, hessian: Array, size: float) -> None:
        self.gradient, self.hessian, self._size = gradient, hessian, size
        self._slope, self._bend = float(np.abs(gradient).sum()), float(np.abs(hessian).sum()) / 2

    def reach(self, radius: float) -> float:
        """The most that it can change in a box."""
        return radius * self._slope + radius**2 * self._bend or self._size

    @cached_property
    def _concave(self) -> tuple[Array, Array]:
        """The negative eigenvalues, and their directions."""
        shift = 1e-12 * np.abs(self.hessian.diagonal()).max() + 1e-300
        if not lapack.dpotrf(self.hessian + shift * np.eye(len(self.hessian)))[1]:
            return np.zeros(0), np.zeros((len(self.hessian), 0))
        values, axes = np.linalg.eigh(self.hessian)
        return values[values < 0], axes[:, values < 0]

    def convex_minimum(self, region: Region, price: float, expected: float) -> Minimum:
        """Without the negative curvature. `expected` is about the gain."""
        values, axes = self._concave
        return self._solved(self.gradient, self.hessian - (axes * values) @ axes.T, 0.0, region, price, expected)

    def improved(self, convex: Minimum, region: Region, price: float, expected: float, *, tilt: bool) -> Minimum:
        """A local minimum with all the curvature, if that is lower. A `tilt` leads off a saddle."""
        values, axes = self._concave
        hidden = -float(values @ (convex.step @ axes) ** 2) / 2
        known = replace(convex, value=self._value(convex.step))
        if not len(values) or not (tilt or hidden > _WORTH * abs(convex.value)):
            return known
        gradient = self.gradient
        if tilt:
            # Into the box, and the same for every sign that the eigenvectors may come with.
            inward = region.lower + region.upper + 1e-3 * region.radius * np.cos(np.arange(len(gradient)))
            push = axes @ (values * (inward @ axes))
            gradient = gradient + 0.1 * region.radius * abs(values[0]) * push / (np.abs(push).max() or 1.0)
        found = self._solved(gradient, self.hessian, -float(values[0]), region, price, expected)
        value, passed = self._value(found.step), (region.outputs @ found.step - region.room).max(initial=0)
        if bool(found.excess) != bool(known.excess) or value + price * passed >= known.value + price * known.excess:
            return known
        return replace(found, value=value, gap=known.gap, iterations=known.iterations + found.iterations)

    def _value(self, step: Array) -> float:
        return float(step @ (self.gradient + self.hessian @ step / 2))

    def _solved(
        self, gradient: Array, hessian: Array, concavity: float, region: Region, price: float, expected: float
    ) -> Minimum:
        lower, upper, radius, count = region.lower, region.upper, region.radius, len(gradient)
        highest = region.outputs.clip(min=0) @ upper + region.outputs.clip(max=0) @ lower
        near, reach = highest > region.room, self.reach(radius)
        inertia = _INERTIA * min(expected, reach) / count / radius**2
        quadratic = DenseQuadratic(hessian + inertia * np.eye(count), inertia, concavity)
        sizes = Sizes(reach, np.where(upper > lower, np.minimum(upper - lower, radius), radius)[None], radius)
        limits = lower[None], upper[None], region.outputs[near], region.room[None, near], np.zeros(1)
        given = Programme(quadratic, gradient[None], *limits, price, sizes, 0 * lower, np.zeros(0), infeasible=True)
        best, iterations = self._best(given, price * max(-region.room.min(initial=0), 0.0))
        step, multipliers = np.clip(best.control[0], lower, upper), np.zeros(len(near))
        multipliers[near] = best.multipliers[0]
        excess = best.excess * bool(multipliers.sum() > price / 2)
        # The interior-point method leaves a trace of a multiplier on every row.
        slack = region.room + excess - region.outputs @ step
        multipliers[multipliers < slack * min(reach, self._size) / min(radius, 1.0) ** 2] = 0
        value = best.value - inertia * float(step @ step) / 2
        return Minimum(step, multipliers, excess, value, max(best.gap - self._floor(reach), 0.0), iterations)

    def _floor(self, reach: float) -> float:
        return max(_FLOOR * self._size, 1e-15 * reach)

    def _best(self, given: Programme, owed: float) -> tuple[Point, int]:
        """`owed` is the price of the violation before the step."""
        points, mark, idle = list[Point](), math.inf, 0
        try:
            for point in InteriorPoint(given):
                points.append(point)
                buys = point.multipliers.sum() > given.price / 2
                gain = abs(point.value + (given.price * point.excess - owed) * buys)
                mark, idle = (point.gap, 0) if point.gap < mark / 2 else (mark, idle + 1)
                if point.gap <= max(self._floor(given.sizes.cost), _FORCING * gain):
                    break
                if idle >= _PATIENCE and mark < 1e-8 * max(given.sizes.cost, owed):
                    break
        except np.linalg.LinAlgError:
            pass  # Rounding has the upper hand.
        return min(points, key=lambda point: point.gap + point.owed), len(points)
