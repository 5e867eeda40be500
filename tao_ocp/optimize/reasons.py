"""Why an optimisation ended, in the user's own names."""

import math
from collections.abc import Iterator

import numpy as np

from tao_ocp.objective.joint.functional import JointFunctional
from tao_ocp.objective.joint.goals import JointLimit
from tao_ocp.objective.limits import Limit, describe
from tao_ocp.objective.trial import Functional
from tao_ocp.optimize.choice import TAO_METHODS
from tao_ocp.optimize.method import GAP, NEAR_ROUNDING, MeshIterate, Outcome, Stop
from tao_ocp.optimize.recorder import Recorder
from tao_ocp.optimize.scales import Scales
from tao_ocp.parallel import summed
from tao_ocp.problem import Constraint, Cost
from tao_ocp.problem.hints import listed

# A bound takes part in a conflict if it holds this share of the forces.
_INVOLVED = 1e-3
# If a run ends for another cause after an unknown has grown so much, the growth is the true one.
_SUSPECT_GROWTH = 1e8
NO_DESCENT = "stalled: no step lowers the objective any further"
_SIDES = ("lower", "upper")
_EFFORTS = {
    Stop.REQUEST: "stopped on request",
    Stop.CLOSE_ENOUGH: "close enough for now",
    Stop.ITERATIONS: "the iteration limit of {} was reached; raise solver.max_iterations",
    Stop.EVALUATIONS: "the limit on evaluations was reached; raise -tao_max_funcs",
}


def reason(outcome: Outcome, gap: float, iterate: MeshIterate, scales: Scales | None, recorder: Recorder) -> str:
    """Collective."""
    failure = outcome.failure
    if failure is None:
        return f"the gap is under {GAP:g}" if outcome.gap is not None and gap <= GAP else "the tolerance is met"
    trial = iterate.at.trial
    functional = trial.functional
    feasible = iterate.violation() <= 1
    runaways = scales.runaways(trial.vector, _SUSPECT_GROWTH) if scales and feasible else []
    if failure is Stop.UNBOUNDED or (runaways and failure is Stop.STALLED):
        cost = functional.goals.costs[int(trial.costs.argmin())]
        cause = f" as {listed(runaways)} runs away" if runaways else ""
        return f"unbounded below: {_named(cost)} falls without end{cause}; check its sign, or add bounds"
    noun = "control" if all(u.stated.key.startswith("control") for u in functional.unknowns.each) else "choice"
    if failure is Stop.INFEASIBLE:
        first, *others = _in_conflict(iterate)
        conflict = f"no {noun} meets {first}" + (f" together with {listed(others)}" if others else "")
        return f"not feasible: {conflict}; at the least violation found, {_worst(iterate)}"
    if functional.clock(trial.choice).whole_stretch < 1 / _SUSPECT_GROWTH:
        return "time.end shrinks to zero, as no constraint needs any time; check them, or give it a lower bound"
    if failure in _EFFORTS:
        return _EFFORTS[failure].format(recorder.most_iterations)
    if not feasible:
        return f"stalled short of the constraints; for the closest {noun} found, {_worst(iterate)}"
    if outcome.optimality <= NEAR_ROUNDING or gap <= GAP:
        reachable = 10.0 ** math.ceil(math.log10(5 * outcome.optimality or 1e-16))
        advice = f"If that will do, set solver.tolerance = {reachable:.0e}"
        return f"stalled: rounding errors keep the optimality near {outcome.optimality:.0e}. {advice}"
    if recorder.method in TAO_METHODS:
        return f'stalled: {recorder.method} makes no more progress; solver.method = "auto" is sturdier'
    if functional.has_failed_lately:
        return "stalled: the equation fails just beyond this choice; take more steps, or give the unknowns bounds"
    return NO_DESCENT


def _named(goal: Cost | Constraint) -> str:
    return goal.key if goal.name in (goal.key, goal.key.partition("[")[0]) else f'{goal.key} ("{goal.name}")'


def _worst(iterate: MeshIterate) -> str:
    trial = iterate.at.trial
    limit = trial.functional.goals.limits[int(np.argmax(trial.violations / iterate.tolerances().clip(1e-300)))]
    worst = limit.worst(trial.values)
    name = "the state" if limit.stated.key == "state_bounds" else _named(limit.stated)
    functional = trial.functional
    if isinstance(functional, JointFunctional) and isinstance(limit, JointLimit):
        place = describe(worst, functional.clock(trial.choice, limit.case))
    else:
        place = describe(worst, functional.clock(trial.choice))
    return f"{name} passes its {worst.bound} bound by {worst.amount:.4g}{place}{_case_of(limit, functional)}"


def _case_of(limit: Limit, functional: Functional) -> str:
    if isinstance(functional, JointFunctional) and isinstance(limit, JointLimit):
        return f" in the case {functional.team.names[limit.case]}"
    return ""


def _in_conflict(iterate: MeshIterate) -> list[str]:
    """The constraints that hold multipliers, and the unknowns' bounds that are reached and hold against them."""
    trial = iterate.at.trial
    goals = trial.functional.goals
    reaches = [limit.extent(trial.values) for limit in goals.limits] if iterate.reaches is None else iterate.reaches
    forces = goals.totals(iterate.known_multipliers()) * np.array(reaches)[:, None]
    if not forces.any():
        forces = np.array([[limit.worst(trial.values).bound == side for side in _SIDES] for limit in goals.limits])
    least = _INVOLVED * forces.sum()
    keys = [
        name + _case_of(limit, trial.functional)
        for limit, sides in zip(goals.limits, forces, strict=True)
        for name in _sides(limit, sides >= least)
    ]
    each = trial.functional.unknowns.each
    pressed = np.zeros((len(each), 2))
    for part in iterate.at.coordinates.parts:
        own = iterate.values(part)
        slopes = iterate.at.site_gradient(part, own) if iterate.slopes is None else iterate.slopes[part.span]
        # The least violation is known before an interior-point method has quite reached the bounds.
        near = _INVOLVED * np.abs(own).max(initial=0)
        lower, upper = part.bounds()
        pressed[each.index(part.unknown)] += slopes @ (own <= lower + near), -slopes @ (own >= upper - near)
    for unknown, sides in zip(each, summed(goals.comm, pressed) > 0, strict=True):
        stated = unknown.stated
        for side in (side for side, holds in zip(_SIDES, sides, strict=True) if holds):
            is_actuator = stated.key.startswith("control.actuators")
            keys.append(f"the actuators' {side} bounds" if is_actuator else getattr(stated, side).key)
    return list(dict.fromkeys(keys))


def _sides(limit: Limit, flags: np.ndarray) -> Iterator[str]:
    involved = [side for side, flag in zip(_SIDES, flags, strict=True) if flag]
    if limit.stated.key == "state_bounds":
        yield from (f"state_bounds.{side}" for side in involved)
    elif involved:
        yield f"{'both bounds' if involved[1:] else f'the {involved[0]} bound'} of {_named(limit.stated)}"
