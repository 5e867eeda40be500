"""Into how many parts each cell and each step is to be split, for its errors to fall by a given share."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from tao_ocp.parallel import Array, Comm, largest, summed, total
from tao_ocp.problem import Sensor
from tao_ocp.runs.accuracy.estimate import Estimate
from tao_ocp.runs.accuracy.replay import has_switches
from tao_ocp.runs.accuracy.residuals import cell_errors
from tao_ocp.runs.accuracy.watch import Watch
from tao_ocp.runs.model import Model

# An indicator that is this far below the error allowed is not its cause.
_HARMLESS = 0.3


@dataclass(frozen=True)
class Indicator:
    """Errors that add up, or of which the greatest counts. Splitting into n parts divides one by n^order."""

    comm: Comm
    values: Array
    order: float
    adds: bool

    def size(self, multiples: Array | float = 1.0) -> float:
        left = self.values / multiples**self.order
        return total(self.comm, left.sum()) if self.adds else largest(self.comm, left.max(initial=0))

    def multiples(self, share: float, most: float) -> Array:
        """The fewest that leave this share, with each part's error alike."""
        peak, wanted = largest(self.comm, self.values.max(initial=0)), share * self.size()
        if not peak or share >= 1:
            return np.ones(len(self.values))

        def at(threshold: float) -> Array:
            return np.clip((self.values / threshold) ** (1 / (self.order + self.adds)), 1, most)

        low, high = 1e-12 * peak, peak
        for _ in range(25):
            middle = (low * high) ** 0.5
            # What the limit on parts leaves over falls to the next level, and not to the others.
            free = np.clip((self.values / middle) ** (1 / (self.order + self.adds)), 1, None)
            low, high = (middle, high) if self.size(free) <= wanted else (low, middle)
        # The greatest error falls only if every part that has too much is split, however little that is.
        return at(low) if self.adds else np.where(at(low) > 1, np.maximum(at(low), 2), 1.0)


Multiples = Callable[[float], Array]
"""For a share of the error to be left."""


def for_objective(estimate: Estimate) -> tuple[Multiples, Multiples]:
    """Collective. For the cells and for the steps."""
    if estimate.cells is None or estimate.solution.stages is None:
        return for_state(estimate, 0.0)
    model, (by_cell, by_step) = estimate.model, estimate.gains
    cells = Indicator(model.comm, estimate.cells.bounds + np.abs(by_cell), 2 / model.where.mesh.dim, adds=True)
    steps = _in_time(estimate, estimate.solution.stages, np.abs(by_step))
    return _combined([cells], 0.0, 8.0**model.where.mesh.dim), _combined([steps], 0.0, 16.0)


def for_state(estimate: Estimate, allowed: float, found: float = np.inf) -> tuple[Multiples, Multiples]:
    """The error where it is watched is that of interpolating there, and what comes from elsewhere.

    A flat cell's indicator can far exceed the error that was `found` in space, and must not hide the other cells.
    """
    model = estimate.model
    solution = estimate.solution
    where, grid, watch = model.where, model.where.grid, Watch(model)
    stages = _adjoint(estimate, lambda step: watch.weights(step + 1) / grid.duration)
    errors, order = cell_errors(model, solution, stages), 2 / where.mesh.dim
    watched = watch.read_nodes()
    near = _cells_at(model, watched)
    cells = [
        Indicator(model.comm, errors.bounds, order, adds=True),
        Indicator(model.comm, np.minimum(errors.peaks, found) * near, order, adds=False),
    ]
    steps = [_in_time(estimate, stages, np.zeros(grid.steps))]
    if not has_switches(model.problem):
        slopes = np.diff(solution.temperature[:, watched], axis=0) / grid.sizes[:, None]
        bends = grid.sizes * np.array([largest(model.comm, row.max(initial=0)) for row in _changes(slopes)]) / 2
        bends[: grid.own_levels[1] - 1] = 0
        steps.append(Indicator(MPI.COMM_SELF, bends, steps[0].order, adds=False))
    elif solution.stages is not None:
        # J's adjoint holds the multipliers, and so shows which steps bear on the bounds.
        steps.append(_in_time(estimate, solution.stages, np.zeros(grid.steps)))
    return _combined(cells, allowed, 8.0**where.mesh.dim), _combined(steps, 0.0, 16.0)


