"""The truncated Newton step of the normal map, in the L2 product of the inactive sites."""

import math
from collections.abc import Callable

from tao_ocp.optimize.conjugate_gradients import NewtonStep, add_scaled, conjugate_gradients
from tao_ocp.optimize.normal_map import NewtonSystem
from tao_ocp.optimize.preconditioner import Preconditioner
from tao_ocp.parallel import Array

_MOST_ITERATIONS = 2000
_LARGEST_MISFIT = 0.2


def newton_step(
    system: NewtonSystem,
    preconditioner: Preconditioner,
    forcing: float,
    enough: float,
    abandon: Callable[[NewtonStep], bool] = lambda step: False,
    *,
    misfit: float = 0.0,
    unchecked: bool = False,
) -> NewtonStep:
    """Reduce the residual by the factor `forcing`, or to the size `enough`.

    Where the preconditioner has proved close to the inverse, the last correction is its own, which takes no sweep.
    `misfit` is what earlier solves have seen of it; if `unchecked`, that alone will do.
    """
    coordinates = system.coordinates
    residual = system.residual
    step = NewtonStep(coordinates.zeros(), misfit=misfit)
    direction, image, lowered = (coordinates.zeros() for _ in range(3))
    # Without a preconditioner, the direction's lowered values follow from the residual's, which saves a pass.
    residual_lowered = coordinates.zeros() if preconditioner.trivial else lowered
    target = 0.0
    norm = 0.0
    corrected = False

    def precondition() -> tuple[Array, float] | None:
        nonlocal target, norm, corrected
        square = coordinates.pair(system.free_part(residual, residual_lowered), residual)
        before = norm
        norm = math.sqrt(max(square, 0.0))
        target = target or max(forcing * norm, min(enough, norm / 2))
        if step.iterations:
            step.misfit = max(step.misfit, math.hypot(1 - step.recurrence[-1][0], norm / before))
        if norm <= target or step.iterations == _MOST_ITERATIONS:
            return None
        last = (step.iterations or unchecked) and step.misfit < min(_LARGEST_MISFIT, target / norm)
        if step.iterations and not last and abandon(step):
            step.abandoned = True
            return None
        search = residual
        energy = square
        if not preconditioner.trivial:
            preconditioner.apply(residual, residual_lowered, image)
            search = image
            energy = coordinates.pair(residual_lowered, image)
        if corrected := bool(last and energy > 0):
            system.add_correction(step.vector, search)
            step.slope -= energy
            return None
        return search, energy

    def apply(energy: float, keep: float) -> tuple[Array, float]:
        if preconditioner.trivial:
            add_scaled(lowered, 1.0, residual_lowered, keep)
        else:
            system.free_part(direction, lowered)
        system.apply(direction, lowered, image)
        curvature = coordinates.pair(lowered, image)
        step.curvature = max(step.curvature, curvature / coordinates.pair(lowered, direction))
        return image, max(abs(curvature), 1e-8 * energy) * (1 if curvature > 0 else -1)

    conjugate_gradients(step, residual, direction, precondition, apply)
    if step.indefinite:
        step.misfit = math.inf
    if not (corrected or step.abandoned):
        system.settle_active(step.vector, norm)
    return step
