"""The Hessian and the constraints' rows of the subproblem, as operators on the values of all unknowns.

Nothing here communicates.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import lapack

from tao_ocp.parallel import Array, Values
from tao_ocp.reduced.chain import Chain, Riccati, Stage

Points = list[Array]
Solver = Callable[[Array, Array], tuple[Array, Points]]
"""From a linear cost of the values and of the rows to the minimiser and its points."""


class Quadratic:
    """v · diagonal v / 2, plus the cost of a chain. Its rows are linear in the chain's points."""

    def __init__(self, chain: Chain, diagonal: Values, parts: Sequence[tuple[Any, Array]], totals: Any) -> None:
        """`parts` has the rows that each stage adds to, by their numbers. Those with a flag in `totals` span stages.

        Each of these gets a running sum, as one more state.
        """
        self.diagonal = diagonal
        places = np.cumsum(totals) - 1
        stages: list[Stage] = []
        self.rows = []
        """A matrix for each stage."""
        order = []
        for stage, (numbers, matrix) in zip(chain.stages, parts, strict=True):
            is_total = totals[numbers]
            sums = np.zeros((totals.sum(), matrix.shape[1]))
            np.add.at(sums, places[numbers[is_total]], matrix[is_total])
            matrix = matrix[~is_total]
            if totals.any() and len(parts) > 1:
                stage, matrix, sums = _with_sums(stage, matrix, sums, len(sums) if stages else 0)
            stages.append(stage)
            self.rows.append(matrix)
            order.append(numbers[~is_total])
        order.append(np.flatnonzero(totals))
        # A row that no value moves is in no stage's matrix.
        idle = np.setdiff1d(np.arange(len(totals)), np.concatenate(order))
        self.rows[-1] = np.vstack([self.rows[-1], sums, np.zeros((len(idle), sums.shape[1]))])
        self.chain = Chain(stages, chain.size) if totals.any() else chain
        self.order = np.concatenate([*order, idle])
        """The number of each of these rows."""

    def curvature(self, values: Array, points: Points) -> float:
        """v · Hessian v."""
        return float((self.diagonal * values) @ values + sum(map(np.vdot, self.chain.slopes(points), points)))

    def pull(self, multipliers: Array) -> Array:
        """The gradient of multipliers · rows, or several as columns."""
        return self.chain.pull(self.forces(multipliers))

    def changes(self, points: Points) -> Array:
        """Of the rows."""
        changes = np.empty(len(self.order))
        changes[self.order] = np.concatenate([rows @ point for rows, point in zip(self.rows, points, strict=True)])
        return changes

    def forces(self, multipliers: Array) -> Points:
        """The transpose of `changes`."""
        return [rows.T @ part for rows, part in zip(self.rows, self._by_stage(multipliers), strict=True)]

    def row_hessians(self, on_rows: Array) -> Callable[[int], Array]:
        """From a stage's number to its Hessian of Σ on_rows · change² / 2."""
        roots = self._by_stage(np.sqrt(on_rows))

        def hessian(stage: int) -> Array:
            scaled = self.rows[stage] * roots[stage][:, None]
            return scaled.T @ scaled  # type: ignore[return-value]

        return hessian

    def factorised(self, on_values: Array, added: Callable[[int], Array]) -> Solver:
        """For the cost plus Σ on_values · v² / 2, and `added` Hessians. Raises LinAlgError unless that is convex."""
        factors = Riccati(self.chain, self.diagonal + on_values, {}, added)
        return lambda slopes, multipliers: factors.solve(slopes, None, self.forces(multipliers))

    def _by_stage(self, rows: Array) -> list[Array]:
        return np.split(rows[self.order], np.cumsum([len(matrix) for matrix in self.rows[:-1]]))


def convexified(chain: Chain, scales: Array) -> Chain | None:
    """A chain without the negative eigenvalues of its stages, measured in the values' scales. None if it is convex."""
    stages = chain.stages
    state = max(np.linalg.norm(s.transition[:, s.states :] * scales[s.variables]) for s in stages) or 1.0
    sizes = [np.append(np.full(stage.states, state), scales[stage.variables]) for stage in stages]
    scaled = [stage.hessian * size * size[:, None] for stage, size in zip(stages, sizes, strict=True)]
    shift = 1e-12 * max(np.abs(matrix.diagonal()).max(initial=0) for matrix in scaled) + 1e-300
    concave = [n for n, m in enumerate(scaled) if len(m) and lapack.dpotrf(m + shift * np.eye(len(m)))[1]]
    with suppress(np.linalg.LinAlgError):
        # The sum may be convex though its stages are not.
        if not concave or (len(stages) > 1 and Riccati(chain, shift / scales**2, {})):
            return None
    hessians = [stage.hessian for stage in stages]
    for index in concave:
        values, axes = np.linalg.eigh(scaled[index])
        axes = axes[:, values < 0] / sizes[index][:, None]
        hessians[index] = hessians[index] - (axes * values[values < 0]) @ axes.T
    return chain.with_hessians(hessians)


def _with_sums(stage: Stage, rows: Array, sums: Array, count: int) -> tuple[Stage, Array, Array]:
    """A stage that takes `count` running sums after its state and passes all on; and its rows and sums."""

    def widened(matrix: Array) -> Array:
        return np.insert(matrix, [stage.states] * count, 0.0, axis=1)

    sums = widened(sums)
    sums[np.arange(count), stage.states + np.arange(count)] = 1
    transition = np.vstack([widened(stage.transition), sums])
    return replace(stage, transition=transition, hessian=widened(widened(stage.hessian).T)), widened(rows), sums
