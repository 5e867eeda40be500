"""Newton's method for many small systems at once, such as the rate laws at each node, within bounds."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from tao_ocp.parallel import Array

System = Callable[[Array], tuple[Array, Array]]
"""From values as (unknowns, systems) to residuals like them, and to slopes as (equations, unknowns, systems)."""

_MOST_ITERATIONS = 150
_ROUNDING = 8 * np.finfo(float).eps
# The roots' relative error is this share of the accuracy that is asked of whatever uses them.
_MARGIN = 1e-4
_REGROWTH = 1.3


class Roots(NamedTuple):
    """Each is given as (unknowns, systems)."""

    values: Array
    not_finite: Any
    """Flags for the equations that have no value at the start."""
    unsolved: Any


def solve_each(slopes: Array, loads: Array) -> Array:
    """Of linear systems in the layout of a `System`. A singular one gives values that are not finite."""
    if len(loads) == 1:
        return loads / slopes[0]  # type: ignore[no-any-return]
    matrices = np.moveaxis(slopes, -1, 0)
    try:
        return np.linalg.solve(matrices, loads.T[:, :, None])[:, :, 0].T
    except np.linalg.LinAlgError:
        is_regular = np.linalg.slogdet(matrices)[0] != 0
        solutions = np.full(loads.shape, np.nan)
        solutions[:, is_regular] = solve_each(slopes[:, :, is_regular], loads[:, is_regular])
        return solutions


@np.errstate(all="ignore")
def roots(system: System, start: Array, lower: Array, upper: Array, *, stable: bool, accuracy: float = 1e-12) -> Roots:
    """Values within the bounds at which each residual vanishes, or else pushes against its bound.

    A `stable` root is one that the flow d values / dτ = -residual leads to. For that, a step is reversed where the
    determinant is negative (Branin, 1972): a law that speeds itself up goes on to its end. A step that turns back is
    at most half as long as the last one, which is bisection for one unknown, and so no kink can make it cycle.
    """
    # A whole step of this relative size leaves only its square.
    last_step = math.sqrt(_MARGIN * max(accuracy, 1e-12))
    values = start
    last = np.zeros(start.shape)
    sizes = np.abs(start)
    radius = np.full(start.shape[1], np.inf)
    identity = np.eye(len(start))[:, :, None]
    for iteration in range(_MOST_ITERATIONS):
        residuals, slopes = system(values)
        is_lost = ~np.isfinite(residuals)
        if is_lost.any() and not iteration:
            return Roots(values, is_lost, is_lost)
        is_held = ((values >= upper) & (residuals < 0)) | ((values <= lower) & (residuals > 0))
        if is_held.any():
            residuals = np.where(is_held, 0.0, residuals)
            slopes = np.where(is_held[:, None], identity, slopes)
        step = solve_each(slopes, -residuals)
        if stable:
            step *= np.sign(slopes[0, 0]) if len(start) == 1 else np.linalg.slogdet(np.moveaxis(slopes, -1, 0))[0]
        is_small = (np.abs(step) <= last_step * np.abs(values)).all(axis=0)
        if is_small.all():
            return Roots(np.minimum(np.maximum(values + step, lower), upper), is_lost, is_lost)
        is_met = np.abs(residuals) <= _ROUNDING * (np.abs(slopes) * sizes).sum(axis=1)
        is_solved = is_small | is_met.all(axis=0)
        if not np.isfinite(step).all():
            step = np.where(np.isfinite(step).all(axis=0), step, -residuals)
        if is_solved.all():
            return Roots(np.clip(np.where(is_small, values + step, values), lower, upper), is_lost, is_lost)
        # Beyond the domain of a formula, the way leads back.
        step = np.where(is_lost.any(axis=0), -last, step)
        step = np.clip(values + step, lower, upper) - values
        sizes = np.maximum(sizes, np.abs(values + step))
        own, before = (part / np.maximum(sizes, 1e-300) for part in (step, last))
        turns = (own * before).sum(axis=0) < 0
        radius = np.where(turns, np.abs(before).max(axis=0) / 2, _REGROWTH * radius)
        last = step * np.minimum(1.0, radius / np.maximum(np.abs(own).max(axis=0), 1e-300))
        # A system that is solved must not halve its radius with each rounding error.
        radius[is_solved] = np.inf
        values = np.clip(values + last, lower, upper)
    return Roots(values, np.zeros(start.shape, dtype=bool), ~(is_solved | is_met))
