"""The preconditioner for many unknowns: their direct curvature, as in a cost on a field's gradient."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.linalg import splu

from tao_ocp.objective.trial import Trial
from tao_ocp.parallel import Array
from tao_ocp.problem.formulas.slots import number_of, unknowns_in


class Metric:
    def __init__(self, trial: Trial, stiffness: Array, typical: Array) -> None:
        """`typical` is a curvature for each unknown as a whole, which serves where the costs give none."""
        goals, unknowns = trial.functional.goals, trial.functional.unknowns
        formulas = (goal.of.expr for goal in goals.stated)
        coupled = {number_of(slot) for slot in unknowns_in(*formulas) if "_" in slot or "old" in slot}
        matrix = _direct_curvature(trial, stiffness)
        diagonal, added, ties = np.abs(matrix.diagonal()), np.zeros(unknowns.size), np.zeros(unknowns.size)
        for index, unknown in enumerate(unknowns.each):
            own = unknown.span
            shares, trace = unknowns.weights[own] / unknowns.weights[own].sum(), diagonal[own].sum()
            if not trace:
                added[own] = typical[own] * shares
            elif index in coupled:
                # A constant has no gradient. It gets about the curvature of the longest wave.
                waves = max(unknown.shape[0], unknown.shape[1] ** (1 / max(unknown.locations.shape[1], 1)))
                added[own], ties[own] = trace / waves**2 * shares, 1
            else:
                added[own] = 1e-3 * trace * shares
        ties_only = sparse.diags(ties) @ (matrix - sparse.diags(matrix.diagonal())) @ sparse.diags(ties)
        self._matrix = (ties_only + sparse.diags(diagonal + added)).tocsr()

    def inverse(self, free: Any) -> Callable[[Array], Array]:
        """On the free values."""
        matrix = self._matrix[free][:, free].tocsc()
        diagonal = matrix.diagonal()
        if matrix.count_nonzero() > len(diagonal):
            factors = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
            if (factors.U.diagonal() > 0).all():
                return factors.solve  # type: ignore[no-any-return]
        return lambda residual: residual / diagonal


def _direct_curvature(trial: Trial, stiffness: Array) -> sparse.csr_matrix:
    """Of the costs and the constraints' penalty, with the state and the sensors held."""
    functional, goals, unknowns = trial.functional, trial.functional.goals, trial.functional.unknowns
    width, parts = unknowns.width - 1, []
    for step in range(functional.where.grid.steps):
        half, window = trial.direct_curvature(trial.weights, step)[:width, :width], unknowns.window(step)
        rows = trial.slopes(step).outputs[len(goals.costs) :, :width]
        block = (half + half.T + rows.T @ sparse.diags(stiffness[goals.rows_of(step)]) @ rows).tocoo()
        parts.append((block.data, window[block.row], window[block.col]))
    everywhere = [part for own in functional.where.comm.allgather(parts) for part in own]
    values, *places = (np.concatenate(column) for column in zip(*everywhere, strict=True))
    return sparse.csr_matrix((values, places), shape=(unknowns.size, unknowns.size))
