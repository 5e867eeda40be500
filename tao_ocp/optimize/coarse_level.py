"""When the coarse level is worth building, and when it has to be given up."""

import math

import numpy as np

from tao_ocp.objective.coarse_basis import basis_limit
from tao_ocp.objective.coarse_model import CoarseModel
from tao_ocp.objective.state_cost import StateCost
from tao_ocp.optimize.conjugate_gradients import NewtonStep

# Below this Rayleigh quotient, plain conjugate gradients gain about a digit an iteration.
_STIFF = 4.0
_FACTORISATION_SOLVES = 50


class CoarseLevel:
    def __init__(self, cost: StateCost, mode: str) -> None:
        self.cost, self._mode = cost, mode
        self.model: CoarseModel | None = None
        self.status = "not needed"
        if mode == "off":
            self.status = "off"
        elif not cost.coordinates.space.separable or basis_limit(cost) < 4:
            self._mode, self.status = "off", "not applicable"

    def pays(self, step: NewtonStep | None = None) -> bool:
        """Whether to build it now, judging by what plain conjugate gradients have met so far."""
        if self.model is not None or self._mode == "off":
            return False
        if self._mode == "on" or step is None:
            return self._mode == "on"
        solves_left = 10 * math.sqrt(max(step.curvature, 0)) * self.cost.sweeps.where.grid.steps
        return step.curvature > _STIFF and solves_left > 2 * (basis_limit(self.cost) + _FACTORISATION_SOLVES)

    def build(self) -> None:
        try:
            self.model = CoarseModel(self.cost)
        except (np.linalg.LinAlgError, FloatingPointError):
            self.give_up()
        else:
            self.status = f"{self.model.size} functions"
            if self.model.size == 0:
                self.give_up()

    def harms(self, step: NewtonStep) -> bool:
        return self.model is not None and (step.broke_down or (step.longest > 100 and step.iterations > 10))

    def give_up(self) -> None:
        self.model, self._mode, self.status = None, "off", "given up: it does not resolve this problem"
