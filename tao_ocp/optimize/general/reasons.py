"""Why an optimisation ended, in the user's own names."""

import numpy as np

from tao_ocp.objective.limits import describe
from tao_ocp.optimize.general.position import Position, prices
from tao_ocp.optimize.general.scales import Scales
from tao_ocp.optimize.method import GAP, Outcome, Stop
from tao_ocp.optimize.recorder import Recorder
from tao_ocp.problem import Constraint, Cost

# A bound takes part in a conflict if it holds this share of the forces.
_INVOLVED = 1e-3
# If a run ends for another cause after an unknown has grown so much, the growth is the true one.
_SUSPECT_GROWTH = 1e8


def reason(outcome: Outcome, at: Position, scales: Scales, recorder: Recorder) -> str:
    if outcome.failure is None:
        return f"the gap is under {GAP:g}" if (outcome.gap or 0) <= GAP else "the tolerance is met"
    runaways = scales.runaways(at.trial.vector, _SUSPECT_GROWTH) if at.is_feasible() else []
    if outcome.failure is Stop.UNBOUNDED or (runaways and outcome.failure is Stop.STALLED):
        cost = at.trial.functional.goals.costs[int(at.trial.costs.argmin())]
        cause = f" as {_listed([unknown.stated.key for unknown in runaways])} runs away" if runaways else ""
        return f"unbounded below: {_named(cost)} falls without end{cause}; check its sign, or add bounds"
    if outcome.failure is Stop.INFEASIBLE:
        return (
            f"not feasible: {_conflict(at, scales)}; at the least violation found, {_worst(at)}. "
            "If the problem is not linear, another first guess may do better"
        )
    if at.trial.functional.stretch(at.trial.choice) < 1 / _SUSPECT_GROWTH:
        return "time.end shrinks to zero, as no constraint needs any time; check them, or give it a lower bound"
    if words := recorder.reason(outcome.failure):
        return words
    if not at.is_feasible():
        return f"stalled short of the constraints; for the closest choice found, {_worst(at)}"
    if (outcome.gap or 0) <= GAP:
        return f"stalled: rounding errors keep the optimality near {outcome.optimality:.0e}; raise solver.tolerance"
    return (
        "stalled: no step lowers the objective any further. The usual cause is a kink, as of abs, min, max or a curve, "
        "or of a point with an unknown place at a cell's edge: smooth it, or state it as a constraint. Else the "
        "equation fails just beyond this choice, and the unknowns need bounds"
    )


def _named(goal: Cost | Constraint) -> str:
    return goal.key if goal.name in (goal.key, goal.key.partition("[")[0]) else f'{goal.key} ("{goal.name}")'


def _listed(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _worst(at: Position) -> str:
    with np.errstate(all="ignore"):
        limit = at.trial.functional.goals.limits[int(np.nanargmax(at.trial.violations / at.tolerances()))]
    worst, stretch = limit.worst(at.trial.values), at.trial.functional.stretch(at.trial.choice)
    return f"{_named(limit.stated)} passes its {worst.bound} bound by {worst.amount:.4g}{describe(worst, stretch)}"


def _conflict(at: Position, scales: Scales) -> str:
    """The constraints that hold multipliers, and the unknowns' bounds that hold against them."""
    trial, unknowns, limits = at.trial, at.trial.functional.unknowns, at.trial.functional.goals.limits
    reaches = [reach or limit.extent(trial.values) for limit, reach in zip(limits, at.reaches, strict=True)]
    forces = prices(trial, at.multipliers) * np.array(reaches)[:, None]
    least, keys = _INVOLVED * forces.sum(), []
    for limit, sides in zip(limits, forces, strict=True):
        if involved := [side for side, force in zip(("lower", "upper"), sides, strict=True) if force >= least]:
            keys.append(
                f"{'both bounds' if len(involved) == 2 else f'the {involved[0]} bound'} of {_named(limit.stated)}"
            )
    pressures = at.slopes * scales.at(trial.vector)
    for unknown in unknowns.each:
        for bound, values, sign in (
            (unknown.stated.lower, unknowns.lower, 1),
            (unknown.stated.upper, unknowns.upper, -1),
        ):
            if sign * unknown.of(pressures * np.isclose(trial.vector, values, 1e-6, 0)).sum() > least:
                keys.append(bound.key)
    return f"no choice meets {keys[0]}" + (f" together with {_listed(keys[1:])}" if keys[1:] else "")
