"""The exact gradient and Hessian of J + multipliers · constraints by the unknowns, through the state.

An adjoint sweep gives the gradient. A tangent and a second adjoint sweep give the Hessian's action. The assembled
terms enter these as nodal loads, and the pointwise ones by their sparse derivatives on each step.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse

from tao_ocp.fem.traces import Assembly
from tao_ocp.objective.tangent import Tangent
from tao_ocp.objective.trial import Functional, Trial
from tao_ocp.parallel import Array, summed, total
from tao_ocp.pde.sweeps import Jumps, plus


class _Direct(NamedTuple):
    """The direct derivatives of a sum over the steps. None stands for zero, on all ranks alike."""

    by_stage: Jumps
    """Per unit of time."""
    by_level: Jumps
    """By the level at a step's end."""
    by_variables: Callable[[int], Array | None]


class _Pulled(NamedTuple):
    """What a derivative passed through on its way to the unknowns."""

    readings: Array
    """The derivative by each step's readings."""
    jumps: Jumps
    """The direct derivative by the level at each step's end."""
    prescribed: Array | None
    """The whole derivative by each level, which is needed at the nodes that unknowns set."""


class Lagrangian:
    """Its derivatives are by the lowered vector. They leave the unknowns' prices out, unless they say otherwise."""

    def __init__(self, trial: Trial, multipliers: Array, accuracy: float = 1e-10, near: Array | None = None) -> None:
        """`multipliers` are for this rank's rows, and positive at an upper bound. `near` is a guess of the adjoint."""
        self.trial = trial
        self.multipliers = multipliers
        self._functional = functional = trial.functional
        self._where = functional.where
        self._goals = goals = functional.goals
        self._curvatures: dict[int, sparse.csr_matrix] = {}
        self.rest = functional.coordinates.zeros()
        """The gradient."""
        self.adjoint = self._where.trajectory(self._where.grid.steps)
        """Its stages."""

        # These must not hold `self`, whose trajectories a cycle would keep until Python collects it.
        def by_variables(step: int) -> Array | None:
            if step not in goals.pointwise_steps:
                return None
            return trial.slopes(step).outputs.T @ _weights(trial, multipliers, step)  # type: ignore[no-any-return]

        self._direct = _Direct(
            lambda step: goals.by_stage(step, trial.levels),
            lambda step: goals.by_level(step, trial.levels, multipliers),
            by_variables,
        )
        self._pulled = _pull(trial, self._direct, accuracy, self.rest, stages=self.adjoint, near=near)
        self.jumps = self._pulled.jumps

    @cached_property
    def gradient(self) -> Array:
        """With the prices, for coordinates that are not nodal."""
        gradient = self.rest + self.price_hessian(self.trial.vector)
        for part in self._functional.coordinates.parts:
            gradient[part.span] += part.l1_slopes(self.trial.vector[part.span])
        return gradient

    @cached_property
    def sensitivity(self) -> float:
        """How far its value moves if all of the state has a relative error of one."""
        levels = self.trial.levels
        own = 0.0
        for step, size in enumerate(self._where.grid.sizes):
            for factor, slope in ((size, self._direct.by_stage(step)), (1.0, self.jumps(step))):
                own += 0.0 if slope is None else factor * (np.abs(slope) @ np.abs(levels[step + 1]))
        return total(self._where.comm, own)

    @property
    def noise(self) -> float:
        """How far the errors of the state and of rounding may move its value."""
        trial = self.trial
        constraints = total(self._where.comm, np.abs(self.multipliers) @ np.abs(trial.values))
        return trial.accuracy * self.sensitivity + 1e-14 * (constraints + trial.size + trial.cancelling)

    def curvature(self, step: int) -> sparse.csr_matrix:
        """With its transpose, the pointwise terms' second derivative by a step's variables. Collective.

        The equation's curvature by the state alone is left to the sweeps, unless unknowns set the state somewhere.
        """
        if step in self._curvatures:
            return self._curvatures[step]
        trial = self.trial
        pulled = self._pulled
        blocks = self._functional.blocks
        taken = trial.taken(step)
        assembly = Assembly()
        weights = _weights(trial, self.multipliers, step)
        for sample in taken.outputs:
            sample.add_curvatures(assembly, weights)
        for sample in taken.sensors:
            sample.add_curvatures(assembly, pulled.readings[step])
        if self._functional.acting_pointwise:
            on_residual = -self._where.grid.sizes[step] * self._where.layout.expand(self.adjoint[step])
            for sample in trial.residual(step, by_state=blocks.prescribing):
                sample.add_curvatures(assembly, on_residual, by_state=blocks.prescribing)
            for sample in trial.laws(step):
                sample.add_curvatures(assembly, on_residual)
        for level in (0, 1) if step == 0 else (step + 1,):
            if pulled.prescribed is not None and blocks.prescribes(level):
                on_values = self._where.layout.expand(pulled.prescribed[level])
                for sample in blocks.prescribed(trial.choice, level):
                    sample.add_curvatures(assembly, on_values)
        matrix = assembly.matrix(self._goals.variables, self._goals.variables)
        if step < self._functional.steps_kept:
            self._curvatures[step] = matrix
        return matrix

    def add_hessian(
        self, direction: Array, out: Array, accuracy: float, stiffness: Array | None = None, *, curved: bool = True
    ) -> None:
        """Add the Hessian's action to `out`, by two sweeps.

        With a `stiffness` for each row, that of Σ stiffness · change² / 2 is added too. Unless `curved`, the costs
        alone give curvature, as in Gauss and Newton's method.
        """
        trial = self.trial
        goals = self._goals
        functional = self._functional
        tangent = Tangent(trial, direction, accuracy)
        forces = None if stiffness is None else stiffness * tangent.changes()

        def by_variables(step: int) -> Array | None:
            if step not in goals.pointwise_steps and not functional.acting_pointwise:
                return None
            half = self.curvature(step) if curved else trial.direct_curvature(trial.weights, step)
            moves = tangent.variables(step)
            slopes = half @ moves + half.T @ moves
            if forces is not None and goals.pointwise_limits:
                on_outputs = np.append(np.zeros(len(goals.costs)), forces[goals.rows_of(step)])
                slopes += trial.slopes(step).outputs.T @ on_outputs
            return slopes  # type: ignore[no-any-return]

        direct = _Direct(
            lambda step: goals.by_stage(step, tangent.levels, changes=True),
            lambda step: goals.by_level(step, tangent.levels, forces, changes=True),
            by_variables,
        )
        bends = curved and functional.equation.nonlinear is not None and not functional.blocks.prescribing
        _pull(trial, direct, accuracy, out, curved=(self.adjoint, tangent.levels) if bends else None)

    def hessian(self, direction: Array, accuracy: float = 1e-10) -> Array:
        """Its action with the prices, for coordinates that are not nodal."""
        image = self.price_hessian(direction)
        self.add_hessian(direction, image, accuracy)
        return image

    def price_hessian(self, direction: Array) -> Array:
        """The action of the prices' own Hessian, for coordinates that are not nodal."""
        return self._functional.coordinates.vector(
            lambda part: part.size * part.measures * part.mass(direction[part.span]) if part.is_priced else 0
        )


