"""The semismooth Newton method (Hintermüller, Ito and Kunisch, 2002), for

    minimise J(u)   subject to   lower ≤ u ≤ upper,

where J may hold a penalty and an L1 term. It seeks a root of the normal map by conjugate gradients and a line search.
"""

import math
from collections import deque
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from tao_ocp.errors import StateError
from tao_ocp.objective.coordinates import Coordinates, Rows
from tao_ocp.objective.evaluation import Evaluation
from tao_ocp.optimize.active_sets import STEP_ACCURACY, ActiveSets, StepSolver
from tao_ocp.optimize.central_path import CentralPath, has_room
from tao_ocp.optimize.coarse_level import CoarseLevel
from tao_ocp.optimize.conjugate_gradients import NewtonStep, add_scaled
from tao_ocp.optimize.method import ROUGH, Iterate, Monitor, Outcome, Progress, Stop
from tao_ocp.optimize.nested import step_to_coarse_optimum
from tao_ocp.optimize.newton_step import newton_step
from tao_ocp.optimize.normal_map import NewtonSystem, Pieces, projected
from tao_ocp.optimize.preconditioner import MASS_ERROR, Preconditioner
from tao_ocp.parallel import Array
from tao_ocp.reduced.coarse import CoarseModel

_SUFFICIENT_DECREASE = 1e-4
_SHORTEST_STEP = 1e-10
_LOOSEST_FORCING = 0.1
_PATIENCE = 6
# Without prices, nothing else limits a step. It is in the unknowns' scales, and follows the steps that are taken.
_FIRST_RADIUS = 2.0
# Sweeps need only be this accurate beside the optimality. Whatever that does, they gain a digit an iteration.
_ROUGH_SWEEPS = 1e-6
# The duality gap bounds the control's squared error. This is small enough to tell the sets, and above the rounding.
_TELLING_GAP = 1e-9
_MOST_PATH_STEPS = 70


