"""The objective at one point, as the optimisers see it: the unknowns' prices, plus the *response* of all the rest."""

import copy
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Generic, Protocol, Self, TypeVar

import numpy as np

from tao_ocp.objective.coordinates import Coordinates, Lowered, Part, Rows, proximal_residual
from tao_ocp.objective.lagrangian import Lagrangian
from tao_ocp.objective.penalty import Penalty
from tao_ocp.objective.tangent import Tangent
from tao_ocp.objective.trial import EXACT, Functional, Trial
from tao_ocp.parallel import Array, anywhere, summed, total

_EPSILON = float(np.finfo(float).eps)
_LARGEST_SCALE = 100


class Response(Protocol):
    """The objective without the prices, as a function of the lowered vector."""

    @property
    def value(self) -> float: ...

    @property
    def size(self) -> float:
        """The value without any cancellation between its parts."""

    @property
    def noise(self) -> float:
        """Differences in value below this mean nothing."""

    @property
    def least_scale(self) -> float:
        """Beside a smaller norm of the unknowns, the residual would be all rounding."""

    @property
    def rough(self) -> bool:
        """Whether its sweeps were less accurate than they should be in the end."""

    def gradient(self) -> Array:
        """Its partial derivatives. They are read-only."""

    def hessian(self, direction: Array, out: Array) -> None: ...

    def moved_to(self, lowered: Lowered, accuracy: float = 0.0) -> Self:
        """The same function at another point, perhaps to a rough `accuracy`. It keeps `lowered`."""


@dataclass(frozen=True)
class Accuracy:
    """Of the sweeps that iterate, relative to the terms of their equation."""

    gradient: float = EXACT
    hessian: float = EXACT


class MeshResponse:
    """The true response, by sweeps on the mesh, with a penalty for the constraints if one is given."""

    def __init__(self, trial: Trial, accuracy: Accuracy, penalty: Penalty | None = None) -> None:
        self.trial = trial
        self.functional = trial.functional
        self.accuracy = accuracy
        self.penalty = penalty
        self.curved = True
        """Whether the Hessian holds all curvature, or only that of the costs."""
        self._lagrangian: Lagrangian | None = None
        self._near_adjoint: Array | None = None
        self._sensitivity = 0.0

    @classmethod
    def of(cls, lagrangian: Lagrangian) -> "MeshResponse":
        """The Lagrangian as a response, which takes no further sweep."""
        trial = lagrangian.trial
        response = cls(trial, Accuracy(), Penalty.of_multipliers(trial.functional.goals, lagrangian.multipliers))
        response._lagrangian = lagrangian
        return response

    @property
    def rough(self) -> bool:
        iterates = any(stepper.iterates for stepper in self.functional.sweeps.steppers)
        return iterates and self.trial.accuracy > self.accuracy.gradient

    def moved_to(self, lowered: Lowered, accuracy: float = 0.0) -> "MeshResponse":
        if not anywhere(self.functional.comm, not np.array_equal(lowered.vector, self.trial.vector)) and not self.rough:
            return self
        trial = self.functional.at_lowered(lowered, self.trial.levels, max(accuracy, self.accuracy.gradient))
        return self.at(trial, self.penalty)

    def with_penalty(self, penalty: Penalty | None) -> "MeshResponse":
        return self if penalty is self.penalty else self.at(self.trial, penalty)

    def at(self, trial: Trial, penalty: Penalty | None) -> "MeshResponse":
        """That of a trial and a penalty close to these, whose sweeps start from what is known here."""
        other = MeshResponse(trial, self.accuracy, penalty)
        known = self._lagrangian
        if self.functional.sweeps.forward.iterates:
            other._near_adjoint = known.adjoint if known else self._near_adjoint
        other._sensitivity = known.sensitivity if known and not self.functional.is_regular else self._sensitivity
        return other

    def with_accuracy(self, accuracy: Accuracy) -> "MeshResponse":
        """For the sweeps from here on."""
        other = copy.copy(self)
        other.accuracy = accuracy
        return other

    def gauss_newton(self) -> "MeshResponse":
        """The same, with a Hessian that has no negative eigenvalue as long as the costs are convex."""
        other = copy.copy(self)
        other.curved = False
        return other

    @cached_property
    def _penalty_value(self) -> float:
        return self.penalty.value(self.trial.values) if self.penalty else 0.0

    @property
    def value(self) -> float:
        return self.trial.rest + self._penalty_value

    @property
    def size(self) -> float:
        return self.trial.size - (self.trial.objective - self.trial.rest) + self._penalty_value

    @property
    def noise(self) -> float:
        error = 10 * self._accuracy_reached if self.functional.sweeps.forward.iterates else 0.0
        cancelling = self.trial.cancelling + self._penalty_value
        return max(1e-13, error) * cancelling + max(1e-15, error / 10) * self._sensitivity

    @property
    def least_scale(self) -> float:
        # If the costs are lost in the state's rounding, no choice is better than this one.
        rounding = sum(term.rounding for term in self.functional.goals.quadratics)
        return math.sqrt(rounding) / _EPSILON if self.functional.is_regular and self.size <= rounding else 0.0

    @property
    def multipliers(self) -> Array:
        values = self.trial.values
        return self.penalty.multipliers(values) if self.penalty else np.zeros(len(values))

    @cached_property
    def stiffness(self) -> Array | None:
        """The penalty's second derivatives."""
        return self.penalty.stiffness(self.trial.values) if self.penalty else None

    @property
    def lagrangian(self) -> Lagrangian:
        if self._lagrangian is None:
            self._lagrangian = Lagrangian(self.trial, self.multipliers, self._accuracy_reached, self._near_adjoint)
            self._near_adjoint = None
        return self._lagrangian

    def gradient(self) -> Array:
        return self.lagrangian.rest

    def hessian(self, direction: Array, out: Array) -> None:
        out[:] = 0
        self.lagrangian.add_hessian(direction, out, self.accuracy.hessian, self.stiffness, curved=self.curved)

    def changes(self, direction: Array) -> Array:
        """Of the constraints' rows, by a sweep."""
        return Tangent(self.trial, direction, self.accuracy.hessian).changes()

    @property
    def _accuracy_reached(self) -> float:
        return max(self.trial.accuracy, self.accuracy.gradient)