def _weights(trial: Trial, multipliers: Array, step: int) -> Array:
    """Of a step's outputs."""
    return np.concatenate([trial.weights * trial.counted[step], multipliers[trial.functional.goals.rows_of(step)]])


class _Gradient:
    """A derivative by the lowered vector, which is summed from its parts. All is collective."""

    def __init__(self, functional: Functional, out: Array) -> None:
        self._functional = functional
        self._unknowns = functional.unknowns
        self._rows = {unknown: functional.coordinates.of(unknown, out) for unknown in self._unknowns.each}
        self._scalars = np.zeros(self._unknowns.scalar_count)

    def add_window(self, step: int, slopes: Array) -> None:
        """From the derivative by a step's variables."""
        unknowns = self._unknowns
        np.add.at(self._scalars, unknowns.scalar_places[step], slopes[unknowns.scalar_columns])
        for field in (unknown for unknown in self._functional.pointwise if unknown.space is not None):
            for name, row in field.rows_seen(step).items():
                self._rows[field][row] += field.space.to_owners(slopes[unknowns.columns[name]])  # type: ignore[union-attr]

    def add_inputs(self, step: int, adjoint: Array) -> None:
        """From a step's adjoint, which is the derivative by its load per unit of time."""
        inputs = self._functional.equation.inputs
        size = self._functional.where.grid.sizes[step]
        for source in inputs.fields:
            field = source.unknown
            slopes = adjoint if field in self._functional.coordinates.nodal else source.transposed(step, adjoint)
            self._rows[field][field.row_of_step[step]] += size * slopes
        if inputs.names:
            np.add.at(self._scalars, inputs.places[step], size * inputs.factors[step] * (inputs.shapes @ adjoint))

    def finish(self) -> None:
        scalars = summed(self._functional.comm, self._scalars)
        for unknown, span in self._unknowns.scalar_spans.items():
            self._rows[unknown] += scalars[span, None]


