"""An approximate inverse of the Newton matrix mass + χ T χ, for the Hessian T of the response and the free sites χ.

The coarse level takes T's large eigenvalues: K = I + T_coarse χ is inverted exactly, by a Riccati recursion.
A true mass matrix is inverted on the free sites by a Chebyshev polynomial W. The two combine as
K⁻¹ + K⁻¹ (W - I) K⁻¹, which is symmetric and keeps W's errors away from the modes that T amplifies.
An unknown that the coarse level lacks gets the inverse of its direct curvature.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from tao_ocp.objective.coordinates import Part
from tao_ocp.objective.evaluation import Evaluation, MeshResponse
from tao_ocp.objective.metric import DirectCurvature
from tao_ocp.optimize.normal_map import free_part
from tao_ocp.parallel import Array
from tao_ocp.reduced.coarse import CoarseModel

MASS_ERROR = 0.01


class Preconditioner:
    """All is collective."""

    def __init__(self, at: Evaluation, freedom: Sequence[Any], model: CoarseModel | None, *, mass: bool = True) -> None:
        """`freedom` has flags for the free sites of each part. Without the `mass` matrix's inverse, shares will do."""
        self._coordinates = coordinates = at.coordinates
        self._freedom = freedom
        self._model = model
        pairs = list(zip(coordinates.parts, freedom, strict=True))
        self._with_mass = [(part, free) for part, free in pairs if mass and part.price and part.lowest_mass < 1]
        self._direct: list[tuple[slice, DirectCurvature]] = []
        if model is not None:
            self._inverse = model.inverse(freedom)
        if mass and isinstance(at.response, MeshResponse):
            for unknown in at.response.functional.read_pointwise:
                if model is None or unknown not in model.unknowns:
                    curvature = DirectCurvature(at.response, unknown)
                    free = np.concatenate([free for part, free in pairs if part.unknown is unknown])
                    curvature.factorise(
                        coordinates.metrics[unknown], 1.0 * bool(coordinates.prices[unknown].curvature), free
                    )
                    self._direct.append((coordinates.spans[unknown], curvature))
                    self._with_mass = [pair for pair in self._with_mass if pair[0].unknown is not unknown]
        self.trivial = model is None and not (self._with_mass or self._direct)

    def apply(self, residual: Array, lowered: Array, out: Array) -> None:
        """The residual's free part has been `lowered`. That lends its room meanwhile."""
        out[:] = residual
        if self._model is not None:
            self._subtract_coarse(lowered, out)
        for span, curvature in self._direct:
            out[span] = curvature.solve(residual[span])
        if self._model is not None and self._with_mass:
            lowered[:] = 0
        for part, free in self._with_mass:
            correction = _mass_correction(part, out[part.span] * free, free)
            out[part.span] += correction
            if self._model is not None:
                lowered[part.span] = correction
        if self._model is not None and self._with_mass:
            self._subtract_coarse(lowered, out)
        if self._model is not None:
            free_part(self._coordinates, self._freedom, residual, lowered)

    def _subtract_coarse(self, lowered: Array, out: Array) -> None:
        """It overwrites `lowered`."""
        assert self._model is not None
        self._model.prolong(self._inverse(self._model.restrict(lowered)), lowered)
        for part in self._coordinates.parts:
            out[part.span] -= part.represent(lowered[part.span])


def _mass_correction(part: Part, values: Array, inactive: Array) -> Array:
    """(W - I) values: Chebyshev iteration for mass x = values, from x = values, which is right if they are smooth."""
    centre = (1 + part.lowest_mass) / 2
    radius = (1 - part.lowest_mass) / 2
    root = math.sqrt(part.lowest_mass)
    degree = math.ceil(math.log(MASS_ERROR / 2) / math.log((1 - root) / (1 + root)))
    free = inactive.astype(float)
    residual = values - free * part.mass(values)
    update = residual / centre
    ratio = radius / centre
    correction = update.copy()
    for _ in range(degree - 1):
        image = part.mass(update)
        image *= free
        residual -= image
        following = 1 / (2 * centre / radius - ratio)
        update *= following * ratio
        update += np.multiply(residual, 2 * following / radius, out=image)
        correction += update
        ratio = following
    return correction
