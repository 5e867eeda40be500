"""From the first guess of the unknowns to the optimum."""

import math
from dataclasses import replace

import numpy as np

from tao_ocp.errors import input_error
from tao_ocp.fem.unknowns import Unknowns
from tao_ocp.objective.trial import Functional, Trial
from tao_ocp.optimize.choice import INTERIOR_POINT, TAO_METHODS, requested_method
from tao_ocp.optimize.general.augmented import Augmented
from tao_ocp.optimize.general.discrepancy import Discrepancy
from tao_ocp.optimize.general.idle import require_effects
from tao_ocp.optimize.general.position import Goal, Position
from tao_ocp.optimize.general.reasons import reason
from tao_ocp.optimize.general.scales import Scales
from tao_ocp.optimize.general.trust_region import TrustRegion
from tao_ocp.optimize.method import Outcome, Stop
from tao_ocp.optimize.recorder import Recorder
from tao_ocp.optimize.search import Search
from tao_ocp.optimize.tao_type import Show, within_tao
from tao_ocp.parallel import Array
from tao_ocp.problem import Problem
from tao_ocp.reduced.condensed import answer_basis
from tao_ocp.reduced.linear_fit import LinearFit

# SQP holds dense matrices in the unknowns, and a model takes steps × nodes × their number squared in work.
_FEW, _AFFORDABLE, _POSSIBLE = 100, 2500, 6000
_AFFORDABLE_WORK = 1e12


def general_method(problem: Problem, unknowns: Unknowns) -> str:
    method, key = requested_method(problem)
    count = unknowns.size
    if method in (*TAO_METHODS, INTERIOR_POINT):
        hint = 'use "auto", or give ReducedFunctional to an optimiser of your choice'
        raise input_error(key, f"{method} cannot take [unknowns], [[cost]] or [[constraint]]", hint)
    if method == "sqp" and count > _POSSIBLE:
        raise input_error(key, f"sqp takes at most {_POSSIBLE:,} values, and the unknowns have {count:,}", 'use "auto"')
    if method != "auto":
        return method
    # These leave the Hessian far from the costs' direct curvature, by which conjugate gradients go.
    hard = problem.constraints or problem.measurements or np.isfinite([unknowns.lower, unknowns.upper]).any()
    return "sqp" if count <= _FEW or (hard and _is_affordable(unknowns)) else "newton"


def _is_affordable(unknowns: Unknowns) -> bool:
    count, where = unknowns.size, unknowns.where
    return count <= _FEW or (
        count <= _AFFORDABLE and where.grid.steps * where.nodes.total * count**2 <= _AFFORDABLE_WORK
    )


class Shares:
    """The vector of the unknowns as a checkpoint holds it: each rank has a part, and its numbers for locations."""

    def __init__(self, unknowns: Unknowns) -> None:
        self.where, comm = unknowns.where, unknowns.where.comm
        self.own = slice(unknowns.size * comm.rank // comm.size, unknowns.size * (comm.rank + 1) // comm.size)
        self.locations = np.arange(unknowns.size, dtype=float)[self.own, None]

    def zeros(self) -> Array:
        return np.zeros((1, len(self.locations)))

    def whole(self, point: Array) -> Array:
        return np.concatenate(self.where.comm.allgather(point[0]))


class GeneralDriver:
    def __init__(self, functional: Functional, name: str, recorder: Recorder) -> None:
        self._functional, self._name, self._recorder = functional, name, recorder
        self.shares = Shares(functional.unknowns)

    def first_guess(self) -> Search:
        return Search(self._functional.unknowns.initial.vector[None, self.shares.own].copy())

    def solve(self, search: Search) -> tuple[Outcome, str]:
        """With the reason for it. Raises StateError if the equation cannot be solved for the first guess."""
        functional, unknowns, recorder = self._functional, self._functional.unknowns, self._recorder
        recorder.begin(search)
        start = np.clip(self.shares.whole(search.point), unknowns.lower, unknowns.upper)
        functional.weight = search.weight or 1.0
        self.position = at = Position.at(functional.at(start))
        self._scales = scales = Scales(unknowns, start)
        if not search.history:
            require_effects(at, scales)
        misfit = functional.goals.misfit
        goal = Goal(recorder.tolerance if recorder.own_tolerance else None, misfit.count if misfit else 0)
        self.method = (TrustRegion if self._name == "sqp" else Augmented)(at, scales, goal)

        def minimise(show: Show) -> Outcome:
            def report(gap: float, inner: int, length: float) -> Stop | None:
                trial, optimality = at.trial, math.sqrt(gap)
                search.point[0] = trial.vector[self.shares.own]
                show(bool(length), trial.objective, optimality, length)
                figures = trial.terms, optimality, float(trial.violations.max(initial=0)), inner, length
                if (length or not search.history) and recorder.add(*figures):
                    return Stop.REQUEST
                return recorder.exhausted()

            outcome = self.method.minimise(report)
            while weights and outcome.failure is None and (weight := weights.next(at.trial)):
                self._weigh(search, weight)
                outcome = self.method.minimise(report)
            return outcome

        weights = Discrepancy(at.trial, self.linear_fit) if functional.automatic.any() else None
        if weights and not search.weight:
            self._weigh(search, weights.first)
        outcome = within_tao(functional.where.comm, search.point, recorder.tolerance, minimise)
        if weights and (doubt := weights.doubt):
            if weights.failed:
                return replace(outcome, failure=Stop.STALLED), f"{doubt.key}: {doubt.cause}"
            functional.where.findings.warn(doubt.key, doubt.cause, doubt.hint)
        return outcome, reason(outcome, at, scales, recorder)

    def _weigh(self, search: Search, weight: float) -> None:
        self._functional.weight = search.weight = weight
        self.position.trial = Trial(self._functional, self.position.trial.choice, self.position.trial.levels)

    @property
    def reduced_model(self) -> str:
        """In words."""
        basis = self.method.basis
        return "none" if basis is None else f"{basis.size} functions" if basis.size else "exact"

    def linear_fit(self) -> LinearFit | None:
        """At the present choice, unless the unknowns are too many."""
        trial = self.position.trial
        if self.method.basis is None and not _is_affordable(self._functional.unknowns):
            return None
        return LinearFit(trial, self.method.basis or answer_basis(trial, [self._scales.at(trial.vector)]))