class Newton:
    """Its point is the argument of the projection."""

    def __init__(self, coordinates: Coordinates, coarse: CoarseLevel | None, model: CoarseModel | None = None) -> None:
        """`coarse` builds and drops the coarse level as needed; `model` is instead one that is ready."""
        self._coordinates = coordinates
        self._coarse = coarse
        self._fixed_model = model
        self._scales = None if coarse is None or coordinates.is_priced else coarse.scales
        self._radius = _FIRST_RADIUS
        self._hard_stages = 0
        """How many solves in a row have needed the interior-point method. After two, it is used at once."""
        self._solve: StepSolver = self._solve_with_fixed_model if coarse is None else coarse.solve
        self._penalised_sets = ActiveSets(self._solve, penalised=True)

    def values(self, point: Array) -> Rows:
        return projected(self._coordinates, point)

    def minimise(self, iterate: Iterate, tolerance: float, monitor: Monitor) -> Outcome:
        """Full steps for fixed active sets take over where damped ones would creep; damped ones have the last word."""
        sets = self._penalised_sets
        loosest = STEP_ACCURACY
        outcome = None
        if self._scales is not None:
            # Only prices make sure that the problem for fixed sets has a minimum.
            return self._descend(iterate, tolerance, monitor, _LOOSEST_FORCING, until_damped=False)  # type: ignore[return-value]
        if self._coarse is None or iterate.evaluation.response.penalty is None:
            sets = ActiveSets(self._solve)
            loosest = _LOOSEST_FORCING
            outcome = self._descend(iterate, tolerance, monitor, loosest, until_damped=True)
        outcome = outcome or self._settle_sets(sets, iterate, tolerance, monitor)
        outcome = outcome or self._descend(iterate, tolerance, monitor, loosest, until_damped=False)
        assert outcome is not None
        return outcome

    def _settle_sets(self, sets: ActiveSets, iterate: Iterate, tolerance: float, monitor: Monitor) -> Outcome | None:
        if self._hard_stages < 2 or tolerance < ROUGH:
            outcome = sets.minimise(iterate, tolerance, monitor)
            if outcome is not None or not sets.cycled:
                self._hard_stages = 0
                return outcome
        if self._coarse is None or not _find_sets(iterate, self._coarse, sets):
            self._hard_stages = 0
            return None
        self._hard_stages += 1
        outcome = sets.minimise(iterate, tolerance, monitor)
        return outcome and replace(outcome, any_weight=self._hard_stages > 1)

    def _descend(
        self, iterate: Iterate, tolerance: float, monitor: Monitor, loosest: float, *, until_damped: bool
    ) -> Outcome | None:
        """With `until_damped`, returns None once the bounds have cut a step short."""
        values = self.values(iterate.point)
        optimality, reference = iterate.evaluation.optimality(values)
        progress = Progress(iterate, optimality, moved=False)
        forcing = loosest
        accuracy = 10 * _ROUGH_SWEEPS if until_damped else 0.0
        damped = False
        short_steps = 0
        recent: deque[tuple[float, float]] = deque(maxlen=_PATIENCE)
        while True:
            stop = monitor(progress)
            if optimality <= tolerance or stop:
                return Outcome(optimality, None if optimality <= tolerance else stop)
            if len(recent) == _PATIENCE and _stalled(recent, iterate.evaluation, optimality):
                return Outcome(optimality, Stop.STALLED)
            recent.append((iterate.evaluation.value, optimality))
            if until_damped and damped:
                return None
            step = self._step(iterate, forcing, 0.3 * tolerance * reference)
            accuracy = min(accuracy / 10, _ROUGH_SWEEPS * optimality)
            if forcing * optimality <= tolerance:
                # This step should be the last, whose sweeps would have to be repeated if they were rough.
                accuracy = 0.0
            length = self._search(iterate, step, accuracy, tolerance) or self._search(iterate, _gradient_step(iterate))
            if not length:
                return Outcome(optimality, Stop.STALLED)
            short_steps = short_steps + 1 if length < 1 else 0
            damped = length < 1 and step.iterations > 0 and not step.indefinite and progress.moved
            damped = damped or short_steps == _PATIENCE - 2
            before = optimality * reference
            inner = step.iterations
            del step
            optimality, reference = iterate.evaluation.optimality(values)
            progress = Progress(iterate, optimality, inner, length)
            # Solving more exactly than the active set has settled would be wasted.
            gain = optimality * reference / before
            forcing = min(loosest, gain**1.5) if length == 1 else loosest
            if self._coarse is not None and length == 1:
                self._coarse.note_gain(gain)

    def _step(self, iterate: Iterate, forcing: float, enough: float) -> NewtonStep:
        if self._coarse is None:
            return self._solve(iterate.evaluation, iterate.point, None, forcing, enough)
        shortcut = partial(step_to_coarse_optimum, iterate, method=lambda level: Newton(level.coordinates, None, level))
        try:
            return self._coarse.solve(iterate.evaluation, iterate.point, None, forcing, enough, shortcut)
        except StateError:
            return _gradient_step(iterate)

    def _solve_with_fixed_model(
        self, evaluation: Evaluation, point: Array, pieces: Pieces | None, forcing: float, enough: float
    ) -> NewtonStep:
        system = NewtonSystem(evaluation, point, pieces)
        preconditioner = Preconditioner(evaluation, system.inactive, self._fixed_model)
        return newton_step(system, preconditioner, forcing, enough, misfit=MASS_ERROR, unchecked=True)

    def _search(self, iterate: Iterate, step: NewtonStep, accuracy: float = 0.0, tolerance: float = 0.0) -> float:
        """Backtrack until the objective falls. Returns the length taken, or 0 with the iterate as it was.

        Its sweeps may have a rough `accuracy`, unless the point meets the `tolerance`.
        """
        point = self._coordinates.zeros()
        values = self.values(point)
        length = longest = self._longest(iterate, step)
        while length >= _SHORTEST_STEP * longest:
            point[:] = iterate.point
            add_scaled(point, length, step.vector)
            slope = length * step.slope
            try:
                trial = iterate.evaluation.moved_to(values, accuracy)
                rise = trial.value - iterate.evaluation.value
                noise = max(trial.noise, iterate.evaluation.noise)
                if rise <= _SUFFICIENT_DECREASE * slope + noise and math.isfinite(rise):
                    trial.response.gradient()
                    if trial.response.rough and trial.optimality(values)[0] <= tolerance:
                        trial = trial.moved_to(values)
                        trial.response.gradient()
                    if self._scales is not None:
                        start = iterate.trial.vector
                        taken = self._scales.length(trial.response.trial.vector - start, start)
                        self._radius = max(self._radius / 2, (4 if length == longest else 1) * taken)
                    iterate.point[:] = point
                    iterate.evaluation = trial
                    return length
                del trial
            except StateError:
                rise = math.inf
            parabola = -slope / (2 * (rise - slope)) if math.isfinite(rise) else 0.0
            length *= min(0.5, max(0.2, parabola)) if slope else 0.4
        return 0.0

    def _longest(self, iterate: Iterate, step: NewtonStep) -> float:
        """The share of a step that keeps the unknowns within the radius."""
        length = 1.0
        if self._scales is not None and step.indefinite and not step.curvature:
            # Without any curvature, the step's own length means nothing.
            length = max(1.0, self._radius / (self._scales.length(step.vector, iterate.trial.vector) or math.inf))
        while self._scales is not None:
            start = iterate.trial.vector
            reached = self._coordinates.vector(self.values(iterate.point + length * step.vector))
            if not (span := self._scales.length(reached - start, start)) > self._radius:
                break
            length *= min(0.5, self._radius / span)
        return length


def _find_sets(iterate: Iterate, coarse: CoarseLevel, sets: ActiveSets) -> bool:
    """Give `sets` the optimum's, by the central path, and move the iterate near it. False if that changes nothing."""
    at = iterate.evaluation
    coordinates = at.coordinates
    penalty = at.response.penalty
    if not has_room(coarse.functional):
        return False
    with suppress(StateError, np.linalg.LinAlgError):
        path = CentralPath(at, coarse, projected(coordinates, iterate.point), penalty, None)
        for _ in range(_MOST_PATH_STEPS if path.gap else 0):
            gap = path.gap
            if path.advance()[0] > 0.5 and gap <= _TELLING_GAP * path.square:
                end = path.evaluation.with_penalty(penalty)
                # Without convexity it may have found a worse optimum.
                if end.value > at.value + gap + end.noise:
                    break
                found = path.normal_map_point()
                iterate.evaluation = end.moved_to(projected(coordinates, found))
                iterate.point[:] = found
                sets.fix_sets_at(found, end)
                return True
    return False


def _gradient_step(iterate: Iterate) -> NewtonStep:
    """-F, along which the objective falls whatever the active set does."""
    return NewtonStep(NewtonSystem(iterate.evaluation, iterate.point).residual)


def _stalled(recent: deque[tuple[float, float]], evaluation: Evaluation, optimality: float) -> bool:
    value, earlier = recent[0]
    return value - evaluation.value <= _PATIENCE * evaluation.noise and optimality > earlier / 2
