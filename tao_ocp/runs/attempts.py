"""An optimisation to its verdict. A nonlinear problem is not feasible only once other first guesses have failed too."""

from dataclasses import replace

from tao_ocp.errors import StateError
from tao_ocp.objective.trial import Trial
from tao_ocp.optimize.driver import Driver
from tao_ocp.optimize.method import Stop
from tao_ocp.optimize.search import Search, Verdict
from tao_ocp.parallel import ranges_of
from tao_ocp.problem import Problem
from tao_ocp.problem.formulas.regularity import is_affine
from tao_ocp.problem.formulas.rounding import moving_in
from tao_ocp.problem.formulas.slots import unknowns_in
from tao_ocp.problem.hints import listed
from tao_ocp.problem.kinks import read_sensors, roughness_of
from tao_ocp.runs.guesses import seeded_guess
from tao_ocp.runs.helpers import with_tight_helpers
from tao_ocp.runs.listener import Listener
from tao_ocp.runs.model import Model
from tao_ocp.runs.smoothing import Smoothing

_OTHER_GUESSES = 3
_MOST_NAMED = 3


def solved(model: Model, driver: Driver, search: Search, listener: Listener) -> tuple[Verdict, Trial]:
    """Collective. Returns the verdict, and the trial without any smoothing at the driver's last choice."""
    smoothing = Smoothing(model, driver.functional, driver.name)
    verdict, trial = smoothing.solve(driver, search)
    if verdict.failure is Stop.INFEASIBLE and not _has_linear_constraints(model):
        tried = model.problem.solver.starts
        if tried == 1:
            verdict, trial, tried = _from_other_guesses(model, smoothing, driver, search, listener, verdict)
        if verdict.failure is Stop.INFEASIBLE:
            caveat = f"The problem is not linear, so this is no proof: it is the best of {tried} first guesses"
            verdict = replace(verdict, reason=f"{verdict.reason}. {caveat}, and solver.starts tries more")
    return (_with_cause(model, verdict, trial) if verdict.is_unexplained else verdict), trial


def _from_other_guesses(
    model: Model, smoothing: Smoothing, driver: Driver, search: Search, listener: Listener, first: Verdict
) -> tuple[Verdict, Trial, int]:
    """The first run that keeps the constraints, or else the one that came closest; and the number of runs."""
    closest = driver.iterate.violation(), search.point.copy()
    tried = 1
    for seed in range(1, _OTHER_GUESSES + 1):
        listener.note(f"no feasible choice near this one, so trying another first guess ({seed} of {_OTHER_GUESSES})")
        try:
            driver.start_again(search, driver.point_of(with_tight_helpers(model, seeded_guess(model, seed))))
            verdict, trial = smoothing.solve(driver, search)
        except StateError:
            # The equation need not have a solution for a guess of ours.
            continue
        tried += 1
        violation = driver.iterate.violation()
        if violation <= 1 or verdict.failure is Stop.REQUEST:
            return verdict, trial, tried
        if violation < closest[0] and verdict.failure is Stop.INFEASIBLE:
            closest = violation, search.point.copy()
    driver.start_again(search, closest[1])
    return *smoothing.solve(driver, search), tried


def _has_linear_constraints(model: Model) -> bool:
    """Whether the feasible choices are those of a linear programme, so that a local search finds one if it exists."""
    problem: Problem = model.exactly.problem
    sensors = read_sensors(replace(problem, costs=(), measurements=()))
    loads = (heater.load for heater in problem.heaters), (source.power for source in problem.point_sources)
    conditions = (formula for boundary in problem.boundaries for formula in (boundary.value, boundary.flux) if formula)
    stated = problem.equation.source, problem.equation.initial, *conditions, *loads[0], *loads[1]
    formulas = [*stated, *(goal.of for goal in (*problem.constraints, *sensors))]  # type: ignore[attr-defined]
    places = [axis.expr for point in (*sensors, *problem.point_sources) for axis in point.at]  # type: ignore[attr-defined]
    is_plain = not (model.equation.nonlinear or unknowns_in(*places))
    return is_plain and all(is_affine(formula.expr, moving_in(formula.expr)) for formula in formulas)


def _with_cause(model: Model, verdict: Verdict, trial: Trial) -> Verdict:
    """Of a run that stalled. It blames a kink only if the problem has one."""
    lowest, highest = ranges_of(model.comm, [trial.levels])[0]
    kinks = list(dict.fromkeys(roughness_of(model.exactly.problem, lambda state: lowest <= state <= highest)))
    cause = "The formulas have no kink, so look at their scales, or try solver.starts"
    if kinks:
        cause = f"The likely cause is {listed(kinks[:_MOST_NAMED], 'or')}: smooth it, or state it as a constraint"
    return replace(verdict, reason=f"{verdict.reason}. {cause}")
