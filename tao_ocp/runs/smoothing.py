"""Kinks are rounded off while the optimiser works, and the rounding is narrowed until it no longer matters.

Each width is a share of the range of what switches at the kink. A stage ends once its gap is below the error that the
rounding makes, which a trial of the problem as stated measures. The answer is that trial.
"""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from tao_ocp.errors import StateError
from tao_ocp.objective.coordinates import Rows, rows_of
from tao_ocp.objective.goals import Goals
from tao_ocp.objective.trial import EXACT, Functional, Trial
from tao_ocp.optimize.driver import Driver
from tao_ocp.optimize.method import Stop, accepted_gap
from tao_ocp.optimize.search import Search, Verdict
from tao_ocp.parallel import ranges_of, total
from tao_ocp.pde.equation import DiscreteEquation
from tao_ocp.pde.initial_state import InitialState
from tao_ocp.pde.sensors import Sensors
from tao_ocp.pde.sweeps import Sweeps
from tao_ocp.problem import Constraint, Formula, constant
from tao_ocp.problem.formulas.rounding import margin_of
from tao_ocp.problem.formulas.slots import number_of, unknowns_in
from tao_ocp.problem.kinks import (
    Kink,
    goal_kinks,
    is_saturation,
    law_kinks,
    material_leaps,
    with_ramped_materials,
    with_rounded_kinks,
)
from tao_ocp.runs.helpers import same_state
from tao_ocp.runs.model import Model

_FIRST_SHARE = 1e-2
# From one width to the next; and after a stage that was easy enough to reach the final gap on its way.
_NARROWING = 0.2
_QUICK_NARROWING = 0.05
_LEAST_SHARE = 1e-10
# A controller that is saturated hides its set-point from the optimiser. So above this share, the kinks in feedback are
# rounded so many times wider, and keep a slope everywhere.
_LEAST_SOFT_SHARE = 1e-3
_SOFT_WIDTH = 10
# The first stage ends at this gap, and each later one at this share of the error of the one before.
_FIRST_GAP = 1e-4
_OF_ERROR = 0.1
# Where the optimum is zero, the error is judged beside this share of the first objective.
_NEGLIGIBLE = 1e-3
_WITHOUT_A_WAY = (Stop.STALLED, Stop.INFEASIBLE)


