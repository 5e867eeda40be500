"""The change of the state and of the constraints along a direction of the unknowns."""

import numpy as np

from tao_ocp.objective.trial import Trial
from tao_ocp.parallel import Array, summed


class Tangent:
    """It is collective throughout. The direction is lowered, like the trial's own vector."""

    def __init__(self, trial: Trial, direction: Array, accuracy: float, inner: Array | None = None) -> None:
        """It takes a sweep, unless a model gives the change of the `inner` levels."""
        functional = trial.functional
        where = functional.where
        self._trial = trial
        self._unknowns = functional.unknowns
        self._direction = functional.coordinates.choice(direction)
        self._lifts = self._prescribed_changes() if functional.blocks.prescribing else None

        def loads(step: int) -> Array:
            load = where.layout.padded(functional.equation.inputs.load(step, self._direction))
            if functional.acting_pointwise:
                load -= where.layout.reduce(trial.jacobian(step) @ self._stacked(step, self._lifts))
            return load

        self.inner = functional.sweeps.tangent(trial.levels, loads, accuracy, trial.choice) if inner is None else inner
        """The levels without the values that unknowns set."""
        self.levels = self.inner if self._lifts is None else self.inner + self._lifts

    def variables(self, step: int) -> Array:
        """The change of a step's variables."""
        variables = self._stacked(step, self.levels)
        first = self._unknowns.variables
        if len(variables) > first:
            variables[first:] = summed(self._unknowns.where.comm, self._trial.slopes(step).sensors @ variables)
        return variables

    def changes(self) -> Array:
        """Of this rank's rows of the constraints."""
        goals = self._trial.functional.goals
        changes = goals.linear_rows(self.levels, changes=True)
        for step in goals.pointwise_steps if goals.pointwise_limits else ():
            outputs = self._trial.slopes(step).outputs @ self.variables(step)
            changes[goals.rows_of(step)] += outputs[len(goals.costs) :]
        return changes

    def _window(self, step: int) -> Array:
        return np.append(self._direction.window(step)[:-1], 0.0)

    def _prescribed_changes(self) -> Array:
        where = self._unknowns.where
        levels = where.trajectory(where.grid.steps + 1)
        for level, values in enumerate(levels):
            if (lift := self._trial.lift(level)) is not None:
                values[:] = where.layout.reduce(lift @ self._window(max(level - 1, 0)))
        return levels

    def _stacked(self, step: int, levels: Array | None) -> Array:
        old, new = np.zeros((2, 1)) if levels is None else self._unknowns.where.layout.expand(levels[step : step + 2])
        return self._unknowns.stacked(self._window(step), old, new, self._trial.functional.goals.readings)
