"""How well the coarse level follows the penalty: on which nodes, and up to which weight.

What the basis misses gives the preconditioned Newton matrix eigenvalues up to some e, which grows with the weight.
A model with the whole weight also has eigenvalues down to 1/e, as it takes the missed part for a real violation.
With about 1/e of the weight it has none, and the condition number is near e instead of e².
"""

import numpy as np

from tao_ocp.objective.state_bounds import StateBoundPenalty
from tao_ocp.objective.state_cost import StateCost
from tao_ocp.optimize.conjugate_gradients import NewtonStep
from tao_ocp.parallel import summed
from tao_ocp.reduced.model import CoarseModel

# The model has the whole weight while e is below this.
_HARMLESS = 3.0
# The coarse inverse has rounding errors of 1e-16 times the square of the model's largest eigenvalue.
_STIFFEST, _LEAST_SHARE = 3e6, 1e-4
# A new basis costs about as much as this many iterations, and helps once this share of the active nodes has changed.
_SLOW, _MOVED = 15, 0.2


class PenaltyFit:
    def __init__(self, cost: StateCost, penalty: StateBoundPenalty) -> None:
        self._sweeps, self._penalty = cost.sweeps, penalty
        self._fitted = np.zeros(len(penalty.nodes), dtype=bool)
        self._missed_per_weight, self._slow = 0.0, False
        self._stiffest = _STIFFEST

    def linearise(self, model: CoarseModel) -> None:
        """With as much of the weight as does no harm."""
        self._penalty.coarse_share = 1 / max(1.0, self._missed_per_weight * self._penalty.weight / _HARMLESS)
        model.linearise()
        stiffness = model.stiffness()
        if not self._penalty.weight:
            self._stiffest = max(_STIFFEST, stiffness)
        elif stiffness > 2 * self._stiffest:
            self._penalty.coarse_share *= max(self._stiffest / stiffness, _LEAST_SHARE)
            model.linearise()

    def note_solve(self, step: NewtonStep) -> None:
        self._slow = step.iterations >= _SLOW
        # A nonlinear term is frozen in the model, and that error is not one that a smaller weight would mend.
        if self._penalty.weight and not self._sweeps.equation.nonlinear:
            self._missed_per_weight = (
                max(step.largest_eigenvalue() - 1 / self._penalty.coarse_share, 0) / self._penalty.weight
            )

    def note_new_basis(self) -> None:
        self._fitted, self._slow = self._penalty.levels_active(self._sweeps.levels) > 0, False

    def wants_new_basis(self) -> bool:
        if not (self._slow and self._penalty.weight):
            return False
        active = self._penalty.levels_active(self._sweeps.levels) > 0
        counts = np.count_nonzero(active != self._fitted), np.count_nonzero(active)
        moved, size = summed(self._sweeps.where.comm, np.array(counts, dtype=float))
        return bool(moved > _MOVED * size)
