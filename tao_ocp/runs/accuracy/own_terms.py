"""The parts of J's error that the state's residual does not hold: those of the control and of the start."""

import numpy as np

from tao_ocp.control.field import FieldBounds
from tao_ocp.control.sampled import CellwiseSpace
from tao_ocp.control.space import ControlSpace, proximal
from tao_ocp.fem.reference import DATA_DEGREE
from tao_ocp.fem.sampler import Sampler, Values
from tao_ocp.fem.sites import PatchSites
from tao_ocp.parallel import Array, total
from tao_ocp.problem import Formula
from tao_ocp.results.solution import Solution
from tao_ocp.runs.accuracy.residuals import blocks
from tao_ocp.runs.model import Model


def _gain(space: ControlSpace, control: Values, pull: Values, bounds: tuple[Values, Values]) -> Values:
    """How much lower α/2 u² + sparsity |u| + pull u is for the best u than for the control."""
    alpha, sparsity = space.stated.alpha, space.stated.sparsity
    assert alpha
    best = proximal(-pull / alpha, space.threshold, *bounds)
    return (control - best) * (alpha / 2 * (control + best) + pull) + sparsity * (np.abs(control) - np.abs(best))


def gains_in_space(solution: Solution) -> Array:
    """Collective. By cell: what a P0 control would gain if it followed the adjoint inside it."""
    space, control, stages, where = solution.space, solution.control, solution.stages, solution.where
    gains, grid = np.zeros(sum(len(block.nodes) for block in where.mesh.cells)), where.grid
    if not isinstance(space, CellwiseSpace) or not space.stated.alpha or control is None or stages is None:
        return gains
    patches, spans = list(space.region.patches(DATA_DEGREE, every_step=True)), list(blocks(grid, where.nodes.total))
    parts = [(Sampler(where, space.stated.gain, p.points), FieldBounds(space, p.points)) for p in patches]
    sums = np.zeros(len(space.measures))
    for steps in spans if space.rows > 1 else [slice(0, grid.steps)]:
        step, sizes, first = (steps.start + steps.stop) // 2, grid.sizes[steps], 0
        adjoint = where.nodes.expand(stages[step] if space.rows > 1 else sizes @ stages / sizes.sum())
        everywhere = control(row := space.row_of(step))
        for patch, (gain, bounds) in zip(patches, parts, strict=True):
            own = slice(first, first + len(patch.numbers))
            values, first = everywhere[own, None], own.stop
            pull, limits = gain.mean(step) * patch.interpolate(adjoint), bounds.at(row)
            # Where the optimiser has left a rest, that is not the mesh's.
            mean = np.einsum("cq,cq->c", pull, patch.weights)[:, None] / space.measures[own, None]
            inside = _gain(space, values, pull, limits) - _gain(space, values, mean, limits)
            sums[own] += sizes.sum() * np.einsum("cq,cq->c", inside, patch.weights)
    cells = np.concatenate([np.zeros(0, int), *(PatchSites(where.mesh, patch).numbers("cells") for patch in patches)])
    np.add.at(gains, cells, sums)
    return gains


def gains_in_time(solution: Solution) -> Array:
    """Collective. By step: what a control would gain if it followed the adjoint within it."""
    space, control, stages, grid = solution.space, solution.control, solution.stages, solution.where.grid
    gains, middles = np.zeros(grid.steps), (grid.times[1:] + grid.times[:-1]) / 2
    if space is None or space.rows < 2 or not space.stated.alpha or control is None or stages is None:
        return gains
    if solution.problem.accuracy and space.stated.actuators:
        # No level of refinement gives them finer steps.
        return gains
    for steps in blocks(grid, solution.where.nodes.total):
        step = (steps.start + steps.stop) // 2
        before, after = max(step - 1, 0), min(step + 1, grid.steps - 1)
        early, pull, late = (space.pull(number, stages[number]) for number in (before, step, after))
        swing = (late - early) * (grid.sizes[step] / (middles[after] - middles[before]) / np.sqrt(12))
        values, bounds = control(step), space.bounds(step)
        low, middle, high = (_gain(space, values, pull + side * swing, bounds) for side in (-1, 0, 1))
        gains[steps] = grid.sizes[steps] * total(solution.where.comm, space.measures @ ((low + high) / 2 - middle))
    return gains


def error_of_start(model: Model, solution: Solution) -> float:
    """Collective. The heat that the projection of the initial state has misplaced, weighted with the adjoint."""
    initial, where = model.sweeps.initial, model.where
    if (
        where.grid.steady
        or initial.chosen
        or solution.adjoint is None
        or not model.equation.stated.initial.expr.variables
    ):
        return 0.0
    start, adjoint = where.nodes.expand(np.array([solution.state[0], solution.adjoint[0]]))
    error = 0.0
    for patch in model.equation.domain.patches(DATA_DEGREE):
        true = Sampler(where.quietly(), Formula("", model.equation.stated.initial.expr), patch.points).at(0.0)
        heat = initial.capacity_on(patch) * (true - patch.interpolate(start))
        error += float(np.vdot(patch.weights * heat, patch.interpolate(adjoint)))
    return total(where.comm, error)
