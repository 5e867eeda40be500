"""Full semismooth Newton steps: the primal-dual active set method.

Under a heavy penalty or with a tiny alpha, clipping the control spoils a step's balance and a line search then
creeps. Here each step solves the problem for fixed active sets, and the sets follow from that unclipped
solution. The iteration is not monotone, so it hands its best point back when it stops making progress.
"""

import math
from collections.abc import Callable
from contextlib import nullcontext

import numpy as np

from tao_ocp.errors import StateError
from tao_ocp.objective.functional import Functional
from tao_ocp.objective.state_cost import StateCost
from tao_ocp.optimize.conjugate_gradients import NewtonStep
from tao_ocp.optimize.held_sets import HeldSets
from tao_ocp.optimize.method import NEAR_ROUNDING, ROUGH, Monitor, Outcome, Progress
from tao_ocp.optimize.normal_map import NewtonSystem, projected
from tao_ocp.parallel import Array

STEP_ACCURACY = 1e-4
"""Under a penalty, the sets can only be told from a step that is known this well."""

_PATIENCE = 5
# A stage of the penalty path is solved well enough once this share of the active sites, or less, has moved,
# and cutting the control back to its bounds costs no more than this share of the objective.
_SETTLED, _CLOSE = 0.1, 0.02


StepSolver = Callable[[Callable[[], NewtonSystem], float, float], NewtonStep]


class ActiveSets:
    def __init__(self, functional: Functional, solve: StepSolver, penalised: StateCost | None = None) -> None:
        self._functional, self._solve = functional, solve
        self._penalty = penalised.penalty if penalised else None
        self._levels = penalised.sweeps.levels if penalised else np.zeros((0, functional.space.where.owned))
        self._sets: HeldSets | None = None
        self.cycled = False
        """Whether the latest iteration was given up with the sets still far from settled."""

    def hold_sets_of(self, point: Array) -> None:
        """And of the latest state, which need not be the point's own."""
        self._sets = HeldSets(self._functional.coordinates, self._penalty, point, self._levels)

    def minimise(self, point: Array, tolerance: float, monitor: Monitor) -> Outcome | None:
        """None if the iteration has to be given up; `point` is then the best one. The sets carry over between calls."""
        functional, control, rough = self._functional, projected(self._functional, point), tolerance >= ROUGH
        best, best_value = functional.coordinates.zeros(), functional.value(control)
        best[:], go_back = point, functional.response.bookmark()
        optimality, reference = functional.optimality(control)
        sets = self._sets = self._sets or HeldSets(functional.coordinates, self._penalty, point, self._levels)
        progress, moved, foreseen = Progress(point, optimality, moved=False), 1.0, None
        fewest, least, idle, cycling, close = math.inf, math.inf, 0, False, False
        while idle < _PATIENCE:
            stop = monitor(progress)
            if optimality <= tolerance and (close or not rough):
                return Outcome(optimality)
            if stop:
                break
            if rough and moved <= _SETTLED and close:
                return Outcome(optimality, foreseen=foreseen)
            accuracy = STEP_ACCURACY if rough else max(STEP_ACCURACY * min(optimality, 0.1), 0.3 * tolerance)
            if self._penalty is None:
                accuracy = max(min(0.01 * optimality, 0.1 * moved) if moved else 0.0, accuracy)
            try:
                inner, foreseen = self._step(point, sets, accuracy * reference)
                held_value = functional.latest
                moved = sets.move(point, self._levels, halfway=cycling)
                value = functional.value(control)
                close = self._penalty is None or value <= (1 + _CLOSE) * held_value
                optimality, reference = functional.optimality(control)
            except StateError:
                break
            if value <= best_value + functional.noise:
                best[:], best_value, go_back = point, value, functional.response.bookmark()
            idle = 0 if moved < fewest or optimality < least / 2 else idle + 1
            fewest, least, cycling = min(fewest, moved), min(least, optimality), cycling or idle > 0
            progress = Progress(point, optimality, inner, 1.0)
        point[:], self._sets, self.cycled = best, None, optimality > NEAR_ROUNDING
        go_back()
        if stop is None:
            return None
        functional.value(control)
        return Outcome(functional.optimality(control)[0], stop)

    def _step(self, point: Array, sets: HeldSets, enough: float) -> tuple[int, tuple[float, float] | None]:
        """Returns the inner iterations, and the violation at the held nodes."""
        functional, penalty = self._functional, self._penalty
        with penalty.held_on(sets.sides) if penalty else nullcontext():
            functional.value(sets.control(point))
            step = self._solve(lambda: NewtonSystem(functional, point, sets.pieces), 0.0, enough)
            if step.indefinite or step.broke_down:
                raise StateError("the problem is not convex for these active sets")
            point += step.vector
            if penalty is None:
                return step.iterations, None
            functional.value(sets.control(point))
            return step.iterations, penalty.measures(self._levels)
