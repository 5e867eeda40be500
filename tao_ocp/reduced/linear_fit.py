"""A fit with its model linearised: Gauss and Newton's matrices, and what follows from them."""

from collections.abc import Callable
from functools import partial

import numpy as np

from tao_ocp.objective.trial import Trial
from tao_ocp.parallel import Array
from tao_ocp.reduced.condensed import Condensed
from tao_ocp.reduced.orthonormal import Basis

# A combination of unknowns is undetermined if its curvature is this small beside that of each alone.
_FLAT = 1e-11


class LinearFit:
    """The costs come in three kinds: the misfit, those with an automatic weight, and the rest."""

    def __init__(self, trial: Trial, basis: Basis) -> None:
        automatic, self._trial, comm = trial.functional.automatic, trial, trial.functional.where.comm
        first = np.arange(len(automatic)) == 0
        self._kinds = 1.0 * np.array([first, automatic, ~(first | automatic)])
        self._model = Condensed(trial, basis, *(partial(trial.direct_curvature, kind) for kind in self._kinds))
        self.misfit, self.automatic, self.others = comm.bcast(self._model.hessians)

    def chi_square(self, *, at_optimum: bool) -> Callable[[float], float]:
        """Collective. As a function of the automatic weight, with the unknowns that are on their bounds held there."""
        trial, unknowns = self._trial, self._trial.functional.unknowns
        gradients = unknowns.where.comm.bcast(self._kinds @ self._model.gradients())
        pushed = np.array([1, trial.functional.weight, 1]) @ gradients
        free = np.where(pushed > 0, trial.vector > unknowns.lower, trial.vector < unknowns.upper)
        # At an optimum, what is left of the gradient is held by constraints, whose forces are taken to stay.
        gradients[2] -= at_optimum * pushed
        misfit, automatic, others = (
            matrix[np.ix_(free, free)] for matrix in (self.misfit, self.automatic, self.others)
        )
        balance = np.trace(misfit) / (np.trace(automatic) or 1.0)
        # In these axes the automatic costs' curvature and that of all others are both diagonal.
        roots = _inverse_root(misfit + others + balance * automatic)[0]
        shares, axes = np.linalg.eigh(roots.T @ (balance * automatic) @ roots)
        axes, shares = roots @ axes, shares.clip(0, 1)
        slopes, bends = gradients[:, free] @ axes, axes.T @ misfit @ axes

        def predicted(weight: float) -> float:
            step = -np.array([1, weight, 1]) @ slopes / np.maximum(1 - shares + weight / balance * shares, 1e-14)
            return float(max(2 * trial.costs[0] + 2 * slopes[0] @ step + step @ bends @ step, 0.0))

        return predicted

    def uncertainty(self) -> tuple[Array, Array]:
        """A root R of the covariance R Rᵀ, and as columns the combinations of unknowns that nothing determines."""
        functional = self._trial.functional
        free = functional.unknowns.lower < functional.unknowns.upper
        matrix = self.misfit + self.others + functional.weight * self.automatic
        root, flat = (np.eye(len(free))[:, free] @ part for part in _inverse_root(matrix[np.ix_(free, free)]))
        return root, flat


def _inverse_root(matrix: Array) -> tuple[Array, Array]:
    """On the directions that are not flat; and those that are, with the unknowns scaled to equal curvature."""
    sizes = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1.0))
    values, axes = np.linalg.eigh(matrix / sizes / sizes[:, None])
    flat = values <= _FLAT
    return axes[:, ~flat] / np.sqrt(values[~flat]) / sizes[:, None], axes[:, flat]
