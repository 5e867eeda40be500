"""Truncated conjugate gradients for the Newton step, in the L2 product of the inactive sites."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from tao_ocp.optimize.normal_map import NewtonSystem, add_scaled
from tao_ocp.optimize.preconditioner import TwoLevelPreconditioner
from tao_ocp.parallel import Array

_MOST_ITERATIONS = 2000
_LARGEST_MISFIT = 0.2
_LANCZOS_SIZE = 30


@dataclass
class NewtonStep:
    vector: Array
    slope: float = 0.0
    """The functional's derivative along the step."""
    iterations: int = 0
    curvature: float = 0.0
    """The largest Rayleigh quotient of the Newton matrix that was seen."""
    misfit: float = 0.0
    """About the largest share of a residual that the preconditioner's own correction was seen to leave."""
    indefinite: bool = False
    broke_down: bool = False
    abandoned: bool = False
    recurrence: list[tuple[float, float]] = field(default_factory=list)
    """For each iteration, the step length and the share of the previous direction."""

    @property
    def longest(self) -> float:
        """The largest step length; far above 1, it shows a preconditioner that overrates the matrix."""
        return max((length for length, _ in self.recurrence), default=0.0)

    def largest_eigenvalue(self) -> float:
        """Of the preconditioned matrix, from below: that of the Lanczos matrix, which a few iterations settle."""
        if not self.recurrence:
            return 1.0
        lengths, keeps = np.array(self.recurrence[:_LANCZOS_SIZE]).T
        factor = (np.eye(len(lengths)) + np.diag(np.sqrt(keeps[1:]), -1)) / np.sqrt(lengths)
        return float(np.linalg.norm(factor, 2) ** 2)


def newton_step(
    system: NewtonSystem,
    preconditioner: TwoLevelPreconditioner,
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
    coordinates, residual = system.coordinates, system.residual
    step = NewtonStep(coordinates.zeros(), misfit=misfit)
    direction, image, duals = coordinates.zeros(), coordinates.zeros(), coordinates.zeros()
    work = coordinates.zeros()
    target = previous = length = last_norm = 0.0
    while True:
        residual_duals = system.dual(residual, work if preconditioner.trivial else duals)
        square = coordinates.pair(residual_duals, residual)
        norm = math.sqrt(max(square, 0.0))
        target = target or max(forcing * norm, min(enough, norm / 2))
        if step.iterations:
            step.misfit = max(step.misfit, math.hypot(1 - length, norm / last_norm))
        if norm <= target or step.iterations == _MOST_ITERATIONS:
            break
        last = (step.iterations or unchecked) and step.misfit < min(_LARGEST_MISFIT, target / norm)
        if step.iterations and not last and abandon(step):
            step.abandoned = True
            return step
        if preconditioner.trivial:
            energy, search = square, residual
        else:
            preconditioner.apply(residual, residual_duals, image, work)
            energy, search = coordinates.pair(residual_duals, image), image
        if not energy > 0:
            step.broke_down = True
            break
        if last:
            system.add_correction(step.vector, search)
            step.slope -= energy
            return step
        keep = energy / previous if step.iterations else 0.0
        add_scaled(direction, 1.0, search, keep)
        if preconditioner.trivial:
            add_scaled(duals, 1.0, residual_duals, keep)
        else:
            system.dual(direction, duals)
        system.apply(direction, duals, image)
        curvature, previous, last_norm = coordinates.pair(duals, image), energy, norm
        step.iterations += 1
        step.curvature = max(step.curvature, curvature / coordinates.pair(duals, direction))
        # Along negative curvature the model has no minimum: go downhill as if it were mirrored, and stop.
        length = energy / max(abs(curvature), 1e-8 * energy)
        add_scaled(step.vector, length, direction)
        add_scaled(residual, -length, image)
        step.slope -= length * energy
        if not curvature > 0:
            step.indefinite, step.misfit = True, math.inf
            break
        step.recurrence.append((length, keep))
    system.settle_active(step.vector, norm)
    return step
