"""The central path followed to its end: for large fields under state bounds, where active sets would cycle."""

from dataclasses import replace

import numpy as np

from tao_ocp.errors import StateError
from tao_ocp.objective.coordinates import Rows, rows_of
from tao_ocp.objective.penalty import Penalty
from tao_ocp.optimize.central_path import CentralPath
from tao_ocp.optimize.coarse_level import CoarseLevel
from tao_ocp.optimize.method import GAP, NO_GAP, Iterate, Monitor, Outcome, Progress, Stop
from tao_ocp.optimize.penalty_path import DWARFING, Weighting
from tao_ocp.parallel import Array, maxima

# The constraints give way by this share of their tolerance at the largest multiplier. That caps their stiffness.
_GIVE = 0.5
# At the end, a value this close to a bound, relative to its typical size, is put on it.
_ON_BOUND = 1e-4
# Far from the optimum, the sweeps need be no more accurate than this.
_ROUGH_SWEEPS = 1e-8
# It has stalled after so many steps in a row that are shorter than this.
_PATIENCE = 8
_SHORT = 1e-3


class InteriorPointMethod:
    """Its gap comes from duality, and so is certain if the problem is convex."""

    def __init__(self, coarse: CoarseLevel, *, own_tolerance: bool) -> None:
        """With `own_tolerance`, the user's tolerance on the optimality holds beside that on the gap."""
        self._coarse = coarse
        self._own_tolerance = own_tolerance
        self._goals = coarse.functional.goals

    def values(self, point: Array) -> Rows:
        return rows_of(point)

    def minimise(self, iterate: Iterate, tolerance: float, monitor: Monitor) -> Outcome:
        values = self.values(iterate.point)
        accuracy = iterate.evaluation.response.accuracy
        optimality = iterate.evaluation.optimality(values)[0]
        gap = iterate.evaluation.gap(values)
        progress = Progress(iterate, optimality, moved=False)
        self._weighting = Weighting(iterate.trial)
        lengths = [1.0]
        violations = []
        path = None
        bounds = [0.0]
        while True:
            stop = monitor(progress)
            violations.append(float((iterate.trial.violations / iterate.tolerances().clip(1e-300)).max()))
            # Rough sweeps have a noise that could hide a gap.
            precise = iterate.evaluation.response.accuracy == accuracy
            precise &= optimality <= tolerance or not self._own_tolerance
            if gap <= GAP and violations[-1] <= 1 and precise:
                return Outcome(optimality, gap=gap)
            if path is not None and not stop:
                stop = self._dead_end(path, bounds, lengths, violations)
            if stop:
                return Outcome(optimality, stop, gap)
            try:
                path = path or self._start(iterate)
                path.penalty = self._giving_way(path.multipliers(), iterate.tolerances())
                needed = replace(accuracy, gradient=max(accuracy.gradient, _ROUGH_SWEEPS * gap))
                path.evaluation = replace(path.evaluation, response=path.evaluation.response.with_accuracy(needed))
                length, inner = path.advance()
                least, gap = self._follow(path, iterate)
                optimality = iterate.evaluation.optimality(values)[0]
            except (StateError, np.linalg.LinAlgError):
                return Outcome(optimality, Stop.STALLED, gap)
            bounds.append(least)
            lengths.append(length)
            progress = Progress(iterate, optimality, inner, length)

    def _giving_way(self, multipliers: Array, allowed: Array) -> Penalty:
        densities = [np.abs(limit.of(multipliers) / limit.measures).max(initial=0) for limit in self._goals.limits]
        weights = maxima(self._goals.comm, densities) / (self._weighting.factors * _GIVE * allowed)
        return self._weighting.penalty(float(weights.max()))

    def _dead_end(
        self, path: CentralPath, bounds: list[float], lengths: list[float], violations: list[float]
    ) -> Stop | None:
        """While steps still go on, a low objective may only mean that the constraints have not yet had their say."""
        size = path.evaluation.size
        least = bounds[-1]
        # Without a feasible choice the steps grow short, but the lower bound on the objective goes on rising.
        rising = least > 2 * max(size, bounds[-3:][0])
        stalled = (max(lengths[-_PATIENCE:]) < _SHORT and not rising) or not path.gap > NO_GAP * size
        stuck = violations[-1] > max(1, 0.9 * violations[-3:][0])
        if stuck and least > DWARFING * (size if stalled else max(size, self._first_size)):
            return Stop.INFEASIBLE
        return Stop.STALLED if stalled else None

    def _start(self, iterate: Iterate) -> CentralPath:
        """A penalty as stiff as the objective tells what the first guess's violation is worth."""
        at = iterate.evaluation
        if not iterate.on_path and iterate.trial.violations.any():
            at = at.with_penalty(self._weighting.penalty(self._weighting.first_weight(at) or 1.0))
        self._first_size = at.size
        weight, gap = iterate.on_path or (np.inf, None)
        return CentralPath(at, self._coarse, self.values(iterate.point), self._weighting.penalty(weight), gap)

    def _follow(self, path: CentralPath, iterate: Iterate) -> tuple[float, float]:
        """Move the iterate to the path's point. Returns the least that a tolerable choice could cost, and the gap."""
        assert path.penalty is not None
        goals = self._goals
        at = path.evaluation
        multipliers = path.multipliers()
        iterate.point[:] = path.values
        iterate.on_path = path.penalty.weight, path.gap
        iterate.evaluation = at.with_penalty(Penalty.of_multipliers(goals, multipliers))
        allowed = iterate.tolerances()
        # The barriers leave a trace of a multiplier on every row.
        iterate.multipliers = multipliers.copy()
        for limit, distance in zip(goals.limits, allowed, strict=True):
            limit.of(iterate.multipliers)[limit.excesses(iterate.trial.values).max(axis=0) < -distance] = 0
        lagrangian = at.value - path.room_worth(at)
        gain = iterate.evaluation.gain(self.values(iterate.point))
        rest = gain + path.constraint_gap
        noise = at.noise + NO_GAP * self._first_size
        if rest <= GAP * at.size + noise:
            iterate.point[:] = at.coordinates.unknowns.snapped(path.values, _ON_BOUND * path.typical)
            iterate.evaluation = iterate.evaluation.moved_to(self.values(iterate.point))
            rest += max(iterate.evaluation.value - path.room_worth(iterate.evaluation) - lagrangian, 0.0)
        excused = float(goals.totals(multipliers).sum(axis=1) @ allowed)
        rest = max(rest - noise, 0.0)
        return lagrangian - gain - excused, rest / max(at.size, rest) if rest else 0.0
