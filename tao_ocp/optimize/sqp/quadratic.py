"""The Hessian and the constraints' rows of the subproblem, as operators on the values of all unknowns.

Nothing here communicates. The values come in the order of a `Gathering`: the explicit unknowns, then the wide fields.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import lapack

from tao_ocp.parallel import Array
from tao_ocp.reduced.chain import Chain, Riccati, Stage

Points = list[Array]
Solver = Callable[[Array, Array], tuple[Array, Points]]
"""From a linear cost of the values and of the rows to the minimiser and its points."""


@dataclass(frozen=True, eq=False)
class Wide:
    """A wide field: each of its rows loads the basis by profile · matrix · row."""

    values: slice
    variables: slice
    matrix: Array
    profile: Array

    def rows(self, vector: Array, span: slice) -> Array:
        return vector[span].reshape(len(self.profile), -1, *vector.shape[1:])

    def times(self, matrix: Array, rows: Array) -> Array:
        image = rows @ matrix.T if rows.ndim == 2 else matrix @ rows
        return (image.T * self.profile).T.reshape(-1, *rows.shape[2:])  # type: ignore[no-any-return]


@dataclass(frozen=True, eq=False)
class Quadratic:
    """v · diagonal v / 2, plus the cost of a chain. Its rows are linear in the chain's points."""

    chain: Chain
    wide: Sequence[Wide]
    diagonal: Array
    rows: Sequence[Array] = ()
    """A matrix for each stage."""
    order: Any = None
    """The number of each of their rows."""

    def points(self, values: Array) -> Points:
        variables = [values[: self._explicit], *(w.times(w.matrix, w.rows(values, w.values)) for w in self.wide)]
        return self.chain.points(np.concatenate(variables))

    def pull(self, slopes: Points) -> Array:
        """The transpose of `points`."""
        return self._spread(self.chain.pull(slopes))

    def product(self, values: Array) -> Array:
        """The Hessian's action, on one vector or on several as columns."""
        return (self.diagonal * values.T).T + self.pull(self.chain.slopes(self.points(values)))  # type: ignore[no-any-return]

    def curvature(self, values: Array, points: Points) -> float:
        """v · Hessian v."""
        return float(self.diagonal @ values**2 + sum(map(np.vdot, self.chain.slopes(points), points)))

    def changes(self, points: Points) -> Array:
        """Of the rows."""
        changes = np.empty(len(self.order))
        changes[self.order] = np.concatenate([rows @ point for rows, point in zip(self.rows, points, strict=True)])
        return changes

    def forces(self, multipliers: Array) -> Points:
        """The transpose of `changes`."""
        return [rows.T @ part for rows, part in zip(self.rows, self._by_stage(multipliers), strict=True)]

    def factorised(self, on_values: Array, on_rows: Array) -> Solver:
        """For the cost plus (Σ on_values · v² + Σ on_rows · change²) / 2. Raises LinAlgError unless that is convex."""
        diagonal = self.diagonal + on_values
        roots = self._by_stage(np.sqrt(on_rows))
        grams = {}
        for wide in self.wide:
            for row, own in enumerate(wide.rows(diagonal, wide.values)):
                scaled = wide.matrix * (wide.profile[row] / np.sqrt(own))
                gram = scaled @ scaled.T
                gram[np.diag_indices(len(gram))] += 1e-28 * gram.diagonal().max() or 1e-150
                grams[wide.variables.start + row * len(gram)] = gram

        def added(stage: int) -> Array:
            scaled = self.rows[stage] * roots[stage][:, None]
            return scaled.T @ scaled  # type: ignore[return-value]

        factors = Riccati(self.chain, np.append(diagonal[: self._explicit], np.zeros(self._loads)), grams, added)

        def solve(slopes: Array, multipliers: Array) -> tuple[Array, Points]:
            forces = self.forces(multipliers)
            own = np.append(slopes[: self._explicit], np.zeros(self._loads))
            if not self.wide:
                return factors.solve(own, None, forces)
            alone = -slopes / diagonal
            offsets = [own[: self._explicit], *(w.times(w.matrix, w.rows(alone, w.values)) for w in self.wide)]
            found = factors.solve(own, np.concatenate(offsets), forces)[0]
            values = self._behind(found, alone, diagonal)
            # The Gram matrices lose digits where free and held values meet. Solving for the residual wins them back.
            points = self.points(values)
            parts = zip(
                self.chain.slopes(points), self.forces(multipliers + on_rows * self.changes(points)), strict=True
            )
            left = self.chain.pull([first + second for first, second in parts]) + own
            left[: self._explicit] += (diagonal * values)[: self._explicit]
            left[self._explicit :] -= found[self._explicit :]
            found, moved = factors.solve(left)
            values += self._behind(found, np.zeros(len(values)), diagonal)
            return values, [first + second for first, second in zip(points, moved, strict=True)]

        return solve

    def with_rows(self, parts: Sequence[tuple[Any, Array]], totals: Any) -> "Quadratic":
        """With the rows that each stage adds to, by their numbers. Those with a flag in `totals` may span stages.

        Each of these gets a running sum, as one more state.
        """
        places = np.cumsum(totals) - 1
        count = int(totals.sum())
        stages = []
        rows = []
        order = []
        for stage, (numbers, matrix) in zip(self.chain.stages, parts, strict=True):
            is_total = totals[numbers]
            sums = np.zeros((count, matrix.shape[1]))
            np.add.at(sums, places[numbers[is_total]], matrix[is_total])
            matrix = matrix[~is_total]
            if count and len(parts) > 1:
                stage, matrix, sums = _with_sums(stage, matrix, sums)
            stages.append(stage)
            rows.append(matrix)
            order.append(numbers[~is_total])
        rows[-1] = np.vstack([rows[-1], sums])
        order.append(np.flatnonzero(totals))
        # A row that no value moves is in no stage's matrix.
        idle = np.setdiff1d(np.arange(len(totals)), np.concatenate(order))
        rows[-1] = np.vstack([rows[-1], np.zeros((len(idle), rows[-1].shape[1]))])
        chain = Chain(stages, self.chain.size) if count else self.chain
        return replace(self, chain=chain, rows=rows, order=np.concatenate([*order, idle]))

    def convexified(self, scales: Array) -> "Quadratic | None":
        """Without the negative eigenvalues of its stages, measured in the values' scales. None if it is convex."""
        stages = self.chain.stages
        sizes = self._sizes(scales)
        scaled = {
            id(stage.hessian): stage.hessian * size * size[:, None] for stage, size in zip(stages, sizes, strict=True)
        }
        largest = max(np.abs(matrix.diagonal()).max(initial=0) for matrix in scaled.values())
        shift = 1e-12 * largest + 1e-300
        concave = {key: m for key, m in scaled.items() if len(m) and lapack.dpotrf(m + shift * np.eye(len(m)))[1]}
        if not concave or (len(stages) > 1 and self._is_convex(shift / scales**2)):
            return None
        for matrix in concave.values():
            values, axes = np.linalg.eigh(matrix)
            matrix -= (axes[:, values < 0] * values[values < 0]) @ axes[:, values < 0].T
        hessians = [
            concave[id(stage.hessian)] / size / size[:, None] if id(stage.hessian) in concave else stage.hessian
            for stage, size in zip(stages, sizes, strict=True)
        ]
        return replace(self, chain=self.chain.with_hessians(hessians))

    def _is_convex(self, shift: Array) -> bool:
        bare = replace(self, rows=[np.zeros((0, len(stage.hessian))) for stage in self.chain.stages], order=[])
        try:
            bare.factorised(shift, np.zeros(0))
        except np.linalg.LinAlgError:
            return False
        return True

    def _sizes(self, scales: Array) -> Points:
        """For each stage, typical sizes of its point."""
        loads = (np.linalg.norm(w.matrix * w.rows(scales, w.values)[0]) * np.abs(w.profile).max() for w in self.wide)
        counts = [w.variables.stop - w.variables.start for w in self.wide]
        variables = np.append(scales[: self._explicit], np.repeat([load or 1.0 for load in loads], counts))
        stages = self.chain.stages
        state = max(np.linalg.norm(s.transition[:, s.states :] * variables[s.variables]) for s in stages) or 1.0
        return [np.append(np.full(stage.states, state), variables[stage.variables]) for stage in stages]

    @cached_property
    def _explicit(self) -> int:
        return self.wide[0].values.start if self.wide else len(self.diagonal)

    @property
    def _loads(self) -> int:
        return self.chain.size - self._explicit

    def _by_stage(self, rows: Array) -> list[Array]:
        return np.split(rows[self.order], np.cumsum([len(matrix) for matrix in self.rows[:-1]]))

    def _spread(self, slopes: Array) -> Array:
        """From derivatives by the chain's variables to those by the values."""
        loads = (w.times(w.matrix.T, w.rows(slopes, w.variables)) for w in self.wide)
        return np.concatenate([slopes[: self._explicit], *loads])

    def _behind(self, found: Array, alone: Array, diagonal: Array) -> Array:
        """The values for a solution of the Riccati recursion, given those that would be best `alone`."""
        values = self._spread(found)
        values[self._explicit :] = (alone - values / diagonal)[self._explicit :]
        return values


def _with_sums(stage: Stage, rows: Array, sums: Array) -> tuple[Stage, Array, Array]:
    """A stage that passes running sums on after its state; and its rows and these sums, by its longer point."""
    count = len(sums) if stage.states else 0

    def widened(matrix: Array) -> Array:
        return np.insert(matrix, [stage.states] * count, 0.0, axis=1)

    sums = widened(sums)
    sums[np.arange(count), stage.states + np.arange(count)] = 1
    transition = np.vstack([widened(stage.transition), sums])
    return replace(stage, transition=transition, hessian=widened(widened(stage.hessian).T)), widened(rows), sums
