"""The errors that [accuracy] allows in the sensors and in the fitted numbers, which have units of their own."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from tao_ocp.parallel import Array, ranges_of
from tao_ocp.problem.formulas.slots import DIFF, dependencies
from tao_ocp.results.solution import Solution
from tao_ocp.runs.model import Model

# A derivative's error falls only as fast as the cells' size, so none is asked to be better than this share.
_FINEST_DERIVATIVE = 1e-3
# Nor is a fitted number, whose standard error is nothing for exact readings without `noise`.
_FINEST_NUMBER = 1e-4


def of_numbers(summary: dict[str, Any]) -> dict[str, float]:
    """Their standard errors."""
    errors = summary.get("fit", {}).get("standard_errors", {})
    return {name: max(error, _FINEST_NUMBER * abs(summary["unknowns"][name])) for name, error in errors.items()}


def of_sensors(model: Model, solution: Solution, readings: Array, error: float) -> dict[str, float]:
    """Collective. The most that a smooth `error` of the state changes each by.

    Sensors of the state itself are left out, as the state's own error covers them.
    """
    sensors = model.problem.sensors
    if all(sensor.is_plain for sensor in sensors):
        return {}
    ((low, high),) = ranges_of(model.comm, [solution.temperature])
    least = _FINEST_DERIVATIVE * (high - low)
    sizes = np.array([max(error, least) if DIFF & dependencies(sensor.of.expr) else error for sensor in sensors])
    changes = np.zeros(len(sensors))
    for shape in _shapes(model, solution.temperature, low, high):
        moved = model.sensors.read(
            _with_error(model, solution, error * shape, error / ((high - low) or 1.0)), solution.choice
        )
        changes = np.maximum(changes, np.abs(np.nan_to_num(moved - readings)).max(axis=0))
    pairs = zip(sensors, (changes * sizes / error).tolist(), strict=True)
    return {sensor.name: allowed for sensor, allowed in pairs if not sensor.is_plain}


def _with_error(model: Model, solution: Solution, error: Array | float, share: float) -> Array:
    """The levels with an error in the temperature. Each further state is off by a `share` of its change."""
    levels = solution.state + share * (solution.state - solution.state[0])
    model.where.layout.temperature(levels)[:] = solution.temperature + error
    return levels


def _shapes(model: Model, state: Array, low: float, high: float) -> Iterator[Array | float]:
    """Each reaches one: a constant, the state's own shape, and a slope along each axis and in time."""
    yield 1.0
    if high > low:
        yield (state - low) / (high - low)
    axes = model.where.mesh.points[: model.where.owned].T
    for axis, (first, last) in zip(axes, ranges_of(model.comm, axes), strict=True):
        yield (axis - first) / ((last - first) or 1.0)
    if not model.where.grid.steady:
        yield model.where.grid.times[:, None] / model.where.grid.duration
