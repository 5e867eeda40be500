"""What a run computes: the state for a given choice, or the optimum."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from tao_ocp.checks.ramps import warn_of_passing_ramps
from tao_ocp.errors import InputError, StateError
from tao_ocp.fem.unknowns import Choice, Segments
from tao_ocp.objective.coordinates import Part, Rows
from tao_ocp.objective.lagrangian import Lagrangian
from tao_ocp.objective.trial import EXACT, Functional, Trial
from tao_ocp.optimize.driver import Driver
from tao_ocp.optimize.search import Search, Verdict
from tao_ocp.parallel import Array
from tao_ocp.pde.adjoint_levels import adjoint_levels
from tao_ocp.results.choices import Chosen
from tao_ocp.results.fit import Fit, Observed, curve_points, fit_record
from tao_ocp.results.responses import changes_along, modelled
from tao_ocp.results.solution import Solution
from tao_ocp.runs.attempts import solved
from tao_ocp.runs.calming import calm
from tao_ocp.runs.helpers import same_state, stated_multipliers, stated_tolerances
from tao_ocp.runs.listener import Listener
from tao_ocp.runs.model import Model


class Answer(NamedTuple):
    solution: Solution
    verdict: Verdict
    terms: dict[str, float]
    more: dict[str, Any]
    """For the summary."""


def simulation(model: Model, values: Segments | None = None, weight: float = 1.0, accuracy: float = EXACT) -> Answer:
    """Of these values of the unknowns and this automatic weight, or else of the first guess."""
    functional = model.functional(compact=True)
    functional.weight = weight
    choice = Choice(model.unknowns, values) if values else model.unknowns.initial
    lowered = functional.coordinates.lowered(lambda part: choice.values(part.unknown, part.index))
    try:
        trial = functional.at_lowered(lowered, None, accuracy)
    except StateError as error:
        raise error if model.problem.shorthand else at_first_guess(model, error) from None
    chosen = Chosen(trial, choice, np.zeros(functional.goals.rows), trial.tolerances(), None)
    return Answer(_solution(model, chosen), Verdict(True, "simulated", 0.0), trial.terms, curves_and_fit(model, trial))


def optimisation(model: Model, driver: Driver, search: Search, listener: Listener) -> Answer:
    verdict, optimum = solved(model, driver, search, listener)
    iterate = driver.iterate
    lagrangian = iterate.at.lagrangian
    coordinates = driver.functional.coordinates
    multipliers = iterate.known_multipliers()
    tolerances = iterate.tolerances()

    def slopes(part: Part) -> Array:
        """Of the Lagrangian without the L1 terms. The stated problem may have one where the solver has a helper."""
        own = iterate.values(part)
        if iterate.slopes is not None:
            return iterate.slopes[part.span] - part.l1_slopes(own)  # type: ignore[no-any-return]
        solved = coordinates.part(part.unknown, part.index)
        smooth = solved.size * solved.measures * iterate.at.site_gradient(solved, own)
        return smooth + solved.l1_slopes(own) - part.l1_slopes(own)  # type: ignore[no-any-return]

    chosen = stated_choice(
        model, optimum, iterate.values, multipliers, tolerances, slopes if verdict.converged else None
    )
    stretches = chosen.stretches
    calmer = calm(model, optimum, iterate.values, listener) if verdict.converged else None
    if calmer is not None:
        priced = chosen
        chosen = stated_choice(model, calmer.trial, calmer.values, multipliers, calmer.tolerances, None)
        chosen.take_prices(priced)
    trial = chosen.trial
    more = curves_and_fit(model, trial)
    fit = _judged_fit(model, driver, chosen) if model.problem.measurements and verdict.converged else None
    if fit is not None:
        more["fit"] |= fit.scatter.summary() | fit.summary()
    if calmer is not None:
        more["calm"] = calmer.record
    if search.optima:
        more["optima"] = search.optima
    more["coarse_level"] = driver.reduced_model
    if (shorthand := model.problem.shorthand) and shorthand.corridor:
        more["penalty"] = search.weight or shorthand.corridor.penalty or 0.0
    solution = replace(solution_at(model, chosen, lagrangian, stretches), responses=fit.responses if fit else None)
    return Answer(solution, verdict, trial.terms, more)


def solution_at(model: Model, chosen: Chosen, lagrangian: Lagrangian, stretches: Array | None = None) -> Solution:
    """With the adjoint of an optimum. If that is not the `chosen` one, its steps have their own `stretches`."""
    trial = lagrangian.trial
    stretches = chosen.stretches if stretches is None else stretches
    equation = trial.functional.equation
    adjoint = adjoint_levels(equation, trial.levels, lagrangian.adjoint, lagrangian.jumps, trial.choice)
    adjoint /= np.append(stretches, stretches[-1])[: len(adjoint), None]
    return replace(_solution(model, chosen), adjoint=adjoint, stages=lagrangian.adjoint)


def stated_choice(
    model: Model, trial: Trial, values: Rows, multipliers: Array, tolerances: Array, slopes: Rows | None
) -> Chosen:
    """The solver's choice in the terms of the problem as it was stated."""
    coordinates = trial.functional.coordinates
    choice = Choice(model.unknowns, lambda unknown, index: values(coordinates.part(unknown, index)))
    if trial.functional.goals is not model.stated_goals:
        stated = Functional(model.sweeps, model.stated_goals)
        stated.weight = trial.functional.weight
        trial = same_state(stated, lambda part: choice.values(part.unknown, part.index), trial)
    if model.goals is not model.stated_goals:
        multipliers = stated_multipliers(model, multipliers)
        tolerances = stated_tolerances(model, tolerances)
    return Chosen(trial, choice, multipliers, tolerances, slopes)


def at_first_guess(model: Model, error: StateError) -> StateError:
    """The error, with the keys of the guess that led to it."""
    problem = model.problem
    if isinstance(error, InputError) or not (problem.unknowns or problem.shorthand):
        return error
    keys = ", ".join(f"{unknown.key}.initial" for unknown in problem.unknowns[:5])
    guess = "the control (control.initial)" if problem.shorthand else f"the unknowns ({keys})"
    return StateError(f"with the first guess of {guess}, {error}")


def curves_and_fit(model: Model, trial: Trial) -> dict[str, Any]:
    more = {"curves": curve_points(model.problem, trial)} if model.problem.curves else {}
    return more | ({"fit": fit_record(model.problem, trial)} if model.problem.measurements else {})


def _judged_fit(model: Model, driver: Driver, chosen: Chosen) -> Fit | None:
    """Its warnings go to the model's findings."""
    if (linear := driver.linear_fit()) is None:
        model.findings.warn("fit", "the unknowns are too many for standard errors", "use knots, or a coarser field")
        return None
    known = model.problem, model.sensors, chosen.trial
    observed = Observed(modelled(*known), partial(changes_along, *known))
    fit = Fit(model.problem, chosen.trial, observed, chosen.bound_reached, *linear.uncertainty())
    for warning in fit.doubts_of_unknowns():
        model.findings.warn(warning.key, warning.cause, warning.hint)
    # A sensor may have several of these, and `warn` keeps only one for a key.
    model.findings.warnings += fit.scatter.warnings()
    return fit


def _solution(model: Model, chosen: Chosen) -> Solution:
    where = model.where if chosen.clock.is_plain else replace(model.where, grid=model.where.grid.by_clock(chosen.clock))
    warn_of_passing_ramps(chosen.trial, chosen.tolerances)
    return Solution(model.problem, where, model.equation.domain, chosen)