R = TypeVar("R", bound=Response)


@dataclass(frozen=True, eq=False)
class Evaluation(Generic[R]):
    """The whole objective. Its gradients and Hessians are in the inner product of the coordinates."""

    response: R
    coordinates: Coordinates
    price: Array
    """The sum of the prices' quadratic terms, and that of their L1 terms."""
    scale: float = 0.0
    """The size of the residual at the start, beside which later residuals are judged."""
    whole: bool = True
    """False for a response whose value leaves a constant out."""

    def moved_to(self, values: Rows, accuracy: float = 0.0) -> "Evaluation[R]":
        """The same objective at other values, found from this one, perhaps roughly. Raises StateError."""
        lowered = self.coordinates.lowered(values)
        response = self.response.moved_to(lowered, accuracy)
        return replace(self, response=response, price=self.coordinates.price(lowered))

    @property
    def value(self) -> float:
        return self.response.value + float(self.price.sum())

    @property
    def size(self) -> float:
        return self.response.size + float(self.price.sum())

    @property
    def noise(self) -> float:
        return self.response.noise + 1e-14 * float(self.price.sum())

    def site_gradient(self, part: Part, values: Array) -> Array:
        """The gradient of all but the L1 terms, at the sites of a part that has these values."""
        rest = part.lift(part.represent(self.response.gradient()[part.span]))
        if part.price:
            rest += part.mass(values) if part.price == 1 else part.price * part.mass(values)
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
        # The objective bounds the optimum's norm. A first residual far beyond that would excuse too much.
        scale = min(self.scale, _LARGEST_SCALE * math.sqrt(2 * self.size)) if self.whole else self.scale
        # Only a price ties the unknowns' size to a slope. Without one, a run to infinity would pass for an optimum.
        is_running = not self.coordinates.is_priced and 0 < self.scale < 2 * residual
        reference = max(scale, 0.0 if is_running else norm, self.response.least_scale)
        return (residual / reference, reference) if reference else (float(residual > 0), residual)

    def gap(self, values: Rows) -> float:
        """The `gain`, relative to the objective's size."""
        gain = self.gain(values)
        return min(gain / self.size, 1.0) if self.size > 0 and not self.response.least_scale else 0.0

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

    def with_penalty(self: "Evaluation[MeshResponse]", penalty: Penalty | None) -> "Evaluation[MeshResponse]":
        return replace(self, response=self.response.with_penalty(penalty))


def evaluate(functional: Functional, values: Rows, accuracy: Accuracy) -> Evaluation[MeshResponse]:
    """Raises StateError if the equation or a formula fails for these values."""
    trial = functional.at_lowered(functional.coordinates.lowered(values), None, accuracy.gradient)
    return evaluation_of(MeshResponse(trial, accuracy))


def evaluation_of(response: MeshResponse) -> Evaluation[MeshResponse]:
    coordinates = response.functional.coordinates
    return Evaluation(response, coordinates, coordinates.price(response.trial.lowered))
