"""How SQP judges a step: by the exact penalty function

    J + Σ row's weight · row's violation + Σ constraint's weight · constraint's largest violation.

The rows' weights follow their multipliers, so a curved constraint is charged about what it costs to return to it. The
small weights on the largest violations charge the rows that had no multiplier.
"""

import numpy as np

from tao_ocp.objective.trial import Functional, Trial
from tao_ocp.optimize.sqp.subproblem import Step, Subproblem
from tao_ocp.parallel import Array, total

# A constraint may be passed by this share of its tolerance, which covers rounding and gives narrow ones an inside.
_ALLOWANCE = 1e-3
# A violation costs this multiple of what the objective gains by it, of which this share goes by the largest one.
_SURCHARGE = 1.5
_BY_LARGEST = 0.05
# A step may pass the constraints by this share of what it can move them by.
_STRAY = 0.1
# Once a violation has been cut to this share, no step may bring it back.
_OVERCOME = 1e-2
# A step that raises the objective must save the penalty more, by the inverse of this.
_MOST_PAID = 0.7


class Merit:
    """The penalty function around one trial, which `stand_at` sets. All is collective."""

    def __init__(self, functional: Functional, subproblem: Subproblem) -> None:
        self._goals = goals = functional.goals
        self._comm = functional.comm
        self._subproblem = subproblem
        self._is_hard = goals.penalties == 0
        self._weights = np.zeros(len(goals.limits))
        self._row_weights = np.zeros(goals.rows)
        self._excused = np.zeros(len(goals.limits))
        self._worst = np.zeros(len(goals.limits))
        """The largest violations of the iterates so far."""

    def stand_at(self, trial: Trial, noise: float) -> None:
        """To be called once the subproblem has been linearised there. Changes below the `noise` mean nothing."""
        self._at = trial
        self.noise = noise
        self.tolerances = trial.tolerances(self._subproblem.reaches)
        self.allowances = np.where(self._is_hard, np.maximum(_ALLOWANCE * self.tolerances, self._excused), 0.0)
        # A constraint that holds may hardly stir here, and yet move by its whole range further on.
        extents = np.array([limit.extent(trial.values) for limit in self._goals.limits])
        self._units = np.maximum(self._subproblem.reaches, _STRAY * extents * (self._over(trial) == 0))

    def excuse(self) -> None:
        """From now on, allow the present violations, which are within their tolerances."""
        within = 0.9 * self._at.violations + 0.1 * self.tolerances
        self._excused = np.where(self._over(self._at) > 0, within, 0.0)
        self._subproblem.is_excused = self._excused > 0

    @property
    def is_feasible(self) -> bool:
        return bool((self._at.violations <= self.tolerances).all())

    def violation(self, trial: Trial) -> float:
        """The largest, in the constraints' reaches."""
        return float((self._over(trial) / self._units).max(initial=0))

    def owed(self, step: Step) -> float:
        """What the present violations are worth at a step's multipliers."""
        return total(self._comm, np.abs(step.multipliers) @ self._passed(self._at))

    def penalty(self, trial: Trial) -> float:
        return float(self._weights @ self._over(trial)) + total(self._comm, self._row_weights @ self._passed(trial))

    def curving_cost(self, step: Step, trial: Trial) -> float:
        """What the constraints' curvature costs a step: a penalty, or the gain forgone where it leaves binding rows.

        The model's value holds that gain, as its Hessian is the Lagrangian's.
        """
        departures = trial.values - self._at.values - step.changes
        forgone = np.maximum(-step.multipliers * departures, 0.0) @ self._goals.spread(self._is_hard)
        return self.penalty(trial) + total(self._comm, forgone)

    def promise(self, step: Step) -> float:
        """The decrease that a step predicts."""
        return max(self.penalty(self._at) - step.value, 0.0) + self.noise + 1e-300

    def ratio(self, step: Step, trial: Trial) -> float:
        """Of the true decrease to the predicted one."""
        at = self._at
        self._worst = np.maximum(self._worst, self._over(at))
        if step.excess:
            return (self.violation(at) - self.violation(trial)) / max(step.relief, 1e-300)
        self._weigh(step)
        overcome = (self._over(at) < _OVERCOME * self._worst) & (self._worst > self.tolerances)
        if (overcome & (self._over(trial) > 0.9 * self._worst)).any():
            # The weights may fall, so only this keeps the iterates from a cycle.
            return -1.0
        if self.violation(trial) > max(self.violation(at), _STRAY * min(step.length, 1e3)):
            # Far from the constraints, their multipliers are no guide to what a violation costs.
            return -1.0
        gain = at.objective + at.fixed_penalty - trial.objective - trial.fixed_penalty
        gain += self.penalty(at) - self.penalty(trial)
        return float((gain + self.noise) / self.promise(step))

    def _over(self, trial: Trial) -> Array:
        """By how much each constraint is passed beyond its allowance."""
        return np.maximum(trial.violations - self.allowances, 0.0) * self._is_hard  # type: ignore[no-any-return]

    def _passed(self, trial: Trial) -> Array:
        """The same for each of this rank's rows."""
        goals = self._goals
        allowed = goals.spread(np.where(self._is_hard, self.allowances, np.inf))
        return np.maximum(goals.excesses(trial.values) - allowed, 0.0)  # type: ignore[no-any-return]

    def _weigh(self, step: Step) -> None:
        """A violation costs more than the objective gains by it, and something even where it gains nothing."""
        subproblem = self._subproblem
        self._row_weights = _SURCHARGE * (1 - _BY_LARGEST) * np.abs(step.multipliers)
        needed = _SURCHARGE * _BY_LARGEST * self._goals.totals(step.multipliers).sum(axis=1)
        needed += 1e-2 * min(subproblem.size, subproblem.reach) / subproblem.reaches
        self._weights = np.maximum(needed, np.minimum(self._weights, 3 * needed))
        most = _MOST_PAID * self.penalty(self._at)
        if step.value > most > 0:
            self._weights *= step.value / most
            self._row_weights *= step.value / most
