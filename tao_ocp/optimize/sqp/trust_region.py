"""Sequential quadratic programming in a trust region (Nocedal and Wright, 2006, chapter 18), for

    minimise J(u)   subject to   lower ≤ u ≤ upper,   below ≤ constraints(u) ≤ above.

The small model does the optimising, and the mesh corrects it with an adjoint and a state sweep in each iteration.
While the region holds a feasible step, an exact penalty function judges the steps, and a second-order correction
brings them back to curved constraints. While it holds none, steps are judged by the violation alone.
"""

import math
from contextlib import suppress
from typing import Self

import numpy as np

from tao_ocp.errors import StateError
from tao_ocp.objective.coordinates import Rows
from tao_ocp.objective.evaluation import MeshEvaluation
from tao_ocp.objective.joint.functional import lagrangian_at
from tao_ocp.objective.trial import EXACT, Functional, Trial
from tao_ocp.optimize.method import GAP, MeshIterate, Monitor, Outcome, Progress, Stop, accepted_gap
from tao_ocp.optimize.scales import Scales
from tao_ocp.optimize.sqp.accuracy import SweepAccuracy
from tao_ocp.optimize.sqp.merit import Merit
from tao_ocp.optimize.sqp.subproblem import Aim, Step, Subproblem
from tao_ocp.parallel import Array, anywhere

_FIRST_RADIUS = 0.5
_LEAST_RADIUS = 1e-11
# An iteration is fruitful if it cuts the gap by this factor. While they are, they go on to the finer gap.
_GOOD_GAIN = 0.05
_FINE_GAP = 1e-9
# While steps promise more than this gap, the equation's curvature only misleads.
_FAR = 1e-2
# A step on a model that is nearly the problem leaves no more than a step that promises this gap.
_NEAR = 1e-2
# After a step has failed, a shorter one is not tried for a gap like this.
_FUTILE = 1e-10
# Shares of the predicted gain: a step is taken, the radius shrinks, and the radius grows.
_ACCEPTED = 0.02
_POOR = 0.25
_GOOD = 0.7
# The radius becomes these shares of a poor step's length, and of a failed one's.
_AFTER_POOR = 0.5
_AFTER_FAILED = 0.3
# A step that is still poor is corrected again, so often at most, if its shortfall has just been cut to this share.
_MOST_CORRECTIONS = 4
_CONTRACTION = 0.4
# After so many failures in a row, the model's slope is in doubt, and not only its curvature.
_FAILURES_OF_SLOPE = 2
# A relative error in the slope does no harm up to this share of the gap's root. It falls by the next factor for each
# step that fails, and if the last one taken was not good.
_OF_ROOT_GAP = 0.3
_FOR_EACH_DOUBT = 0.1
# A violation is the least to be had if no step promises this share of it, or of the constraint's reach.
# Where steps have failed, the second share of it will do.
_LEAST = 1e-4
_NEARLY_LEAST = 1e-2
# So will it over so many iterations.
_CREEPING = 12
# The interior-point method never reaches a bound. This near, relative to the step, an unknown is put on it.
_ON_BOUND = 1e-6
# The last sweep's noise must be under this share of the wanted gap.
_QUIET = 0.3
# A step cannot be judged by a sweep whose noise is over this share of its promise.
_AUDIBLE = 0.1
# A user's tolerance is out of reach if the optimality has not halved in so many iterations.
_PATIENCE = 6


def first_evaluation(functional: Functional, values: Rows, multipliers: Array | None) -> MeshEvaluation:
    """The Lagrangian at the start, where only a checkpoint brings multipliers."""
    accuracy = SweepAccuracy(functional, own_tolerance=False)
    trial = functional.at_lowered(functional.coordinates.lowered(values), None, accuracy.of_state(1.0))
    multipliers = np.zeros(functional.goals.rows) if multipliers is None else multipliers
    lagrangian = lagrangian_at(trial, trial.with_fixed_penalties(multipliers), accuracy.of_adjoint(1.0))
    return MeshEvaluation.of(lagrangian, 0.0)


