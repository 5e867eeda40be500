"""The objective at one point, as the optimisers see it: the unknowns' prices, plus the *response* R of all the rest."""

import copy
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import scipy.sparse as sparse

from tao_ocp.objective.coordinates import Coordinates, Part, Rows, proximal_residual
from tao_ocp.objective.lagrangian import Lagrangian
from tao_ocp.objective.penalty import Penalty
from tao_ocp.objective.trial import EXACT, Functional, Trial
from tao_ocp.parallel import Array, Values, anywhere, summed, total

_EPSILON = float(np.finfo(float).eps)
_LARGEST_SCALE = 100


class Evaluation(ABC):
    """The objective on the mesh, or on a small model."""

    coordinates: Coordinates
    value: float
    noise: float
    """Differences in value below this mean nothing."""
    scale = 0.0
    """The size of the residual at the start, beside which later residuals are judged."""
    penalty: Penalty | None = None
    rows: Array = np.zeros(0)
    """The values of the constraints on this rank."""
    rough = False
    """Whether its sweeps were less accurate than they should be in the end."""

    @abstractmethod
    def gradient(self) -> Array:
        """The partial derivatives of R by the lowered vector. They are read-only."""

    @abstractmethod
    def hessian(self, direction: Array, out: Array) -> None:
        """The action of R's second derivative on a lowered vector."""

    @abstractmethod
    def moved_to(self, values: Rows, accuracy: float = 0.0) -> Self:
        """The same objective at other values, found from this one, perhaps to a rough accuracy. Raises StateError."""

    def with_penalty(self, penalty: Penalty | None) -> Self:
        """The same choice under another penalty. A small model has none."""
        return self

    def gauss_newton(self) -> Self:
        """The same, with a Hessian that has no negative eigenvalue as long as the costs are convex."""
        return self

    def site_gradient(self, part: Part, values: Array) -> Array:
        """The gradient of all but the L1 terms, at the sites of a part that has these values."""
        rest = part.lift(part.represent(self.gradient()[part.span]))
        if part.is_priced:
            rest += part.mass(values)
        return rest

    def residual(self, values: Rows) -> tuple[float, float]:
        """‖u - project(u - gradient)‖ and ‖u‖."""
        squares = np.zeros(2)
        for part in self.coordinates.parts:
            own = values(part)
            residual = proximal_residual(own, self.site_gradient(part, own), part.threshold, *part.bounds())
            squares += part.size * (part.measures @ residual**2), part.size * (part.measures @ own**2)
        residual_square, norm_square = summed(self.coordinates.comm, squares)
        return math.sqrt(residual_square), math.sqrt(norm_square)

    def optimality(self, values: Rows) -> tuple[float, float]:
        """The relative residual, and what it is relative to."""
        residual, norm = self.residual(values)
        # Only a price ties the unknowns' size to a slope. Without one, a run to infinity would pass for an optimum.
        is_running = not self.coordinates.is_priced and 0 < self.scale < 2 * residual
        reference = max(self._least_reference(), 0.0 if is_running else norm)
        return (residual / reference, reference) if reference else (float(residual > 0), residual)

    def _least_reference(self) -> float:
        return self.scale


@dataclass(frozen=True)
class Accuracy:
    """The errors that sweeps which iterate may leave, relative to the terms of their equation."""

    gradient: float = EXACT
    hessian: float = EXACT


