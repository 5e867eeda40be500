"""Newton steps with the coarse level: built once it pays, enlarged if it falls short, given up if it harms."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from tao_ocp.objective.evaluation import Evaluation, MeshResponse
from tao_ocp.objective.trial import Functional
from tao_ocp.optimize.conjugate_gradients import NewtonStep
from tao_ocp.optimize.newton_step import newton_step
from tao_ocp.optimize.normal_map import NewtonSystem, Pieces
from tao_ocp.optimize.penalty_fit import PenaltyFit
from tao_ocp.optimize.preconditioner import Preconditioner
from tao_ocp.optimize.scales import Scales
from tao_ocp.parallel import Array
from tao_ocp.reduced.coarse import CoarseModel, coarse_unknowns
from tao_ocp.reduced.responses import expected_size, response_basis
from tao_ocp.reduced.waves import basis_limit, wave_basis

# Below this Rayleigh quotient, plain conjugate gradients gain about a digit an iteration.
_STIFF = 4.0
# On so many nodes, a nonlinear sweep costs enough for three digits an iteration to be worth a basis even then.
_DEAR_FROM = 4000
_FACTORISATION_SOLVES = 50
# A solve that takes this many iterations has the basis enlarged, and fitted to the penalty's active nodes.
_ENLARGE_AFTER = 20
# A new basis costs about as much as this many iterations.
_SLOW = 15
# While the preconditioner alone cuts the residual by this factor, sweeps are better spent on the next gradient.
_GOOD_GAIN = 0.02


class CoarseLevel:
    """The life of the small model as a preconditioner. All is collective."""

    def __init__(self, functional: Functional, mode: str) -> None:
        """`mode` is "auto", "on" or "off"."""
        self.functional = functional
        self.coordinates = functional.coordinates
        self.scales: Scales | None = None
        """Of the unknowns, if they are needed. The driver sets them, and the coordinates' metrics."""
        self.model: CoarseModel | None = None
        self.status = "off" if mode == "off" else "not needed"
        self._mode = mode
        self._fit = PenaltyFit() if functional.goals.limits else None
        self._first = True
        self._enlarged = self._slow = self._tried = self._gained = False
        self._misfit = 0.0
        if mode != "off" and (not any(coarse_unknowns(functional)) or basis_limit(functional) < 4):
            self._mode = "off"
            self.status = "not applicable"

    def solve(
        self,
        evaluation: Evaluation[MeshResponse],
        point: Array,
        pieces: Pieces | None,
        forcing: float,
        enough: float,
        shortcut: Callable[[CoarseModel], NewtonStep | None] = lambda model: None,
    ) -> NewtonStep:
        """`shortcut` is offered a model that has just been built, and may return a better step."""
        at = evaluation.response
        system = partial(NewtonSystem, evaluation, point, pieces)
        build = self._mode == "on" and self.model is None
        stiffness = math.inf
        if self._mode != "off" and self._first:
            stiffness = self._least_stiffness(system())
            self._first = False
            build = build or self._pays(stiffness)
        build = build or self._is_outdated(at)
        while True:
            try:
                if build:
                    self._build(at, enlarged=self.model is not None)
                offered = build and not self._enlarged
                # Where a step can gain much, the adjoint is far from its last value, and its curvature misleads.
                model = self._linearised_model(at.gauss_newton() if offered and stiffness > _STIFF else at)
                if model is not None and offered and (step := shortcut(model)):
                    self._tried = True
                    return step
                step = self._iterate(system(), forcing, enough)
            except (np.linalg.LinAlgError, FloatingPointError):
                if self._mode == "off":
                    raise
                self._give_up()
                build = False
                continue
            build = step.abandoned and not self._harms(step)
            if self._harms(step):
                self._give_up()
            elif not build:
                return step
            del step

    def for_many_solves(self, at: MeshResponse) -> CoarseModel | None:
        """Linearised at this state, on a basis that is enlarged, and fitted anew, once solves are slow."""
        try:
            outgrown = (self._slow and not self._enlarged) or self._is_outdated(at)
            if self._mode != "off" and (self.model is None or outgrown):
                self._build(at, enlarged=self.model is not None)
                # This shows how stiff the costs are on their own.
                self._linearised_model(at.with_penalty(None).gauss_newton())
            return self._linearised_model(at)
        except (np.linalg.LinAlgError, FloatingPointError):
            self._give_up()
            return None

    def is_wanted(self, at: Evaluation[MeshResponse], point: Array) -> bool:
        """For a method whose inner iterations cannot be watched."""
        if self._mode != "auto" or self.model is not None:
            return self._mode != "off"
        if not self.coordinates.is_priced:
            # The model may be flat, and a trust region in its norm would then hold nothing back.
            return False
        return at.response.penalty is not None or self._pays(self._least_stiffness(NewtonSystem(at, point)))

    def note_effort(self, iterations: int) -> None:
        self._slow = self.model is not None and iterations >= _SLOW

    def _is_outdated(self, at: MeshResponse) -> bool:
        return self._slow and self.model is not None and self._fit is not None and self._fit.has_moved(at)

    def _linearised_model(self, at: MeshResponse) -> CoarseModel | None:
        if self.model is not None and self._fit is not None:
            self._fit.linearise(self.model, at)
        elif self.model is not None:
            self.model.linearise(at)
        return self.model

    def note_gain(self, gain: float) -> None:
        """The factor by which the last step cut the residual."""
        self._gained = gain < _GOOD_GAIN

    def _iterate(self, system: NewtonSystem, forcing: float, enough: float) -> NewtonStep:
        # A penalty's Hessian changes too much from step to step for the past to tell.
        if system.evaluation.response.penalty is not None:
            self._misfit = math.inf
        trusted = self._tried and self._gained and self._misfit < _GOOD_GAIN
        step = newton_step(
            system,
            Preconditioner(system.evaluation, system.inactive, self.model),
            max(forcing, _GOOD_GAIN) if trusted else forcing,
            enough,
            self._interrupts,
            misfit=self._misfit,
            unchecked=trusted,
        )
        self._misfit = step.misfit
        self._tried = self._tried or step.iterations > 0
        self._gained = False
        self.note_effort(step.iterations)
        if self._fit is not None and self.model is not None:
            self._fit.note_solve(step, system.evaluation.response)
        return step

    def _interrupts(self, step: NewtonStep) -> bool:
        if self._mode == "off":
            return False
        if self.model is not None:
            return self._harms(step) or (not self._enlarged and step.iterations >= _ENLARGE_AFTER)
        return self._pays(step.curvature)

    def _pays(self, stiffness: float) -> bool:
        sweeps = self.functional.sweeps
        solves_left = 10 * math.sqrt(max(stiffness, 0)) * sweeps.where.grid.steps
        dear = sweeps.equation.nonlinear is not None and sweeps.where.nodes.total >= _DEAR_FROM
        return (stiffness > _STIFF or dear) and solves_left > 2 * (basis_limit(self.functional) + _FACTORISATION_SOLVES)

    def _least_stiffness(self, system: NewtonSystem) -> float:
        """The cost is half a squared misfit, so its gradient bounds the largest eigenvalue from below, for no sweep."""
        coordinates = system.coordinates
        at = system.evaluation.response
        gradient = coordinates.vector(lambda part: part.represent(at.gradient()[part.span]))
        square = coordinates.pair(system.free_part(gradient, system.residual), gradient)
        return 1 + square / (2 * at.size) if at.size > at.noise else 1.0

    def _harms(self, step: NewtonStep) -> bool:
        return self.model is not None and (step.broke_down or (step.longest > 100 and step.iterations > 10))

    def _build(self, at: MeshResponse, *, enlarged: bool) -> None:
        functional = self.functional
        self._enlarged = enlarged
        self._slow = self._tried = False
        self._misfit = 0.0
        self.model = None
        if expected_size(functional) > basis_limit(functional, enlarged=enlarged):
            functions = wave_basis(at, enlarged=enlarged).rows
        else:
            probes = self.scales.probes(at.trial.vector) if self.scales else [np.ones(self.coordinates.size)]
            functions = response_basis(at.trial, probes).rows
        if not len(functions):
            self._give_up()
            return
        self.model = CoarseModel(functional, self.coordinates, functions, enlarged=enlarged)
        if self._fit is not None and self._enlarged:
            self._fit.note_new_basis(at)
        self.status = f"{self.model.size} functions"

    def _give_up(self) -> None:
        self.model = None
        self._mode = "off"
        self.status = "given up: it does not resolve this problem"
        self._misfit = math.inf
