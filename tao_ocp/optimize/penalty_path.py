"""The outer loop for the constraints of Newton's and TAO's methods: an augmented Lagrangian whose weight rises.

A constraint at the nodes carries no multipliers from weight to weight, which makes its term the Moreau-Yosida penalty
(Hintermüller and Kunisch, 2006). Its multiplier has sharp peaks, which estimates would approach too slowly to pay.
No rule here has a unit.
"""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from tao_ocp.errors import StateError
from tao_ocp.objective.evaluation import Accuracy, MeshEvaluation
from tao_ocp.objective.penalty import Penalty
from tao_ocp.objective.trial import Trial
from tao_ocp.optimize.method import ROUGH, MeshIterate, Method, Monitor, Outcome, Stop, accepted_gap
from tao_ocp.optimize.search import PathStage, Search
from tao_ocp.parallel import Array, summed, total

DWARFING = 1e4
"""Constraints count as not feasible if a choice that met them would cost this many times as much."""

# From one weight to the next. With more, the active sets move so far that Newton's method loses what it saved.
_GROWTH = 5.0
# A roughly solved stage tells its violation to within this factor.
_DOUBT = 1.3
# The path ends on the lowest rung that meets the tolerance, however it got there: so a resumed run ends alike.
_RUNG = math.sqrt(_GROWTH)
_MOST_STAGES = 40
_ROUGH_WITHOUT_PRICES = 1e-3
# The weight stays as long as new estimates alone cut the violation to this share.
_ENOUGH = 0.25


def sweep_accuracy(method: str, tolerance: float, *, penalised: bool) -> Accuracy:
    """The Hessian amplifies the sweeps' errors, and under a heavy penalty by many digits."""
    gradient = max(1e-16, min(1e-9, tolerance * (1e-8 if penalised else 1e-3)))
    return Accuracy(gradient, {"newton": 1e-8 if penalised else 1e-3, "interior-point": 1e-6}.get(method, 1e-9))


class Weighting:
    """How a penalty's one weight is shared out, so that each constraint counts alike when it is at its tolerance.

    Violations are in the units of the first constraint, whose rows get the weight times their measures.
    """

    def __init__(self, trial: Trial, reaches: Array | None = None) -> None:
        self.goals = goals = trial.functional.goals
        allowed = trial.tolerances(reaches)
        self.is_hard = np.isfinite(allowed)
        self.goal = 0.0 if self.is_hard.any() else goals.limits[0].stated.penalty or 0.0
        """The weight at which the path ends, if the user has fixed one."""
        allowed = np.array([c.stated.tolerance or own or 1.0 for c, own in zip(goals.limits, allowed, strict=True)])
        extents = summed(goals.comm, np.array([limit.measures.sum() for limit in goals.limits]))
        first = int(self.is_hard.argmax())
        self.allowed = float(allowed[first])
        self.extent = float(extents[first])
        self.factors = (self.allowed / allowed) ** 2 * self.extent / extents
        self._is_carried = [limit.region is None for limit in goals.limits]
        self.carries = any(self._is_carried)
        """Whether any constraint has estimates of its multipliers."""

    def penalty(self, weight: float, multipliers: Array | None = None) -> Penalty:
        """The constraints without a region take the `multipliers` as their estimates."""
        goals = self.goals
        weights = np.where(self.is_hard | bool(self.goal), weight * self.factors, goals.penalties)
        estimates = multipliers * goals.spread(self._is_carried) if self.carries and multipliers is not None else 0.0
        return Penalty(goals, weight, goals.spread(weights) * goals.measures, estimates)

    def first_weight(self, at: MeshEvaluation) -> float:
        """The weight at which the penalty is as stiff as the objective, along the change that removes the violation.

        Zero if the unknowns have no hold on the violation. They must stand at the optimum without a penalty.
        """
        at = at.with_penalty(None)
        trial = at.trial
        squared = 2 * self.penalty(1.0).value(trial.values)
        # The probe is of the size of the objective, so that the difference of the gradients keeps its digits.
        probe = (trial.size or 1.0) / squared
        change = at.with_penalty(self.penalty(probe)).gradient() - at.gradient()
        moved = at.coordinates.square(change) / probe**2
        tracked = 0.0
        for limit in self.goals.linear_limits:
            excess = np.zeros(trial.functional.where.owned)
            sizes = trial.functional.where.grid.sizes
            for step, passed in enumerate(limit.passed(trial.values), len(sizes) - len(limit.times)):
                excess[limit.nodes] = passed / limit.slope
                for term in self.goals.quadratics:
                    share = step + 1 == len(sizes) if term.at_end else sizes[step]
                    tracked += share * float(excess @ term.curvature(step, excess))
        tracked = total(self.goals.comm, tracked)
        return float(squared / moved + max(tracked, 0) / squared) if moved else 0.0


