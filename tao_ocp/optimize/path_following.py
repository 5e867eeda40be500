"""The central path followed to its end: for large fields under state bounds, where active sets would cycle."""

from dataclasses import replace

import numpy as np

from tao_ocp.errors import StateError
from tao_ocp.objective.penalty import Penalty
from tao_ocp.optimize.central_path import CentralPath
from tao_ocp.optimize.coarse_level import CoarseLevel
from tao_ocp.optimize.method import GAP, NO_GAP, MeshIterate, Monitor, Outcome, Progress, Stop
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


def follow_central_path(
    coarse: CoarseLevel, own_tolerance: bool, iterate: MeshIterate, tolerance: float, monitor: Monitor
) -> Outcome:
    """The interior-point method. Its gap comes from duality, and so is certain if the problem is convex.

    With `own_tolerance`, the user's tolerance on the optimality holds beside that on the gap.
    """
    goals = coarse.functional.goals
    accuracy = iterate.at.accuracy
    iterate.reaches = np.array([limit.extent(iterate.at.trial.values) or 1.0 for limit in goals.limits])
    # Without prices, only the path itself can tell the gap.
    gap = iterate.at.gap(iterate.values) if coarse.is_priced else 1.0
    progress = Progress(iterate, iterate.optimality()[0], moved=False)
    weighting = Weighting(iterate.at.trial, iterate.reaches) if goals.limits else None
    start = iterate.at
    if weighting and not iterate.on_path and start.trial.violations.any():
        # A penalty as stiff as the objective tells what the first guess's violation is worth.
        start = start.with_penalty(weighting.penalty(weighting.first_weight(start) or 1.0))
    first_size = start.size
    lengths = [1.0]
    violations = []
    bounds = [0.0]
    path = None
    while True:
        stop = monitor(progress)
        violations.append(iterate.violation())
        # Rough sweeps have a noise that could hide a gap.
        is_precise = iterate.at.accuracy == accuracy and (progress.optimality <= tolerance or not own_tolerance)
        if gap <= GAP and violations[-1] <= 1 and is_precise:
            return Outcome(progress.optimality, gap=gap)
        if stop := stop or (_dead_end(path, first_size, bounds, lengths, violations) if path else None):
            return Outcome(progress.optimality, stop, gap)
        try:
            if path is None:
                weight, first_gap = iterate.on_path or (np.inf, None)
                path = CentralPath(start, coarse, weighting and weighting.penalty(weight), first_gap)
                del start
            path.penalty = weighting and _yielding(weighting, path, iterate.tolerances())
            needed = replace(accuracy, gradient=max(accuracy.gradient, _ROUGH_SWEEPS * gap))
            path.at = path.at.with_penalty(None, needed)
            lengths.append(path.advance())
            least, gap = _follow(path, iterate, NO_GAP * first_size)
            progress = Progress(iterate, iterate.optimality()[0], coarse.effort, lengths[-1], gap=gap)
        except (StateError, np.linalg.LinAlgError):
            return Outcome(progress.optimality, Stop.STALLED, gap)
        bounds.append(least)


def _yielding(weighting: Weighting, path: CentralPath, tolerances: Array) -> Penalty:
    """The penalty under which the constraints give way by a share of their tolerances."""
    goals = weighting.goals
    densities = np.abs(path.multipliers() / goals.measures)
    most = maxima(goals.comm, [limit.of(densities).max(initial=0) for limit in goals.limits])
    return weighting.penalty(float((most / (weighting.factors * _GIVE * tolerances)).max()))


def _dead_end(
    path: CentralPath, first_size: float, bounds: list[float], lengths: list[float], violations: list[float]
) -> Stop | None:
    """While steps still go on, a low objective may only mean that the constraints have not yet had their say."""
    size = path.at.size
    # Without a feasible choice the steps grow short, but the lower bound on the objective goes on rising.
    rising = bounds[-1] > 2 * max(size, bounds[-3:][0])
    stalled = (max(lengths[-_PATIENCE:]) < _SHORT and not rising) or not path.duals.gap > NO_GAP * size
    stuck = violations[-1] > max(1, 0.9 * violations[-3:][0])
    if stuck and bounds[-1] > DWARFING * (size if stalled else max(size, first_size)):
        return Stop.INFEASIBLE
    return Stop.STALLED if stalled else None


def _follow(path: CentralPath, iterate: MeshIterate, rounding: float) -> tuple[float, float]:
    """Move the iterate to the path's point. Returns the least that a tolerable choice could cost, and the gap."""
    at = path.at
    goals = at.functional.goals
    multipliers = path.multipliers()
    iterate.point[:] = path.values
    iterate.on_path = path.penalty.weight if path.penalty else 0.0, path.duals.gap
    iterate.at = at.with_penalty(Penalty.of_multipliers(goals, multipliers))
    allowed = iterate.tolerances()
    # The barriers leave a trace of a multiplier on every row.
    iterate.multipliers = multipliers * (goals.excesses(at.trial.values) >= -goals.spread(allowed))
    lagrangian = at.value - path.worth(at)
    gain = iterate.at.gain(iterate.values) if at.coordinates.is_priced else path.own_gap()
    rest = gain + path.worth()
    if rest <= GAP * at.size + at.noise + rounding:
        iterate.point[:] = path.snapped(_ON_BOUND)
        iterate.evaluate()
        rest += max(iterate.at.value - path.worth(iterate.at) - lagrangian, 0.0)
    excused = float(goals.totals(multipliers).sum(axis=1) @ allowed)
    rest = max(rest - at.noise - rounding, 0.0)
    return lagrangian - gain - excused, rest / max(at.size, rest) if rest else 0.0
