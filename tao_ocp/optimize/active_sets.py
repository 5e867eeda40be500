"""Full semismooth Newton steps: the primal-dual active set method.

Under a heavy penalty or with a tiny alpha, clipping the control spoils a step's balance and a line search then
creeps. Here each step solves the problem for fixed active sets, and the sets follow from that unclipped
solution. The iteration is not monotone, so it hands its best point back when it stops making progress.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from tao_ocp.errors import StateError
from tao_ocp.objective.evaluation import Evaluation
from tao_ocp.objective.penalty import Penalty
from tao_ocp.optimize.method import NEAR_ROUNDING, ROUGH, Iterate, Monitor, Outcome, Progress
from tao_ocp.optimize.newton_system import NewtonStep
from tao_ocp.optimize.normal_map import Pieces, is_free, next_piece, on_piece, piece_of
from tao_ocp.parallel import Array, summed

STEP_ACCURACY = 1e-4
"""Under a penalty, the sets can only be told from a step that is known this well."""

_PATIENCE = 5
_BISECTIONS = 10
# A stage of the penalty path is solved well enough once this share of the active sites, or less, has moved,
# and cutting the control back to its bounds costs no more than this share of the objective.
_SETTLED = 0.1
_CLOSE = 0.02

StepSolver = Callable[[Iterate, Pieces | None, float, float], NewtonStep]
"""It takes an iterate, any fixed pieces, and the forcing and the size of the residual that are enough."""


class ActiveSets:
    """The sets of the unknowns' bounds and of any penalty's rows, and the iteration that finds them."""

    def __init__(self, solve: StepSolver, point: Array, at: Evaluation) -> None:
        """The first sets are those of a point and of the state in an evaluation, which need not be the point's own."""
        self._solve = solve
        self._coordinates = coordinates = at.coordinates
        self._point = coordinates.copy(point)
        self._rows = at.rows
        """From these two the sets were read."""
        self._pieces: Pieces = {part: piece_of(part, part.lift(point[part.span])) for part in coordinates.parts}
        self._sides = _sides(at.penalty, at.rows)
        self.cycled = False
        """Whether the iteration was given up with the sets still far from settled."""

    def minimise(self, iterate: Iterate, tolerance: float, monitor: Monitor) -> Outcome | None:
        """None if the iteration has to be given up, at its best point."""
        is_rough = tolerance >= ROUGH
        penalty = iterate.at.penalty
        best = Iterate(self._coordinates.copy(iterate.point), iterate.values, iterate.at)
        optimality, reference = iterate.optimality()
        progress = Progress(iterate, optimality, moved=False)
        moved = 1.0
        fewest = least = math.inf
        idle = 0
        is_cycling = is_close = False
        while idle < _PATIENCE:
            stop = monitor(progress)
            is_met = optimality <= tolerance or (is_rough and moved <= _SETTLED and not stop)
            if is_met and (is_close or not is_rough):
                return Outcome(optimality)
            if stop:
                break
            accuracy = STEP_ACCURACY if is_rough else max(STEP_ACCURACY * min(optimality, 0.1), 0.3 * tolerance)
            if penalty is None:
                accuracy = max(min(0.01 * optimality, 0.1 * moved), accuracy)
            try:
                inner = self._step(iterate, accuracy * reference)
                ceiling = iterate.at.value + _CLOSE * iterate.at.size if penalty else math.inf
                moved = self._move(penalty, iterate.point, iterate.at.rows, halfway=is_cycling)
                iterate.at = iterate.at.moved_to(iterate.values).with_penalty(penalty)
                is_close = iterate.at.value <= ceiling
                optimality, reference = iterate.optimality()
            except StateError:
                break
            if iterate.at.value <= best.at.value + iterate.at.noise:
                best.point[:] = iterate.point
                best.at = iterate.at
            idle = 0 if moved < fewest or optimality < least / 2 else idle + 1
            fewest = min(fewest, moved)
            least = min(least, optimality)
            is_cycling |= idle > 0
            progress = Progress(iterate, optimality, inner, 1.0)
        iterate.point[:] = best.point
        iterate.at = best.at
        self.cycled = optimality > NEAR_ROUNDING
        return None if stop is None else Outcome(iterate.optimality()[0], stop)

    def _step(self, iterate: Iterate, enough: float) -> int:
        """Solve the problem for the present sets, whose free sites may pass their bounds. Returns the iterations."""

        def values(part: Any) -> Array:
            return on_piece(part, part.lift(iterate.point[part.span]), self._pieces[part])

        held = iterate.at.penalty and replace(iterate.at.penalty, sides=self._sides)
        iterate.at = iterate.at.moved_to(values).with_penalty(held)
        step = self._solve(iterate, self._pieces, 0.0, enough)
        if step.indefinite:
            # Far from the optimum the equation's curvature may be negative. That of the costs alone still gives a step.
            step = self._solve(replace(iterate, at=iterate.at.gauss_newton()), self._pieces, 0.0, enough)
        if step.indefinite or step.broke_down:
            raise StateError("the problem is not convex for these active sets")
        iterate.point += step.vector
        if held:
            iterate.at = iterate.at.moved_to(values)
        return step.iterations

    def _move(self, penalty: Penalty | None, point: Array, rows: Array, *, halfway: bool) -> float:
        """Follow the solution for the present sets. Returns the share of active sites that it would move.

        `halfway` goes towards it only until half of these have moved, which ends cycles among a few sites.
        """

        def towards(length: float) -> tuple[Array, Array]:
            return self._point + length * (point - self._point), self._rows + length * (rows - self._rows)

        pieces, sides, (changed, active) = self._sets_at(penalty, point, rows)
        if halfway and changed.any():
            length = 1.0
            for power in range(1, _BISECTIONS + 1):
                if 2 * self._sets_at(penalty, *towards(length - 0.5**power))[2][0].sum() >= changed.sum():
                    length -= 0.5**power
            self._point[:], self._rows = towards(length)
            pieces, sides, _ = self._sets_at(penalty, self._point, self._rows)
        else:
            self._point[:] = point
            self._rows = rows
        for part, old in self._pieces.items():
            if part.unknown not in self._coordinates.nodal:
                # A released site starts from the bound it leaves, not from its multiplier, which may be huge.
                released = is_free(pieces[part]) & ~is_free(old)
                bound = on_piece(part, point[part.span], old)
                point[part.span][released] = (bound + part.threshold * pieces[part])[released]
        self._pieces = pieces
        self._sides = sides
        return float(max(changed / np.maximum(active, 1)))

    def _sets_at(self, penalty: Penalty | None, point: Array, rows: Array) -> tuple[Pieces, Any, Array]:
        """The sets; and for sites and rows, how many differ from the present ones and how many are active."""
        pieces = {part: next_piece(part, part.lift(point[part.span]), old) for part, old in self._pieces.items()}
        sides = _sides(penalty, rows)
        counts = np.array([[0.0, np.count_nonzero(sides != self._sides)], [0.0, np.count_nonzero(sides | self._sides)]])
        for part, old in self._pieces.items():
            counts[:, 0] += np.count_nonzero(pieces[part] != old), np.count_nonzero(~is_free(pieces[part] & old))
        return pieces, sides, summed(self._coordinates.comm, counts)


def _sides(penalty: Penalty | None, rows: Array) -> Any:
    return penalty.sides_at(rows) if penalty else np.zeros(0, np.int8)
