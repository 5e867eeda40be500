"""Sequential quadratic programming in a trust region, with exact curvature.

While the region holds a feasible step, an exact penalty function judges the steps, and a second-order correction
brings them back to curved constraints. While it holds none, steps are judged by the violation alone.
"""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from tao_ocp.errors import StateError
from tao_ocp.objective.trial import Trial
from tao_ocp.optimize.general.position import Goal, Position, Report, prices, relative
from tao_ocp.optimize.general.scales import Scales
from tao_ocp.optimize.general.subproblem import Aim, Step, Subproblem
from tao_ocp.optimize.method import GAP, Outcome, Stop
from tao_ocp.parallel import Array, anywhere, total
from tao_ocp.reduced.condensed import learn
from tao_ocp.reduced.orthonormal import Basis

# A constraint may be passed by this share of its tolerance, so that an equality, too, has an inside.
_ALLOWANCE = 1e-3
_FIRST_RADIUS, _LEAST_RADIUS = 0.5, 1e-11
# While a fit's steps promise more than this gap, and keep their promise, the residuals' own curvature only misleads.
_FAR = 1e-2
# After a step has failed, a shorter one is not tried for a gap like this.
_FUTILE = 1e-10
# Shares of the predicted gain: a step is taken, the radius shrinks, and the radius grows.
_ACCEPTED, _POOR, _GOOD = 0.02, 0.25, 0.7
# A step may pass the constraints by this share of what it can move them by.
_STRAY = 0.1
# A violation is the least to be had if no step promises this share of it, or of the constraint's reach.
# Where steps have failed, the second share will do.
_LEAST, _NEARLY_LEAST = 1e-4, 1e-2
# Shares of its promised change that an exponential makes: 1 - 1/e on the way down, and very many on the way up.
_EXPONENTIAL, _OVERSHOT, _MOST_RESCALINGS = (0.55, 0.7), 100.0, 20
# The interior-point method never reaches a bound. This near, relative to the step, an unknown is put on it.
_ON_BOUND = 1e-6


