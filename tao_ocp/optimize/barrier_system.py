"""The Newton system of one interior-point step on the whole problem."""

import math

import numpy as np

from tao_ocp.objective.evaluation import MeshEvaluation
from tao_ocp.optimize.coarse_level import CoarseLevel
from tao_ocp.optimize.newton_system import NewtonSystem, conjugate_gradients
from tao_ocp.optimize.preconditioner import exact, for_barriers
from tao_ocp.parallel import Array
from tao_ocp.reduced.steady_system import NotConvex, SteadySystem

_MOST_ITERATIONS = 300
# With exact factors, a residual that is smaller by this factor costs only an iteration or two.
_OF_EXACT = 1e-3
_MOST_EXACT_ITERATIONS = 12


class BarrierSystem:
    """Each of its solves goes on from the last. Its unknown is step / freedom. It raises NotConvex."""

    def __init__(self, at: MeshEvaluation, freedom: Array, coarse: CoarseLevel, steady: SteadySystem | None) -> None:
        self._at = at
        self._freedom = freedom
        self._coarse = coarse
        self._is_exact = steady is not None
        self._inverse = exact(steady, at, freedom) if steady else for_barriers(at, freedom, coarse.for_many_solves(at))
        self._solution, self._met = np.zeros((2, len(freedom)))
        coarse.effort = 0

    def solve(self, force: Array, enough: float) -> Array:
        """At negative curvature it starts anew with only the costs' own, unless new factors are as cheap."""
        coordinates = self._at.coordinates
        residual = force - self._met
        system = NewtonSystem(self._at, [self._freedom[part.span] for part in coordinates.parts], residual)
        enough = min(enough, 0.1 * math.sqrt(coordinates.pair(self._freedom * residual, residual)))
        enough *= _OF_EXACT if self._is_exact else 1.0
        most = _MOST_EXACT_ITERATIONS if self._is_exact else _MOST_ITERATIONS
        step = conjugate_gradients(system, self._inverse, 0.0, enough, lambda s: s.iterations >= most)
        self._coarse.effort += step.iterations
        self._solution += step.vector
        self._met = force - residual
        if not (step.indefinite or step.broke_down):
            return self._freedom * self._solution  # type: ignore[no-any-return]
        if self._is_exact or not self._at.curved:
            raise NotConvex
        self._at = self._at.gauss_newton()
        self._solution[:] = self._met[:] = 0
        return self.solve(force, enough)
