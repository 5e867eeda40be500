"""The exact gradient and Hessian of J + multipliers · constraints by the unknowns, through the state."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse

from tao_ocp.fem.integrands import Sample
from tao_ocp.fem.traces import Assembly
from tao_ocp.objective.trial import Trial
from tao_ocp.parallel import Array, summed, total


class _Pulled(NamedTuple):
    """A derivative by the unknowns, and what it passed through."""

    gradient: Array
    readings: Array
    """The derivative by each step's readings."""
    jumps: Array
    """The direct derivative by each level."""
    adjoint: Array
    prescribed: Array | None
    """The whole derivative by each level, which is needed at the nodes that unknowns set."""


class Tangent:
    """The change of the state along a direction of the unknowns."""

    def __init__(self, trial: Trial, direction: Array, accuracy: float) -> None:
        functional, where = trial.functional, trial.functional.where
        self._trial, self._direction, self._unknowns = trial, direction, functional.unknowns
        self.levels = where.trajectory(where.grid.steps + 1)
        for level, values in enumerate(self.levels):
            if (lift := trial.lift(level)) is not None:
                values[:] = where.nodes.reduce(lift @ np.append(self._window(max(level - 1, 0)), 0.0))

        def loads(step: int) -> Array:
            return -where.nodes.reduce(trial.jacobian(step) @ self._without_readings(step))

        self.inner = functional.sweeps.tangent(trial.levels, loads, accuracy, trial.choice)
        """The levels without the values that unknowns set."""
        self.levels += self.inner

    def variables(self, step: int) -> Array:
        variables, comm = self._without_readings(step), self._unknowns.where.comm
        if len(variables) > self._unknowns.variables:
            variables[self._unknowns.variables :] = summed(comm, self._trial.slopes(step).sensors @ variables)
        return variables

    def _window(self, step: int) -> Array:
        return self._direction[self._unknowns.window(step)]

    def _without_readings(self, step: int) -> Array:
        old, new = self._unknowns.where.nodes.expand(self.levels[step : step + 2])
        return self._unknowns.stacked(self._window(step), old, new, self._trial.functional.goals.readings)


class Lagrangian:
    def __init__(self, trial: Trial, multipliers: Array, accuracy: float = 1e-10) -> None:
        """`multipliers` are for this rank's rows, and positive at an upper bound. It takes an adjoint sweep."""
        self.trial, self.multipliers, self._functional = trial, multipliers, trial.functional
        self._where, self._goals, self._unknowns = (
            trial.functional.where,
            trial.functional.goals,
            trial.functional.unknowns,
        )
        self._pulled = self._pull(lambda step: trial.slopes(step).outputs.T @ self._weights(step), accuracy)
        self.gradient, self.adjoint, self.jumps = self._pulled.gradient, self._pulled.adjoint, self._pulled.jumps
        self._curvatures: dict[int, sparse.csr_matrix] = {}

    @property
    def noise(self) -> float:
        """How far the errors of the state and of rounding may move its value."""
        pulls = sum(np.abs(jump) @ np.abs(level) for jump, level in zip(self.jumps, self.trial.levels, strict=True))
        own = 1e-14 * np.abs(self.multipliers) @ np.abs(self.trial.values) + self._functional.accuracy * pulls
        return total(self._where.comm, own) + 1e-14 * self.trial.size

    def _weights(self, step: int) -> Array:
        return np.concatenate([self.trial.weights, self.multipliers[self._goals.rows_of(step)]])

    def curvature(self, step: int) -> sparse.csr_matrix:
        """With its transpose, the second derivative by a step's variables. Collective."""
        if step in self._curvatures:
            return self._curvatures[step]
        trial, pulled, blocks, nodes = self.trial, self._pulled, self._functional.blocks, self._where.nodes
        taken, assembly = trial.taken(step), Assembly()
        parts: list[tuple[list[Sample], Array]] = [
            (taken.outputs, self._weights(step)),
            (taken.sensors, pulled.readings[step]),
            (trial.residual(step), self._on_residual(step, pulled.adjoint)),
        ]
        for level in (0, 1) if step == 0 else (step + 1,):
            if pulled.prescribed is not None and blocks.prescribes(level):
                parts.append((blocks.prescribed(trial.choice, level), nodes.expand(pulled.prescribed[level])))
        for samples, multipliers in parts:
            for sample in samples:
                sample.add_curvatures(assembly, multipliers)
        matrix = assembly.matrix(self._goals.variables, self._goals.variables)
        if step < self._functional.steps_kept:
            self._curvatures[step] = matrix
        return matrix

    def hessian(self, direction: Array, stiffness: Array | None = None, accuracy: float = 1e-10) -> Array:
        """Its action, by two sweeps. With a `stiffness` for each row, that of Σ stiffness · change² / 2 is added."""
        trial, goals, costs = self.trial, self._goals, len(self._goals.costs)
        tangent, forces = Tangent(trial, direction, accuracy), np.zeros(goals.rows)
        for step in range(self._where.grid.steps) if stiffness is not None else ():
            rows = goals.rows_of(step)
            forces[rows] += stiffness[rows] * (trial.slopes(step).outputs @ tangent.variables(step))[costs:]  # type: ignore[index]

        def direct(step: int) -> Array:
            half, moves = self.curvature(step), tangent.variables(step)
            slopes = half @ moves + half.T @ moves
            if stiffness is not None:
                slopes += trial.slopes(step).outputs.T @ np.concatenate([np.zeros(costs), forces[goals.rows_of(step)]])
            return slopes  # type: ignore[no-any-return]

        return self._pull(direct, accuracy).gradient

    def _on_residual(self, step: int, adjoint: Array) -> Array:
        return -self._where.grid.sizes[step] * self._where.nodes.expand(adjoint[step])  # type: ignore[no-any-return]

    def _pull(self, direct: Callable[[int], Array], accuracy: float) -> _Pulled:
        """The derivative by the unknowns of a sum over the steps, given its parts' derivatives by their variables."""
        trial, where, unknowns, steps = self.trial, self._where, self._unknowns, self._where.grid.steps
        gradient, readings = np.zeros(unknowns.size), np.zeros((steps, self._goals.readings))
        jumps, adjoint, prescribed = where.trajectory(steps + 1), where.trajectory(steps), None

        def scatter(step: int, slopes: Array, levels: Array | None) -> None:
            np.add.at(gradient, unknowns.window(step), slopes[: unknowns.width - 1])
            if levels is not None:
                levels[step : step + 2] += where.nodes.reduce(np.array(unknowns.by_levels(slopes)))

        for step in range(steps):
            slopes = direct(step)
            if readings.size:
                readings[step] = summed(where.comm, slopes[unknowns.variables :])
                slopes += trial.slopes(step).sensors.T @ readings[step]
            scatter(step, slopes, jumps)
        if any(map(self._functional.blocks.prescribes, (0, 1))):
            prescribed = where.trajectory(steps + 1)
            prescribed[:] = jumps
        sweep = self._functional.sweeps.adjoint(
            trial.levels, lambda _: np.zeros(where.owned), lambda step: jumps[step + 1], accuracy, choice=trial.choice
        )
        for step, adjoint[step] in sweep:
            scatter(step, trial.jacobian(step).T @ self._on_residual(step, adjoint), prescribed)
        for level in range(steps + 1) if prescribed is not None else ():
            if (lift := trial.lift(level)) is not None:
                scatter(max(level - 1, 0), lift.T @ where.nodes.expand(prescribed[level]), None)  # type: ignore[index]
        return _Pulled(summed(where.comm, gradient), readings, jumps, adjoint, prescribed)
