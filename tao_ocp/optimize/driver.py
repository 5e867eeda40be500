"""From the first guess to the optimum, by any method."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from tao_ocp.errors import StateError
from tao_ocp.objective.coordinates import Part, Rows, rows_of
from tao_ocp.objective.evaluation import MeshEvaluation, evaluate
from tao_ocp.objective.joint.functional import JointTrial
from tao_ocp.objective.metric import DirectCurvature
from tao_ocp.objective.trial import Functional
from tao_ocp.optimize.choice import INTERIOR_POINT, TAO_METHODS, WITH_COARSE_LEVEL, WITH_MULTIPLIERS, is_affordable
from tao_ocp.optimize.coarse_level import CoarseLevel
from tao_ocp.optimize.discrepancy import Discrepancy
from tao_ocp.optimize.idle import require_effects
from tao_ocp.optimize.method import FINE_GAP, Iterate, Method, Outcome, Progress, Stop
from tao_ocp.optimize.newton import Newton
from tao_ocp.optimize.normal_map import projected
from tao_ocp.optimize.path_following import follow_central_path
from tao_ocp.optimize.penalty_path import PenaltyPath, sweep_accuracy
from tao_ocp.optimize.reasons import NO_DESCENT, reason
from tao_ocp.optimize.recorder import Recorder
from tao_ocp.optimize.scales import Scales
from tao_ocp.optimize.search import Search, Verdict
from tao_ocp.optimize.sqp.trust_region import TrustRegion, first_evaluation
from tao_ocp.optimize.tao_methods import TaoMethod
from tao_ocp.optimize.tao_type import within_tao
from tao_ocp.parallel import Array, anywhere, total
from tao_ocp.reduced.joint import JointFit
from tao_ocp.reduced.linear_fit import LinearFit
from tao_ocp.reduced.responses import response_basis

# The objective counts as unbounded once it is so many times its first size below zero.
_BOTTOMLESS = 1e30
# A start without any slope may be a saddle, which conjugate gradients would never see. It is moved by this share.
_NUDGE = 1e-3
_AT_REST = 1e-2


class Driver:
    """It sets a method up, records its iterations, and judges its end. All is collective."""

    def __init__(self, functional: Functional, name: str, coarse: str, recorder: Recorder) -> None:
        """`coarse` is the setting of the coarse level."""
        self.functional = functional
        self.name = name
        self._recorder = recorder
        self._coarse_mode = coarse if name in WITH_COARSE_LEVEL else "off"
        self._coarse = CoarseLevel(functional, self._coarse_mode)
        self._enough = 0.0
        self._sqp: TrustRegion | None = None
        self._scales: Scales | None = None
        self._closest: tuple[float, Array, float] | None = None
        self._last_objective = np.inf

    def point_of(self, values: Rows) -> Array:
        """The method's point for these values of the unknowns, moved between their bounds."""

        def start(part: Part) -> Array:
            own = np.clip(values(part), *part.bounds())
            # Newton's point is the argument of the proximal step.
            return part.fit(own + part.threshold * np.sign(own)) if self.name == "newton" else own

        return self.functional.coordinates.vector(start)

    def first_guess(self) -> Search:
        return Search(self.point_of(lambda part: part.unknown.guess(part.index)))

    def values_at(self, point: Array) -> Rows:
        """The values that a point of the method stands for."""
        return projected(point) if self.name == "newton" else lambda part: point[part.span].clip(*part.bounds())

    def turn_to(self, functional: Functional, search: Search) -> None:
        """Go on with a like problem in the same coordinates, with the scales and the basis that have been learnt."""
        if functional is not self.functional:
            self.functional = functional
            self._forget_path(search)

    def start_again(self, search: Search, other: Search) -> None:
        """Move a search to where another stands. It keeps its own history."""
        search.point[:] = other.point
        for name in ("multipliers", "weight", "automatic", "scale", "metrics", "stages", "smoothing"):
            setattr(search, name, getattr(other, name))
        self._sqp = self._scales = None
        self._forget_path(search)

    def _forget_path(self, search: Search) -> None:
        search.on_path = self._closest = None
        self._coarse = CoarseLevel(self.functional, self._coarse_mode)
        self._recorder.turn_to(self.functional, search)

    def sizes(self) -> Array:
        """The scale of each unknown at the present choice, or zero where the method needs none."""
        return (
            self._scales.each(self.iterate.at.trial.vector)
            if self._scales
            else np.zeros(len(self.functional.goals.prices))
        )

    def begin(self, search: Search, *, measure: bool = True) -> None:
        """Bring the `iterate` to where a search stands, and if asked `measure` the metrics. Raises StateError."""
        self._search = search
        self._recorder.begin(search)
        self.functional.weight = search.automatic or 1.0
        self.functional.coordinates.measure_by(search.metrics)
        point = search.point
        values = self.values_at(point)
        self.iterate = Iterate(point, values, self._first_evaluation(values), on_path=search.on_path)
        self._first_size = self.iterate.at.trial.size
        if self.name == "sqp" or not self.functional.coordinates.is_priced or self.functional.goals.misfit:
            self._scales = self._coarse.scales = self._scales or Scales(self.functional, self.iterate.at.trial.vector)
            if not search.history:
                require_effects(self.iterate.at, self._scales)
            if measure and not self.functional.coordinates.is_priced:
                self._set_metrics(self._scales)

    def solve(self, search: Search, enough: float = 0.0) -> Verdict:
        """It changes the search as it goes. A feasible choice whose gap is `enough` ends it early."""
        self._enough = enough
        self.begin(search, measure=self.name != "sqp")
        iterate = self.iterate
        method = self._chosen()
        weights = Discrepancy(iterate.at.trial, self.linear_fit) if self.functional.automatic.any() else None
        outcome = self._minimise(method, weights.first if weights and not search.automatic else None)
        while weights and outcome.failure is None and (weight := weights.next(iterate.at.trial)):
            outcome = self._minimise(method, weight)
        gap = iterate.at.gap(iterate.values) if outcome.gap is None else outcome.gap
        if weights and (doubt := weights.doubt):
            if weights.failed:
                return Verdict(False, f"{doubt.key}: {doubt.cause}", outcome.optimality, gap)
            self.functional.where.findings.warn(doubt.key, doubt.cause, doubt.hint)
        words = reason(outcome, gap, iterate, self._scales, self._recorder)
        return Verdict(outcome.failure is None, words, outcome.optimality, gap, outcome.failure, words == NO_DESCENT)

    @property
    def reduced_model(self) -> str:
        """In words."""
        return self._coarse.status if self._sqp is None else f"{self._sqp.subproblem.model.size} functions"

    def linear_fit(self) -> LinearFit | None:
        """At the present choice, unless the unknowns are too many."""
        trial = self.iterate.at.trial
        if isinstance(trial, JointTrial):
            return self._joint_fit(trial) if is_affordable(self.functional, anyway=True) else None
        if self._scales is None or not is_affordable(self.functional, anyway=self._sqp is not None):
            return None
        if self._sqp is not None and not self.functional.where.grid.steady:
            return LinearFit(trial, self._sqp.subproblem.model.basis)
        return LinearFit(trial, response_basis(trial, self._scales.probes(trial.vector)))

    def _joint_fit(self, trial: JointTrial) -> LinearFit:
        assert self._sqp is not None
        bases = self._sqp.subproblem.model.basis

        def of_case(case: int) -> LinearFit:
            own = trial.cases[case]
            return LinearFit(own, response_basis(own, []) if own.functional.where.grid.steady else bases[case])

        return JointFit(trial, trial.functional.team.each(of_case))

    def _first_evaluation(self, values: Rows) -> MeshEvaluation:
        """A search that has no scale yet gets it here."""
        functional = self.functional
        search = self._search
        accuracy = sweep_accuracy(self.name, self._recorder.tolerance, penalised=search.weight > 0)

        def least(part: Part) -> Array:
            return part.project(np.zeros(len(part.measures)))

        first = None
        if self.name == "sqp":
            first = first_evaluation(functional, values, search.multipliers)
            search.scale = search.scale or (first.residual(values)[0] if functional.is_regular else 0.0)
        elif search.scale is None:
            # The residual without any control does not depend on the guess. A method with a gap spares its sweeps.
            origin = least if functional.is_regular and self.name not in WITH_MULTIPLIERS else values
            with suppress(StateError):
                first = evaluate(functional, origin, accuracy)
                search.scale = first.residual(origin)[0]
            first = first and first.moved_to(values)
        first = first or evaluate(functional, values, accuracy)
        first.scale = search.scale = search.scale or 0.0
        return first

    def _set_metrics(self, scales: Scales) -> None:
        """Unknowns without a price have no size of their own, and so no metric."""
        functional = self.functional
        iterate = self.iterate
        trial = iterate.at.trial
        gradient = iterate.at.lagrangian.gradient
        scales.learn_from_gradient(trial.size, gradient)
        sizes = scales.at(trial.vector)
        self._first_size = max(trial.size, total(functional.comm, np.abs(gradient) @ sizes)) or 1.0
        if not anywhere(functional.comm, gradient.any()) and not (functional.goals.limits or self._search.history):
            nudged = iterate.point + _NUDGE * sizes * np.cos(np.arange(len(sizes))) ** 2
            with suppress(StateError):
                iterate.at = iterate.at.moved_to(projected(nudged))
                iterate.point[:] = nudged
        metrics = self._search.metrics = []
        for unknown, size in zip(functional.unknowns.each, scales.each(iterate.at.trial.vector), strict=True):
            extent = unknown.durations.sum() * total(functional.comm, unknown.measures.sum())
            curvature = functional.goals.prices[unknown].curvature or DirectCurvature(iterate.at, unknown).least()
            metrics.append(float(curvature or self._first_size / (size**2 * extent)))
        functional.coordinates.measure_by(metrics)
        iterate.point[:] = self.point_of(rows_of(iterate.at.trial.vector))
        iterate.at.scale = self._search.scale = iterate.at.residual(iterate.values)[0]

    def _chosen(self) -> Method:
        own_tolerance = self._recorder.own_tolerance
        if self.name == "sqp" and self._scales:
            self._sqp = TrustRegion(self.iterate.at, self._scales, self._sqp, own_tolerance=own_tolerance)
            return partial(within_tao, self._sqp)
        if self.name == INTERIOR_POINT:
            return partial(within_tao, partial(follow_central_path, self._coarse, own_tolerance))
        is_taos = self.name in TAO_METHODS
        inner = TaoMethod(self.name, self._coarse) if is_taos else partial(within_tao, Newton(self._coarse))
        return PenaltyPath(inner, self.name, self._search, self._first_size, own_tolerance=own_tolerance)

    def _minimise(self, method: Method, weight: float | None) -> Outcome:
        """With a new `weight` for the automatic costs, if one is given."""
        iterate = self.iterate
        if weight:
            self.functional.weight = self._search.automatic = weight
            at = iterate.at
            iterate.at = MeshEvaluation(at.trial.reweighted(), at.accuracy, at.penalty, at)
        outcome = method(iterate, self._recorder.tolerance, self._record)
        if outcome.failure in (Stop.INFEASIBLE, Stop.STALLED) and self._closest and iterate.violation() > 1:
            # The last multipliers tell best which bounds are in conflict.
            iterate.multipliers = iterate.known_multipliers()
            _, iterate.point[:], self._search.weight = self._closest
            self._search.on_path = None
            with suppress(StateError):
                iterate.evaluate()
            outcome = Outcome(iterate.optimality()[0], outcome.failure)
        if outcome.failure is Stop.INFEASIBLE and iterate.violation() <= 1:
            outcome = replace(outcome, failure=Stop.STALLED)
        self._search.multipliers = iterate.known_multipliers()
        return outcome

    def _record(self, progress: Progress) -> Stop | None:
        search = self._search
        iterate = progress.iterate
        trial = iterate.at.trial
        if progress.moved or not search.history:
            search.on_path = iterate.on_path
            search.multipliers = iterate.known_multipliers()
            # A penalty lowers the squared violation, so the largest one may be least anywhere on its path.
            if self._sqp is None and self.functional.goals.limits:
                violation = iterate.violation()
                if self._closest is None or violation < self._closest[0]:
                    self._closest = violation, self.functional.coordinates.copy(iterate.point), search.weight
            self._recorder.add(trial, progress)
        self._first_size = self._first_size or trial.size
        if trial.objective < -_BOTTOMLESS * self._first_size or (self._scales and self._scales.runaways(trial.vector)):
            return Stop.UNBOUNDED
        if self._enough and iterate.violation() <= 1:
            gap = iterate.at.gap(iterate.values) if progress.gap is None else progress.gap
            if gap <= self._enough:
                return self._recorder.exhausted() or Stop.CLOSE_ENOUGH
        return self._recorder.exhausted() or (Stop.STALLED if self._is_within_gap(progress) else None)

    def _is_within_gap(self, progress: Progress) -> bool:
        """Newton's method would spend long on a gradient that no longer matters: if it creeps, or under constraints."""
        history = self._search.history
        at = progress.iterate.at
        change = abs(at.trial.objective - self._last_objective)
        self._last_objective = at.trial.objective
        if self.name != "newton" or self._recorder.own_tolerance or not progress.moved or len(history) < 2:
            return False
        before, latest = history[-2:]
        # The gap is certain only with prices. Without them, the objective must also have come to rest.
        if not at.coordinates.is_priced and change > _AT_REST * at.trial.size:
            return False
        is_slow = latest.penalty == before.penalty and latest.optimality > before.optimality / 2
        is_slow |= not (self.functional.is_regular and self.functional.goals.penalties.all())
        return is_slow and at.gap(progress.iterate.values) <= FINE_GAP
