"""From the first guess to the optimum, by any method."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from tao_ocp.errors import StateError
from tao_ocp.objective.coordinates import Part, Rows
from tao_ocp.objective.evaluation import Evaluation, MeshResponse, evaluate, evaluation_of
from tao_ocp.objective.metric import DirectCurvature
from tao_ocp.objective.trial import Functional
from tao_ocp.optimize.choice import INTERIOR_POINT, TAO_METHODS, WITH_COARSE_LEVEL, WITH_MULTIPLIERS, is_affordable
from tao_ocp.optimize.coarse_level import CoarseLevel
from tao_ocp.optimize.discrepancy import Discrepancy
from tao_ocp.optimize.idle import require_effects
from tao_ocp.optimize.method import FINE_GAP, Iterate, Method, Outcome, Progress, Stop
from tao_ocp.optimize.newton import Newton
from tao_ocp.optimize.normal_map import projected
from tao_ocp.optimize.path_following import InteriorPointMethod
from tao_ocp.optimize.penalty_path import PenaltyPath, sweep_accuracy
from tao_ocp.optimize.reasons import reason
from tao_ocp.optimize.recorder import Recorder
from tao_ocp.optimize.scales import Scales
from tao_ocp.optimize.search import Search, Verdict
from tao_ocp.optimize.sqp.accuracy import first_response
from tao_ocp.optimize.sqp.trust_region import TrustRegion
from tao_ocp.optimize.tao_methods import TaoMethod
from tao_ocp.optimize.tao_type import AsTaoType
from tao_ocp.parallel import Array, anywhere, total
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
        self._coarse = CoarseLevel(functional, coarse if name in WITH_COARSE_LEVEL else "off")
        self._sqp: TrustRegion | None = None
        self._scales: Scales | None = None
        self._closest: tuple[float, Array, float] | None = None

    def point_of(self, values: Rows) -> Array:
        """The method's point for these values of the unknowns, moved between their bounds."""

        def start(part: Part) -> Array:
            own = np.clip(values(part), *part.bounds())
            # Newton's point is the argument of the proximal step.
            return part.fit(own + part.threshold * np.sign(own)) if self.name == "newton" else own

        return self.functional.coordinates.vector(start)

    def first_guess(self) -> Search:
        return Search(self.point_of(lambda part: part.unknown.guess(part.index)))

    def values(self) -> Rows:
        """Of the unknowns at the search's point."""
        coordinates = self.functional.coordinates
        point = self._search.point
        if self.name == "newton":
            return projected(coordinates, point)
        return lambda part: np.clip(point[part.span], *part.bounds())

    def begin(self, search: Search, *, measure: bool = True) -> None:
        """Bring the `iterate` to where a search stands, and if asked `measure` the metrics. Raises StateError."""
        self._search = search
        self._recorder.begin(search)
        self.functional.weight = search.automatic or 1.0
        self.iterate = Iterate(search.point, self._first_evaluation(), search.multipliers, on_path=search.on_path)
        self._set_scales(measure=measure)

    def solve(self, search: Search) -> Verdict:
        """It changes the search as it goes."""
        functional = self.functional
        self.begin(search, measure=self.name != "sqp")
        self.iterate.multipliers = None
        self._method = self._chosen()
        weights = Discrepancy(self.iterate.trial, self.linear_fit) if functional.automatic.any() else None
        if weights and not search.automatic:
            self._weigh(weights.first)
        outcome = self._minimise()
        while weights and outcome.failure is None and (weight := weights.next(self.iterate.trial)):
            self._weigh(weight)
            outcome = self._minimise()
        gap = self.iterate.evaluation.gap(self.values()) if outcome.gap is None else outcome.gap
        if weights and (doubt := weights.doubt):
            if weights.failed:
                return Verdict(False, f"{doubt.key}: {doubt.cause}", outcome.optimality, gap)
            functional.where.findings.warn(doubt.key, doubt.cause, doubt.hint)
        words = reason(outcome, gap, self.iterate, self.values(), self._scales, self._recorder)
        return Verdict(outcome.failure is None, words, outcome.optimality, gap)

    @property
    def reduced_model(self) -> str:
        """In words."""
        return self._coarse.status if self._sqp is None else f"{self._sqp.basis.size} functions"

    def linear_fit(self) -> LinearFit | None:
        """At the present choice, unless the unknowns are too many."""
        trial = self.iterate.trial
        if not is_affordable(self.functional, anyway=self._sqp is not None):
            return None
        assert self._scales is not None
        if self._sqp is not None and not self.functional.where.grid.steady:
            return LinearFit(trial, self._sqp.basis)
        return LinearFit(trial, response_basis(trial, self._scales.probes(trial.vector)))

    def _first_evaluation(self) -> Evaluation[MeshResponse]:
        """A search that has no scale yet gets it here."""
        functional = self.functional
        search = self._search
        values = self.values()
        if self.name == "sqp":
            first = evaluation_of(first_response(functional, values, search.multipliers))
            search.scale = search.scale or (first.residual(values)[0] if functional.is_regular else 0.0)
            return replace(first, scale=search.scale)
        accuracy = sweep_accuracy(self.name, self._recorder.tolerance, penalised=search.weight > 0)
        if search.scale is not None:
            return replace(evaluate(functional, values, accuracy), scale=search.scale)

        def least(part: Part) -> Array:
            return part.project(np.zeros(len(part.measures)))

        # The residual without any control does not depend on the first guess. A method with a gap spares its sweeps.
        origin = least if functional.is_regular and self.name not in WITH_MULTIPLIERS else values
        try:
            first = evaluate(functional, origin, accuracy)
            search.scale = first.residual(origin)[0]
        except StateError:
            search.scale = 0.0
            return evaluate(functional, values, accuracy)
        return replace(first.moved_to(values), scale=search.scale)

    def _set_scales(self, *, measure: bool) -> None:
        """Unknowns without a price have no size of their own, and so no metric."""
        functional = self.functional
        iterate = self.iterate
        self._first_size = iterate.trial.size
        if self.name != "sqp" and functional.coordinates.is_priced and not functional.goals.misfit:
            return
        self._scales = self._coarse.scales = scales = Scales(functional, iterate.trial.vector)
        if not self._search.history:
            require_effects(iterate.evaluation.response, scales)
        if functional.coordinates.is_priced or not measure:
            return
        gradient = iterate.evaluation.response.lagrangian.gradient
        scales.learn_from_gradient(iterate.trial.size, gradient)
        slopes = total(functional.comm, np.abs(gradient) @ scales.at(iterate.trial.vector))
        self._first_size = max(iterate.trial.size, slopes) or 1.0
        if not anywhere(functional.comm, gradient.any()) and not (functional.goals.limits or self._search.history):
            self._nudge(scales)
        metrics = dict(functional.coordinates.metrics)
        for unknown, size in zip(functional.unknowns.each, scales.each(iterate.trial.vector), strict=True):
            if not functional.goals.prices[unknown].curvature:
                extent = unknown.durations.sum() * total(functional.comm, unknown.measures.sum())
                direct = DirectCurvature(iterate.evaluation.response, unknown).least()
                metrics[unknown] = direct or self._first_size / (size**2 * extent)
        evaluation = replace(iterate.evaluation, coordinates=functional.coordinates.with_metrics(metrics))
        self._search.scale = evaluation.residual(self.values())[0]
        iterate.evaluation = replace(evaluation, scale=self._search.scale)

    def _nudge(self, scales: Scales) -> None:
        iterate = self.iterate
        start = iterate.point.copy()
        iterate.point += _NUDGE * scales.at(iterate.trial.vector) * np.cos(np.arange(len(start))) ** 2
        try:
            iterate.evaluation = iterate.evaluation.moved_to(self.values())
        except StateError:
            iterate.point[:] = start

    def _chosen(self) -> Method:
        own_tolerance = self._recorder.own_tolerance
        coordinates = self.iterate.evaluation.coordinates
        if self.name == "sqp":
            assert self._scales is not None
            self._sqp = TrustRegion(self.iterate.evaluation.response, self._scales, own_tolerance=own_tolerance)
            return AsTaoType(self._sqp)
        self._coarse.coordinates = coordinates
        if self.name == INTERIOR_POINT:
            return AsTaoType(InteriorPointMethod(self._coarse, own_tolerance=own_tolerance))
        inner: Method = TaoMethod(self.name, self._coarse)
        if self.name not in TAO_METHODS:
            inner = AsTaoType(Newton(coordinates, self._coarse))
        return PenaltyPath(inner, self.name, self._search, self._first_size, own_tolerance=own_tolerance)

    def _weigh(self, weight: float) -> None:
        """Give the automatic costs a new weight."""
        self.functional.weight = self._search.automatic = weight
        evaluation = self.iterate.evaluation
        response = evaluation.response.at(self.iterate.trial.reweighted(), evaluation.response.penalty)
        self.iterate.evaluation = replace(evaluation, response=response)

    def _minimise(self) -> Outcome:
        iterate = self.iterate
        outcome = self._method.minimise(iterate, self._recorder.tolerance, self._record)
        if outcome.failure in (Stop.INFEASIBLE, Stop.STALLED) and self._closest and not iterate.is_feasible():
            outcome = self._to_least_violation(outcome)
        self._search.multipliers = iterate.known_multipliers()
        return outcome

    def _record(self, progress: Progress) -> Stop | None:
        search = self._search
        iterate = progress.iterate
        trial = iterate.trial
        if progress.moved or not search.history:
            search.on_path = iterate.on_path
            search.multipliers = iterate.known_multipliers()
            self._note_violation(iterate)
            if self._recorder.add(trial, progress):
                return Stop.REQUEST
        self._first_size = self._first_size or trial.size
        if trial.objective < -_BOTTOMLESS * self._first_size or (self._scales and self._scales.runaways(trial.vector)):
            return Stop.UNBOUNDED
        return self._recorder.exhausted() or (Stop.STALLED if self._is_within_gap(progress) else None)

    def _is_within_gap(self, progress: Progress) -> bool:
        """Newton's method would spend long on a gradient that no longer matters: if it creeps, or under constraints."""
        history = self._search.history
        if self.name != "newton" or self._recorder.own_tolerance or not progress.moved or len(history) < 2:
            return False
        # The gap is certain only with prices. Without them, the objective must also have come to rest.
        change = abs(history[-1].objective - history[-2].objective)
        if not self.functional.coordinates.is_priced and change > _AT_REST * progress.iterate.trial.size:
            return False
        slow = history[-1].penalty == history[-2].penalty and history[-1].optimality > history[-2].optimality / 2
        slow |= not self.functional.is_regular or any(c.stated.penalty is None for c in self.functional.goals.limits)
        return slow and progress.iterate.evaluation.gap(self._method.values(progress.iterate.point)) <= FINE_GAP

    def _note_violation(self, iterate: Iterate) -> None:
        """A penalty lowers the squared violation, so the largest one may be least anywhere on its path."""
        if self._sqp is None and self.functional.goals.limits:
            with np.errstate(all="ignore"):
                violation = float(np.nan_to_num(iterate.trial.violations / iterate.tolerances()).max())
            if self._closest is None or violation < self._closest[0]:
                kept = self.functional.coordinates.zeros() if self._closest is None else self._closest[1]
                kept[:] = iterate.point
                self._closest = violation, kept, self._search.weight

    def _to_least_violation(self, outcome: Outcome) -> Outcome:
        assert self._closest is not None
        iterate = self.iterate
        search = self._search
        # The last multipliers tell best which bounds are in conflict.
        iterate.multipliers = iterate.known_multipliers()
        _, search.point[:], search.weight = self._closest
        search.on_path = None
        with suppress(StateError):
            iterate.evaluation = iterate.evaluation.moved_to(self.values())
        failure = Stop.STALLED if iterate.is_feasible() else outcome.failure
        return Outcome(iterate.evaluation.optimality(self.values())[0], failure)
