"""The life of the coarse level: built once it pays, enlarged if it falls short, and given up if it harms.

Under a penalty, what the basis misses gives the preconditioned matrix eigenvalues up to some e, which grows with the
weight. A model with the whole weight also has eigenvalues down to 1/e, as it takes the missed part for a violation.
With about 1/e of the weight it has none, and the condition number is near e instead of e².
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from tao_ocp.objective.evaluation import MeshEvaluation
from tao_ocp.objective.trial import Functional
from tao_ocp.optimize.newton_system import NewtonStep, NewtonSystem, conjugate_gradients
from tao_ocp.optimize.preconditioner import for_active_sets
from tao_ocp.optimize.scales import Scales
from tao_ocp.parallel import total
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
# A new basis costs about as much as this many iterations, and helps once this share of the active nodes has changed.
_SLOW = 15
_MOVED = 0.2
# While the preconditioner alone cuts the residual by this factor, sweeps are better spent on the next gradient.
_GOOD_GAIN = 0.02
# The model has the penalty's whole weight while e is below this.
_HARMLESS = 3.0
# The coarse inverse has rounding errors of 1e-16 times the square of the model's largest eigenvalue.
_STIFFEST = 3e6
_LEAST_SHARE = 1e-4


class CoarseLevel:
    """The small model as a preconditioner. All is collective."""

    def __init__(self, functional: Functional, mode: str) -> None:
        """`mode` is "auto", "on" or "off"."""
        self.functional = functional
        self.scales: Scales | None = None
        """Those of the unknowns, which the driver sets if they are needed."""
        self.is_priced = functional.coordinates.is_priced
        self.model: CoarseModel | None = None
        self.status = "off" if mode == "off" else "not needed"
        self.mode = mode
        self.is_unwanted = mode == "off"
        self.gain = 1.0
        """The factor by which the last step cut the residual, if that was a full one. The method sets it."""
        self.effort = 0
        """The iterations of the last solve."""
        self._is_first = True
        self._is_enlarged = False
        self._is_tried = False
        self._misfit = 0.0
        self._fitted_nodes: Any = False
        self._missed_per_weight = 0.0
        self._stiffest = _STIFFEST
        self._share = 1.0
        if mode != "off" and (not any(coarse_unknowns(functional)) or basis_limit(functional) < 4):
            self._switch_off("not applicable")

    def solve(
        self,
        at: MeshEvaluation,
        system: Callable[[], NewtonSystem],
        forcing: float,
        enough: float,
        shortcut: Callable[[CoarseModel], NewtonStep | None],
    ) -> NewtonStep:
        """A Newton step. `shortcut` is offered a model that has just been built, and may return a better one."""
        condition = at.least_condition() if self._is_first and self.mode != "off" else math.inf
        build = self._is_outdated(at) or (self._is_first and self._pays(condition))
        self._is_first = False
        while True:
            is_first_model = build and self.model is None
            # Where a step can gain much, the adjoint is far from its last value, and its curvature misleads.
            about = at.gauss_newton() if is_first_model and condition > _STIFF else at
            model = self._model_at(about, basis_for=at if build else None)
            try:
                if model is not None and is_first_model and (step := shortcut(model)):
                    self._is_tried = True
                    return step
                step = self._iterate(at, system(), forcing, enough)
                build = step.abandoned and not self._harms(step)
                if not (build or self._harms(step)):
                    return step
                del step
            except (np.linalg.LinAlgError, FloatingPointError):
                if model is None:
                    raise
                build = False
            if not build:
                self._switch_off()

    def for_many_solves(self, at: MeshEvaluation) -> CoarseModel | None:
        """The model at this state, on a basis that is enlarged, and fitted anew, once solves are slow."""
        outgrown = (self.effort >= _SLOW and not self._is_enlarged) or self._is_outdated(at)
        if self.mode != "off" and (self.model is None or outgrown):
            # This also shows how stiff the costs are on their own.
            self._model_at(at.with_penalty(None).gauss_newton(), basis_for=at)
        return self._model_at(at)

    def is_wanted(self, at: MeshEvaluation) -> bool:
        """Whether to have a model, for a method whose inner iterations cannot be watched."""
        if self.mode != "auto" or self.model is not None:
            return self.mode != "off"
        # Without prices the model may be flat, and a trust region in its norm would then hold nothing back.
        return self.is_priced and (at.penalty is not None or self._pays(at.least_condition()))

    def _model_at(self, at: MeshEvaluation, *, basis_for: MeshEvaluation | None = None) -> CoarseModel | None:
        """Linearised with as much of the penalty as does no harm; on a new basis, if one is asked for."""
        try:
            if basis_for is not None:
                self._build(basis_for)
            if self.model is None:
                return None
            self._share = 1 / max(1.0, self._missed_per_weight * at.penalty.weight / _HARMLESS) if at.penalty else 1.0
            self.model.linearise(at, self._share)
            stiffness = self.model.stiffness() if self.functional.goals.limits else 0.0
            if at.penalty is None:
                self._stiffest = max(_STIFFEST, stiffness)
            elif stiffness > 2 * self._stiffest:
                self._share *= max(self._stiffest / stiffness, _LEAST_SHARE)
                self.model.linearise(at, self._share)
        except (np.linalg.LinAlgError, FloatingPointError):
            self._switch_off()
        return self.model

    def _iterate(self, at: MeshEvaluation, system: NewtonSystem, forcing: float, enough: float) -> NewtonStep:
        # A penalty's Hessian changes too much from step to step for the past to tell.
        misfit = self._misfit if at.penalty is None else math.inf
        trusted = self._is_tried and max(self.gain, misfit) < _GOOD_GAIN
        forcing = max(forcing, _GOOD_GAIN) if trusted else forcing
        inverse = for_active_sets(system, self.model)
        step = conjugate_gradients(system, inverse, forcing, enough, self._interrupts, misfit=misfit, unchecked=trusted)
        self._misfit = step.misfit
        self._is_tried |= step.iterations > 0
        self.gain = 1.0
        self.effort = step.iterations
        # A nonlinear term is frozen in the model, and that error is not one that a smaller weight would mend.
        if self.model is not None and at.penalty is not None and not self.functional.equation.nonlinear:
            self._missed_per_weight = max(step.largest_eigenvalue() - 1 / self._share, 0) / at.penalty.weight
        return step

    def _interrupts(self, step: NewtonStep) -> bool:
        if self.model is None:
            return self._pays(step.curvature)
        return self._harms(step) or (not self._is_enlarged and step.iterations >= _ENLARGE_AFTER)

    def _pays(self, condition: float) -> bool:
        sweeps = self.functional.sweeps
        solves_left = 10 * math.sqrt(max(condition, 0)) * sweeps.where.grid.steps
        is_dear = sweeps.equation.nonlinear is not None and sweeps.where.nodes.total >= _DEAR_FROM
        is_worth = solves_left > 2 * (basis_limit(self.functional) + _FACTORISATION_SOLVES)
        return self.mode == "on" or (self.mode == "auto" and (condition > _STIFF or is_dear) and is_worth)

    def _harms(self, step: NewtonStep) -> bool:
        """A step length far above 1 shows a preconditioner that overrates the matrix."""
        overrates = step.iterations > 10 and any(length > 100 for length, _ in step.recurrence)
        return self.model is not None and (step.broke_down or overrates)

    def _is_outdated(self, at: MeshEvaluation) -> bool:
        """Whether solves are slow, and the active nodes are no longer those that the basis was fitted to."""
        if self.model is None or at.penalty is None or self.effort < _SLOW:
            return False
        active = at.penalty.at_nodes(at.trial.values) > 0
        excess = np.count_nonzero(active != self._fitted_nodes) - _MOVED * np.count_nonzero(active)
        return total(self.functional.comm, excess) > 0

    def _build(self, at: MeshEvaluation) -> None:
        """Every basis after the first is an enlarged one."""
        functional = self.functional
        self._is_enlarged = enlarged = self.model is not None
        self._is_tried = False
        self._misfit = 0.0
        self.effort = 0
        self.model = None
        if expected_size(functional) > basis_limit(functional, enlarged=enlarged):
            functions = wave_basis(at, enlarged=enlarged).rows
        else:
            probes = self.scales.probes(at.trial.vector) if self.scales else [np.ones(at.coordinates.size)]
            functions = response_basis(at.trial, probes).rows
        if not len(functions):
            raise np.linalg.LinAlgError
        self.model = CoarseModel(functional, functions, enlarged=enlarged)
        self._fitted_nodes = enlarged and at.penalty is not None and at.penalty.at_nodes(at.trial.values) > 0
        self.status = f"{self.model.size} functions"

    def _switch_off(self, status: str = "given up: it does not resolve this problem") -> None:
        self.model = None
        self.mode = "off"
        self.status = status
        self._misfit = math.inf
