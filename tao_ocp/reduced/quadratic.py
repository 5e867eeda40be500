"""A quadratic programme in the controls of a small linear system, and its Newton matrix by a Riccati recursion.

The state obeys aₙ₊₁ = advance aₙ + inject vₙ from a₀ = 0. With its stages Aₙ = θ aₙ₊₁ + (1 - θ) aₙ, the cost is
Σ (vₙᵀ control_cost vₙ + Aₙᵀ stage_cost Aₙ + aₙ₊₁ᵀ level_cost aₙ₊₁) / 2. Each matrix has a first axis over the steps,
but `control_cost` over the control's rows: one a step, or one in all.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from tao_ocp.parallel import Array

Solver = Callable[[Array, Array], tuple[Array, Array]]
"""From a linear cost of the control and of the levels to the minimiser and its levels."""

# Relative to the diagonal: covers the rounding in a Schur complement of terms that differ by many digits.
_SHIFTS = (1e-14, 1e-11, 1e-8)


@dataclass(frozen=True, eq=False)
class Quadratic:
    theta: float
    advance: Array
    inject: Array
    control_cost: Array
    stage_cost: Array
    level_cost: Array

    @property
    def shape(self) -> tuple[int, ...]:
        """Of a control."""
        return self.control_cost.shape[:2]

    @cached_property
    def least_curvatures(self) -> Array:
        """A diagonal below the control's cost: no first-order mass matrix is under an eighth of its own."""
        return np.diagonal(self.control_cost, axis1=1, axis2=2) / 8

    def levels(self, control: Array) -> Array:
        """The state at the end of each step."""
        return _forwards(self.advance, _times(self.inject, control))

    def pull(self, jumps: Array) -> Array:
        """The transpose of `levels`."""
        by_step = _times(self.inject.swapaxes(1, 2), _backwards(self.advance, jumps))
        return by_step if len(self.control_cost) > 1 else by_step.sum(axis=0, keepdims=True)

    def hessian(self, control: Array, levels: Array) -> tuple[Array, Array]:
        """The cost's derivatives by the control and by the levels."""
        stages = self.theta * levels
        stages[1:] += (1 - self.theta) * levels[:-1]
        by_stage = _times(self.stage_cost, stages)
        jumps = _times(self.level_cost, levels) + self.theta * by_stage
        jumps[:-1] += (1 - self.theta) * by_stage[1:]
        return _times(self.control_cost, control), jumps

    def convexified(self) -> "Quadratic":
        """Without the negative eigenvalues of its costs."""
        return replace(self, stage_cost=_positive_part(self.stage_cost), level_cost=_positive_part(self.level_cost))

    def factorised(self, on_control: Array, outputs: Array, on_outputs: Array) -> Solver:
        """For the cost plus (Σ on_control v² + Σ on_outputs (outputs a)²) / 2. Raises LinAlgError unless convex."""

        def at_level(step: int) -> Array:
            scaled = outputs * np.sqrt(on_outputs[step])[:, None]
            return self.level_cost[step] + scaled.T @ scaled

        return (self._riccati if len(self.control_cost) > 1 else self._dense)(on_control, at_level)

    def _riccati(self, on_control: Array, at_level: Callable[[int], Array]) -> Solver:
        theta, (steps, size, width) = self.theta, self.inject.shape
        roots, gains, closed = (
            np.empty((steps, width, width)),
            np.empty((steps, width, size)),
            np.empty((steps, size, size)),
        )
        future = np.zeros((size, size))
        for step in reversed(range(steps)):
            advance, inject, running = self.advance[step], self.inject[step], self.stage_cost[step]
            future += at_level(step) + theta**2 * running
            by_state, by_control = future @ advance, future @ inject
            mixed, future = by_control.T @ advance, advance.T @ by_state
            if theta < 1:
                crossed = theta * (1 - theta) * running
                mixed += inject.T @ crossed
                future += (crossed := crossed @ advance) + crossed.T + (1 - theta) ** 2 * running
            roots[step] = root = _inverse_root(self.control_cost[step] + inject.T @ by_control, on_control[step])
            mixed = root @ mixed
            future -= mixed.T @ mixed
            future = (future + future.T) / 2
            gains[step] = root.T @ mixed
            closed[step] = advance - inject @ gains[step]

        def solve(slopes: Array, jumps: Array) -> tuple[Array, Array]:
            jumps = jumps.copy()
            jumps[:-1] -= _times(gains.swapaxes(1, 2), slopes)[1:]
            slopes = slopes + _times(self.inject.swapaxes(1, 2), _backwards(closed, jumps))
            control = -_times(roots.swapaxes(1, 2), _times(roots, slopes))
            levels = _forwards(closed, _times(self.inject, control))
            control[1:] -= _times(gains[1:], levels[:-1])
            return control, levels

        return solve

    def _dense(self, on_control: Array, at_level: Callable[[int], Array]) -> Solver:
        matrix, before = self.control_cost[0].copy(), np.zeros_like(self.inject[0])
        for step, response in enumerate(self._responses):
            stage, before = self.theta * response + (1 - self.theta) * before, response
            matrix += response.T @ at_level(step) @ response + stage.T @ self.stage_cost[step] @ stage
        root = _inverse_root(matrix, on_control[0])

        def solve(slopes: Array, jumps: Array) -> tuple[Array, Array]:
            control = -(slopes + self.pull(jumps)) @ root.T @ root
            return control, self.levels(control)

        return solve

    @cached_property
    def _responses(self) -> Array:
        """The levels for each unit control that is constant in time."""
        return _forwards(self.advance, np.array(self.inject))


def _times(matrices: Array, vectors: Array) -> Array:
    """Row by row. One matrix for all steps is stored once, and takes one product."""
    if not matrices.strides[0] and len(vectors) == len(matrices):
        return vectors @ matrices[0].T
    return (matrices @ vectors[:, :, None])[:, :, 0]


def _positive_part(matrices: Array) -> Array:
    parts = np.array(matrices)
    for matrix in parts:
        shifted = matrix + 1e-12 * np.abs(matrix.diagonal()).max(initial=0) * np.eye(len(matrix))
        if matrix.any() and lapack.dpotrf(shifted)[1]:
            values, axes = np.linalg.eigh(matrix)
            matrix[:] = (axes * np.maximum(values, 0)) @ axes.T
    return parts


def _forwards(advance: Array, drives: Array) -> Array:
    for step in range(1, len(drives)):
        drives[step] += advance[step] @ drives[step - 1]
    return drives


def _backwards(advance: Array, jumps: Array) -> Array:
    sums = jumps.copy()
    for step in range(len(jumps) - 1, 0, -1):
        sums[step - 1] += sums[step] @ advance[step]
    return sums


def _inverse_root(matrix: Array, added: Array) -> Array:
    """L⁻¹, for L Lᵀ = matrix + diag(added)."""
    diagonal = matrix.diagonal().copy()
    for shift in _SHIFTS:
        np.fill_diagonal(matrix, diagonal + shift * np.abs(diagonal) + added)
        factor, failed = lapack.dpotrf(matrix, lower=True, clean=True)
        if not failed and np.isfinite(factor[-1, -1]):
            return lapack.dtrtri(factor, lower=True)[0]  # type: ignore[no-any-return]
    raise np.linalg.LinAlgError