class Smoothing:
    """The problems with rounded kinks that lead to one model's optimum. All is collective."""

    def __init__(self, model: Model, exact: Functional, method: str) -> None:
        self._model = model
        self._exact = exact
        self._problem = problem = model.exactly.problem
        # SQP knows an L1 price only by its slope. The other methods take it as it is.
        self._kinks = [kink for kink in goal_kinks(problem) if not self._is_price(kink, one_sign=method == "sqp")]
        self._in_laws = list(law_kinks(problem))
        self._kinks += self._in_laws
        self._leaps = material_leaps(problem)
        self._first: Any = None
        """The trial by which the widths are measured, so that a resumed run finds the same."""

    def solve(self, driver: Driver, search: Search) -> tuple[Verdict, Trial]:
        """Returns how the driver ended, and the trial of the problem as stated at its last choice."""
        if search.smoothing is None:
            search.smoothing = _FIRST_SHARE if self._kinks or self._leaps else 0.0
        if search.smoothing:
            self._first = self._first or self._at_first_guess(driver.values_at(search.point))
            search.first_terms = search.first_terms or self._first.terms
        enough = _FIRST_GAP
        while search.smoothing:
            driver.turn_to(self._functional(search.smoothing), search)
            verdict = driver.solve(search, enough)
            trial, error = self._as_stated(driver)
            if verdict.failure is Stop.CLOSE_ENOUGH and error <= 1:
                verdict = driver.solve(search)
                trial, error = self._as_stated(driver)
            if error <= 1 or verdict.failure not in (None, Stop.CLOSE_ENOUGH, *_WITHOUT_A_WAY):
                return verdict, trial
            enough = min(_FIRST_GAP, _OF_ERROR * error * accepted_gap(trial))
            narrowing = _QUICK_NARROWING if verdict.converged else _NARROWING
            search.smoothing *= narrowing if search.smoothing > _LEAST_SHARE else 0.0
        driver.turn_to(self._exact, search)
        return driver.solve(search), driver.iterate.at.trial

    def _is_price(self, kink: Kink, *, one_sign: bool) -> bool:
        argument = kink.node.args[0]
        if kink.node.op != "abs" or argument.op != "variable" or not unknowns_in(argument):
            return False
        unknown = self._model.unknowns.each[number_of(argument.payload)]
        bounds = (bound.expr.constant for bound in (unknown.stated.lower, unknown.stated.upper))
        lower, upper = (math.nan if bound is None else bound for bound in bounds)
        return lower >= 0 or upper <= 0 or (self._exact.goals.prices[unknown].threshold > 0 and not one_sign)

    def _as_stated(self, driver: Driver) -> tuple[Trial, float]:
        """The trial without rounding, and how far it is from the driver's, in what the gap and the tolerances allow."""
        iterate = driver.iterate
        smooth = iterate.at.trial
        exact = self._exact
        exact.weight = smooth.functional.weight
        if exact.sweeps is smooth.functional.sweeps:
            trial = Trial(exact, smooth.lowered, smooth.choice, smooth.levels, smooth.accuracy)
        else:
            trial = exact.at_lowered(smooth.lowered, smooth.levels, EXACT)
        # The change of the Lagrangian is that of the optimum, to first order.
        change = abs(trial.objective - smooth.objective)
        change += abs(total(exact.comm, iterate.known_multipliers() @ (trial.values - smooth.values)))
        change = max(change - iterate.at.noise, 0.0)
        allowed = accepted_gap(trial) * max(trial.size, _NEGLIGIBLE * self._first.size)
        tolerances = iterate.tolerances()
        # Where no choice is feasible, the rounding must not be the cause.
        room = np.where(smooth.violations > tolerances, tolerances, tolerances - smooth.violations)
        passed = np.abs(trial.violations - smooth.violations) / room.clip(1e-300)
        return trial, float(passed.max(initial=change / (allowed or 1.0)))

    def _functional(self, share: float) -> Functional:
        model = self._model
        span, sizes = self._ranges
        widths = {kink: share * size for kink, size in zip(self._kinks, sizes, strict=True)}
        soft = [kink for kink in self._kinks if share > _LEAST_SOFT_SHARE and is_saturation(kink, self._problem)]
        widths |= {kink: _SOFT_WIDTH * widths[kink] for kink in soft}
        problem = with_rounded_kinks(self._problem, widths, soft)
        sweeps = model.sweeps
        if self._leaps or self._in_laws:
            equation = DiscreteEquation(model.unknowns, with_ramped_materials(problem, share * span))
            if equation.laws:
                equation.laws.checks_ranges = not self._in_laws
            sweeps = Sweeps(equation, InitialState(equation), expected=model.where.sweeps)
            sweeps.on_step = model.sweeps.on_step
        goals = Goals(model.unknowns, problem, Sensors(sweeps.equation, problem.mesh, problem.sensors))
        return Functional(sweeps, goals, compact=bool(self._exact.coordinates.nodal))

    def _at_first_guess(self, standing: Rows) -> Trial:
        """Of the problem as stated. Only if its own first guess has no state does it take the search's values."""
        model = self._model
        functional = Functional(model.sweeps, model.stated_goals)
        vector = functional.coordinates.vector
        try:
            return functional.at(vector(lambda part: part.unknown.guess(part.index).clip(*part.bounds())))
        except StateError:
            return functional.at(vector(lambda part: standing(self._exact.coordinates.part(part.unknown, part.index))))

    @cached_property
    def _ranges(self) -> tuple[float, list[float]]:
        """Of the state, and of each kink's margin, at the first guess."""
        model = self._model
        probes = tuple(map(_probe, self._kinks))
        goals = model.goals_of(replace(self._problem, costs=(), measurements=(), constraints=probes))
        trial = same_state(Functional(model.sweeps, goals), rows_of(self._first.vector), self._first)
        places = [leap.place.constant for leap in self._leaps if leap.place.constant is not None]
        span = np.ptp([*ranges_of(model.comm, [model.where.layout.temperature(trial.levels)])[0], *places])
        sizes = np.abs(ranges_of(model.comm, [limit.of(trial.values) for limit in goals.limits] or [[0.0]])).max(axis=1)
        return _round(span), list(map(_round, sizes[: len(probes)]))


def _probe(kink: Kink) -> Constraint:
    """A constraint without bounds, whose rows are the kink's margin."""
    key = kink.formula.key
    lower, upper = (Formula(key, constant(bound)) for bound in (-math.inf, math.inf))
    return Constraint(key, key, Formula(key, margin_of(kink.node)), kink.on, "always", lower, upper, None)


def _round(size: float) -> float:
    """To two digits, which are the same on any number of ranks. What is zero has no size to go by, and gets 1."""
    return float(f"{size:.2g}") or 1.0
