"""A dense quadratic, in the shape that the interior-point method expects: one step, whose state is its control."""

import numpy as np
from scipy.linalg import lapack

from tao_ocp.parallel import Array
from tao_ocp.reduced.quadratic import Solver


class DenseQuadratic:
    def __init__(self, matrix: Array, least: float, concavity: float = 0.0) -> None:
        """`least` is a curvature that it has in every direction, and -`concavity` its lowest eigenvalue if negative."""
        self._matrix, self._concavity, self._shift = matrix, concavity, 0.0
        self.least_curvatures = np.full((1, len(matrix)), least)

    def levels(self, control: Array) -> Array:
        return control

    def pull(self, jumps: Array) -> Array:
        return jumps

    def hessian(self, control: Array, levels: Array) -> tuple[Array, Array]:
        return control @ self._matrix, np.zeros_like(levels)

    def factorised(self, on_control: Array, outputs: Array, on_outputs: Array) -> Solver:
        """Where the barriers do not make it convex, a shift does, and the steps then lead to a local minimum."""
        scaled = outputs * np.sqrt(on_outputs[0])[:, None]
        matrix = self._matrix + scaled.T @ scaled
        diagonal = matrix.diagonal() + on_control[0]
        shifts = [(rounding, 0.0) for rounding in (1e-14, 1e-11, 1e-8)[: 1 if self._concavity else 3]]
        rising = self._concavity * 1.5 * 4.0 ** np.arange(-12, 1)
        shifts += [(1e-14, shift) for shift in rising if shift > self._shift / 5] + [(1e-8, 1.5 * self._concavity)]
        for rounding, shift in shifts:
            np.fill_diagonal(matrix, diagonal + rounding * np.abs(diagonal) + shift)
            factor, failed = lapack.dpotrf(matrix, lower=True)
            if not failed and np.isfinite(factor[-1, -1]):
                self._shift = shift
                break
        else:
            raise np.linalg.LinAlgError

        def solve(slopes: Array, jumps: Array) -> tuple[Array, Array]:
            control = -lapack.dpotrs(factor, (slopes + jumps)[0], lower=True)[0][None]
            return control, control

        return solve
