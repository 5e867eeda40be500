"""The exact inverse of the coarse Newton matrix, by a Riccati recursion.

Given loads f, it finds the adjoint stages P = T (f - G P): the coarse problem's optimality system, in which
the free controls feed back through the Gram matrices G. Going backwards, the derivative of the future cost
by the state is kept as V y + v. The work is a few dense products a step, whatever alpha and the penalty are.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from tao_ocp.parallel import Array
from tao_ocp.reduced.model import CoarseModel


@dataclass(frozen=True)
class _Feedback:
    gram: Array
    factors: tuple[Array, Array]
    """LU and pivots of the transposed matrix."""
    by_load: Array
    by_state: Array

    def solve(self, sides: Array) -> Array:
        return lapack.dgetrs(*self.factors, sides, trans=1)[0]  # type: ignore[no-any-return]


class RiccatiInverse:
    def __init__(self, model: CoarseModel, grams: Array) -> None:
        self._model = model
        self._feedback: list[_Feedback] = []
        theta, identity = model.theta, np.eye(model.size)
        future = np.zeros_like(identity)
        shared: tuple[object, object] = (None, None)
        for step, gram in zip(reversed(model.steps), grams[::-1], strict=True):
            if step.level_cost is not None:
                future = future + step.level_cost / model.alpha
            if shared[0] is not step.advance or shared[1] is not step.stage_cost:
                # The stage's cost, by the old state and the load together.
                shared = (step.advance, step.stage_cost)
                level = np.hstack([step.advance @ identity, step.inject @ identity])
                stage = theta * level + (1 - theta) * np.eye(model.size, 2 * model.size)
                running = np.zeros((2 * model.size,) * 2)
                if step.stage_cost is not None:
                    running = step.size / model.alpha * (stage.T @ step.stage_cost @ stage)
            state, load = slice(model.size), slice(model.size, None)
            advanced = future @ step.advance
            by_state = running[load, state] + step.inject.T @ advanced
            by_load = running[load, load] + step.inject.T @ (future @ step.inject)
            *factors, singular = lapack.dgetrf((step.size * identity + by_load @ gram).T, overwrite_a=True)
            if singular:
                raise np.linalg.LinAlgError
            self._feedback.append(feedback := _Feedback(gram, tuple(factors), by_load, by_state))
            future = running[state, state] + step.advance.T @ advanced
            future -= (gram @ by_state).T @ feedback.solve(by_state)
            future = (future + future.T) / 2
        self._feedback.reverse()

    def solve(self, loads: Array) -> Array:
        steps = list(zip(self._model.steps, self._feedback, loads, strict=True))
        future, offsets = np.zeros(self._model.size), []
        for step, feedback, load in reversed(steps):
            offsets.append(feedback.by_load @ load + future @ step.inject)
            net = load - feedback.gram @ feedback.solve(offsets[-1])
            future = net @ feedback.by_state + future @ step.advance
        state, stages = np.zeros(self._model.size), np.empty_like(loads)
        for (step, feedback, load), offset, stage in zip(steps, reversed(offsets), stages, strict=True):
            stage[:] = feedback.solve(feedback.by_state @ state + offset)
            state = step.advance @ state + step.inject @ (load - feedback.gram @ stage)
        return stages


class DenseInverse:
    """The same for a control with a single row, where the whole matrix is small enough to form."""

    def __init__(self, model: CoarseModel, grams: Array) -> None:
        identity = np.eye(model.size)
        hessian = model.respond(identity[None])[0]
        self._matrix = np.linalg.solve(identity + hessian @ grams[0], hessian)

    def solve(self, loads: Array) -> Array:
        return loads @ self._matrix.T


def coarse_inverse(model: CoarseModel, inactive: Array) -> RiccatiInverse | DenseInverse:
    """`inactive` flags the free sites, or gives each site a share of freedom."""
    kind = RiccatiInverse if model.coordinates.space.rows > 1 else DenseInverse
    return kind(model, model.grams(inactive))
