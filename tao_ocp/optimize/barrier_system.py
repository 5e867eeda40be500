"""The Newton system of the interior-point method: the Hessian, plus the barriers' curvature at each site."""

from dataclasses import replace

import numpy as np

from tao_ocp.objective.evaluation import Evaluation
from tao_ocp.objective.state_cost import CostAt
from tao_ocp.optimize.conjugate_gradients import NewtonStep, conjugate_gradients
from tao_ocp.parallel import Array, total
from tao_ocp.reduced.model import CoarseModel
from tao_ocp.reduced.riccati import coarse_inverse

_MOST_ITERATIONS = 300
# Anything from 0.1 to 1 saves two thirds of the last iterations where the state is on its bound in much of the body.
_TYPICAL = 0.3
# The coarse inverse has rounding errors of 1e-16 times the square of its condition number, which is held to this.
_STIFFEST = 1e7


class BarrierSystem:
    def __init__(self, evaluation: Evaluation[CostAt], freedom: Array, model: CoarseModel | None) -> None:
        """`freedom` is 1 / (1 + that curvature): near 1 at a free site, and near 0 at a bound."""
        self.evaluation, self._freedom, self._model = evaluation, freedom, model
        self._coordinates, self._space = evaluation.coordinates, evaluation.space
        self.effort = NewtonStep(np.zeros(freedom.shape))
        """Of all solves together, whose vector is the last solution over the freedom."""
        self._met = np.zeros(freedom.shape)
        if self._model is not None:
            added = _unresolved(evaluation.response, self._model) + self._model.stiffness() / _STIFFEST
            self._damping = 1 / (1 + freedom * added)
            self._inverse = coarse_inverse(self._model, freedom * self._damping)

    def solve(self, force: Array, enough: float) -> Array:
        """It goes on from the last solution. At negative curvature it starts anew without the equation's own."""
        if not self._iterate(force, enough):
            if not self.evaluation.response.curved:
                raise np.linalg.LinAlgError
            self.evaluation = replace(self.evaluation, response=self.evaluation.response.gauss_newton())
            self.effort, self._met = NewtonStep(np.zeros_like(force)), np.zeros_like(force)
            return self.solve(force, enough)
        return self._freedom * self.effort.vector

    def _iterate(self, force: Array, enough: float) -> bool:
        """Conjugate gradients for step / freedom, which stays finite at a pinned site."""
        residual, step, direction = force - self._met, self.effort, np.zeros_like(force)
        enough, most = min(enough**2, 0.01 * self._pair(residual, residual)), step.iterations + _MOST_ITERATIONS
        step.recurrence.clear()

        def precondition() -> tuple[Array, float] | None:
            if self._pair(residual, residual) <= enough or step.iterations == most:
                return None
            search = self._precondition(residual)
            return search, self._pair(residual, search)

        def apply(energy: float, keep: float) -> tuple[Array, float]:
            change = self._freedom * direction
            image = self.evaluation.site_hessian(change) + direction - change
            return image, self._pair(direction, image)

        conjugate_gradients(step, residual, direction, precondition, apply)
        self._met = force - residual
        return not (step.indefinite or step.broke_down)

    def tangent(self, step: Array) -> Array:
        return self.evaluation.response.tangent(self._duals(step))

    def response(self, step: Array) -> Array:
        """The change in the gradient of the state's cost."""
        image = self._coordinates.zeros()
        self.evaluation.response.hessian(self._duals(step), image)
        return image

    def _precondition(self, residual: Array) -> Array:
        if self._model is None:
            return residual
        correction = self._coordinates.zeros()
        loads = self._model.restrict(self._duals(self._freedom * self._damping * residual))
        self._model.prolong(self._inverse.solve(loads), correction)
        return self._damping * (residual - np.array([self._coordinates.lift(*row) for row in enumerate(correction)]))

    def _duals(self, values: Array) -> Array:
        return np.array([self._coordinates.lower(*row) for row in enumerate(self._space.measures * values)])

    def _pair(self, first: Array, second: Array) -> float:
        space = self._space
        return total(space.where.comm, space.row_sizes @ ((self._freedom * first * second) @ space.measures))


def _unresolved(at: CostAt, model: CoarseModel) -> Array | float:
    """A diagonal for the curvature that the state's barriers give to patterns which the coarse level lacks.

    The step matrix's diagonal tells the response to the finest pattern. A typical one is coarser, and answers more.
    """
    sweeps, space = at.cost.sweeps, at.cost.coordinates.space
    if at.penalty is None or space.rows < space.where.grid.steps or not sweeps.forward.matrix.setups:
        return 0.0
    bounds, weights = at.penalty.bounds, np.zeros(space.where.owned)
    typical = _TYPICAL * space.where.nodes.total / model.size / space.where.grid.theta**2
    factors = typical * at.penalty.weight / at.cost.alpha * sweeps.equation.domain.shares
    diagonal = np.empty((space.rows, len(space.measures)))
    for step, row in enumerate(diagonal):
        weights[bounds.nodes] = at.penalty.active(step + 1, at.levels[step + 1]) * bounds.shares
        row[:] = space.pull(step, np.sqrt(factors * weights) / sweeps.forward.matrix.diagonal) ** 2
    return diagonal