def for_sensors(estimate: Estimate, gradients: list[Sensor]) -> tuple[Multiples, Multiples]:
    """Collective. As for the state; but the error of these `gradients` goes with the size of the cells they read."""
    cells, steps = for_state(estimate, 0.0)
    if not gradients:
        return cells, steps
    model = estimate.model
    where = model.where
    near = _cells_at(model, Watch(model, gradients).read_nodes())
    # A gradient on the boundary also reads the nodes behind it, and only through these does the rest reach it.
    read = np.zeros(where.nodes.local)
    ends = np.cumsum([len(block.nodes) for block in where.mesh.cells])
    for block, flags in zip(where.mesh.cells, np.split(near, ends), strict=False):
        read[block.nodes[flags]] = 1
    load = model.equation.domain.shares * (where.nodes.reduce(read) > 0)
    stages = _adjoint(estimate, lambda _: load)
    errors = cell_errors(model, estimate.solution, stages).bounds
    elsewhere = _combined([Indicator(model.comm, errors, 2 / where.mesh.dim, adds=True)], 0.0, 8.0**where.mesh.dim)
    earlier = _combined([_in_time(estimate, stages, np.zeros(where.grid.steps))], 0.0, 16.0)

    def in_space(share: float) -> Array:
        # What comes from elsewhere must stay the smaller part, or the estimate's first order would be wrong.
        return np.max([cells(share), elsewhere(share), near * share**-where.mesh.dim], axis=0)  # type: ignore[no-any-return]

    return in_space, lambda share: np.maximum(steps(share), earlier(share))


def _adjoint(estimate: Estimate, loads: Callable[[int], Array]) -> Array:
    """Collective. Its stages, for a functional with these derivatives by each step's state."""
    model = estimate.model
    solution = estimate.solution
    stages = model.where.trajectory(model.where.grid.steps)
    padded = model.where.layout.padded
    sweep = model.sweeps.adjoint(
        solution.state, lambda n: padded(loads(n)), lambda _: None, 1e-6, choice=solution.choice
    )
    for step, stage in sweep:
        stages[step] = stage
    return stages


def _cells_at(model: Model, nodes: Array) -> Array:
    """Collective. Flags for the cells that have any of these flagged nodes."""
    flags = model.where.nodes.expand(1.0 * nodes)
    return np.concatenate([flags[block.nodes].any(axis=1) for block in model.where.mesh.cells])


def _changes(rows: Array) -> Array:
    """For each step, the mean size of the changes to its neighbours."""
    if len(rows) < 2:
        return np.abs(rows)
    changes = np.abs(np.diff(rows, axis=0))
    return np.vstack([changes[:1], (changes[:-1] + changes[1:]) / 2, changes[-1:]])


def _in_time(estimate: Estimate, stages: Array, more: Array) -> Indicator:
    """The change of the state over a step, weighted with that of the adjoint; for the second order, of their slopes."""
    model, grid = estimate.model, estimate.model.where.grid
    if grid.steady:
        return Indicator(MPI.COMM_SELF, more, 1, adds=True)
    capacities, rises = model.sweeps.initial.capacities, np.diff(estimate.solution.temperature, axis=0)
    swings = _changes(estimate.model.where.layout.temperature(stages))
    if grid.theta == 1:
        errors = (np.abs(rises) * swings) @ capacities / 2
    else:
        sizes = grid.sizes[:, None]
        bends = _changes(rises / sizes) * swings + np.abs(rises) * _changes(swings / sizes)
        errors = grid.sizes * (bends @ capacities) / 12
    return Indicator(MPI.COMM_SELF, summed(model.comm, errors) + more, 1 if grid.theta == 1 else 2, adds=True)


def _combined(indicators: list[Indicator], allowed: float, most: float) -> Multiples:
    sizes = [indicator.size() for indicator in indicators]

    def multiples(share: float) -> Array:
        if not any(sizes):
            return np.full(len(indicators[0].values), share ** (-1 / indicators[0].order))
        shares = (share if size == max(sizes) else max(share, _HARMLESS * allowed / (size or 1e-300)) for size in sizes)
        return np.max([i.multiples(own, most) for i, own in zip(indicators, shares, strict=True)], axis=0)  # type: ignore[no-any-return]

    return multiples
