"""An optimisation to its verdict. A nonlinear problem is not feasible only once other first guesses have failed too."""

from contextlib import suppress
from dataclasses import replace

from tao_ocp.errors import StateError
from tao_ocp.objective.coordinates import Part
from tao_ocp.objective.trial import Trial
from tao_ocp.optimize.driver import Driver
from tao_ocp.optimize.method import Stop
from tao_ocp.optimize.search import Search, Verdict
from tao_ocp.parallel import Array, ranges_of
from tao_ocp.problem import Problem
from tao_ocp.problem.formulas.regularity import is_affine
from tao_ocp.problem.formulas.rounding import moving_in
from tao_ocp.problem.formulas.slots import kind_of, number_of, unknowns_in
from tao_ocp.problem.hints import listed
from tao_ocp.problem.kinks import read_sensors, roughness_of
from tao_ocp.runs.guesses import seeded_search
from tao_ocp.runs.listener import Listener
from tao_ocp.runs.model import Model
from tao_ocp.runs.smoothing import Smoothing

_OTHER_GUESSES = 3
_MOST_NAMED = 3
# Another optimum is better if its J is lower by this share.
_BETTER = 1e-4


def solved(model: Model, driver: Driver, search: Search, listener: Listener) -> tuple[Verdict, Trial]:
    """Collective. Returns the verdict, and the trial without any smoothing at the driver's last choice."""
    smoothing = Smoothing(model, driver.functional, driver.name)
    verdict, trial = smoothing.solve(driver, search)
    if verdict.failure is Stop.INFEASIBLE and not has_linear_constraints(model):
        tried = model.problem.solver.starts
        if tried == 1:
            verdict, trial, tried = _from_other_guesses(model, smoothing, driver, search, listener)
        if verdict.failure is Stop.INFEASIBLE:
            caveat = f"The problem is not linear, so this is no proof: it is the best of {tried} first guesses"
            verdict = replace(verdict, reason=f"{verdict.reason}. {caveat}, and solver.starts tries more")
    while verdict.converged and (shorter := _with_half_the_time(model, driver)) is not None:
        listener.note("only a limit on a rate holds the duration up, so trying from half of it")
        verdict, trial, is_better = _best_of_two(smoothing, driver, search, shorter, trial)
        if not is_better:
            break
    return (with_cause(model, verdict, trial) if verdict.is_unexplained else verdict), trial


def _from_other_guesses(
    model: Model, smoothing: Smoothing, driver: Driver, search: Search, listener: Listener
) -> tuple[Verdict, Trial, int]:
    """The first run that keeps the constraints, or else the one that came closest; and the number of runs."""
    closest = driver.iterate.violation(), search.copy()
    tried = 1
    for seed in range(1, _OTHER_GUESSES + 1):
        listener.note(f"no feasible choice near this one, so trying another first guess ({seed} of {_OTHER_GUESSES})")
        try:
            driver.start_again(search, seeded_search(model, driver, seed))
            verdict, trial = smoothing.solve(driver, search)
        except StateError:
            # The equation need not have a solution for a guess of ours.
            continue
        tried += 1
        violation = driver.iterate.violation()
        if violation <= 1 or verdict.failure is Stop.REQUEST:
            return verdict, trial, tried
        if violation < closest[0] and verdict.failure is Stop.INFEASIBLE:
            closest = violation, search.copy()
    driver.start_again(search, closest[1])
    return *smoothing.solve(driver, search), tried


def _with_half_the_time(model: Model, driver: Driver) -> Array | None:
    """A point with half the duration, if that is unknown and nothing that is to be reached needs it.

    A limit on the state's rate sees only each step's mean. Longer steps then hide a fast event, such as the end of
    freezing, and every way of placing it among them is a local optimum. These come from the steps, not the physics.
    """
    iterate = driver.iterate
    functional = driver.functional
    forces = functional.goals.totals(iterate.known_multipliers()).sum(axis=1)
    binding = [limit.stated for limit, force in zip(functional.goals.limits, forces, strict=True) if force]
    is_rate = (any("old" in name and kind_of(name) in ("", "s") for name in c.of.expr.variables) for c in binding)
    if not any(is_rate) or any(stated.when != "always" for stated in binding):
        return None
    slots = unknowns_in(*(phase.duration for phase in model.where.grid.phases))
    timing = [model.unknowns.each[number_of(slot)] for slot in slots]
    stretch = functional.clock(iterate.at.trial.choice).whole_stretch
    # A duration may be a length over an unknown speed.
    for factor in (0.5, 2.0) if timing else ():

        def values(part: Part, factor: float = factor) -> Array:
            return (iterate.values(part) * (factor if part.unknown in timing else 1.0)).clip(*part.bounds())

        choice = functional.coordinates.choice(functional.coordinates.lowered(values).vector)
        if 0 < functional.clock(choice).whole_stretch < 0.9 * stretch:
            return driver.point_of(values)
    return None


def _best_of_two(
    smoothing: Smoothing, driver: Driver, search: Search, point: Array, known: Trial
) -> tuple[Verdict, Trial, bool]:
    """The run from another point if it beats the `known` optimum, at which the search stands; and whether it does."""
    before = search.copy()
    with suppress(StateError):
        driver.start_again(search, Search(point))
        verdict, trial = smoothing.solve(driver, search)
        is_better = verdict.converged and trial.objective < known.objective - _BETTER * known.size
        if is_better or verdict.failure is Stop.REQUEST:
            return verdict, trial, is_better
    driver.start_again(search, before)
    return *smoothing.solve(driver, search), False


def has_linear_constraints(model: Model) -> bool:
    """Whether the feasible choices are those of a linear programme, so that a local search finds one if it exists."""
    problem: Problem = model.exactly.problem
    sensors = read_sensors(replace(problem, costs=(), measurements=()))
    loads = (heater.load for heater in problem.heaters), (source.power for source in problem.point_sources)
    conditions = (formula for boundary in problem.boundaries for formula in (boundary.value, boundary.flux) if formula)
    stated = problem.equation.source, problem.equation.initial, *conditions, *loads[0], *loads[1]
    stated += (*(state.rate for state in problem.states), *(signal.of for signal in problem.signals))
    formulas = [*stated, *(goal.of for goal in (*problem.constraints, *sensors))]  # type: ignore[attr-defined]
    places = [axis.expr for point in (*sensors, *problem.point_sources) for axis in point.at]  # type: ignore[attr-defined]
    is_plain = not (model.equation.nonlinear or unknowns_in(*places))
    return is_plain and all(is_affine(formula.expr, moving_in(formula.expr)) for formula in formulas)


def with_cause(model: Model, verdict: Verdict, trial: Trial, other_guess: str = "solver.starts") -> Verdict:
    """Of a run that stalled. It blames a kink only if the problem has one."""
    lowest, highest = ranges_of(model.comm, [trial.levels])[0]
    kinks = list(dict.fromkeys(roughness_of(model.exactly.problem, lambda state: lowest <= state <= highest)))
    cause = f"The formulas have no kink, so look at their scales, or try {other_guess}"
    if kinks:
        cause = f"The likely cause is {listed(kinks[:_MOST_NAMED], 'or')}: smooth it, or state it as a constraint"
    return replace(verdict, reason=f"{verdict.reason}. {cause}")
