"""The central path followed to its end: for large fields under state bounds, where active sets would cycle."""

from dataclasses import replace

import numpy as np

from tao_ocp.control.space import ControlRows
from tao_ocp.errors import StateError
from tao_ocp.objective.evaluation import Evaluation
from tao_ocp.objective.penalty import Penalty
from tao_ocp.objective.state_cost import CostAt
from tao_ocp.optimize.central_path import CentralPath
from tao_ocp.optimize.coarse_level import CoarseLevel
from tao_ocp.optimize.method import GAP, NO_GAP, Iterate, Monitor, Outcome, Progress, Stop
from tao_ocp.optimize.penalty_path import DWARFING, first_weight
from tao_ocp.parallel import Array, largest, total

# The state's bounds give way by this share of their tolerance at the largest multiplier. That caps their stiffness.
_GIVE = 0.5
# At the end, a control this close to a bound, relative to its typical size, is put on it.
_ON_BOUND = 1e-4
# Far from the optimum, the sweeps need be no more accurate than this.
_ROUGH_SWEEPS = 1e-8
# It has stalled after so many steps in a row that are shorter than this.
_PATIENCE, _SHORT = 8, 1e-3


class InteriorPointMethod:
    def __init__(self, coarse: CoarseLevel, *, own_tolerance: bool) -> None:
        """With `own_tolerance`, the user's tolerance on the optimality holds beside that on the gap."""
        assert coarse.cost.bounds is not None
        self._coarse, self._bounds, self._own_tolerance = coarse, coarse.cost.bounds, own_tolerance
        self._space, self._alpha = coarse.cost.coordinates.space, coarse.cost.alpha
        self._comm, self._allowed = self._space.where.comm, self._bounds.stated.tolerance
        self._measures = np.outer(self._space.where.grid.sizes, self._bounds.shares)

    def control(self, point: Array) -> ControlRows:
        return point.__getitem__

    def minimise(self, iterate: Iterate, tolerance: float, monitor: Monitor) -> Outcome:
        control, accuracy = self.control(iterate.point), iterate.evaluation.response.accuracy
        optimality, gap = iterate.evaluation.optimality(control)[0], iterate.evaluation.gap(control)
        progress, lengths, violations = Progress(iterate, optimality, moved=False), [1.0], list[float]()
        path, least = None, 0.0
        while True:
            stop, violation = monitor(progress), iterate.evaluation.violation().amount
            # Rough sweeps have a noise that could hide a gap.
            precise = iterate.evaluation.response.accuracy == accuracy
            precise &= optimality <= tolerance or not self._own_tolerance
            if gap <= GAP and violation <= self._allowed and precise:
                return Outcome(optimality, gap=gap)
            violations.append(violation)
            if path is not None and not stop:
                stop = self._dead_end(path, least, lengths, violations)
            if stop:
                return Outcome(optimality, stop, gap)
            try:
                path = path or self._start(iterate)
                most = largest(self._comm, np.abs(path.multipliers()).max(initial=0))
                path.weight = self._alpha * most / (_GIVE * self._allowed)
                needed = replace(accuracy, gradient=max(accuracy.gradient, _ROUGH_SWEEPS * gap))
                path.evaluation = replace(path.evaluation, response=path.evaluation.response.with_accuracy(needed))
                length, inner = path.advance()
                least, gap = self._follow(path, iterate)
                optimality = iterate.evaluation.optimality(control)[0]
            except (StateError, np.linalg.LinAlgError):
                return Outcome(optimality, Stop.STALLED, gap)
            lengths.append(length)
            progress = Progress(iterate, optimality, inner, length)

    def _dead_end(self, path: CentralPath, least: float, lengths: list[float], violations: list[float]) -> Stop | None:
        """While steps still go on, a low objective may only mean that the bounds have not yet had their say."""
        value = path.evaluation.value
        stalled = max(lengths[-_PATIENCE:]) < _SHORT or not path.gap > NO_GAP * value
        stuck = violations[-1] > max(self._allowed, 0.9 * violations[-3:][0])
        if stuck and least > DWARFING * (value if stalled else max(value, self._first_value)):
            return Stop.INFEASIBLE
        return Stop.STALLED if stalled else None

    def _start(self, iterate: Iterate) -> CentralPath:
        """A penalty as stiff as the objective tells what the first guess's violation is worth."""
        at = iterate.evaluation
        if not iterate.on_path and at.violation().amount:
            weight = first_weight(at.response, self._bounds, sum(at.terms().values()))
            at = at.with_penalty(Penalty(self._bounds, weight or self._alpha))
        self._first_value = at.value
        return CentralPath(at, self._coarse, self.control(iterate.point), *(iterate.on_path or (np.inf, None)))

    def _follow(self, path: CentralPath, iterate: Iterate) -> tuple[float, float]:
        """Move the iterate to the path's point. Returns the least that a tolerable control could cost, and the gap.

        Both are by duality, and so are certain if the problem is convex.
        """
        at, control, multipliers = path.evaluation, path.control, self._alpha * self._measures * path.multipliers()
        iterate.point[:], iterate.on_path = control, (path.weight, path.gap)
        iterate.evaluation = at.with_penalty(Penalty.of_multipliers(self._bounds, multipliers))
        # The barriers leave a trace of a multiplier at every node.
        iterate.multipliers = np.where(path.is_within(self._allowed), multipliers, 0.0)
        lagrangian, gain = _lagrangian(path, at), iterate.evaluation.gain(self.control(control))
        rest, noise = gain + path.state_gap, at.noise + NO_GAP * self._first_value
        if rest <= GAP * at.value + noise:
            iterate.point[:] = self._space.snapped(control, _ON_BOUND * path.typical)
            iterate.evaluation = iterate.evaluation.moved_to(self.control(iterate.point))
            rest += max(_lagrangian(path, iterate.evaluation.with_penalty(None)) - lagrangian, 0.0)
        excused = total(self._comm, np.abs(multipliers).sum()) * self._allowed / self._alpha
        rest = max(rest - noise, 0.0)
        return lagrangian - gain - excused, rest / max(at.value, rest) if rest else 0.0


def _lagrangian(path: CentralPath, at: Evaluation[CostAt]) -> float:
    return at.value - path.room_worth(at.response.levels)