class TrustRegion:
    def __init__(self, position: Position, scales: Scales, goal: Goal) -> None:
        self._at, self._scales, self._goal, self._functional = position, scales, goal, position.trial.functional
        self._comm, self._radius = self._functional.where.comm, _FIRST_RADIUS
        self._subproblem = Subproblem(position.trial, scales)
        self._weights, self._excused = np.zeros((2, len(position.reaches)))
        self._gap, self._restoring, self._trusted = 1.0, False, True
        self._aim: Aim = "best"

    @property
    def basis(self) -> Basis:
        return self._subproblem.basis

    def minimise(self, report: Report) -> Outcome:
        at, length, first_size, self._gap = self._at, 0.0, 0.0, 1.0
        left: tuple[Trial, Array] | None = None
        while True:
            try:
                before, step = self._gap, self._next_step()
            except StateError:
                # A choice whose equation has a solution but no derivative is a step too far.
                if left is None:
                    raise
                (at.trial, at.multipliers), self._radius, length, left = left, 0.3 * length, 0.0, None
                continue
            left = at.trial, at.multipliers
            first_size = first_size or self._subproblem.reach
            at.multipliers, at.slopes, gap = step.multipliers, step.slopes, self._gap
            stop, self._subproblem.iterations = report(gap, self._subproblem.iterations, length), 0
            settled = not step.excess and at.is_feasible()
            if settled and self._goal.is_reached(gap, 0.0 if stop else before):
                return Outcome(math.sqrt(gap), gap=gap)
            if not stop and self._is_least(step):
                if length := self._leave_plateau():
                    continue
                stop = Stop.INFEASIBLE
            elif self._scales.runaways(at.trial.vector) or at.trial.objective < -1e30 * first_size:
                stop = Stop.UNBOUNDED
            if stop:
                return Outcome(math.sqrt(gap), stop, gap)
            if not (length := self._move(step)):
                if not at.is_feasible() and self._is_least(self._step(self._radius, 1.0), _NEARLY_LEAST):
                    return Outcome(1.0, Stop.INFEASIBLE, 1.0)
                gap = self._gap_of(self._far_step())
                return Outcome(math.sqrt(gap), None if settled and gap <= self._goal.gap else Stop.STALLED, gap)

    def _next_step(self) -> Step:
        """It also sets the gap."""
        at = self._at
        step = self._linearised_step()
        if self._restoring and not step.excess:
            # The multipliers were those of the violation, and say nothing of the cost.
            at.multipliers, self._restoring = 0 * at.multipliers, False
            step = self._linearised_step()
        if step.excess and at.is_feasible() and self._is_least(step):
            # No choice keeps the constraints, but this one keeps them within their tolerances.
            self._excused = np.where(self._over(at.trial) > 0, 0.9 * at.trial.violations + 0.1 * at.tolerances(), 0.0)
            at.multipliers, self._restoring = 0 * at.multipliers, False
            step = self._linearised_step()
        if self._gap_of(step) <= GAP and anywhere(self._comm, step.multipliers.any()) > anywhere(
            self._comm, at.multipliers.any()
        ):
            # A start near the optimum, as from a checkpoint, comes without its multipliers.
            at.multipliers = step.multipliers
            step = self._linearised_step()
        self._gap, self._aim = self._gap_of(step), "best"
        if self._gap > max(self._goal.gap, GAP):
            return step
        far, tilted = self._far_step(), self._step(self._radius, GAP, "tilted")
        if self._gap_of(tilted) > GAP > self._gap and tilted.value < step.value:
            step, self._aim = tilted, "tilted"
        elif self._gap_of(far) > GAP and step.length > self._radius / 2 and self._radius >= _FIRST_RADIUS:
            step, self._radius = far, far.length
        self._gap = max(self._gap_of(step), self._gap_of(far))
        return step

    def _linearised_step(self) -> Step:
        at = self._at
        lagrangian = at.linearised(at.multipliers)
        goals = self._functional.goals
        curved = self._gap < _FAR or goals.misfit is None or bool(goals.limits) or not self._trusted
        self._subproblem.linearise(lagrangian, restoring=self._restoring, curved=curved)
        at.reaches, self._noise = self._subproblem.reaches, lagrangian.noise + 1e-22 * self._subproblem.reach
        self._allowances = np.maximum(_ALLOWANCE * at.tolerances(), self._excused)
        # A constraint that holds may hardly stir here, and yet move by its whole range further on.
        extents = np.array([limit.extent(at.trial.values) for limit in self._functional.goals.limits])
        self._units = np.maximum(at.reaches, _STRAY * extents * (self._over(at.trial) == 0))
        return self._step(self._radius, self._gap)

    def _step(self, radius: float, gap: float, aim: Aim = "best", values: Array | None = None) -> Step:
        values, expected = self._at.trial.values if values is None else values, max(gap, 1e-9) * self._subproblem.size
        return self._subproblem.solve(values, self._allowances, radius, expected, aim)

    def _far_step(self) -> Step:
        """So that neither a small region nor a misjudged scale passes for an optimum."""
        for radius in max(self._radius, 1.0) * 1e3 ** np.arange(4):
            step = self._step(radius, GAP, "convex")
            if step.excess or step.length < 0.9 * radius or self._gap_of(step) > GAP:
                break
        return step

    def _over(self, trial: Trial) -> Array:
        return np.maximum(trial.violations - self._allowances, 0.0)

    def _violation(self, trial: Trial) -> float:
        return float((self._over(trial) / self._units).max(initial=0))

    def _gap_of(self, step: Step) -> float:
        if step.excess:
            return 1.0
        owed = float(prices(self._at.trial, step.multipliers).sum(axis=1) @ self._over(self._at.trial))
        return relative(max(abs(step.value), owed) + step.gap, self._noise, self._subproblem.size)

    def _is_least(self, step: Step, share: float = _LEAST) -> bool:
        violation = self._violation(self._at.trial)
        little = share * min(violation, 1.0)
        if not step.excess or step.relief > little:
            return False
        least = self._step(max(self._radius, 1.0), 1.0, "feasible").excess
        return least > 0 and violation - least <= little

    def _leave_plateau(self) -> float:
        """A state that has long settled hardly answers to small changes. A long step then beats its promise."""
        at, violation = self._at, self._violation(self._at.trial)
        for radius in (0.5, 1.0, 0.25):
            step = self._step(radius, 1.0, "feasible")
            with suppress(StateError):
                trial = self._tried(step)
                if violation - self._violation(trial) > max(2 * (violation - step.excess), 1e-10 * violation):
                    at.trial, at.multipliers, self._restoring, self._radius = trial, 0 * at.multipliers, False, radius
                    return step.length
        return 0.0

    def _move(self, step: Step) -> float:
        """Shrink the region until a step is taken, and return its length; or 0, with the position as it was."""
        at = self._at
        while self._radius > _LEAST_RADIUS:
            trial, ratio = None, -math.inf
            with suppress(StateError):
                trial = self._tried(step)
                ratio = self._ratio(step, trial)
                if not step.excess and ratio < _GOOD and self._is_mendable(step, trial, ratio):
                    second = self._step(self._radius, self._gap, values=trial.values - step.changes)
                    if not second.excess and (better := self._ratio(step, corrected := self._tried(second))) > ratio:
                        trial, ratio = corrected, better
            if ratio < _POOR:
                self._radius = (0.5 if ratio > _ACCEPTED else 0.3) * min(self._radius, step.length)
            elif ratio > _GOOD and step.length > 0.9 * self._radius:
                self._radius *= 4 if abs(ratio - 1) < 0.1 else 2
            if trial is not None and ratio > _ACCEPTED:
                # Only where the violation will not go away does its curvature matter more than the cost's.
                self._trusted = ratio > _POOR
                stays = step.excess > 0.9 * self._violation(at.trial)
                self._restoring = stays and ratio < (2 if self._restoring else 0.9)
                trial = self._rescaled(step, trial)
                at.trial, at.multipliers = (
                    trial,
                    step.multipliers * self._restoring if step.excess else self._faded(step, trial),
                )
                return step.length
            if self._gap <= self._goal.gap and at.is_feasible():
                break
            step = self._step(max(self._radius, _LEAST_RADIUS), self._gap, self._aim)
            if self._is_least(step) or (self._gap_of(step) < _FUTILE and at.is_feasible()):
                break
        return 0.0

    def _rescaled(self, step: Step, trial: Trial) -> Trial:
        """A linear model takes an exponential, such as a dose, down by a factor e at most, and up without measure."""
        at = self._at.trial
        moved, meant = (total(self._comm, step.multipliers @ part) for part in (trial.values - at.values, step.changes))
        size = total(self._comm, np.abs(step.multipliers) @ np.abs(at.values))
        share = moved / meant if abs(meant) > size / 2 else 1.0
        factor = 2.0 if _EXPONENTIAL[0] < share < _EXPONENTIAL[1] else 0.5 if share > _OVERSHOT else 1.0
        with suppress(StateError):
            for power in range(1, _MOST_RESCALINGS) if factor != 1 else ():
                other, over = self._tried(replace(step, change=factor**power * step.change)), self._over(trial)
                if (self._over(other) > over).any() or not (over.any() or other.objective < trial.objective):
                    break
                trial = other
        return trial

    def _faded(self, step: Step, trial: Trial) -> Array:
        """Its multipliers. One whose constraint it has left far behind would bend the next model out of shape."""
        goals = self._functional.goals
        room = np.where(step.multipliers > 0, goals.upper - trial.values, trial.values - goals.lower)
        return step.multipliers / (1 + np.abs(step.multipliers) * room.clip(0, 1e100) / self._subproblem.size)

    def _tried(self, step: Step) -> Trial:
        at, unknowns = self._at.trial, self._functional.unknowns
        vector, near = at.vector + step.change, (_ON_BOUND * step.length + 1e-10) * self._subproblem.scales
        vector = np.where(vector <= unknowns.lower + near, unknowns.lower, vector)
        trial = self._functional.at(np.where(vector >= unknowns.upper - near, unknowns.upper, vector), at)
        if not self._functional.where.grid.steady:
            learn(self._subproblem.basis, trial.levels[1:] - at.levels[1:])
        return trial

    def _ratio(self, step: Step, trial: Trial) -> float:
        """Of the true gain to the predicted one."""
        at = self._at.trial
        if step.excess:
            return (self._violation(at) - self._violation(trial)) / max(step.relief, 1e-300)
        self._weigh(step)
        if self._violation(trial) > max(self._violation(at), _STRAY * step.length):
            # Far from the constraints, their multipliers are no guide to what a violation costs.
            return -1.0
        gain = at.objective - trial.objective + self._weights @ (self._over(at) - self._over(trial))
        return float((gain + self._noise) / self._promise(step))

    def _weigh(self, step: Step) -> None:
        """A violation costs more than the objective gains by it, and something even where it gains nothing."""
        subproblem = self._subproblem
        needed = 1.5 * prices(self._at.trial, step.multipliers).sum(axis=1)
        needed += 1e-2 * min(subproblem.size, subproblem.reach) / subproblem.reaches
        self._weights = np.maximum(needed, np.minimum(self._weights, 3 * needed))
        if step.value > 0.7 * (owed := self._weights @ self._over(self._at.trial)) > 0:
            self._weights *= step.value / (0.7 * owed)

    def _promise(self, step: Step) -> float:
        return max(float(self._weights @ self._over(self._at.trial)) - step.value, 0.0) + self._noise + 1e-300

    def _is_mendable(self, step: Step, trial: Trial, ratio: float) -> bool:
        """Whether the step would gain much more if it kept to the constraints as it was meant to."""
        at = self._at.trial
        strayed = total(self._comm, step.multipliers @ (trial.values - at.values - step.changes))
        gain = at.objective - trial.objective - strayed + self._weights @ self._over(at)
        return bool(gain / self._promise(step) > max(ratio + 0.1, _ACCEPTED))
