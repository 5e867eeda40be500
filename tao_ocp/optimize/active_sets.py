"""Full semismooth Newton steps: the primal-dual active set method.

Under a heavy penalty or with a tiny alpha, clipping the control spoils a step's balance and a line search then
creeps. Here each step solves the problem for fixed active sets, and the sets follow from that unclipped
solution. The iteration is not monotone, so it hands its best point back when it stops making progress.
"""

import math
from collections.abc import Callable

import numpy as np

from tao_ocp.errors import StateError
from tao_ocp.objective.evaluation import Evaluation
from tao_ocp.objective.penalty import Penalty
from tao_ocp.optimize.conjugate_gradients import NewtonStep
from tao_ocp.optimize.method import NEAR_ROUNDING, ROUGH, Iterate, Monitor, Outcome, Progress
from tao_ocp.optimize.normal_map import Pieces, projected
from tao_ocp.optimize.set_estimate import SetEstimate
from tao_ocp.parallel import Array

STEP_ACCURACY = 1e-4
"""Under a penalty, the sets can only be told from a step that is known this well."""

_PATIENCE = 5
# A stage of the penalty path is solved well enough once this share of the active sites, or less, has moved,
# and cutting the control back to its bounds costs no more than this share of the objective.
_SETTLED = 0.1
_CLOSE = 0.02


StepSolver = Callable[[Evaluation, Array, Pieces | None, float, float], NewtonStep]
"""From the objective at a point, the point, any fixed pieces, and the forcing and the size that are enough."""


class ActiveSets:
    """The iteration, whose sets carry over between calls. Those of a `penalised` one include the constraints'."""

    def __init__(self, solve: StepSolver, *, penalised: bool = False) -> None:
        self._solve = solve
        self._penalised = penalised
        self._sets: SetEstimate | None = None
        self.cycled = False
        """Whether the latest iteration was given up with the sets still far from settled."""

    def fix_sets_at(self, point: Array, evaluation: Evaluation) -> SetEstimate:
        """The evaluation gives the state, which need not be the point's own."""
        penalty = evaluation.response.penalty if self._penalised else None
        self._sets = SetEstimate(evaluation.coordinates, penalty, point, self._rows(evaluation))
        return self._sets

    def _rows(self, evaluation: Evaluation) -> Array:
        return evaluation.response.trial.values if self._penalised else np.zeros(0)

    def minimise(self, iterate: Iterate, tolerance: float, monitor: Monitor) -> Outcome | None:
        """None if the iteration has to be given up, at its best point."""
        point = iterate.point
        coordinates = iterate.evaluation.coordinates
        rough = tolerance >= ROUGH
        penalty = iterate.evaluation.response.penalty if self._penalised else None
        values = projected(coordinates, point)
        best = Iterate(coordinates.zeros(), iterate.evaluation)
        best.point[:] = point
        optimality, reference = iterate.evaluation.optimality(values)
        sets = self._sets or self.fix_sets_at(point, iterate.evaluation)
        progress = Progress(iterate, optimality, moved=False)
        moved = 1.0
        predicted = None
        fewest = least = math.inf
        idle = 0
        cycling = close = False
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
                ceiling = iterate.evaluation.value + _CLOSE * iterate.evaluation.size
                moved = sets.move(penalty, point, self._rows(iterate.evaluation), halfway=cycling)
                iterate.evaluation = iterate.evaluation.moved_to(values)
                if penalty is not None:
                    iterate.evaluation = iterate.evaluation.with_penalty(penalty)
                close = penalty is None or iterate.evaluation.value <= ceiling
                optimality, reference = iterate.evaluation.optimality(values)
            except StateError:
                break
            if iterate.evaluation.value <= best.evaluation.value + iterate.evaluation.noise:
                best.point[:] = point
                best.evaluation = iterate.evaluation
            idle = 0 if moved < fewest or optimality < least / 2 else idle + 1
            fewest = min(fewest, moved)
            least = min(least, optimality)
            cycling = cycling or idle > 0
            progress = Progress(iterate, optimality, inner, 1.0)
        point[:] = best.point
        iterate.evaluation = best.evaluation
        self._sets = None
        self.cycled = optimality > NEAR_ROUNDING
        return None if stop is None else Outcome(iterate.evaluation.optimality(values)[0], stop)

    def _step(
        self, iterate: Iterate, sets: SetEstimate, penalty: Penalty | None, enough: float
    ) -> tuple[int, tuple[Array, float] | None]:
        """Returns the inner iterations, and the violation at the held rows."""
        held = penalty and penalty.on_active_set(sets.sides)
        iterate.evaluation = iterate.evaluation.moved_to(sets.values(iterate.point))
        if held is not None:
            iterate.evaluation = iterate.evaluation.with_penalty(held)
        step = self._solve(iterate.evaluation, iterate.point, sets.pieces, 0.0, enough)
        if step.indefinite or step.broke_down:
            raise StateError("the problem is not convex for these active sets")
        iterate.point += step.vector
        if held is None:
            return step.iterations, None
        iterate.evaluation = iterate.evaluation.moved_to(sets.values(iterate.point))
        return step.iterations, held.measures(iterate.evaluation.response.trial.values)
