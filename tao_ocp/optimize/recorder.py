"""The history of an optimisation, and the limits on its effort."""

import time
from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from tao_ocp.objective.trial import Functional, Trial
from tao_ocp.optimize.choice import QUASI_NEWTON, TAO_METHODS
from tao_ocp.optimize.method import ROUGH, Progress, Stop
from tao_ocp.optimize.search import Iteration, Search
from tao_ocp.problem import Solver

_FINE_TOLERANCE = 1e-8
# This optimality keeps the error of a convex objective within the accepted gap.
_SUFFICIENT_TOLERANCE = 1e-5
# From so many nodes on, each further digit costs sweeps that a user waits for, and lies far below the mesh's error.
_DEAR_FROM = 100_000
# So many iterations that lower J by less than this share, and gain nothing else, show that a run has stalled.
_TELLING_ITERATIONS = 10
_NO_GAIN = 1e-8
Observer = Callable[[Search], bool]
"""Called on all ranks after each iteration. It returns True, on all of them, to stop."""


class Recorder:
    """It keeps a search's history, tells an observer of each iteration, and knows the user's limits."""

    def __init__(self, functional: Functional, method: str, settings: Solver, observer: Observer) -> None:
        self._sweeps = functional.sweeps
        self._search = Search(np.zeros(0))
        self._uncounted = 0
        """The iterations that do not count towards the limit."""
        self.method = method
        self._observer = observer
        self._is_requested = False
        options = PETSc.Options()
        self.own_tolerance = settings.tolerance is not None or options.hasName("tao_gatol")
        # A rough solve promises no optimality at all, so the last one is never rough.
        tolerance = options.getReal("tao_gatol", settings.tolerance or _usual_tolerance(method, functional))
        self.tolerance: float = min(tolerance, ROUGH / 1.5)
        most = _usual_limit(method, functional) if settings.max_iterations is None else settings.max_iterations
        self._own_limit = settings.max_iterations is not None or options.hasName("tao_max_it")
        self.most_iterations = options.getInt("tao_max_it", most)
        self._most_evaluations = options.getInt("tao_max_funcs", -1)

    def begin(self, search: Search) -> None:
        if search is self._search:
            return
        self._search = search
        search.method = self.method
        last = search.history[-1] if search.history else None
        self._sweeps_before = last.sweeps - self._sweeps.count if last else 0
        self._started = time.perf_counter() - (last.seconds if last else 0)

    def turn_to(self, functional: Functional, search: Search) -> None:
        """Go on with another problem or another first guess, for which the default limit on iterations begins anew."""
        self.begin(search)
        self._sweeps_before = self.sweeps - functional.sweeps.count
        self._sweeps = functional.sweeps
        self._uncounted = 0 if self._own_limit else len(search.history)

    @property
    def sweeps(self) -> int:
        return self._sweeps_before + self._sweeps.count

    def add(self, trial: Trial, progress: Progress) -> None:
        """Collective."""
        search = self._search
        search.first_terms = search.first_terms or trial.terms
        iteration = Iteration(
            iteration=len(search.history),
            objective=sum(trial.terms.values()),
            optimality=progress.optimality,
            violation=float(trial.violations.max(initial=0)),
            penalty=search.automatic or search.weight,
            inner_iterations=progress.inner_iterations,
            step_length=progress.step_length,
            sweeps=self.sweeps,
            seconds=time.perf_counter() - self._started,
        )
        search.history.append(iteration)
        self._is_requested = self._observer(search)

    def exhausted(self) -> Stop | None:
        if self._is_requested:
            return Stop.REQUEST
        if len(self._search.history) - self._uncounted > self.most_iterations:
            return Stop.STALLED if self._is_idle() else Stop.ITERATIONS
        return Stop.EVALUATIONS if 0 <= self._most_evaluations <= self._sweeps.states else None

    def _is_idle(self) -> bool:
        """Whether the last quarter of the iterations has gained nothing, so that more of them would not help."""
        history = self._search.history[self._uncounted :]
        recent = history[-(len(history) // 4) :]
        if len(history) < 4 * _TELLING_ITERATIONS or recent[0].penalty != recent[-1].penalty:
            return False
        first, *later = recent
        is_level = min(one.objective for one in later) >= first.objective - _NO_GAIN * abs(first.objective)
        is_no_closer = min(one.violation for one in later) >= 0.99 * first.violation
        return is_level and is_no_closer and min(one.optimality for one in later) > first.optimality / 2


def _usual_tolerance(method: str, functional: Functional) -> float:
    """Of the optimality. Rounding in the objective defeats a quasi-Newton line search short of the fine one."""
    if method in QUASI_NEWTON:
        return _SUFFICIENT_TOLERANCE
    is_plain = method == "newton" and functional.is_regular and not functional.goals.limits
    is_dear = is_plain and functional.where.mesh.dim == 3 and functional.where.nodes.total >= _DEAR_FROM
    return _SUFFICIENT_TOLERANCE if is_dear else _FINE_TOLERANCE


def _usual_limit(method: str, functional: Functional) -> int:
    """Of the iterations. Without prices Newton's steps end at negative curvature, and so are cheap and many."""
    if method in TAO_METHODS:
        return 2000
    return 500 if method == "newton" and not functional.coordinates.is_priced else 100
