"""The least of the quadratic model in a region, whose constraints may be passed at a price. Rank 0 does the work."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from tao_ocp.optimize.sqp.programme import Iterations, Point, Programme, Region
from tao_ocp.optimize.sqp.quadratic import Quadratic, convexified
from tao_ocp.parallel import Array, Comm, on_root, together
from tao_ocp.reduced.chain import Chain

# The programme is solved to this share of the decrease, but no further than the floor, relative to the objective.
FORCING = 1e-6
_LOOSEST_FORCING = 1e-3
_FLOOR = 1e-12
# Where nothing else decides, an unknown stays put: a step across the whole box costs this share of the expected gain.
_INERTIA = 1e-3
# Negative curvature is worth a second solve if it adds this share to the gain.
_WORTH = 1e-2
# But not while a step gains this share of the objective without it. So far out, it soon ends and only misleads.
_FAR = 3e-2
# Once the gap has not halved for this many iterations, rounding has the upper hand.
_PATIENCE = 6

_Terms = tuple[Array, Chain, Array | None]
"""A gradient, a Hessian, and the concavity of one that is indefinite."""


@dataclass(eq=False)
class QuadraticModel:
    """gradient·v + v·hessian v / 2. All is collective."""

    comm: Comm
    gradient: Array
    hessian: Chain
    scales: Array
    least_curvatures: Array
    size: float
    """Of the objective."""
    bend: float
    """About the sum of the Hessian's absolute entries, in the scales."""
    forcing: float
    is_faithful: bool
    """Whether it is the problem itself, but for the basis."""
    path: list[Any]
    """The iterates of the last convex solve, which give the next one its start."""

    def reach(self, radius: float) -> float:
        """The most that it can change in a box."""
        return radius * float(np.abs(self.gradient) @ self.scales) + radius**2 * self.bend / 2 or self.size

    @cached_property
    def flat(self) -> "QuadraticModel":
        """The model that is zero, for which only the violation counts."""
        zero = 0 * self.gradient
        hessian = self.hessian.with_hessians([0 * stage.hessian for stage in self.hessian.stages])
        return QuadraticModel(self.comm, zero, hessian, self.scales, zero, 1.0, 0.0, self.forcing, True, [])

    def __post_init__(self) -> None:
        is_root = self.comm.rank == 0
        self._convexified = together(self.comm, lambda: convexified(self.hessian, self.scales) if is_root else None)
        self.is_convex: bool = self.comm.bcast(self._convexified is None)
        self._indefinite_path: list[Any] = []
        """That of the last solve with all the curvature, from which one with more rows goes on."""

    def convex_minimum(self, region: Region, price: float, expected: float, infeasible: bool) -> Point:
        """Without the negative curvature. `expected` is about the gain, and `infeasible` whether an excess is."""
        terms = self.gradient, self._convexified or self.hessian, None
        return self._solved(terms, region, price, expected, infeasible)

    def improved(self, convex: Point, region: Region, price: float, expected: float, *, tilt: bool) -> Point:
        """A local minimum with all the curvature, if that is lower. A `tilt` leads off a saddle."""
        if self.is_convex:
            return convex
        hidden = on_root(self.comm, lambda: -float(convex.values @ self._negative(convex.values)) / 2)
        known = replace(convex, value=convex.value - hidden)
        is_far = abs(convex.value) > _FAR * self.size
        if not tilt and (is_far or hidden <= _WORTH * abs(convex.value)):
            return known
        if tilt:
            self._indefinite_path.clear()
        gradient, concavity = on_root(self.comm, lambda: self._indefinite(region, tilt=tilt))
        found = self._solved((gradient, self.hessian, concavity), region, price, expected, bool(known.excess))
        value, passed = on_root(self.comm, lambda: self._judged(found, region))
        if bool(found.excess) != bool(known.excess) or value + price * passed >= known.value + price * known.excess:
            return known
        return replace(found, value=value, gap=known.gap)

    def _negative(self, values: Array) -> Array:
        """The action of the curvature that has been taken out."""
        assert self._convexified is not None
        return self.hessian.product(values) - self._convexified.product(values)

    def _indefinite(self, region: Region, *, tilt: bool) -> tuple[Array, Array]:
        """The gradient, and a diagonal of about the size of the negative curvature."""
        scales = self.scales
        radius = min(region.radius, 1e3)
        # Into the box, and the same whatever signs eigenvectors may come with.
        inward = (np.maximum(region.lower / scales, -radius) + np.minimum(region.upper / scales, radius)) / radius
        pushes = [scales * self._negative(scales * (inward + 1e-3 * np.cos(np.arange(len(scales)))))]
        for _ in range(3):
            pushes.append(scales * self._negative(scales * pushes[-1] / (np.linalg.norm(pushes[-1]) or 1.0)))
        concavity = float(np.linalg.norm(pushes[-1]))
        push = 0.1 * radius * concavity * pushes[0] / (np.abs(pushes[0]).max() or 1.0)
        return self.gradient + tilt * push / scales, concavity / scales**2

    def _judged(self, found: Point, region: Region) -> tuple[float, float]:
        """The true value of a step, and the excess that it needs."""
        model = Quadratic(self.hessian, 0.0, *region.rows)
        points = model.chain.points(found.values)
        changes = model.changes(points)
        passed = np.abs(changes - changes.clip(region.below, np.maximum(region.above, region.below)))
        is_soft = region.softness > 0
        value = self.gradient @ found.values + model.curvature(found.values, points) / 2
        value += passed[is_soft] ** 2 @ (0.5 / region.softness[is_soft])
        return float(value), float(passed[~is_soft].max(initial=0))

    def _solved(self, terms: _Terms, region: Region, price: float, expected: float, infeasible: bool) -> Point:
        radius = region.radius if math.isfinite(region.radius) else 1.0
        reach = self.reach(radius)
        inertia = _INERTIA * min(expected, reach) / len(self.gradient) / (region.radius * self.scales) ** 2
        sizes = radius * self.scales
        sizes = np.where(region.upper > region.lower, np.minimum(region.upper - region.lower, sizes), sizes)
        floor = max(_FLOOR * self.size, 1e-15 * reach)
        gradient, hessian, concavity = terms
        model = Quadratic(hessian, inertia, *region.rows)
        least = self.least_curvatures + inertia
        given = Programme(model, gradient, region, price, reach, sizes, radius, least, infeasible, concavity)
        points = self._iterated(given, floor)
        last = False
        while not last:
            best, last = on_root(self.comm, lambda: next(points))
            if region.is_optional and best.buys and best.gap + best.owed < price * best.excess / 2:
                break
            region.observe(best, 0.0 if last else best.gap / self.size)
        step = np.clip(best.values, region.lower, region.upper)
        value = best.value - float(inertia @ step**2) / 2
        return replace(best, values=step, excess=best.excess * best.buys, value=value, gap=max(best.gap - floor, 0.0))

    def _iterated(self, given: Programme, floor: float) -> Iterator[tuple[Point, bool]]:
        """Rank 0's points, and whether each is the last, which is the best."""
        region = given.region
        is_soft = region.softness > 0
        # What the violations cost before the step.
        owed = given.price * region.violation
        penalty = np.maximum(region.below, -region.above)[is_soft].clip(0) ** 2 @ (0.5 / region.softness[is_soft])
        iterations = Iterations(given, self.path if given.concavity is None else self._indefinite_path)
        best = None
        mark = math.inf
        idle = 0
        try:
            for point in iterations:
                best = point if best is None or point.gap + point.owed <= best.gap + best.owed else best
                gain = abs(point.value - penalty + (given.price * point.excess - owed) * point.buys)
                left = max(self.size - gain, 1e-4 * self.size)
                idle = 0 if point.gap < mark / 2 else idle + 1
                mark = point.gap if not idle else mark
                forcing = FORCING if point.buys else self.forcing
                if not self.is_faithful:
                    # The model's own error grows with the gain, and there is no use in going far below it.
                    forcing = max(forcing, min(_LOOSEST_FORCING, 0.1 * gain / self.size))
                if point.gap <= max(floor, forcing * min(gain, 100 * left)):
                    break
                if idle >= _PATIENCE and mark < max(1e-8 * max(given.cost_size, owed), 1e-3 * min(gain, left)):
                    break
                yield point, False
        except np.linalg.LinAlgError:
            pass  # Rounding has the upper hand.
        assert best is not None
        # The interior-point method leaves a trace of a multiplier on every row.
        changes = given.quadratic.changes(given.quadratic.chain.points(best.values))
        slack = np.minimum(changes - region.below, region.above - changes) + best.excess * best.buys
        is_trace = np.abs(best.multipliers) < slack * min(given.cost_size, self.size) / min(given.row_size, 1.0) ** 2
        yield replace(best, multipliers=best.multipliers * ~is_trace), True
