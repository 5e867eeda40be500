"""Sequential quadratic programming on the reduced model, with a line search on an exact penalty function.

An iteration takes one adjoint sweep with the present multipliers, one subproblem, and as a rule one state sweep.
"""

import math
from collections import deque

import numpy as np

from tao_ocp.control.space import ControlRows
from tao_ocp.errors import StateError
from tao_ocp.objective.evaluation import Evaluation
from tao_ocp.objective.penalty import Penalty
from tao_ocp.objective.state_cost import CostAt, StateCost
from tao_ocp.optimize.method import FINE_GAP, GAP, NO_GAP, Iterate, Monitor, Outcome, Progress, Stop
from tao_ocp.optimize.subproblem import Step, Subproblem
from tao_ocp.parallel import Array, anywhere, total

# The state may pass its bounds by this share of their tolerance, so that a body that starts on them has an inside.
_ALLOWANCE = 1e-3
# The first price of a violation of the state's own size, in objectives; and the factor by which it may rise.
_FIRST_PRICE, _PRICE_RISE = 1e4, 1e3
# An iteration is fruitful if it cuts the gap by this factor.
_GOOD_GAIN = 1e-2
# Below this gap the multipliers are good enough for the equation's negative curvature to be trusted.
_NEAR = 1e-2
# While a step promises more than this share of the objective, the misfit is mostly removable, and Gauss-Newton faster.
_FAR = 0.5
# The merit need only fall below that of the last few iterates: a full step may pass a curved constraint a little.
_MEMORY = 3
_SHORTEST_STEP = 1e-5
_PATIENCE = 6
# The interior-point method never reaches a bound. This near, relative to its typical size, a control is put on it.
_ON_BOUND = 1e-6


