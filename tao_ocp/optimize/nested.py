"""Nested iteration: the optimum of the coarse model, found without a sweep."""

import math
from collections.abc import Callable

import numpy as np

from tao_ocp.objective.coordinates import Part
from tao_ocp.objective.evaluation import Evaluation
from tao_ocp.optimize.conjugate_gradients import NewtonStep
from tao_ocp.optimize.method import ROUGH, Iterate, Method, Progress, Stop
from tao_ocp.parallel import Array
from tao_ocp.reduced.coarse import CoarseModel, CoarseResponse

_MOST_ITERATIONS = 40
_TOLERANCE = 1e-3
# A stiffer model is approached in stages, by this ratio: from afar, the active sets of a bang-bang control cycle.
_EASY_STIFFNESS = 1000.0
_RATIO = 6.0
_SITES_A_FUNCTION = 40


def step_to_coarse_optimum(
    iterate: Iterate, model: CoarseModel, method: Callable[[CoarseModel], Method]
) -> NewtonStep | None:
    """None under a penalty, and where the model is not the whole problem's."""
    point = iterate.point
    at = iterate.evaluation.response
    coordinates = model.coordinates
    if at.penalty is not None or not at.functional.is_regular or len(model.unknowns) < len(coordinates.spans):
        return None
    step = NewtonStep(coordinates.zeros())
    step.vector[:] = point
    budget = iter(range(_MOST_ITERATIONS))
    slopes = at.gradient()
    origin = model.restrict(at.trial.vector)

    def monitor(progress: Progress) -> Stop | None:
        return Stop.ITERATIONS if progress.moved and next(budget, None) is None else None

    def minimise(level: CoarseModel, start: Array, gradient: Array, stages: int, tolerance: float) -> Array:
        """Returns what the change adds to the gradient, on the model."""
        try:
            for stage in range(stages, -1, -1):
                level.share = _RATIO**-stage
                newton = method(level)
                lowered = level.coordinates.lowered(newton.values(start))
                response = CoarseResponse(level, gradient, origin, lowered.vector)
                price = level.coordinates.price(lowered)
                coarse = Iterate(start, Evaluation(response, level.coordinates, price, iterate.evaluation.scale, False))
                del lowered, response
                newton.minimise(coarse, ROUGH if stage else tolerance, monitor)
        finally:
            level.share = 1.0
        return coarse.evaluation.response.slopes  # type: ignore[no-any-return]

    stages = math.ceil(math.log(max(model.stiffness() / _EASY_STIFFNESS, 1), _RATIO))
    stages = min(stages, _MOST_ITERATIONS // 4)
    few = _SITES_A_FUNCTION * model.size
    if model.has_one_wide_field and model.unknowns[0].sites > 2 * few:
        # Most iterations only look for the active sets, which a sample of the sites shows well enough.
        sample = coordinates.sampled(few)
        chosen = sample.parts[0].chosen  # type: ignore[attr-defined]

        def sampled(part: Part, own: Array) -> Array:
            return coordinates.parts[part.index].lift(own)[chosen]  # type: ignore[no-any-return]

        def sampled_slopes(part: Part) -> Array:
            whole = coordinates.parts[part.index]
            return part.size * part.measures * sampled(part, whole.represent(slopes[whole.span]))

        start = sample.vector(lambda part: sampled(part, point[coordinates.parts[part.index].span]))
        model.prolong(minimise(model.sampled(sample), start, sample.vector(sampled_slopes), stages, ROUGH), step.vector)
        for part in coordinates.parts:
            step.vector[part.span] = -part.represent(step.vector[part.span] + slopes[part.span])
        stages = 0
    minimise(model, step.vector, slopes, stages, _TOLERANCE)
    step.vector -= point
    return step if np.isfinite(coordinates.pair(step.vector, step.vector)) else None
