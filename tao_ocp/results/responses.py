"""How a fit's modelled readings respond to its unknowns, and so how the unknowns respond to the readings."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.linalg import orth

from tao_ocp.objective.tangent import Tangent
from tao_ocp.objective.trial import Trial
from tao_ocp.parallel import Array
from tao_ocp.pde.sensors import Sensors
from tao_ocp.problem import Problem
from tao_ocp.reduced.variables import Gathering

# Each direction costs a linear sweep. Up to the first count all are followed, and up to the second the numbers'.
_ALL_DIRECTIONS = 12
_MOST_DIRECTIONS = 50
_SWEEP_ACCURACY = 1e-8
# The share of a standard error by which the unknowns are moved, for a difference quotient of the sensors.
_NUDGE = 1e-5


class Responses(NamedTuple):
    """Along some directions of the unknowns, each one standard error long and uncorrelated with the others."""

    readings: Array
    """The change of each modelled reading over its noise, as (readings, directions)."""
    numbers: Array
    """That of each unknown number, as (numbers, directions)."""

    def curves(self) -> dict[str, Array]:
        """For the stored result."""
        return {"fit_readings": self.readings, "fit_numbers": self.numbers} if self.readings.size else {}

    @classmethod
    def stored(cls, curves: Mapping[str, Array]) -> "Responses | None":
        return cls(curves["fit_readings"], curves["fit_numbers"]) if "fit_readings" in curves else None


def axes_to_follow(root: Array, numbers: list[int]) -> Array:
    """Orthonormal combinations of the columns of a covariance's root, which hold all that moves these rows."""
    rank = root.shape[1]
    if rank <= _ALL_DIRECTIONS:
        return np.eye(rank)
    rows = root[numbers]
    rows = rows[rows.any(axis=1)]
    if not 0 < len(rows) <= _MOST_DIRECTIONS:
        return np.zeros((rank, 0))
    return orth(rows.T / np.linalg.norm(rows, axis=1))  # type: ignore[no-any-return]


def modelled(problem: Problem, sensors: Sensors, trial: Trial) -> list[Array]:
    """Collective. The model's value for each reading, sensor by sensor."""
    misfit = trial.functional.goals.misfit
    assert misfit is not None
    at_levels = sensors.read(trial.levels, trial.choice) if _reads_sensors(problem) else np.zeros((0, 0))
    return misfit.modelled(trial.levels, at_levels)


def changes_along(problem: Problem, sensors: Sensors, trial: Trial, directions: Array) -> Array:
    """Collective. Of the modelled readings over their noise, with a column for each column of `directions`."""
    functional = trial.functional
    misfit = functional.goals.misfit
    assert misfit is not None
    gathering = Gathering(functional.coordinates, functional.unknowns.each)
    before = sensors.read(trial.levels, trial.choice) if _reads_sensors(problem) else None
    changes = np.zeros((misfit.count, directions.shape[1]))
    for column, whole in zip(changes.T, directions.T, strict=True):
        direction = gathering.scattered(whole)
        levels = Tangent(trial, direction, _SWEEP_ACCURACY).levels
        at_levels = np.zeros((0, 0))
        if before is not None:
            nudged = functional.coordinates.choice(trial.vector + _NUDGE * direction)
            at_levels = (sensors.read(trial.levels + _NUDGE * levels, nudged) - before) / _NUDGE
        column[:] = np.concatenate(misfit.modelled(levels, at_levels))
    return changes / noise_by_reading(problem)[:, None]


def noise_by_reading(problem: Problem) -> Array:
    return np.concatenate([np.full(len(measured.values), measured.noise) for measured in problem.measurements])


def _reads_sensors(problem: Problem) -> bool:
    """The misfit takes the state at points that never move straight from the levels."""
    measured = (problem.sensors[one.sensor] for one in problem.measurements if one.sensor is not None)
    return not all(
        sensor.is_plain and sensor.at and all(axis.expr.constant is not None for axis in sensor.at)
        for sensor in measured
    )
