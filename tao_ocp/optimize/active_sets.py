"""Full semismooth Newton steps: the primal-dual active set method.

Under a heavy penalty or with a tiny alpha, clipping the control spoils a step's balance and a line search then
creeps. Here each step solves the problem for fixed active sets, and the sets follow from that unclipped
solution. The iteration is not monotone, so it hands its best point back when it stops making progress.
"""

import math
from collections.abc import Callable

from tao_ocp.errors import StateError
from tao_ocp.objective.evaluation import Evaluation
from tao_ocp.objective.penalty import Penalty
from tao_ocp.optimize.conjugate_gradients import NewtonStep
from tao_ocp.optimize.method import NEAR_ROUNDING, ROUGH, Iterate, Monitor, Outcome, Progress
from tao_ocp.optimize.normal_map import projected
from tao_ocp.optimize.set_estimate import SetEstimate
from tao_ocp.parallel import Array

STEP_ACCURACY = 1e-4
"""Under a penalty, the sets can only be told from a step that is known this well."""

_PATIENCE = 5
# A stage of the penalty path is solved well enough once this share of the active sites, or less, has moved,
# and cutting the control back to its bounds costs no more than this share of the objective.
_SETTLED, _CLOSE = 0.1, 0.02


StepSolver = Callable[[Evaluation, Array, Array | None, float, float], NewtonStep]
"""From the objective at a point, the point, any fixed pieces, and the forcing and the size that are enough."""


class ActiveSets:
    def __init__(self, solve: StepSolver, *, penalised: bool = False) -> None:
        self._solve, self._penalised = solve, penalised
        self._sets: SetEstimate | None = None
        self.cycled = False
        """Whether the latest iteration was given up with the sets still far from settled."""

    def fix_sets_at(self, point: Array, evaluation: Evaluation) -> SetEstimate:
        """The evaluation gives the state, which need not be the point's own."""
        bounds = evaluation.response.cost.bounds if self._penalised else None
        self._sets = SetEstimate(evaluation.coordinates, bounds, point, self._levels(evaluation))
        return self._sets

    def _levels(self, evaluation: Evaluation) -> Array:
        return evaluation.response.levels if self._penalised else evaluation.space.where.trajectory(0)

    def minimise(self, iterate: Iterate, tolerance: float, monitor: Monitor) -> Outcome | None:
        """None if the iteration has to be given up, at its best point. The sets carry over between calls."""
        point, coordinates, rough = iterate.point, iterate.evaluation.coordinates, tolerance >= ROUGH
        penalty = iterate.evaluation.response.penalty if self._penalised else None
        control, best = projected(coordinates, point), Iterate(coordinates.zeros(), iterate.evaluation)
        best.point[:] = point
        optimality, reference = iterate.evaluation.optimality(control)
        sets = self._sets or self.fix_sets_at(point, iterate.evaluation)
        progress, moved, predicted = Progress(iterate, optimality, moved=False), 1.0, None
        fewest, least, idle, cycling, close = math.inf, math.inf, 0, False, False
        while idle < _PATIENCE:
            stop = monitor(progress)
            if optimality <= tolerance and (close or not rough):
                return Outcome(optimality)
            if stop:
                break
            if rough and moved <= _SETTLED and close:
                return Outcome(optimality, predicted=predicted)
            accuracy = STEP_ACCURACY if rough else max(STEP_ACCURACY * min(optimality, 0.1), 0.3 * tolerance)
            if penalty is None:
                accuracy = max(min(0.01 * optimality, 0.1 * moved) if moved else 0.0, accuracy)
            try:
                inner, predicted = self._step(iterate, sets, penalty, accuracy * reference)
                held_value = iterate.evaluation.value
                moved = sets.move(point, self._levels(iterate.evaluation), halfway=cycling)
                iterate.evaluation = iterate.evaluation.moved_to(control)
                if penalty is not None:
                    iterate.evaluation = iterate.evaluation.with_penalty(penalty)
                close = penalty is None or iterate.evaluation.value <= (1 + _CLOSE) * held_value
                optimality, reference = iterate.evaluation.optimality(control)
            except StateError:
                break
            if iterate.evaluation.value <= best.evaluation.value + iterate.evaluation.noise:
                best.point[:], best.evaluation = point, iterate.evaluation
            idle = 0 if moved < fewest or optimality < least / 2 else idle + 1
            fewest, least, cycling = min(fewest, moved), min(least, optimality), cycling or idle > 0
            progress = Progress(iterate, optimality, inner, 1.0)
        point[:], iterate.evaluation = best.point, best.evaluation
        self._sets, self.cycled = None, optimality > NEAR_ROUNDING
        return None if stop is None else Outcome(iterate.evaluation.optimality(control)[0], stop)

    def _step(
        self, iterate: Iterate, sets: SetEstimate, penalty: Penalty | None, enough: float
    ) -> tuple[int, tuple[float, float] | None]:
        """Returns the inner iterations, and the violation at the held nodes."""
        held = penalty and penalty.on_active_set(sets.sides)
        iterate.evaluation = iterate.evaluation.moved_to(sets.control(iterate.point))
        if held is not None:
            iterate.evaluation = iterate.evaluation.with_penalty(held)
        step = self._solve(iterate.evaluation, iterate.point, sets.pieces, 0.0, enough)
        if step.indefinite or step.broke_down:
            raise StateError("the problem is not convex for these active sets")
        iterate.point += step.vector
        if held is None:
            return step.iterations, None
        iterate.evaluation = iterate.evaluation.moved_to(sets.control(iterate.point))
        return step.iterations, held.measures(iterate.evaluation.response.levels)
