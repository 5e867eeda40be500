"""Steps under constraints that grow exponentially, as a dose does.

A linear model takes an exponential down by a factor e at most, and up without measure.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from tao_ocp.errors import StateError
from tao_ocp.objective.trial import Trial
from tao_ocp.optimize.sqp.subproblem import Step
from tao_ocp.parallel import Array, total

# Shares of its promised change that an exponential makes: 1 - 1/e on the way down, and very many on the way up.
_EXPONENTIAL = (0.55, 0.7)
_OVERSHOT = 100.0
_MOST_RESCALINGS = 20


def rescaled(
    at: Trial, step: Step, trial: Trial, tried: Callable[[Step], Trial], over: Callable[[Trial], Array]
) -> Trial:
    """The trial of a step from `at`, or that of a multiple of it. `over` gives a trial's violations."""
    comm = at.functional.comm
    if not at.functional.goals.has_pointwise_limits:
        return trial
    moved, meant = (total(comm, step.multipliers @ part) for part in (trial.values - at.values, step.changes))
    size = total(comm, np.abs(step.multipliers) @ np.abs(at.values))
    share = moved / meant if abs(meant) > size / 2 else 1.0
    factor = 2.0 if _EXPONENTIAL[0] < share < _EXPONENTIAL[1] else 0.5 if share > _OVERSHOT else 1.0
    with suppress(StateError):
        for power in range(1, _MOST_RESCALINGS) if factor != 1 else ():
            other = tried(replace(step, change=factor**power * step.change, levels=None))
            passed = over(trial)
            if (over(other) > passed).any() or not (passed.any() or other.objective < trial.objective):
                break
            trial = other
    return trial


def faded(step: Step, trial: Trial, size: float) -> Array:
    """A step's multipliers. One whose constraint it has left far behind would bend the next model out of shape."""
    goals = trial.functional.goals
    values = trial.values
    room = np.where(step.multipliers > 0, goals.upper - values, values - goals.lower)
    return step.multipliers / (1 + np.abs(step.multipliers) * room.clip(0, 1e100) / size)  # type: ignore[no-any-return]
