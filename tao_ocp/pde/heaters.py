"""Heaters of a given total power. Their shapes are scaled by the very rule that integrates their loads."""

from dataclasses import replace

import numpy as np

from tao_ocp.fem.load import Load
from tao_ocp.fem.region import Region
from tao_ocp.fem.space_time import SpaceTime
from tao_ocp.parallel import Array, summed
from tao_ocp.problem import Expr, Formula, Heater, constant, variable
from tao_ocp.problem.formulas.curve import Curve
from tao_ocp.problem.formulas.enclosure import sharp_parts
from tao_ocp.problem.formulas.expr import ONE, ZERO, applied

# An integral below this share of that of the shape's absolute value is only the quadrature's error.
_CANCELLED = 1e-3


def spread(where: SpaceTime, heater: Heater) -> Heater:
    """Collective. The heater with a load for each unit of volume or area."""
    if not heater.shape:
        return heater
    region = Region(where, heater.on, f"{heater.key}.on")
    key = heater.shape[0][1].key
    shape = ZERO
    integral = ZERO
    sums = np.zeros((where.grid.steps, 2))
    for in_time, in_space in heater.shape:
        own, by_step = _integral(region, in_space)
        shape += in_time.expr * in_space.expr
        integral += in_time.expr * own
        sums += np.abs(by_step)
    # A group that is not there has a fault of its own.
    if (lost := ~(sums[:, 0] > _CANCELLED * sums[:, 1])).any() and region.measure:
        when = "" if lost.all() else f" in {where.grid.describe(int(lost.argmax()))}"
        cause = f"has no integral on {', '.join(heater.on)}{when}, so it cannot be scaled to carry the power"
        where.findings.fault(key, cause, "it must not vanish or cancel there; check its place and its units")
    load = ZERO if lost.any() else heater.load.expr / integral * shape
    return replace(heater, load=Formula(heater.load.key if shape is ONE else key, load), shape=())


def _integral(region: Region, shape: Formula) -> tuple[Expr, Array]:
    """As a formula of t; and for each step, with the sum of its absolute values at the nodes."""
    grid = region.where.grid
    moves = "t" in shape.expr.variables
    # Divided by its integral, a moving shape jumps at the levels, and is sampled accordingly. So must this be.
    factors = 1.0 + np.arange(grid.steps if moves else 1) % 2
    marked = Formula(shape.key, shape.expr * _by_step(grid.times, factors))
    load = Load(region, marked, refine=bool(sharp_parts(shape.expr)))
    own = np.array([(load.at(step).sum(), np.abs(load.at(step)).sum()) for step in range(len(factors))])
    sums = summed(region.where.comm, own) / factors[:, None]
    return _by_step(grid.times, sums[:, 0]), np.broadcast_to(sums, (grid.steps, 2))


def _by_step(levels: Array, values: Array) -> Expr:
    if len(values) == 1:
        return constant(values[0])
    return applied("curve", Curve("", np.repeat(levels, 2)[1:-1], np.repeat(values, 2), stated=False), variable("t"))
