"""How well the coarse level follows the penalty: on which nodes, and up to which weight.

What the basis misses gives the preconditioned Newton matrix eigenvalues up to some e, which grows with the weight.
A model with the whole weight also has eigenvalues down to 1/e, as it takes the missed part for a real violation.
With about 1/e of the weight it has none, and the condition number is near e instead of e².
"""

from typing import Any

import numpy as np

from tao_ocp.objective.evaluation import MeshResponse
from tao_ocp.optimize.conjugate_gradients import NewtonStep
from tao_ocp.parallel import summed
from tao_ocp.reduced.coarse import CoarseModel

# The model has the whole weight while e is below this.
_HARMLESS = 3.0
# The coarse inverse has rounding errors of 1e-16 times the square of the model's largest eigenvalue.
_STIFFEST = 3e6
_LEAST_SHARE = 1e-4
# A new basis helps once this share of the active nodes has changed.
_MOVED = 0.2


class PenaltyFit:
    """What the solves so far have shown of that."""

    def __init__(self) -> None:
        self._fitted: Any = False
        self._missed_per_weight = 0.0
        self._stiffest = _STIFFEST
        self._share = 1.0

    def linearise(self, model: CoarseModel, at: MeshResponse) -> None:
        """With as much of the weight as does no harm."""
        self._share = 1 / max(1.0, self._missed_per_weight * at.penalty.weight / _HARMLESS) if at.penalty else 1.0
        model.linearise(at, self._share)
        stiffness = model.stiffness()
        if at.penalty is None:
            self._stiffest = max(_STIFFEST, stiffness)
        elif stiffness > 2 * self._stiffest:
            self._share *= max(self._stiffest / stiffness, _LEAST_SHARE)
            model.linearise(at, self._share)

    def note_solve(self, step: NewtonStep, at: MeshResponse) -> None:
        # A nonlinear term is frozen in the model, and that error is not one that a smaller weight would mend.
        if at.penalty is not None and not at.functional.equation.nonlinear:
            self._missed_per_weight = max(step.largest_eigenvalue() - 1 / self._share, 0) / at.penalty.weight

    def note_new_basis(self, at: MeshResponse) -> None:
        self._fitted = _active_nodes(at)

    def has_moved(self, at: MeshResponse) -> bool:
        """Whether the active nodes are no longer those that the basis was fitted to."""
        if at.penalty is None:
            return False
        active = _active_nodes(at)
        counts = np.count_nonzero(active != self._fitted), np.count_nonzero(active)
        moved, size = summed(at.functional.comm, np.array(counts, dtype=float))
        return bool(moved > _MOVED * size)


def _active_nodes(at: MeshResponse) -> Any:
    return at.penalty is not None and at.functional.goals.at_nodes(at.penalty.active(at.trial.values)) > 0
