"""The Newton system of the interior-point method: the Hessian, plus the barriers' curvature at each site."""

from dataclasses import replace
from typing import Any

import numpy as np

from tao_ocp.objective.coordinates import Coordinates, Rows
from tao_ocp.objective.evaluation import Evaluation, MeshResponse
from tao_ocp.optimize.conjugate_gradients import NewtonStep, conjugate_gradients
from tao_ocp.parallel import Array, total
from tao_ocp.reduced.coarse import CoarseModel

_MOST_ITERATIONS = 300
# Anything from 0.1 to 1 saves two thirds of the last iterations where the state is on its bound in much of the body.
_TYPICAL = 0.3
# The coarse inverse has rounding errors of 1e-16 times the square of its condition number, which is held to this.
_STIFFEST = 1e7


class Sites:
    """Whole vectors of the unknowns' values, for methods that cannot work in nodal coordinates."""

    def __init__(self, coordinates: Coordinates) -> None:
        self.coordinates = coordinates
        self.weights = self.vector(lambda part: part.size * part.measures)
        """Of the inner product."""
        self.metrics = self.vector(lambda part: coordinates.metrics[part.unknown])
        self.thresholds = self.vector(lambda part: part.threshold)

    def rows(self, vector: Any) -> Rows:
        return lambda part: part.unknown.segment(vector, part.index)

    def vector(self, values: Any) -> Array:
        """From a function of the parts."""
        vector = self.coordinates.unknowns.zeros()
        for part in self.coordinates.parts:
            part.unknown.segment(vector, part.index)[:] = values(part)
        return vector

    def lowered(self, vector: Array) -> Array:
        return self.coordinates.vector(lambda part: part.lower(self.rows(vector)(part)))

    def represented(self, slopes: Array) -> Array:
        """The gradient that has these derivatives by the lowered vector."""
        return self.vector(lambda part: part.lift(part.represent(slopes[part.span])))

    def gradient(self, at: Evaluation, vector: Array) -> Array:
        return self.vector(lambda part: at.site_gradient(part, self.rows(vector)(part)))

    def hessian(self, at: Evaluation, direction: Array) -> Array:
        slopes = self.coordinates.zeros()
        at.response.hessian(self.lowered(direction), slopes)
        own = self.rows(direction)
        return self.represented(slopes) + self.vector(lambda part: part.mass(own(part)) if part.price else 0.0)


class DampedInverse:
    """The coarse level's inverse of I + T · freedom, where each site has a share of freedom between 0 and 1."""

    def __init__(self, at: MeshResponse, sites: Sites, freedom: Array, model: CoarseModel) -> None:
        self._sites = sites
        self._freedom = freedom
        self._model = model
        self._damping = 1 / (1 + freedom * (_unresolved(at, sites, model) + model.stiffness() / _STIFFEST))
        self._inverse = model.inverse(list(map(sites.rows(freedom * self._damping), sites.coordinates.parts)))

    def __call__(self, residual: Array) -> Array:
        slopes = self._sites.lowered(self._freedom * self._damping * residual)
        self._model.prolong(self._inverse(self._model.restrict(slopes)), slopes)
        return self._damping * (residual - self._sites.represented(slopes))  # type: ignore[no-any-return]


class BarrierSystem:
    """All is collective."""

    def __init__(self, at: Evaluation[MeshResponse], sites: Sites, freedom: Array, model: CoarseModel | None) -> None:
        """`freedom` is 1 / (1 + that curvature): near 1 at a free site, and near 0 at a bound."""
        self._at = at
        self._sites = sites
        self._freedom = freedom
        self._inverse = DampedInverse(at.response, sites, freedom, model) if model else None
        self.effort = NewtonStep(np.zeros(len(freedom)))
        """Of all solves together, whose vector is the last solution over the freedom."""
        self._met = np.zeros(len(freedom))

    def solve(self, force: Array, enough: float) -> Array:
        """It goes on from the last solution. At negative curvature it starts anew with only the costs' own."""
        if not self._iterate(force, enough):
            if not self._at.response.curved:
                raise np.linalg.LinAlgError
            self._at = replace(self._at, response=self._at.response.gauss_newton())
            self.effort = NewtonStep(np.zeros_like(force))
            self._met = np.zeros_like(force)
            return self.solve(force, enough)
        return self._freedom * self.effort.vector

    def changes(self, step: Array) -> Array:
        """Of the constraints' rows."""
        return self._at.response.changes(self._sites.lowered(step))

    def response(self, step: Array) -> Array:
        """The change in the response's gradient."""
        image = self._sites.coordinates.zeros()
        self._at.response.hessian(self._sites.lowered(step), image)
        return image

    def _iterate(self, force: Array, enough: float) -> bool:
        """Conjugate gradients for step / freedom, which stays finite at a pinned site."""
        step = self.effort
        residual = force - self._met
        direction = np.zeros_like(force)
        enough = min(enough**2, 0.01 * self._pair(residual, residual))
        most = step.iterations + _MOST_ITERATIONS
        step.recurrence.clear()

        def precondition() -> tuple[Array, float] | None:
            if self._pair(residual, residual) <= enough or step.iterations == most:
                return None
            search = self._inverse(residual) if self._inverse else residual
            return search, self._pair(residual, search)

        def apply(energy: float, keep: float) -> tuple[Array, float]:
            change = self._freedom * direction
            image = self._sites.hessian(self._at, change) + direction - change
            return image, self._pair(direction, image)

        conjugate_gradients(step, residual, direction, precondition, apply)
        self._met = force - residual
        return not (step.indefinite or step.broke_down)

    def _pair(self, first: Array, second: Array) -> float:
        return total(self._sites.coordinates.comm, self._sites.weights @ (self._freedom * first * second))


def _unresolved(at: MeshResponse, sites: Sites, model: CoarseModel) -> Array | float:
    """A diagonal for the curvature that the constraints at the nodes give to patterns which the coarse level lacks.

    The step matrix's diagonal tells the response to the finest pattern. A typical one is coarser, and answers more.
    """
    functional = at.functional
    where = functional.where
    matrix = functional.sweeps.forward.matrix
    if at.stiffness is None or not matrix.setups:
        return 0.0
    typical = _TYPICAL * where.nodes.total / model.size / where.grid.theta**2
    diagonal = np.zeros(len(sites.weights))
    for source in (source for source in functional.equation.inputs.fields if source.unknown.rows == where.grid.steps):
        field = source.unknown
        for step, size in enumerate(where.grid.sizes):
            weights = np.zeros(where.owned)
            for limit in functional.goals.linear_limits:
                if (row := limit.row_at(step)) is not None:
                    weights[limit.nodes] += limit.slope**2 * limit.of(at.stiffness)[row] / size
            roots = np.sqrt(typical * weights * functional.equation.domain.shares) / matrix.diagonal
            field.of(diagonal)[step] += (source.transposed(step, roots) / field.measures) ** 2
    return diagonal / sites.metrics
