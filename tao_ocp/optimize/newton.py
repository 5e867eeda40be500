"""Semismooth Newton-CG on the normal map, with a line search on the objective."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from tao_ocp.control.space import ControlRows
from tao_ocp.errors import StateError
from tao_ocp.objective.functional import Functional
from tao_ocp.optimize.active_sets import STEP_ACCURACY, ActiveSets, StepSolver
from tao_ocp.optimize.coarse_level import CoarseLevel
from tao_ocp.optimize.conjugate_gradients import NewtonStep, newton_step
from tao_ocp.optimize.interior_point import move_to_optimum
from tao_ocp.optimize.method import NEAR_ROUNDING, ROUGH, Monitor, Outcome, Progress
from tao_ocp.optimize.nested import step_to_coarse_optimum
from tao_ocp.optimize.normal_map import NewtonSystem, add_scaled, projected
from tao_ocp.optimize.preconditioner import MASS_ERROR, TwoLevelPreconditioner
from tao_ocp.parallel import Array
from tao_ocp.reduced.model import CoarseModel

_SUFFICIENT_DECREASE = 1e-4
_SHORTEST_STEP = 1e-10
_LOOSEST_FORCING = 0.1
_PATIENCE = 6


class Newton:
    def __init__(self, functional: Functional, coarse: CoarseLevel | None, model: CoarseModel | None = None) -> None:
        """`coarse` builds and drops the coarse level as needed; `model` is instead one that is ready."""
        self._functional, self._coarse, self._fixed_model = functional, coarse, model
        self._value = 0.0
        self._hard_stages = 0
        """How many solves in a row have needed the interior-point method. After two, it is used at once."""
        self._solve: StepSolver = self._solve_with_fixed_model if coarse is None else coarse.solve
        self._penalty = None if coarse is None else coarse.cost.penalty
        self._penalised_sets = None if coarse is None else ActiveSets(functional, coarse.solve, coarse.cost)

    def control(self, point: Array) -> ControlRows:
        return projected(self._functional, point)

    def minimise(self, point: Array, tolerance: float, monitor: Monitor) -> Outcome:
        """Full steps for held active sets take over where damped ones would creep; damped ones have the last word."""
        sets, loosest, outcome = self._penalised_sets, STEP_ACCURACY, None
        if sets is None or self._penalty is None or not self._penalty.weight:
            sets, loosest = ActiveSets(self._functional, self._solve), _LOOSEST_FORCING
            outcome = self._descend(point, tolerance, monitor, loosest, until_damped=True)
        outcome = outcome or self._settle_sets(sets, point, tolerance, monitor)
        outcome = outcome or self._descend(point, tolerance, monitor, loosest, until_damped=False)
        assert outcome is not None
        return outcome

    def _settle_sets(self, sets: ActiveSets, point: Array, tolerance: float, monitor: Monitor) -> Outcome | None:
        if self._hard_stages < 2 or tolerance < ROUGH:
            outcome = sets.minimise(point, tolerance, monitor)
            if outcome is not None or not sets.cycled:
                self._hard_stages = 0
                return outcome
        if self._coarse is None or not move_to_optimum(point, self._functional, self._coarse, sets):
            self._hard_stages = 0
            return None
        self._hard_stages += 1
        outcome = sets.minimise(point, tolerance, monitor)
        return outcome and replace(outcome, any_weight=self._hard_stages > 1)

    def _descend(
        self, point: Array, tolerance: float, monitor: Monitor, loosest: float, *, until_damped: bool
    ) -> Outcome | None:
        """With `until_damped`, returns None once the bounds have cut a step short."""
        functional = self._functional
        self._value = functional.value(self.control(point))
        optimality, reference = functional.optimality(self.control(point))
        progress, forcing = Progress(point, optimality, moved=False), loosest
        damped, short_steps = False, 0
        recent: deque[tuple[float, float]] = deque(maxlen=_PATIENCE)
        while True:
            stop = monitor(progress)
            if optimality <= tolerance or stop:
                return Outcome(optimality, None if optimality <= tolerance else stop)
            if len(recent) == _PATIENCE and self._stalled(recent, optimality):
                return Outcome(optimality, _why_stalled(max(earlier for _, earlier in recent)))
            recent.append((self._value, optimality))
            if until_damped and damped:
                return None
            step = self._step(point, forcing, 0.3 * tolerance * reference)
            length = self._search(point, step) or self._search(point, self._gradient_step(point))
            if not length:
                return Outcome(optimality, _why_stalled(optimality))
            short_steps = short_steps + 1 if length < 1 else 0
            damped = length < 1 and step.iterations > 0 and not step.indefinite and progress.moved
            damped = damped or short_steps == _PATIENCE - 2
            before, inner = optimality * reference, step.iterations
            del step
            optimality, reference = functional.optimality(self.control(point))
            progress = Progress(point, optimality, inner, length)
            # Solving more exactly than the active set has settled would be wasted.
            gain = optimality * reference / before
            forcing = min(loosest, gain**1.5) if length == 1 else loosest
            if self._coarse is not None and length == 1:
                self._coarse.note_gain(gain)

    def _stalled(self, recent: deque[tuple[float, float]], optimality: float) -> bool:
        value, earlier = recent[0]
        return value - self._value <= _PATIENCE * self._functional.noise and optimality > earlier / 2

    def _step(self, point: Array, forcing: float, enough: float) -> NewtonStep:
        system = partial(NewtonSystem, self._functional, point)
        if self._coarse is None:
            return self._solve(system, forcing, enough)
        try:
            return self._coarse.solve(system, forcing, enough, partial(self._coarse_optimum, point))
        except StateError:
            return self._gradient_step(point)

    def _solve_with_fixed_model(self, make: Callable[[], NewtonSystem], forcing: float, enough: float) -> NewtonStep:
        system = make()
        preconditioner = TwoLevelPreconditioner(system, self._fixed_model)
        return newton_step(system, preconditioner, forcing, enough, misfit=MASS_ERROR, unchecked=True)

    def _coarse_optimum(self, point: Array, model: CoarseModel) -> NewtonStep | None:
        return step_to_coarse_optimum(point, model, self._functional.scale, lambda f, level: Newton(f, None, level))

    def _gradient_step(self, point: Array) -> NewtonStep:
        """-F, along which the objective falls whatever the active set does."""
        return NewtonStep(NewtonSystem(self._functional, point).residual)

    def _search(self, point: Array, step: NewtonStep) -> float:
        """Backtrack until the objective falls. Returns the length taken, or 0 with the point as it was."""
        functional, length = self._functional, 1.0
        trial = functional.coordinates.zeros()
        go_back = functional.response.bookmark()
        while length >= _SHORTEST_STEP:
            trial[:] = point
            add_scaled(trial, length, step.vector)
            slope = length * step.slope
            try:
                rise = functional.value(self.control(trial)) - self._value
                if rise <= _SUFFICIENT_DECREASE * slope + functional.noise and math.isfinite(rise):
                    functional.response.gradient()
                    point[:], self._value = trial, functional.latest
                    return length
            except StateError:
                rise = math.inf
            go_back()
            parabola = -slope / (2 * (rise - slope)) if math.isfinite(rise) else 0.0
            length *= min(0.5, max(0.2, parabola)) if slope else 0.4
        functional.value(self.control(point))
        functional.response.gradient()
        return 0.0


def _why_stalled(optimality: float) -> str:
    if optimality > NEAR_ROUNDING:
        return (
            "stalled: no step lowers the objective any further. A kink in a reaction or flux can cause this, and so "
            "can a time step with several solutions or none: smooth the formula, or take more steps"
        )
    reachable = 10.0 ** math.ceil(math.log10(2 * optimality))
    return (
        f"stalled: rounding errors keep the optimality near {optimality:.0e}. "
        f"If that will do, set solver.tolerance = {reachable:.0e}"
    )
