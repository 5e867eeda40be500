"""The semismooth Newton method (Hintermüller, Ito and Kunisch, 2002), for

    minimise J(u)   subject to   lower ≤ u ≤ upper,

where J may hold a penalty and an L1 term. It seeks a root of the normal map by conjugate gradients and a line search.
"""

import math
from collections import deque
from contextlib import suppress
from functools import partial

import numpy as np

from tao_ocp.errors import StateError
from tao_ocp.objective.coordinates import Part
from tao_ocp.objective.evaluation import MeshEvaluation
from tao_ocp.objective.penalty import Penalty
from tao_ocp.objective.trial import Functional
from tao_ocp.optimize.active_sets import STEP_ACCURACY, ActiveSets
from tao_ocp.optimize.central_path import CentralPath, has_room
from tao_ocp.optimize.coarse_level import CoarseLevel
from tao_ocp.optimize.method import Iterate, MeshIterate, Monitor, Outcome, Progress, Stop
from tao_ocp.optimize.nested import step_to_coarse_optimum
from tao_ocp.optimize.newton_system import NewtonStep, add_scaled, conjugate_gradients
from tao_ocp.optimize.normal_map import Pieces, is_free, linearised, on_piece, pressed_pieces, projected, root_for
from tao_ocp.optimize.preconditioner import MASS_ERROR, for_active_sets
from tao_ocp.parallel import Array
from tao_ocp.reduced.coarse import CoarseModel

_SUFFICIENT_DECREASE = 1e-4
_SHORTEST_STEP = 1e-10
_LOOSEST_FORCING = 0.1
_PATIENCE = 6
# Without prices, nothing else limits a step. It is in the unknowns' scales, and follows the steps that are taken.
_FIRST_RADIUS = 2.0
# A site within this share of the radius from a bound counts as on it.
_NEAR_BOUND = 1e-2
# Sweeps need only be this accurate beside the optimality. Whatever that does, they gain a digit an iteration.
_ROUGH_SWEEPS = 1e-6
# The duality gap bounds the control's squared error. This is small enough to tell the sets, and above the rounding.
_TELLING_GAP = 1e-9
_MOST_PATH_STEPS = 70