class Sqp:
    def __init__(self, cost: StateCost, *, own_tolerance: bool) -> None:
        """With `own_tolerance`, the user's tolerance on the optimality holds beside that on the gap."""
        self._cost, self._space, self._bounds = cost, cost.coordinates.space, cost.bounds
        self._comm, self._own_tolerance = self._space.where.comm, own_tolerance
        self._soft = self._bounds and self._bounds.stated.penalty and Penalty(self._bounds, self._bounds.stated.penalty)
        self._tolerated = self._bounds.stated.tolerance if self._bounds and not self._soft else math.inf
        self._allowance = _ALLOWANCE * self._tolerated if math.isfinite(self._tolerated) else 0.0
        self._price, self._infeasible = 0.0, False
        self.subproblem: Subproblem | None = None

    def control(self, point: Array) -> ControlRows:
        return point.__getitem__

    def minimise(self, iterate: Iterate, tolerance: float, monitor: Monitor) -> Outcome:
        self.subproblem = Subproblem(iterate.evaluation.response)
        recent: deque[tuple[float, float]] = deque(maxlen=_MEMORY)
        gaps, length, weight, floor = [math.inf], 0.0, 0.0, NO_GAP * self._measures(iterate.evaluation)[0]
        while True:
            objective, violation = self._measures(iterate.evaluation)
            noise = self._cost.alpha * iterate.evaluation.with_penalty(None).noise + floor
            step = self._step_from(iterate, gaps[-1])
            gap = self._gap(step, iterate.evaluation, objective, violation, noise)
            if len(gaps) == 1 and gap < _NEAR and anywhere(self._comm, step.multipliers.any()):
                # A start near the optimum, as from a checkpoint, comes without its multipliers.
                iterate.multipliers = step.multipliers
                step = self._step_from(iterate, gap)
                gap = self._gap(step, iterate.evaluation, objective, violation, noise)
            gaps.append(gap)
            optimality = iterate.evaluation.optimality(self.control(iterate.point))[0]
            optimality = optimality if self._space.price else math.sqrt(gap)
            stop = monitor(Progress(iterate, optimality, step.iterations, length, bool(length)))
            # The gap grows on the way off a saddle, so only the time since its peak counts.
            falling = gaps[1 + int(np.argmax(gaps[1:])) :]
            idle = len(falling) > _PATIENCE and min(falling[-_PATIENCE:]) > min(falling[:-_PATIENCE]) / 2
            feasible = violation <= self._tolerated
            precise = optimality <= tolerance or not self._own_tolerance or not self._space.price
            finished = gap <= FINE_GAP or (
                gap <= GAP and (gap > _GOOD_GAIN * gaps[-2] or len(gaps) > 5 or stop is not None)
            )
            if feasible and finished and precise:
                return Outcome(optimality, gap=gap)
            least = step.excess + self._allowance
            if least > self._tolerated and abs(violation - least) < 1e-4 * violation:
                iterate.multipliers = step.multipliers
                return Outcome(optimality, Stop.INFEASIBLE, gap)
            if stop:
                return Outcome(optimality, stop, gap)
            weight = max(weight / 2, 1.5 * total(self._comm, np.abs(step.multipliers).sum())) * (not self._soft)
            recent.append((objective, violation))
            ceiling = max(self._merit(*pair, weight) for pair in recent) + noise
            stuck = idle and (gap < _NEAR * GAP**0.5 or len(set(recent)) == 1)
            length = 0.0 if stuck else self._search(iterate, step, weight, ceiling)
            if not length:
                return Outcome(optimality, None if feasible and gap <= GAP and precise else Stop.STALLED, gap)

    def _step_from(self, iterate: Iterate, latest_gap: float) -> Step:
        assert self.subproblem is not None
        iterate.evaluation = at = self._with_multipliers(iterate)
        self.subproblem.linearise(
            at, iterate.point, iterate.multipliers, self._measures(at)[0], curved=latest_gap < _FAR
        )
        return self._step(self.subproblem, exact=latest_gap < _NEAR)

    def _measures(self, at: Evaluation[CostAt]) -> tuple[float, float]:
        """The objective with any fixed penalty, and the violation."""
        penalty = self._soft.value(at.response.levels)[0] if self._soft else 0.0
        return sum(at.terms().values()) + penalty, at.violation().amount

    def _merit(self, objective: float, violation: float, weight: float) -> float:
        return objective + weight * max(violation - self._allowance, 0.0)

    def _with_multipliers(self, iterate: Iterate) -> Evaluation[CostAt]:
        if self._bounds is None:
            return iterate.evaluation
        if self._soft:
            iterate.multipliers = self._soft.multipliers(iterate.evaluation.response.levels)
        if not anywhere(self._comm, iterate.multipliers.any()):
            return iterate.evaluation.with_penalty(None)
        return iterate.evaluation.with_penalty(Penalty.of_multipliers(self._bounds, iterate.multipliers))

    def _step(self, subproblem: Subproblem, *, exact: bool) -> Step:
        """A violation's price rises until none is bought, or no less can be had (Byrd, Nocedal and Waltz, 2008)."""
        if not math.isfinite(self._tolerated):
            return subproblem.solve(0.0, math.inf, exact=exact)
        self._price = max(self._price, _FIRST_PRICE * subproblem.sizes.cost / subproblem.sizes.output)
        step = subproblem.solve(self._allowance, self._price, exact=exact, infeasible=self._infeasible)
        while step.excess > self._allowance:
            dearer = subproblem.solve(self._allowance, _PRICE_RISE * self._price, exact=exact, infeasible=True)
            if not dearer.excess < 0.999 * step.excess:
                break
            step, self._price = dearer, _PRICE_RISE * self._price
        least, self._infeasible = step.excess + self._allowance, step.excess + self._allowance > self._tolerated
        if step.excess > self._allowance and not self._infeasible:
            # No control keeps the bounds, but some keep them within their tolerance.
            self._allowance = least + 0.1 * (self._tolerated - least)
            return subproblem.solve(self._allowance, self._price, exact=exact)
        return step

    def _gap(self, step: Step, at: Evaluation[CostAt], objective: float, violation: float, noise: float) -> float:
        """The change that the subproblem predicts, and its duality gap, as far as they stand above the rounding."""
        change = abs(step.value - (objective - sum(at.terms().values()))) + step.gap
        if violation <= self._tolerated and step.value <= step.gap:
            change = min(change, objective)
        change = max(change - noise, 0.0)
        return change / max(objective, change) if change else 0.0

    def _search(self, iterate: Iterate, step: Step, weight: float, ceiling: float) -> float:
        """Backtrack until the merit is below the ceiling. Returns the length taken, or 0 with the iterate as it was."""
        assert self.subproblem is not None
        near, length = _ON_BOUND * self.subproblem.own(self.subproblem.sizes.control), 1.0
        while length >= _SHORTEST_STEP:
            point = self._space.snapped(iterate.point + length * step.change, near)
            try:
                trial = iterate.evaluation.moved_to(self.control(point))
            except StateError:
                length /= 4
                continue
            self.subproblem.learn(trial.response.levels[1:] - iterate.evaluation.response.levels[1:])
            if self._merit(*self._measures(trial), weight) < ceiling + 1e-4 * length * min(step.value, 0.0):
                iterate.point[:], iterate.evaluation = point, trial
                iterate.multipliers = iterate.multipliers + length * (step.multipliers - iterate.multipliers)
                return length
            length /= 2.5
        return 0.0
