"""Semismooth Newton-CG on the normal map, with a line search on the objective."""

import math
from collections import deque
from functools import partial

import numpy as np

from tao_ocp.control.space import ControlRows
from tao_ocp.errors import StateError
from tao_ocp.objective.coarse_model import CoarseModel, CoarseResponse
from tao_ocp.objective.functional import Functional
from tao_ocp.optimize.active_sets import STEP_ACCURACY, ActiveSets
from tao_ocp.optimize.coarse_level import CoarseLevel
from tao_ocp.optimize.conjugate_gradients import NewtonStep, newton_step
from tao_ocp.optimize.method import Monitor, Outcome, Progress
from tao_ocp.optimize.normal_map import NewtonSystem, add_scaled, projected
from tao_ocp.optimize.preconditioner import TwoLevelPreconditioner
from tao_ocp.parallel import Array

_SUFFICIENT_DECREASE = 1e-4
_SHORTEST_STEP = 1e-10
_LOOSEST_FORCING = 0.1
_PATIENCE = 6
_COARSE_ITERATIONS = 40
_COARSE_TOLERANCE = 1e-3


class Newton:
    def __init__(self, functional: Functional, coarse: CoarseLevel | None, model: CoarseModel | None = None) -> None:
        """`coarse` builds and drops the coarse level as needed; `model` is instead one that is ready."""
        self._functional, self._coarse, self._fixed_model = functional, coarse, model
        self._value = 0.0
        self._active_sets = None
        if coarse is not None and coarse.cost.penalty is not None:
            self._active_sets = ActiveSets(functional, coarse, coarse.cost.penalty)

    def control(self, point: Array) -> ControlRows:
        return projected(self._functional, point)

    def minimise(self, point: Array, tolerance: float, monitor: Monitor) -> Outcome:
        functional = self._functional
        if self._active_sets is not None and self._active_sets.applies:
            outcome = self._active_sets.minimise(point, tolerance, monitor)
            if outcome is not None:
                return outcome
        self._value = functional.value(self.control(point))
        optimality, reference = functional.optimality(self.control(point))
        progress, forcing = Progress(point, optimality, moved=False), _LOOSEST_FORCING
        recent: deque[tuple[float, float]] = deque(maxlen=_PATIENCE)
        while True:
            stop = monitor(progress)
            if optimality <= tolerance or stop:
                return Outcome(optimality, None if optimality <= tolerance else stop)
            if len(recent) == _PATIENCE and self._stalled(recent, optimality):
                return Outcome(optimality, "stalled: rounding errors keep the residual from falling further")
            recent.append((self._value, optimality))
            if self._active_sets is not None and self._active_sets.applies:
                forcing = min(forcing, STEP_ACCURACY)
            step = self._step(point, forcing, 0.3 * tolerance * reference)
            length = self._search(point, step) or self._search(point, self._gradient_step(point))
            if not length:
                return Outcome(
                    optimality,
                    "stalled: no step along the Newton or the gradient direction lowers the objective",
                )
            before, inner = optimality * reference, step.iterations
            del step
            optimality, reference = functional.optimality(self.control(point))
            progress = Progress(point, optimality, inner, length)
            # Solving more exactly than the active set has settled would be wasted.
            gain = optimality * reference / before
            forcing = min(_LOOSEST_FORCING, gain**1.5) if length == 1 else _LOOSEST_FORCING

    def _stalled(self, recent: deque[tuple[float, float]], optimality: float) -> bool:
        value, earlier = recent[0]
        return value - self._value <= _PATIENCE * self._functional.noise and optimality > earlier / 2

    def _step(self, point: Array, forcing: float, enough: float) -> NewtonStep:
        if self._coarse is not None:
            return self._coarse.solve(
                lambda: NewtonSystem(self._functional, point), forcing, enough, partial(self._coarse_optimum, point)
            )
        system = NewtonSystem(self._functional, point)
        return newton_step(system, TwoLevelPreconditioner(system, self._fixed_model), forcing, enough)

    def _coarse_optimum(self, point: Array, model: CoarseModel) -> NewtonStep | None:
        """Nested iteration: the step to the optimum of the coarse model, found without a sweep."""
        cost = model.cost
        if cost.penalty is not None and cost.penalty.weight:
            return None
        functional = Functional(CoarseResponse(model), cost.coordinates, self._functional.scale)
        step = NewtonStep(cost.coordinates.zeros())
        step.vector[:] = point
        budget = iter(range(_COARSE_ITERATIONS))
        Newton(functional, None, model).minimise(
            step.vector, _COARSE_TOLERANCE, lambda _: "enough" if next(budget, None) is None else None
        )
        step.vector -= point
        return step if np.isfinite(cost.coordinates.pair(step.vector, step.vector)) else None

    def _gradient_step(self, point: Array) -> NewtonStep:
        """-F, along which the objective falls whatever the active set does."""
        return NewtonStep(NewtonSystem(self._functional, point).residual)

    def _search(self, point: Array, step: NewtonStep) -> float:
        """Backtrack until the objective falls. Returns the length taken, or 0 with the point as it was."""
        functional, length = self._functional, 1.0
        trial = functional.coordinates.zeros()
        while length >= _SHORTEST_STEP:
            trial[:] = point
            add_scaled(trial, length, step.vector)
            try:
                value = functional.value(self.control(trial))
            except StateError:
                value = math.inf
            rise, slope = value - self._value, length * step.slope
            if rise <= _SUFFICIENT_DECREASE * slope + functional.noise and math.isfinite(value):
                point[:], self._value = trial, value
                return length
            parabola = -slope / (2 * (rise - slope)) if math.isfinite(value) else 0.0
            length *= min(0.5, max(0.2, parabola)) if slope else 0.4
        functional.value(self.control(point))
        functional.response.gradient()
        return 0.0