def _pull(
    trial: Trial,
    direct: _Direct,
    accuracy: float,
    out: Array,
    *,
    stages: Array | None = None,
    near: Array | None = None,
    curved: tuple[Array, Array] | None = None,
) -> _Pulled:
    """Add the derivative by the unknowns of a sum over the steps to `out`. The adjoint is kept in any `stages`."""
    functional = trial.functional
    where = functional.where
    unknowns = functional.unknowns
    grid = where.grid
    gradient = _Gradient(functional, out)
    readings = np.zeros((grid.steps, functional.goals.readings))
    is_pointwise = functional.goals.is_pointwise or bool(functional.pointwise)
    by_levels = where.trajectory((grid.steps + 1) * is_pointwise)

    def scatter(step: int, slopes: Array, levels: Array | None) -> None:
        gradient.add_window(step, slopes)
        if levels is not None:
            levels[step : step + 2] += where.layout.reduce(np.array(unknowns.by_levels(slopes)))

    def jumps(step: int) -> Array | None:
        return plus(direct.by_level(step), by_levels[step + 1] if is_pointwise else None)

    def loads(step: int) -> Array:
        load = direct.by_stage(step)
        return np.zeros(where.layout.owned) if load is None else load

    for step in range(grid.steps * is_pointwise):
        if (slopes := direct.by_variables(step)) is not None:
            if readings.size:
                readings[step] = summed(where.comm, slopes[unknowns.variables :])
                slopes += trial.slopes(step).sensors.T @ readings[step]
            scatter(step, slopes, by_levels)
    prescribed = None
    if functional.blocks.prescribing:
        prescribed = where.trajectory(grid.steps + 1)
        prescribed[0] = by_levels[0]
        for step, size in enumerate(grid.sizes):
            load = size * loads(step)
            prescribed[step] += (1 - grid.theta) * load
            prescribed[step + 1] += plus(grid.theta * load, jumps(step))
    sweep = functional.sweeps.adjoint(
        trial.levels, loads, jumps, accuracy, near=near, curved=curved, choice=trial.choice
    )
    for step, stage in sweep:
        if stages is not None:
            stages[step] = stage
        gradient.add_inputs(step, where.layout.temperature(stage))
        if functional.acting_pointwise:
            scatter(step, trial.jacobian(step).T @ (-grid.sizes[step] * where.layout.expand(stage)), prescribed)
    for level in range(grid.steps + 1) if prescribed is not None else ():
        if (lift := trial.lift(level)) is not None:
            scatter(max(level - 1, 0), lift.T @ where.layout.expand(prescribed[level]), None)  # type: ignore[index]
    gradient.finish()
    return _Pulled(readings, jumps, prescribed)