class TrustRegion:
    """The region is a box, measured in each unknown's own scale. All is collective."""

    def __init__(self, at: MeshEvaluation, scales: Scales, earlier: Self | None, *, own_tolerance: bool) -> None:
        """It goes on with the basis and the radius of an `earlier` run on a like problem.

        With `own_tolerance`, the user's tolerance on the optimality decides, and not the usual one on the gap.
        """
        self._scales = scales
        self._functional = functional = at.functional
        self._goals = functional.goals
        self._comm = functional.comm
        self._own_tolerance = own_tolerance
        self._lagrangian = at.lagrangian
        self._multipliers = at.multipliers
        basis = earlier.subproblem.model.basis if earlier else None
        self.subproblem: Subproblem = Subproblem(at.trial, scales, basis)
        is_held = all(np.isfinite(scales.ranges) | [price.curvature > 0 for price in self._goals.prices.values()])
        # Where the model is nearly the problem, and has a minimum, it needs no region until a step fails.
        is_faithful = not functional.acting_pointwise and self._goals.is_quadratic
        self._radius = math.inf if is_held and is_faithful else _FIRST_RADIUS
        if earlier is not None and math.isfinite(earlier._radius):
            self._radius = min(4 * earlier._radius, _FIRST_RADIUS)
        self._merit = Merit(functional, self.subproblem)
        self._accuracy = SweepAccuracy(functional, own_tolerance=own_tolerance)
        self._trusted = True
        self._is_growing = True
        self._aim = Aim.BEST
        self._failures = 0
        """Of the steps from the present choice."""
        self._was_blind = False
        """Whether the last step was poor for want of functions, which the basis has since gained."""

    def __call__(self, iterate: MeshIterate, tolerance: float, monitor: Monitor) -> Outcome:
        regular = self._functional.is_regular
        self._trial = iterate.at.trial
        self._wanted = tolerance**2 if self._own_tolerance and not regular else accepted_gap(self._trial)
        self._gap = 1.0
        length = 0.0
        left: tuple[Trial, Array] | None = None
        optimalities: list[float] = []
        violations: list[Array] = []
        while True:
            before = self._gap
            try:
                step = self._next_step()
            except StateError:
                # A choice whose equation has a solution but no derivative is a step too far.
                if left is None:
                    raise
                self._trial, self._multipliers = left
                self._radius = _AFTER_FAILED * length
                length = 0.0
                left = None
                continue
            left = self._trial, self._multipliers
            gap = self._gap
            optimality = self._publish(iterate, step)
            optimalities.append(optimality)
            # While the region is still growing, it hides most of the gap.
            seen = 1.0 if self._is_growing and step.length > 0.9 * self._radius else gap
            stop = monitor(Progress(iterate, optimality, self.subproblem.iterations, length, bool(length), seen))
            self.subproblem.iterations = 0
            settled = not step.excess and self._merit.is_feasible and gap <= self._wanted
            precise = not (self._own_tolerance and regular) or optimality <= tolerance
            # Dear sweeps do not go on beyond the gap that is asked for.
            goes_on = not (self._own_tolerance or stop or self._accuracy.is_dear)
            fruitful = goes_on and _FINE_GAP < gap < _GOOD_GAIN * before
            if settled and precise and not fruitful:
                return Outcome(optimality, gap=gap)
            violations = [*violations[-_CREEPING:], self._trial.violations] if step.excess else []
            if not stop and self._creeps(violations):
                stop = Stop.INFEASIBLE
            if not stop and self._is_least(step):
                if length := self._leave_plateau():
                    continue
                stop = Stop.INFEASIBLE
            has_halved = min(optimalities[-_PATIENCE:]) <= min(optimalities[:-_PATIENCE], default=np.inf) / 2
            if settled and not precise and not has_halved:
                stop = stop or Stop.STALLED
            if stop:
                return Outcome(optimality, stop, gap)
            if length and gap > _GOOD_GAIN * before:
                self.subproblem.model.double_spans()
            if not (length := self._move(step)):
                if settled and precise:
                    return Outcome(optimality, gap=gap)
                if not self._merit.is_feasible and self._is_least(self._step(self._radius, 1.0), has_failed=True):
                    return Outcome(1.0, Stop.INFEASIBLE, 1.0)
                gap = self._gap_of(self._far_step())
                converged = not step.excess and self._merit.is_feasible and gap <= self._wanted and precise
                return Outcome(optimality if regular else math.sqrt(gap), None if converged else Stop.STALLED, gap)

    def _publish(self, iterate: MeshIterate, step: Step) -> float:
        """Bring the iterate up to date. Returns its optimality."""
        self._multipliers = step.multipliers
        iterate.point[:] = self._trial.vector
        iterate.at = MeshEvaluation.of(self._lagrangian, iterate.at.scale)
        iterate.multipliers = self._trial.with_fixed_penalties(step.multipliers)
        iterate.slopes = step.slopes
        iterate.reaches = self.subproblem.reaches
        if self._functional.is_regular:
            return iterate.optimality()[0]
        return math.sqrt(self._gap)

    def _next_step(self) -> Step:
        """The step from the present choice, from which the gap follows."""
        step = self._linearised_step()
        if step.excess and self._merit.is_feasible and self._is_least(step):
            # No choice keeps the constraints, but this one keeps them within their tolerances.
            self._merit.excuse()
            self._multipliers = 0 * self._multipliers
            step = self._linearised_step()
        is_drowned = not step.excess and self._merit.noise > _AUDIBLE * abs(step.value)
        if is_drowned or self._gap_of(step) <= GAP:
            # A start near the optimum may come without its multipliers, and the noise of rough sweeps can hide a gap.
            is_new = anywhere(self._comm, step.multipliers.any()) > anywhere(self._comm, self._multipliers.any())
            is_noisy = self._trial.accuracy > EXACT and self._merit.noise > _QUIET * self._wanted * self.subproblem.size
            accuracy = self._accuracy
            is_rough = is_noisy or self._trial.accuracy > accuracy.finest
            if is_rough:
                if self._trial.accuracy <= accuracy.finest:
                    accuracy.finest = EXACT
                self._gap = min(self._gap, EXACT)
                self._trial = self._functional.at_lowered(self._trial.lowered, self._trial.levels, accuracy.finest)
            if is_new or is_rough:
                self._multipliers = step.multipliers
                step = self._linearised_step()
        self._gap = self._gap_of(step)
        self._aim = Aim.BEST
        if self._gap > max(self._wanted, GAP):
            return step
        far = step if math.isinf(self._radius) else self._far_step()
        tilted = step if self.subproblem.is_convex else self._step(self._radius, GAP, Aim.TILTED)
        if self._gap_of(tilted) > GAP > self._gap and tilted.value < step.value:
            step = tilted
            self._aim = Aim.TILTED
        elif self._gap_of(far) > GAP and step.length > self._radius / 2 and self._radius >= _FIRST_RADIUS:
            step = far
            self._radius = far.length
        self._gap = max(self._gap_of(step), self._gap_of(far))
        return step

    def _linearised_step(self) -> Step:
        trial = self._trial
        subproblem = self.subproblem
        lagrangian = self._lagrangian
        multipliers = trial.with_fixed_penalties(self._multipliers)
        fits = lagrangian.trial is trial and np.array_equal(lagrangian.multipliers, multipliers)
        if anywhere(self._comm, not fits):
            near = lagrangian.adjoint if self._functional.sweeps.forward.iterates else None
            accuracy = self._accuracy.of_adjoint(self._promise)
            lagrangian = self._lagrangian = lagrangian_at(trial, multipliers, accuracy, near)
        # A misfit that can mostly be removed is best met without the curvature that its residuals give.
        goals = self._goals
        is_misfit = (goals.misfit and not goals.limits) or (goals.quadratics and math.isinf(self._radius))
        subproblem.linearise(lagrangian, curved=not (is_misfit and self._trusted and self._gap >= _FAR))
        self._merit.stand_at(trial, lagrangian.noise + 1e-22 * subproblem.reach)
        return self._step(self._radius, self._gap)

    @property
    def _promise(self) -> float:
        """The gap that sweeps go by. A model without a region lands near the optimum: a rough sweep is wasted there."""
        return min(self._gap, _NEAR) if math.isinf(self._radius) and self._accuracy.is_dear else self._gap

    def _step(self, radius: float, gap: float, aim: Aim = Aim.BEST, values: Array | None = None) -> Step:
        expected = max(gap, 1e-9) * self.subproblem.size
        values = self._trial.values if values is None else values
        return self.subproblem.solve(values, self._merit.allowances, radius, expected, aim)

    def _far_step(self) -> Step:
        """So that neither a small region nor a misjudged scale passes for an optimum."""
        for radius in max(self._radius, 1.0) * 1e3 ** np.arange(4):
            step = self._step(radius, GAP, Aim.CONVEX)
            if step.excess or step.length < 0.9 * radius or self._gap_of(step) > GAP:
                break
        return step

    def _gap_of(self, step: Step) -> float:
        """The change that a step predicts, as far as it stands above the noise, relative to the objective."""
        if step.excess:
            return 1.0
        change = max(abs(step.value), self._merit.owed(step)) + step.gap
        change = max(change - self._merit.noise, 0.0) if math.isfinite(change) else self.subproblem.size
        return change / max(self.subproblem.size, change)

    def _is_least(self, step: Step, *, has_failed: bool = False) -> bool:
        """Whether the violation is the least to be had nearby."""
        violation = self._merit.violation(self._trial)
        little = _NEARLY_LEAST * violation if has_failed else _LEAST * min(violation, 1.0)
        if not step.excess or step.relief > little:
            return False
        least = self._step(max(self._radius, 1.0), 1.0, Aim.FEASIBLE).excess
        return least > 0 and violation - least <= little

    def _creeps(self, violations: list[Array]) -> bool:
        """Whether many iterations in a row, none of which had a feasible step in sight, have mended next to nothing."""
        if len(violations) <= _CREEPING or self._merit.is_feasible:
            return False
        first, last = (np.max(own / self.subproblem.reaches) for own in (violations[0], violations[-1]))
        return bool(last > (1 - _NEARLY_LEAST) * first)

    def _leave_plateau(self) -> float:
        """A state that has long settled hardly answers to small changes. A long step then beats its promise."""
        violation = self._merit.violation(self._trial)
        for radius in (0.5, 1.0, 0.25):
            step = self._step(radius, 1.0, Aim.FEASIBLE)
            with suppress(StateError):
                trial = self._tried(step)
                if violation - self._merit.violation(trial) > max(2 * (violation - step.excess), 1e-10 * violation):
                    self._trial = trial
                    self._multipliers = 0 * self._multipliers
                    self._radius = radius
                    return step.length
        return 0.0

    def _move(self, step: Step) -> float:
        """Shrink the region until a step is taken, and return its length; or 0, with the position as it was."""
        functions = self.subproblem.model.size
        while min(self._radius, step.length) > _LEAST_RADIUS:
            trial, ratio = self._judged(step)
            if ratio < _POOR:
                self._radius = (_AFTER_POOR if ratio > _ACCEPTED else _AFTER_FAILED) * min(self._radius, step.length)
            elif ratio > _GOOD and step.length > 0.9 * self._radius:
                self._radius *= 4 if abs(ratio - 1) < 0.1 else 2
            if trial is not None and ratio > _ACCEPTED:
                self._trusted = ratio > _POOR
                self._is_growing = ratio > _GOOD and not self._failures
                self._failures = 0
                self._trial = trial
                # A multiplier whose constraint has been left far behind would bend the next model out of shape.
                room = -self._goals.excesses(trial.values).clip(-1e100, 0)
                fading = 1 + np.abs(step.multipliers) * room / self.subproblem.size
                self._multipliers = step.multipliers / fading * (not step.excess)
                return step.length
            if self._gap <= self._wanted and self._merit.is_feasible:
                break
            step = self._step(max(self._radius, _LEAST_RADIUS), self._gap, self._aim)
            self._failures += 1
            has_learnt = self._failures > _FAILURES_OF_SLOPE and self.subproblem.model.size > functions
            is_misled = self._failures == _FAILURES_OF_SLOPE and self._disowns_multipliers(step)
            if has_learnt or is_misled or self._was_blind:
                functions = self.subproblem.model.size
                self._multipliers = self._multipliers if step.excess else step.multipliers
                step = self._linearised_step()
            if self._is_least(step) or (self._gap_of(step) < _FUTILE and self._merit.is_feasible):
                break
        return 0.0

    def _disowns_multipliers(self, step: Step) -> bool:
        """Whether most of their force is gone. The model's slopes are exact only for those that it was made with."""
        before, change = (
            self._goals.totals(multipliers).sum(axis=1) @ self.subproblem.reaches
            for multipliers in (self._multipliers, step.multipliers - self._multipliers)
        )
        return not step.excess and bool(change > before / 2)

    def _judged(self, step: Step) -> tuple[Trial | None, float]:
        """The trial at the end of a step, which may be bent if that does better; and its ratio."""
        merit = self._merit
        trial, ratio = self._rated(step, step)
        self._was_blind = trial is not None and ratio < _GOOD and self.subproblem.model.probe_if_blind(self._trial)
        if ratio >= _GOOD or self._was_blind:
            return trial, ratio
        if trial is not None and (step.excess or merit.curving_cost(step, trial) > 0.1 * merit.promise(step)):
            return self._corrected(step, trial, ratio)
        if (number := self._scales.worth_switching(self._trial.vector, step.change)) is not None:
            self._scales.switch(number)
            bent, better = self._rated(step, step)
            if better > max(ratio, _ACCEPTED):
                return bent, better
            self._scales.switch(number, failed=True)
        return trial, ratio

    def _corrected(self, step: Step, trial: Trial, ratio: float) -> tuple[Trial, float]:
        """The best trial, with its ratio, of a step and of those that allow for the constraints' curvature along it."""
        aim = Aim.BEST if step.excess else Aim.CORRECTION
        taken = step
        for _ in range(_MOST_CORRECTIONS):
            taken = self._step(self._radius, self._gap, aim, trial.values - taken.changes)
            if taken.excess and not step.excess:
                break
            corrected, better = self._rated(step, taken)
            if corrected is None or better <= ratio:
                break
            contracts = 1 - better < _CONTRACTION * (1 - ratio)
            trial = corrected
            ratio = better
            if ratio > _POOR or not contracts:
                break
        return trial, ratio

    def _rated(self, step: Step, taken: Step) -> tuple[Trial | None, float]:
        """The trial of the step that is `taken`, unless the equation fails, and its ratio to a step's promise."""
        try:
            trial = self._tried(taken)
        except StateError:
            return None, -math.inf
        return trial, self._merit.ratio(step, trial)

    def _tried(self, step: Step) -> Trial:
        """The sweep starts from the model's prediction, and the basis learns from what that missed."""
        at = self._trial
        near = (_ON_BOUND * min(step.length, 1.0) + 1e-10) * self.subproblem.scales
        vector = self._functional.unknowns.snapped(self._scales.moved(at.vector, step.change), near)
        predicted = at.levels if step.levels is None else at.levels + step.levels
        trial = self._functional.at(vector, predicted, self._accuracy.of_state(self._promise))
        doubts = self._failures + (not self._is_growing)
        harmless = _OF_ROOT_GAP * _FOR_EACH_DOUBT**doubts * math.sqrt(self._gap)
        self.subproblem.model.learn(at, trial, harmless)
        return trial
