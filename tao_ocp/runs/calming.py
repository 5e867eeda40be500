"""solver.calm: a second solve, from the optimum to the calmest schedules whose J is within the share given up."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tao_ocp.errors import StateError
from tao_ocp.objective.coordinates import Rows
from tao_ocp.objective.trial import Functional, Trial
from tao_ocp.optimize.choice import chosen_method
from tao_ocp.optimize.driver import Driver
from tao_ocp.optimize.recorder import Recorder
from tao_ocp.optimize.search import Search
from tao_ocp.parallel import Array, anywhere
from tao_ocp.problem.calm import KEY, calmed, roughness, schedules_of
from tao_ocp.runs.helpers import same_state, with_slack
from tao_ocp.runs.listener import Listener
from tao_ocp.runs.model import Model

# At the optimum, the roughness weighs so many times as much as J.
_WEIGHT = 100.0
# The share of the budget that is kept back as its tolerance.
_TOLERANCE = 1e-3


@dataclass(frozen=True)
class Calm:
    """The calmer choice, and what the summary says of it."""

    trial: Trial
    values: Rows
    tolerances: Array
    """Of the solver's constraints, without the budget's."""
    record: dict[str, Any]


def calm(model: Model, optimum: Trial, values: Rows, listener: Listener) -> Calm | None:
    """Collective. None if the optimum stays, with a warning if that is because the second solve failed."""
    problem = model.exactly.problem
    if not (problem.solver.calm and schedules_of(problem) and optimum.size):
        return None
    measure = roughness(problem, _sizes(model, optimum))
    measuring = Functional(model.sweeps, model.goals_of(replace(problem, costs=(measure,), constraints=())))
    if not (before := same_state(measuring, values, optimum).objective):
        return None
    allowance = problem.solver.calm * (abs(optimum.objective) or optimum.size)
    budget = optimum.objective + (1 - _TOLERANCE) * allowance
    second = calmed(problem, measure, _WEIGHT * optimum.size / before, budget, _TOLERANCE * allowance)
    functional = Functional(model.sweeps, model.goals_of(second))
    # The user chose the method for the stated problem; with J as a tight constraint, this is another kind.
    method = chosen_method(replace(second, solver=replace(second.solver, method="auto")), functional)
    listener.note(f"calming the schedules, with the objective at most {optimum.objective + allowance:.6g}")
    listener.chose(method)

    def observe(search: Search) -> bool:
        # The last cost is the roughness, which means nothing to the user.
        trial = driver.iterate.at.trial
        return anywhere(model.comm, listener.iteration(replace(search.history[-1], objective=trial.costs[:-1].sum())))

    driver = Driver(functional, method, problem.solver.coarse, Recorder(functional, method, problem.solver, observe))
    search = Search(driver.point_of(with_slack(model, optimum, values, allowance / 2)))
    try:
        verdict = driver.solve(search)
    except StateError as error:
        model.findings.warn(KEY, f"found no calmer schedules, so the optimum is kept: {error}")
        return None
    iterate = driver.iterate
    after = same_state(measuring, iterate.values, iterate.at.trial).objective
    is_better = after < before and iterate.violation() <= 1
    if not verdict.converged:
        outcome = "may have left the schedules rougher than need be" if is_better else "left the optimum as it is"
        model.findings.warn(KEY, f"{outcome}: {verdict.reason}")
    if not is_better:
        return None
    record = {"optimum": optimum.objective, "roughness": after / before, "iterations": len(search.history) - 1}
    return Calm(iterate.at.trial, iterate.values, iterate.tolerances()[:-1], record)


def _sizes(model: Model, optimum: Trial) -> dict[str, float]:
    """Of the schedules. Those with the same bounds and unit have one size, so that twins are treated alike."""
    units = model.problem.units.get("unknowns", {})
    kinds: dict[str, object] = {}
    largest: dict[object, float] = {}
    for unknown in model.unknowns.scalar_spans:
        stated = unknown.stated
        if stated in schedules_of(model.problem):
            kind = kinds[stated.name] = stated.lower.expr, stated.upper.expr, units.get(stated.name)
            largest[kind] = max(largest.get(kind, 0.0), float(np.abs(optimum.choice.of(unknown)).max()))
    return {name: largest[kind] or 1.0 for name, kind in kinds.items()}
