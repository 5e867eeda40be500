"""An approximate inverse of the Newton matrix mass + χ T χ, where T is the Hessian of the state's cost.

The coarse level takes T's large eigenvalues: K = I + T_coarse χ is inverted exactly, by Woodbury's formula.
A true mass matrix is inverted on the inactive sites by a Chebyshev polynomial W. The two combine as
K⁻¹ + K⁻¹ (W - I) K⁻¹, which is symmetric and keeps W's errors away from the modes that T amplifies.
"""

import math

import numpy as np

from tao_ocp.optimize.conjugate_gradients import add_scaled
from tao_ocp.optimize.normal_map import NewtonSystem
from tao_ocp.parallel import Array
from tao_ocp.reduced.model import CoarseModel
from tao_ocp.reduced.riccati import coarse_inverse

MASS_ERROR = 0.01


class TwoLevelPreconditioner:
    def __init__(self, system: NewtonSystem, model: CoarseModel | None) -> None:
        self._system, self._model = system, model
        self.trivial = model is None and system.space.lowest_mass == 1
        if model is not None:
            self._inverse = coarse_inverse(model, system.inactive)

    def apply(self, residual: Array, duals: Array, out: Array) -> None:
        """`duals` are those of the residual. They lend their room meanwhile."""
        system = self._system
        if self._model is None:
            out[:] = residual
        else:
            self._model.prolong(-self._inverse.solve(self._model.restrict(duals)), out)
            out += residual
        if system.space.lowest_mass == 1:
            return
        for row, inactive in enumerate(system.inactive):
            correction = self._mass_correction(out[row] * inactive, inactive)
            out[row] += correction
            if self._model is not None:
                np.multiply(correction, system.space.measures, out=duals[row])
        if self._model is not None:
            self._model.prolong(self._inverse.solve(self._model.restrict(duals)), duals)
            add_scaled(out, -1.0, duals)
            system.dual(residual, duals)

    def _mass_correction(self, values: Array, inactive: Array) -> Array:
        """(W - I) values: Chebyshev iteration for mass x = values, from x = values, which is right if smooth."""
        space = self._system.space
        centre, radius = (1 + space.lowest_mass) / 2, (1 - space.lowest_mass) / 2
        root = math.sqrt(space.lowest_mass)
        degree = math.ceil(math.log(MASS_ERROR / 2) / math.log((1 - root) / (1 + root)))
        free = inactive.astype(float)
        residual = values - free * space.mass(values)
        update, ratio = residual / centre, radius / centre
        correction = update.copy()
        for _ in range(degree - 1):
            image = space.mass(update)
            image *= free
            residual -= image
            following = 1 / (2 * centre / radius - ratio)
            update *= following * ratio
            update += np.multiply(residual, 2 * following / radius, out=image)
            correction += update
            ratio = following
        return correction