class Newton:
    """The method, on the mesh with a coarse level or on a coarse model itself. Its point is that of the normal map."""

    def __init__(self, level: CoarseLevel | CoarseModel) -> None:
        self._level = level
        self._scales = level.scales if isinstance(level, CoarseLevel) and not level.is_priced else None
        self._radius = _FIRST_RADIUS
        self._sets: ActiveSets | None = None
        """They carry over from one weight of a penalty to the next."""

    def __call__(self, iterate: Iterate, tolerance: float, monitor: Monitor) -> Outcome:
        """Full steps for fixed active sets take over where damped ones would creep; damped ones have the last word."""
        is_penalised = iterate.at.penalty is not None
        outcome = None
        # Only prices make sure that the problem for fixed sets has a minimum.
        if self._scales is None and not is_penalised:
            outcome = self._descend(iterate, tolerance, monitor, until_damped=True)
        if self._scales is None and outcome is None:
            sets = self._sets or ActiveSets(self._solve, iterate.point, iterate.at)
            outcome = sets.minimise(iterate, tolerance, monitor)
            if outcome is None and sets.cycled and (found := self._sets_by_central_path(iterate)):
                sets = found
                outcome = sets.minimise(iterate, tolerance, monitor)
            self._sets = sets if is_penalised and outcome and not outcome.failure else None
            del sets
        outcome = outcome or self._descend(iterate, tolerance, monitor, until_damped=False)
        assert outcome is not None
        return outcome

    def _descend(self, iterate: Iterate, tolerance: float, monitor: Monitor, *, until_damped: bool) -> Outcome | None:
        """With `until_damped`, returns None once the bounds have cut a step short."""
        loosest = STEP_ACCURACY if iterate.at.penalty and self._scales is None else _LOOSEST_FORCING
        optimality, reference = iterate.optimality()
        progress = Progress(iterate, optimality, moved=False)
        forcing = loosest
        accuracy = 10 * _ROUGH_SWEEPS if until_damped else 0.0
        is_damped = False
        short_steps = 0
        recent: deque[tuple[float, float]] = deque(maxlen=_PATIENCE)
        while True:
            stop = monitor(progress)
            if optimality <= tolerance or stop:
                return Outcome(optimality, None if optimality <= tolerance else stop)
            if len(recent) == _PATIENCE:
                value, earlier = recent[0]
                if value - iterate.at.value <= _PATIENCE * iterate.at.noise and optimality > earlier / 2:
                    return Outcome(optimality, Stop.STALLED)
            recent.append((iterate.at.value, optimality))
            if until_damped and is_damped:
                return None
            try:
                step = self._descent_step(iterate, forcing, 0.3 * tolerance * reference)
            except StateError:
                step = _gradient_step(iterate)
            # The last step's sweeps would have to be repeated if they were rough.
            accuracy = min(accuracy / 10, _ROUGH_SWEEPS * optimality) if forcing * optimality > tolerance else 0.0
            length = self._search(iterate, step, accuracy, tolerance) or self._search(iterate, _gradient_step(iterate))
            if not length:
                return Outcome(optimality, Stop.STALLED)
            short_steps = short_steps + 1 if length < 1 else 0
            is_damped = length < 1 and step.iterations > 0 and not step.indefinite and progress.moved
            is_damped |= short_steps == _PATIENCE - 2
            before = optimality * reference
            inner = step.iterations
            del step
            optimality, reference = iterate.optimality()
            progress = Progress(iterate, optimality, inner, length)
            # Solving more exactly than the active set has settled would be wasted.
            gain = optimality * reference / before if length == 1 else 1.0
            forcing = min(loosest, gain**1.5)
            if isinstance(self._level, CoarseLevel):
                self._level.gain = gain

    def _descent_step(self, iterate: Iterate, forcing: float, enough: float) -> NewtonStep:
        """Newton's step for the normal map or, without prices, for the sites that are not pressed against a bound."""
        if self._scales is None:
            return self._solve(iterate, None, forcing, enough)
        near = _NEAR_BOUND * min(self._radius, 1.0) * self._scales.at(iterate.at.trial.vector)
        pieces = pressed_pieces(iterate.at, iterate.point, near)
        step = self._solve(iterate, pieces, forcing, enough)
        for part, piece in pieces.items():
            if not part.threshold:
                own = iterate.point[part.span]
                step.vector[part.span] = np.where(is_free(piece), step.vector[part.span], on_piece(part, own, piece) - own)
        return step

    def _solve(self, iterate: Iterate, pieces: Pieces | None, forcing: float, enough: float) -> NewtonStep:
        system = partial(linearised, iterate.at, iterate.point, pieces)
        if isinstance(self._level, CoarseModel):
            inverse = for_active_sets(equations := system(), self._level)
            return conjugate_gradients(equations, inverse, forcing, enough, misfit=MASS_ERROR, unchecked=True)

        def shortcut(model: CoarseModel) -> NewtonStep | None:
            return None if pieces else step_to_coarse_optimum(iterate.at, iterate.point, model, Newton(model))

        return self._level.solve(iterate.at, system, forcing, enough, shortcut)

    def _search(self, iterate: Iterate, step: NewtonStep, accuracy: float = 0.0, tolerance: float = 0.0) -> float:
        """Backtrack until the objective falls. Returns the length taken, or 0 with the iterate as it was.

        Its sweeps may have a rough `accuracy`, unless the point meets the `tolerance`.
        """
        point = iterate.at.coordinates.zeros()
        values = projected(point)
        length = longest = self._longest(iterate, step)
        while length >= _SHORTEST_STEP * longest:
            point[:] = iterate.point
            add_scaled(point, length, step.vector)
            slope = length * step.slope
            try:
                trial = iterate.at.moved_to(values, accuracy)
                rise = trial.value - iterate.at.value
                if rise <= _SUFFICIENT_DECREASE * slope + max(trial.noise, iterate.at.noise) and math.isfinite(rise):
                    if trial.rough and trial.optimality(values)[0] <= tolerance:
                        trial = trial.moved_to(values)
                    trial.gradient()
                    if self._scales is not None:
                        taken = self._scales.distance(iterate.at.trial.vector, trial.trial.vector)
                        self._radius = max(self._radius / 2, (4 if length == longest else 1) * taken)
                    iterate.point[:] = point
                    iterate.at = trial
                    return length
                del trial
            except StateError:
                rise = math.inf
            parabola = -slope / (2 * (rise - slope)) if math.isfinite(rise) else 0.0
            length *= min(0.5, max(0.2, parabola)) if slope else 0.4
        return 0.0

    def _longest(self, iterate: Iterate, step: NewtonStep) -> float:
        """The share of a step that keeps the unknowns within the radius."""
        if self._scales is None:
            return 1.0
        start = iterate.at.trial.vector
        length = 1.0
        if step.indefinite and not step.curvature:
            # Without any curvature, the step's own length means nothing.
            length = max(1.0, self._radius / (self._scales.distance(start, start + step.vector) or math.inf))
        while True:
            reached = iterate.at.coordinates.vector(projected(iterate.point + length * step.vector))
            if not (distance := self._scales.distance(start, reached)) > self._radius:
                return length
            length *= min(0.5, self._radius / distance)

    def _sets_by_central_path(self, iterate: MeshIterate) -> ActiveSets | None:
        """The optimum's sets, with the iterate moved near it. None if the path leads to no better point."""
        at = iterate.at
        coarse = self._level
        if not (isinstance(coarse, CoarseLevel) and has_room(at.functional)):
            return None

        def on_path(part: Part) -> Array:
            return part.unknown.segment(path.values, part.index)

        with suppress(StateError, np.linalg.LinAlgError):
            start = at
            if at.coordinates.nodal:
                # The barriers act on the sites, so the path needs coordinates of its own.
                coarse = CoarseLevel(Functional(at.functional.sweeps, at.functional.goals), coarse.mode)
                vector = at.coordinates.unknowns.vector(lambda *place: iterate.values(at.coordinates.part(*place)))
                start = MeshEvaluation(coarse.functional.at(vector, at.trial.levels), at.accuracy, at.penalty)
            path = CentralPath(start, coarse, at.penalty, None)
            for _ in range(_MOST_PATH_STEPS if path.duals.gap else 0):
                gap = path.duals.gap
                if path.advance() > 0.5 and gap <= _TELLING_GAP * path.square:
                    end = at.moved_to(on_path)
                    # Without convexity it may have found a worse optimum.
                    if end.value > at.value + gap + end.noise:
                        break
                    balanced = end.with_penalty(Penalty.of_multipliers(at.functional.goals, path.multipliers()))
                    found = root_for(balanced, on_path)
                    iterate.at = end.moved_to(projected(found))
                    iterate.point[:] = found
                    return ActiveSets(self._solve, found, end)
        return None


def _gradient_step(iterate: Iterate) -> NewtonStep:
    """-F, along which the objective falls whatever the active set does."""
    return NewtonStep(linearised(iterate.at, iterate.point).residual)
