"""From the first guess to the optimum: the method, inside the path of penalty weights."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from tao_ocp.errors import StateError
from tao_ocp.objective.evaluation import Evaluation, evaluate
from tao_ocp.objective.penalty import Penalty
from tao_ocp.objective.state_bounds import StateBounds
from tao_ocp.objective.state_cost import Accuracy, CostAt, StateCost
from tao_ocp.optimize import penalty_path
from tao_ocp.optimize.choice import INTERIOR_POINT, TAO_METHODS, WITH_COARSE_LEVEL, WITH_MULTIPLIERS
from tao_ocp.optimize.coarse_level import CoarseLevel
from tao_ocp.optimize.interior_point import InteriorPointMethod
from tao_ocp.optimize.method import FINE_GAP, GAP, ROUGH, Iterate, Method, Outcome, Progress, Stop
from tao_ocp.optimize.newton import Newton
from tao_ocp.optimize.penalty_path import Stage
from tao_ocp.optimize.reasons import reason
from tao_ocp.optimize.recorder import Recorder
from tao_ocp.optimize.search import Search, Verdict
from tao_ocp.optimize.sqp import Sqp
from tao_ocp.optimize.tao_methods import TaoMethod
from tao_ocp.optimize.tao_type import AsTaoType
from tao_ocp.parallel import Array
from tao_ocp.problem import Solver


class Driver:
    def __init__(self, cost: StateCost, name: str, settings: Solver, recorder: Recorder) -> None:
        self.cost, self.name, self.recorder = cost, name, recorder
        self.tolerance, self._own_tolerance = self.recorder.tolerance, self.recorder.own_tolerance
        self.coarse = CoarseLevel(cost, settings.coarse if name in WITH_COARSE_LEVEL else "off")
        self._sqp = Sqp(cost, own_tolerance=self._own_tolerance) if name == "sqp" else None
        self.method: Method = TaoMethod(cost.coordinates.space, name)
        if name == INTERIOR_POINT:
            self.method = AsTaoType(InteriorPointMethod(self.coarse, own_tolerance=self._own_tolerance))
        elif name not in TAO_METHODS:
            self.method = AsTaoType(self._sqp or Newton(cost.coordinates, self.coarse))
        self._closest: tuple[float, Array, float] | None = None

    def first_guess(self) -> Search:
        coordinates, space = self.cost.coordinates, self.cost.coordinates.space
        point = coordinates.zeros()
        for row in range(space.rows):
            values = space.initial(row)
            if not coordinates.nodal:
                values = np.clip(values, *space.bounds(row))
            point[row] = coordinates.fit(row, values + space.threshold * np.sign(values))
        return Search(point)

    @property
    def evaluation(self) -> Evaluation[CostAt]:
        """At the search's point."""
        return self._iterate.evaluation

    def _objective(self) -> float:
        return sum(self.evaluation.terms().values())

    def solve(self, search: Search) -> Verdict:
        """Raises StateError if the equation cannot be solved for the first guess."""
        self._search = search
        self.recorder.begin(search)
        self._iterate = Iterate(search.point, self._first_evaluation(), on_path=search.on_path)
        bounds = self.cost.bounds
        if self.name in WITH_MULTIPLIERS:
            shape = self.cost.sweeps.where.grid.steps, len(bounds.nodes) if bounds else 0
            self._iterate.multipliers = np.zeros(shape)
            outcome = self.method.minimise(self._iterate, self.tolerance, self._record)
            search.multipliers = self._iterate.multipliers
            short = bounds and not self._sqp and self.evaluation.violation().amount > bounds.stated.tolerance
            if bounds and short and outcome.failure in (Stop.INFEASIBLE, Stop.STALLED):
                search.on_path = None
                return self._not_feasible(bounds, certain=outcome.failure is Stop.INFEASIBLE)
            return self._verdict(outcome)
        return self._verdict(self._minimise(self.tolerance)) if bounds is None else self._follow_path(bounds)

    @property
    def reduced_model(self) -> str:
        """In words."""
        if self._sqp is not None and self._sqp.subproblem is not None:
            return f"{self._sqp.subproblem.basis.size} functions"
        return self.coarse.status

    def _accuracy(self, tolerance: float) -> Accuracy:
        """The Hessian amplifies the sweeps' errors, and under a heavy penalty by many digits."""
        penalised = self._search.weight > 0
        return Accuracy(
            max(1e-16, min(1e-9, tolerance * (1e-8 if penalised else 1e-3))),
            {"newton": 1e-8 if penalised else 1e-5, INTERIOR_POINT: 1e-6}.get(self.name, 1e-9),
        )

    def _first_evaluation(self) -> Evaluation[CostAt]:
        """A search that has no scale yet gets it here: the residual without any control."""
        search, space, accuracy = self._search, self.cost.coordinates.space, self._accuracy(self.tolerance)
        control, idle = self.method.control(search.point), None

        def least(row: int) -> Array:
            return space.project(row, np.zeros(len(space.measures)))

        if search.scale is None:
            # A method that judges by the gap spares the sweeps, and takes the scale from its first guess.
            where = control if self.name in WITH_MULTIPLIERS else least
            try:
                idle = evaluate(self.cost, where, accuracy)
                search.scale = idle.residual(where)[0]
            except StateError:
                search.scale = 0.0
        return replace(idle.moved_to(control) if idle else evaluate(self.cost, control, accuracy), scale=search.scale)

    def _follow_search(self, tolerance: float) -> None:
        """Bring the evaluation to the search's point and weight."""
        iterate, weight = self._iterate, self._search.weight
        at = iterate.evaluation.response.with_accuracy(self._accuracy(tolerance if weight else self.tolerance))
        if self.cost.bounds is not None and weight != (at.penalty.weight if at.penalty else 0.0):
            at = at.with_penalty(Penalty(self.cost.bounds, weight) if weight else None)
        iterate.evaluation = replace(iterate.evaluation, response=at).moved_to(self.method.control(iterate.point))

    def _minimise(self, tolerance: float) -> Outcome:
        self._follow_search(tolerance)
        outcome = self.method.minimise(self._iterate, tolerance, self._record)
        if self.evaluation.response.rough:
            with suppress(StateError):
                self._follow_search(tolerance)
        if outcome.failure is Stop.STALLED and not (self._own_tolerance or self.evaluation.response.rough):
            # Rounding may keep the gradient large in directions that are too stiff for that to matter.
            gap = self.evaluation.gap(self.method.control(self._search.point))
            return replace(outcome, failure=None, gap=gap) if gap <= GAP else outcome
        return outcome

    def _record(self, progress: Progress) -> Stop | None:
        search, evaluation = self._search, progress.iterate.evaluation
        if self.name in WITH_MULTIPLIERS:
            search.multipliers, search.on_path = progress.iterate.multipliers, progress.iterate.on_path
        if progress.moved or not search.history:
            violation, effort = evaluation.violation().amount, (progress.inner_iterations, progress.step_length)
            self._note_violation(progress.iterate.point, violation)
            if self.recorder.add(evaluation.terms(), progress.optimality, violation, *effort):
                return Stop.REQUEST
        return self.recorder.exhausted() or (Stop.STALLED if self._is_within_gap(progress) else None)

    def _is_within_gap(self, progress: Progress) -> bool:
        """Newton's method would spend long on a gradient that no longer matters: if it creeps, or under bounds."""
        history = self._search.history
        if self.name != "newton" or self._own_tolerance or not progress.moved or len(history) < 2:
            return False
        slow = history[-1].penalty == history[-2].penalty and history[-1].optimality > history[-2].optimality / 2
        slow |= self.cost.bounds is not None and self.cost.bounds.stated.penalty is None
        return slow and progress.iterate.evaluation.gap(self.method.control(progress.iterate.point)) <= FINE_GAP

    def _note_violation(self, point: Array, violation: float) -> None:
        """The penalty lowers the squared violation, so the largest one may be least anywhere on the path."""
        if self.cost.bounds is not None and (self._closest is None or violation < self._closest[0]):
            kept = self.cost.coordinates.zeros() if self._closest is None else self._closest[1]
            kept[:] = point
            self._closest = violation, kept, self._search.weight

    def _verdict(self, outcome: Outcome) -> Verdict:
        at, failure = self.evaluation, outcome.failure
        gap = at.gap(self.method.control(self._search.point)) if outcome.gap is None else outcome.gap
        words = self.recorder.reason(failure) or reason(outcome, gap, at, self._search, self.name)
        return Verdict(failure is None, words, outcome.optimality, at.violation(), gap)

    def _follow_path(self, bounds: StateBounds) -> Verdict:
        """A fixed weight is approached along the path too, since a large one is hard to solve from afar."""
        search, allowed, goal = self._search, bounds.stated.tolerance, bounds.stated.penalty
        tolerance = self.tolerance if search.weight == goal else ROUGH
        while True:
            outcome = self._minimise(tolerance)
            violation, squared = outcome.predicted or Penalty(bounds, 1.0).measures(self.evaluation.response.levels)
            rough = outcome.failure is None and outcome.optimality > self.tolerance and outcome.gap is None
            met = search.weight == goal if goal else violation <= allowed * (penalty_path.DOUBT if rough else 1)
            if met and rough:
                tolerance = self.tolerance
                continue
            if met or outcome.failure not in (None, Stop.STALLED) or (goal and outcome.failure):
                return self._verdict(outcome)
            self._note_violation(search.point, self.evaluation.violation().amount)
            if search.stages and search.stages[-1].weight == search.weight:
                search.stages.pop()
            search.stages.append(Stage(search.weight, violation, squared, self._objective()))
            weight = self._next_weight(bounds, leap=outcome.any_weight)
            stalled = outcome.failure is not None and outcome.optimality > ROUGH
            if not goal and (stalled or not weight or penalty_path.is_hopeless(search.stages)):
                return self._not_feasible(bounds, certain=not stalled)
            search.weight, tolerance = weight, self.tolerance if weight == goal else ROUGH

    def _next_weight(self, bounds: StateBounds, *, leap: bool) -> float:
        search, allowed, goal = self._search, bounds.stated.tolerance, bounds.stated.penalty
        weight = penalty_path.GROWTH * search.weight
        if not weight and search.stages[-1].violation:
            weight = penalty_path.first_weight(self.evaluation.response, bounds, self._objective())
        if goal:
            return weight if 0 < weight < goal / 1.5 else goal
        if search.weight:
            return penalty_path.next_weight(search.stages, allowed, leap=leap)
        extent = bounds.region.measure * self.cost.sweeps.where.grid.duration
        unit = (sum(search.first_terms.values()) or self.cost.alpha) / (extent * allowed**2)
        return penalty_path.rung_below(weight, unit)

    def _not_feasible(self, bounds: StateBounds, *, certain: bool) -> Verdict:
        assert self._closest is not None
        _, point, weight = self._closest
        self._search.point[:], self._search.weight = point, weight
        self._follow_search(self.tolerance)
        optimality, _ = self.evaluation.optimality(self.method.control(self._search.point))
        certain = certain and self.evaluation.violation().amount > bounds.stated.tolerance
        return self._verdict(Outcome(optimality, Stop.INFEASIBLE if certain else Stop.STALLED))
