"""The Newton system of the interior-point method: the Hessian, plus a spring on each of the control's sites."""

import numpy as np

from tao_ocp.objective.functional import Functional
from tao_ocp.optimize.coarse_level import CoarseLevel
from tao_ocp.parallel import Array, total
from tao_ocp.reduced.riccati import coarse_inverse

_MOST_ITERATIONS = 300


class SpringSystem:
    def __init__(self, functional: Functional, freedom: Array, coarse: CoarseLevel) -> None:
        """`freedom` is 1 / (1 + the spring's stiffness): near 1 at a free site, and near 0 at a bound."""
        self._functional, self._freedom, self._model = functional, freedom, coarse.linearised_model()
        self._coordinates, self._space = functional.coordinates, functional.space
        if self._model is not None:
            self._inverse = coarse_inverse(self._model, freedom)

    def solve(self, force: Array, enough: float) -> Array | None:
        """Conjugate gradients for step / freedom, which stays finite at a pinned site. None at negative curvature."""
        residual, step, direction = force.copy(), np.zeros_like(force), np.zeros_like(force)
        previous, enough = np.inf, min(enough**2, 0.01 * self._pair(force, force))
        for _ in range(_MOST_ITERATIONS):
            if self._pair(residual, residual) <= enough:
                break
            search = self._precondition(residual)
            energy = self._pair(residual, search)
            direction = search + energy / previous * direction
            change = self._freedom * direction
            image = self._functional.site_hessian(change) + direction - change
            curvature = self._pair(direction, image)
            if not (curvature > 0 and energy > 0):
                return None
            step += energy / curvature * change
            residual -= energy / curvature * image
            previous = energy
        return step

    def response(self, step: Array) -> Array:
        """The change in the gradient of the state's cost."""
        image = self._coordinates.zeros()
        self._functional.response.hessian(self._duals(step), image)
        return image

    def _precondition(self, residual: Array) -> Array:
        if self._model is None:
            return residual
        correction = self._coordinates.zeros()
        loads = self._model.restrict(self._duals(self._freedom * residual))
        self._model.prolong(self._inverse.solve(loads), correction)
        return residual - np.array([self._coordinates.lift(*row) for row in enumerate(correction)])

    def _duals(self, values: Array) -> Array:
        return np.array([self._coordinates.lower(*row) for row in enumerate(self._space.measures * values)])

    def _pair(self, first: Array, second: Array) -> float:
        space = self._space
        return total(space.where.comm, space.row_sizes @ ((self._freedom * first * second) @ space.measures))