class PenaltyPath:
    """A method that knows only the unknowns' bounds, made into one that holds the constraints too."""

    def __init__(self, method: Method, name: str, search: Search, size: float, *, own_tolerance: bool) -> None:
        """`size` is that of the objective at the start."""
        self._method = method
        self._name = name
        self._search = search
        self._size = size
        self._own_tolerance = own_tolerance
        self._weighting: Weighting | None = None

    def __call__(self, iterate: MeshIterate, tolerance: float, monitor: Monitor) -> Outcome:
        """A fixed weight is approached along the path too, since a large one is hard to solve from afar."""
        search = self._search
        functional = iterate.at.functional
        self._final_tolerance = tolerance
        if not functional.goals.limits:
            return self._stage(iterate, None, tolerance, monitor)
        weighting = self._weighting = self._weighting or self._weighted(iterate)
        goal = weighting.goal
        penalty = weighting.penalty(search.weight, search.multipliers) if search.weight else None
        # Without prices, a small gradient may go on for a long way, which a heavy penalty then makes slow to travel.
        loose = ROUGH if functional.coordinates.is_priced else max(_ROUGH_WITHOUT_PRICES, tolerance)
        wanted = tolerance if goal and search.weight == goal else loose
        while True:
            outcome = self._stage(iterate, penalty, wanted, monitor)
            errors, squared = (penalty or weighting.penalty(1.0)).measures(iterate.at.rows)
            violation = weighting.allowed * float((errors / iterate.tolerances().clip(1e-300)).max())
            rough = outcome.failure is None and outcome.optimality > tolerance and outcome.gap is None
            met = search.weight == goal if goal else violation <= weighting.allowed * (_DOUBT if rough else 1)
            if met and rough:
                wanted = tolerance
                continue
            if met or outcome.failure not in (None, Stop.STALLED) or (goal and outcome.failure):
                return outcome
            if search.stages and search.stages[-1].weight == search.weight and not weighting.carries:
                search.stages.pop()
            search.stages.append(PathStage(search.weight, violation, squared, iterate.at.trial.size))
            weight = self._next_weight(iterate.at, weighting)
            stalled = outcome.failure is not None and outcome.optimality > ROUGH
            if not goal and (stalled or not weight or _is_hopeless(search.stages, self._size)):
                return Outcome(outcome.optimality, Stop.STALLED if stalled else Stop.INFEASIBLE)
            search.weight = weight
            penalty = weighting.penalty(weight, iterate.known_multipliers() if weighting.carries else None)
            wanted = tolerance if weight == goal else loose

    def _weighted(self, iterate: MeshIterate) -> Weighting:
        """Without prices, the constraints may be all that bounds the objective, so their weight is never zero."""
        trial = iterate.at.trial
        limits = trial.functional.goals.limits
        iterate.reaches = np.array([limit.extent(trial.values) or 1.0 for limit in limits])
        weighting = Weighting(trial, iterate.reaches)
        if not (self._search.weight or trial.functional.is_regular):
            first = (self._size or 1.0) / (weighting.extent * iterate.reaches[weighting.is_hard.argmax()] ** 2)
            if trial.functional.coordinates.is_priced and trial.violations.any():
                # The objective may start at zero, and then has no size to go by.
                first = max(first, weighting.first_weight(iterate.at))
            self._search.weight = min(first, weighting.goal or math.inf)
        return weighting

    def _stage(self, iterate: MeshIterate, penalty: Penalty | None, tolerance: float, monitor: Monitor) -> Outcome:
        """Minimise for one penalty."""
        accuracy = sweep_accuracy(self._name, tolerance if penalty else self._final_tolerance, penalised=bool(penalty))
        iterate.at = iterate.at.with_penalty(penalty, accuracy)
        iterate.evaluate()
        outcome = self._method(iterate, tolerance, monitor)
        if iterate.at.rough:
            with suppress(StateError):
                iterate.evaluate()
        if outcome.failure is Stop.STALLED and not (self._own_tolerance or iterate.at.rough):
            # Rounding may keep the gradient large in directions that are too stiff for that to matter.
            gap = iterate.at.gap(iterate.values)
            return replace(outcome, failure=None, gap=gap) if gap <= accepted_gap(iterate.at.trial) else outcome
        return outcome

    def _next_weight(self, at: MeshEvaluation, weighting: Weighting) -> float:
        search = self._search
        weight = _GROWTH * search.weight
        if not weight and search.stages[-1].squared_violation:
            weight = weighting.first_weight(at)
        if weighting.goal:
            return weight if 0 < weight < weighting.goal / 1.5 else weighting.goal
        if not search.weight:
            unit = (sum(search.first_terms.values()) or 1.0) / (weighting.extent * weighting.allowed**2)
            return abs(unit) * _RUNG ** math.floor(math.log(weight / abs(unit), _RUNG)) if weight else 0.0
        *earlier, latest = search.stages
        if weighting.carries and earlier and latest.violation < _ENOUGH * earlier[-1].violation:
            return latest.weight
        # The violation falls no faster than the weight rises, so the rungs that are skipped cannot suffice.
        skipped = math.floor(math.log(latest.violation / (_DOUBT * weighting.allowed), _RUNG))
        stuck = len(earlier) > 1 and latest.squared_violation > 0.99 * earlier[-1].squared_violation
        return latest.weight * _RUNG ** (1 + min(max(skipped, 0), 3 if stuck else 1))


def _is_hopeless(stages: list[PathStage], first_size: float) -> bool:
    """The violation no longer answers to the weight, and the penalty dwarfs the objective.

    A feasible choice costs at least the penalised optimum, so it would cost ten thousand times this one.
    """
    latest = stages[-1]
    earlier = [stage for stage in stages if 0 < stage.weight <= latest.weight / 20]
    stuck = bool(earlier) and latest.squared_violation > 0.9 * earlier[-1].squared_violation
    dwarfs = latest.weight / 2 * latest.squared_violation > DWARFING * (latest.objective or first_size)
    return (stuck and dwarfs) or len(stages) >= _MOST_STAGES