class MeshEvaluation(Evaluation):
    """The true objective, by sweeps on the mesh, with a penalty for the constraints if one is given."""

    def __init__(
        self, trial: Trial, accuracy: Accuracy, penalty: Penalty | None = None, near: "MeshEvaluation | None" = None
    ) -> None:
        """It takes over the scale of one that is `near`, and its sweeps start from what is known there."""
        self.trial = trial
        self.functional = functional = trial.functional
        self.coordinates = functional.coordinates
        self.accuracy = accuracy
        self.penalty = penalty
        self.rows = trial.values
        self.curved = True
        """Whether the Hessian holds all curvature, or only that of the costs."""
        self._lagrangian: Lagrangian | None = None
        self._near_adjoint: Array | None = None
        self._sensitivity = 0.0
        if near is not None:
            self.scale = near.scale
            known = near._lagrangian
            if functional.sweeps.forward.iterates:
                self._near_adjoint = known.adjoint if known else near._near_adjoint
            self._sensitivity = known.sensitivity if known and not functional.is_regular else near._sensitivity
        penalty_value = penalty.value(trial.values) if penalty else 0.0
        self.value = trial.objective + penalty_value
        self.size = trial.size + penalty_value
        """The value without any cancellation between its parts."""
        self.response_size = self.size - trial.price
        error = 10 * max(trial.accuracy, accuracy.gradient) if functional.sweeps.forward.iterates else 0.0
        self.noise = max(1e-13, error) * (trial.cancelling + penalty_value) + 1e-14 * trial.price
        self.noise += max(1e-15, error / 10) * self._sensitivity
        self.rough = trial.accuracy > accuracy.gradient and any(s.iterates for s in functional.sweeps.steppers)

    @classmethod
    def of(cls, lagrangian: Lagrangian, scale: float) -> "MeshEvaluation":
        """The Lagrangian in the objective's place, which takes no further sweep."""
        trial = lagrangian.trial
        evaluation = cls(trial, Accuracy(), Penalty.of_multipliers(trial.functional.goals, lagrangian.multipliers))
        evaluation._lagrangian = lagrangian
        evaluation.scale = scale
        return evaluation

    def moved_to(self, values: Rows, accuracy: float = 0.0) -> "MeshEvaluation":
        lowered = self.coordinates.lowered(values)
        trial = self.trial
        if self.rough or anywhere(self.functional.comm, not np.array_equal(lowered.vector, trial.vector)):
            trial = self.functional.at_lowered(lowered, trial.levels, max(accuracy, self.accuracy.gradient))
        elif not np.array_equal(lowered.norms, trial.lowered.norms):
            # Values that differ may have the same load.
            trial = Trial(self.functional, lowered, trial.choice, trial.levels, trial.accuracy)
        return self if trial is self.trial else MeshEvaluation(trial, self.accuracy, self.penalty, self)

    def with_penalty(self, penalty: Penalty | None, accuracy: Accuracy | None = None) -> "MeshEvaluation":
        """An `accuracy` holds for the sweeps from here on."""
        if penalty is self.penalty and accuracy is None:
            return self
        other = MeshEvaluation(self.trial, accuracy or self.accuracy, penalty, self)
        other._lagrangian = self._lagrangian if penalty is self.penalty else None
        return other

    def gauss_newton(self) -> Self:
        other = copy.copy(self)
        other.curved = False
        return other

    @property
    def multipliers(self) -> Array:
        return self.penalty.multipliers(self.rows) if self.penalty else np.zeros(len(self.rows))

    @cached_property
    def stiffness(self) -> Array | None:
        """The penalty's second derivatives."""
        return self.penalty.stiffness(self.rows) if self.penalty else None

    @property
    def lagrangian(self) -> Lagrangian:
        if self._lagrangian is None:
            accuracy = max(self.trial.accuracy, self.accuracy.gradient)
            self._lagrangian = Lagrangian(self.trial, self.multipliers, accuracy, self._near_adjoint)
            self._near_adjoint = None
        return self._lagrangian

    def gradient(self) -> Array:
        return self.lagrangian.rest

    def hessian(self, direction: Array, out: Array) -> None:
        out[:] = 0
        self.lagrangian.add_hessian(direction, out, self.accuracy.hessian, self.stiffness, curved=self.curved)

    def convex_curvature(self, step: int, shares: Values = 1.0) -> sparse.csr_matrix:
        """Half of Gauss and Newton's matrix by a step's variables, with these shares of the pointwise rows' penalty."""
        goals = self.functional.goals
        half = self.trial.direct_curvature(self.trial.weights, step)
        if self.stiffness is None or not goals.pointwise_limits:
            return half
        rows = self.trial.slopes(step).outputs[len(goals.costs) :]
        return half + rows.T @ sparse.diags(shares * self.stiffness[goals.rows_of(step)] / 2) @ rows

    def site_gradients(self, vector: Array) -> Array:
        """`site_gradient` of all parts, in coordinates that are not nodal."""
        return self.coordinates.vector(lambda part: self.site_gradient(part, vector[part.span]))

    def least_condition(self) -> float:
        """A lower bound on the Hessian's condition number, for no further sweep, if R is half a squared misfit."""
        is_known = self.response_size > self.noise
        return 1 + self.coordinates.square(self.gradient()) / (2 * self.response_size) if is_known else 1.0

    def gap(self, values: Rows) -> float:
        """The `gain`, relative to the objective's size."""
        gain = self.gain(values)
        return min(gain / self.size, 1.0) if self.size > 0 and not self._rounding_scale() else 0.0

    def gain(self, values: Rows) -> float:
        """What a model with no other curvature than the metric would gain.

        If all unknowns have prices and the response is convex, the least objective is no further away.
        """
        gain = 0.0
        for part in self.coordinates.parts:
            own = values(part)
            slope = self.site_gradient(part, own)
            least = part.lowest_mass
            step = -proximal_residual(own, slope / least, part.threshold / least, *part.bounds())
            change = (slope + least / 2 * step) * step + part.threshold * (np.abs(own + step) - np.abs(own))
            gain -= part.size * (part.measures @ change)
        return max(total(self.coordinates.comm, gain), 0.0)

    def _least_reference(self) -> float:
        # The objective bounds the optimum's norm. A first residual far beyond that would excuse too much.
        return max(min(self.scale, _LARGEST_SCALE * math.sqrt(2 * self.size)), self._rounding_scale())

    def _rounding_scale(self) -> float:
        """If the costs are lost in the state's rounding, no choice is better, and any residual is small beside this."""
        rounding = sum(term.rounding for term in self.functional.goals.quadratics)
        return math.sqrt(rounding) / _EPSILON if self.functional.is_regular and self.response_size <= rounding else 0.0


def evaluate(functional: Functional, values: Rows, accuracy: Accuracy) -> MeshEvaluation:
    """Raises StateError if the equation or a formula fails for these values."""
    trial = functional.at_lowered(functional.coordinates.lowered(values), None, accuracy.gradient)
    return MeshEvaluation(trial, accuracy)
