"""Nested iteration: the optimum of the coarse model, found without a sweep."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from tao_ocp.control.thinned import ThinnedSpace
from tao_ocp.objective.evaluation import Evaluation
from tao_ocp.optimize.conjugate_gradients import NewtonStep
from tao_ocp.optimize.method import ROUGH, Iterate, Method, Stop
from tao_ocp.parallel import Array, total
from tao_ocp.reduced.model import CoarseModel, CoarseResponse

_MOST_ITERATIONS = 40
_TOLERANCE = 1e-3
_EASY_STIFFNESS = 1000.0
_ALPHA_RATIO = 6.0
_SITES_A_FUNCTION = 40


def step_to_coarse_optimum(
    iterate: Iterate, model: CoarseModel, method: Callable[[CoarseModel], Method]
) -> NewtonStep | None:
    point, at, scale = iterate.point, iterate.evaluation.response, iterate.evaluation.scale
    cost, coordinates = model.cost, model.coordinates
    if at.penalty is not None:
        return None
    step = NewtonStep(coordinates.zeros())
    step.vector[:] = point
    budget = iter(range(_MOST_ITERATIONS))
    slope, origin = at.gradient(), model.restrict(at.duals)

    def minimise(level: CoarseModel, start: Array, gradient: Array, stages: int, tolerance: float) -> Array:
        """Returns the coarse adjoint's stages."""
        try:
            for stage in range(stages, -1, -1):
                level.alpha = cost.alpha * _ALPHA_RATIO**stage
                newton, respond = method(level), partial(CoarseResponse, level, gradient, origin)
                coarse = Iterate(start, Evaluation.of(level.coordinates, newton.control(start), respond))
                coarse.evaluation = replace(coarse.evaluation, scale=scale, whole=False)
                newton.minimise(
                    coarse,
                    ROUGH if stage else tolerance,
                    lambda progress: Stop.ITERATIONS if progress.moved and next(budget, None) is None else None,
                )
        finally:
            level.alpha = cost.alpha
        return coarse.evaluation.response.stages  # type: ignore[no-any-return]

    # A tiny alpha is approached in stages: from afar, the active sets of a nearly bang-bang control cycle.
    stages = math.ceil(math.log(max(model.stiffness() / _EASY_STIFFNESS, 1), _ALPHA_RATIO))
    stages, few = min(stages, _MOST_ITERATIONS // 4), _SITES_A_FUNCTION * model.size
    if total(coordinates.space.where.comm, len(coordinates.space.measures)) > 2 * few:
        # Most iterations only look for the active sets, which a sample of the sites shows well enough.
        sample = ThinnedSpace(coordinates.space, few)
        start, gradient = (
            np.array([coordinates.lift(*row)[sample.chosen] for row in enumerate(rows)]) for rows in (point, slope)
        )
        model.prolong(-minimise(model.thinned(sample), start, gradient, stages, ROUGH), step.vector)
        step.vector -= slope
        stages = 0
    minimise(model, step.vector, slope, stages, _TOLERANCE)
    step.vector -= point
    return step if np.isfinite(coordinates.pair(step.vector, step.vector)) else None
