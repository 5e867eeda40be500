"""A fit with its model linearised: Gauss and Newton's matrices, and what follows from them."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.linalg import null_space

from tao_ocp.objective.lagrangian import Lagrangian
from tao_ocp.objective.trial import Trial
from tao_ocp.parallel import Array
from tao_ocp.reduced.basis import Basis
from tao_ocp.reduced.model import Curvature, SmallModel

# A combination of unknowns is undetermined if its curvature is this small beside that of each alone.
_FLAT = 1e-11
# Equalities are not independent if they differ by less than this.
_DEPENDENT = 1e-9


class LinearFit:
    """The costs come in three kinds: the misfit, those with an automatic weight, and the others.

    Its vectors and matrices are over the values of all ranks, in the order of its `gathering`. All is collective.
    """

    def __init__(self, trial: Trial, basis: Basis) -> None:
        functional = trial.functional
        self._trial = trial
        first = np.arange(len(functional.automatic)) == 0
        self._kinds = 1.0 * np.array([first, functional.automatic, ~(first | functional.automatic)])
        self._model = SmallModel(functional, basis.rows, dense=True)
        self.gathering = self._model.variables.explicit
        self._lower = self.gathering.gathered(functional.unknowns.lower)
        self._upper = self.gathering.gathered(functional.unknowns.upper)
        self.misfit = self._hessian(self._kinds[0], assembled=False)
        self.automatic = self._hessian(self._kinds[1], assembled=False)
        self.others = self._hessian(self._kinds[2], assembled=True)

    def _hessian(self, kind: Array, *, assembled: bool) -> Array:
        if not kind.any():
            return np.zeros((self.gathering.size,) * 2)
        trial = self._trial
        curvature = Curvature(partial(trial.direct_curvature, kind), assembled=assembled, prices=assembled)
        (stage,) = self._model.linearise(trial, curvature, trial.functional.where.grid.steps).stages
        return trial.functional.comm.bcast(stage.hessian)  # type: ignore[no-any-return]

    def chi_square(self, *, at_optimum: bool) -> Callable[[float], float]:
        """As a function of the automatic weight, with the unknowns that are on their bounds held there."""
        trial = self._trial
        functional = trial.functional
        gradients = functional.comm.bcast(self._kinds @ self._model.pointwise_gradients().T)
        pushed = np.array([1, functional.weight, 1]) @ gradients
        if functional.goals.quadratics or functional.goals.rates.any():
            whole = self.gathering.gathered(Lagrangian(trial, np.zeros(functional.goals.rows)).gradient)
            gradients[2] += whole - pushed
            pushed = whole
        values = self.gathering.gathered(trial.vector)
        free = np.where(pushed > 0, values > self._lower, values < self._upper)
        # At an optimum, what is left of the gradient is held by constraints, whose forces are taken to stay.
        gradients[2] -= at_optimum * pushed
        block = np.ix_(free, free)
        misfit = self.misfit[block]
        automatic = self.automatic[block]
        balance = np.trace(misfit) / (np.trace(automatic) or 1.0)
        # In these axes the automatic costs' curvature and that of all others are both diagonal.
        roots = _inverse_root(misfit + self.others[block] + balance * automatic)[0]
        shares, axes = np.linalg.eigh(roots.T @ (balance * automatic) @ roots)
        axes, shares = roots @ axes, shares.clip(0, 1)
        slopes, bends = gradients[:, free] @ axes, axes.T @ misfit @ axes

        def predicted(weight: float) -> float:
            step = -np.array([1, weight, 1]) @ slopes / np.maximum(1 - shares + weight / balance * shares, 1e-14)
            return float(max(2 * trial.costs[0] + 2 * slopes[0] @ step + step @ bends @ step, 0.0))

        return predicted

    def uncertainty(self) -> tuple[Array, Array]:
        """A root R of the covariance R Rᵀ, and as columns the combinations of unknowns that nothing determines.

        Both keep the equalities.
        """
        functional = self._trial.functional
        free = self._lower < self._upper
        matrix = self.misfit + self.others + functional.weight * self.automatic
        # In the scales of equal curvature, so that the units of the unknowns do not decide a rank.
        sizes = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1.0))
        moves = np.eye(len(free))[:, free]
        if len(rows := self._equalities()[:, free] / sizes[free]):
            moves = moves @ null_space(rows / np.linalg.norm(rows, axis=1, keepdims=True).clip(1e-300), _DEPENDENT)
            moves[np.linalg.norm(moves, axis=1) < _DEPENDENT] = 0
        root, flat = _inverse_root(moves.T @ (matrix / sizes / sizes[:, None]) @ moves, scale=False)
        return moves @ root / sizes[:, None], moves @ flat

    def _equalities(self) -> Array:
        """The derivatives of the equalities' rows by all values."""
        goals = self._trial.functional.goals
        is_equality = (goals.lower == goals.upper) & (goals.spread(goals.penalties) == 0)
        ((numbers, parts),) = self._model.rows(is_equality)
        # A total has a part from each step.
        places = np.unique(numbers, return_inverse=True)[1]
        rows = np.zeros((places.max(initial=-1) + 1, self.gathering.size))
        np.add.at(rows, places, parts)
        return np.vstack(goals.comm.allgather(rows))


def _inverse_root(matrix: Array, *, scale: bool = True) -> tuple[Array, Array]:
    """On the directions that are not flat; and those that are, with the unknowns scaled to equal curvature."""
    sizes = np.sqrt(np.where((matrix.diagonal() > 0) & scale, matrix.diagonal(), 1.0))
    values, axes = np.linalg.eigh(matrix / sizes / sizes[:, None])
    flat = values <= _FLAT
    return axes[:, ~flat] / np.sqrt(values[~flat]) / sizes[:, None], axes[:, flat]
