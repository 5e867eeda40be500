"""Where a method stands, and when it is done."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from tao_ocp.objective.lagrangian import Lagrangian
from tao_ocp.objective.trial import Trial
from tao_ocp.optimize.method import GAP, Stop
from tao_ocp.parallel import Array, summed

# An iteration is fruitful if it cuts the gap by this factor. While they are, they go on to the finer gap.
_GOOD_GAIN, _FINE_GAP = 0.05, 1e-9
_MISFIT_LEFT = 2e-3


@dataclass
class Position:
    """A method changes it as it goes."""

    trial: Trial
    multipliers: Array
    """Of this rank's rows: positive at an upper bound."""
    slopes: Array
    """The gradient of the Lagrangian, which only the unknowns' bounds hold back."""
    reaches: Array
    """How far the unknowns can move each constraint, if that is known."""
    lagrangian: Lagrangian | None = field(default=None, repr=False)
    """The latest, which may belong to the trial before."""

    @classmethod
    def at(cls, trial: Trial) -> "Position":
        goals = trial.functional.goals
        return cls(trial, np.zeros(goals.rows), np.zeros(len(trial.vector)), np.zeros(len(goals.limits)))

    def linearised(self, multipliers: Array) -> Lagrangian:
        """Collective. The latest Lagrangian serves again if it fits."""
        latest, comm = self.lagrangian, self.trial.functional.where.comm
        fits = latest is not None and latest.trial is self.trial and np.array_equal(latest.multipliers, multipliers)
        if latest is None or not all(comm.allgather(fits)):
            self.lagrangian = latest = None  # Its memory is free for the next.
            self.lagrangian = latest = Lagrangian(self.trial, multipliers)
        return latest

    def tolerances(self) -> Array:
        limits = zip(self.trial.functional.goals.limits, self.reaches, strict=True)
        return np.array([limit.tolerance(self.trial.values, reach) for limit, reach in limits])

    def is_feasible(self) -> bool:
        return bool((self.trial.violations <= self.tolerances()).all())


def prices(trial: Trial, multipliers: Array) -> Array:
    """For each constraint, those of its lower and its upper bound."""
    parts = (limit.of(multipliers) for limit in trial.functional.goals.limits)
    own = np.array([[-part.clip(max=0).sum(), part.clip(min=0).sum()] for part in parts]).reshape(-1, 2)
    return summed(trial.functional.where.comm, own)


Report = Callable[[float, int, float], Stop | None]
"""Takes the gap, the inner iterations, and the length of the step that led here. Returns a reason to stop, or None."""


@dataclass(frozen=True)
class Goal:
    tolerance: float | None
    """The user's, on the optimality."""
    readings: int = 0

    @property
    def gap(self) -> float:
        """A misfit grows with the readings, and what is left of it must stay far below what one standard error adds."""
        return min(GAP, _MISFIT_LEFT / max(self.readings, 1)) if self.tolerance is None else self.tolerance**2

    def is_reached(self, gap: float, before: float) -> bool:
        fruitful = self.tolerance is None and _FINE_GAP < gap < _GOOD_GAIN * before
        return gap <= self.gap and not fruitful


def relative(change: float, noise: float, size: float) -> float:
    """A change of the objective as a gap, as far as it stands above the noise."""
    change = max(change - noise, 0.0) if math.isfinite(change) else size
    return change / max(size, change) if change else 0.0
