"""The parts of J's error that the state's residual does not hold: those of the control and of the start."""

from collections.abc import Iterator

import numpy as np

from tao_ocp.fem.discrete import Discrete
from tao_ocp.fem.reference import DATA_DEGREE
from tao_ocp.fem.sampler import Sampler
from tao_ocp.fem.sites import PatchSites
from tao_ocp.objective.coordinates import proximal
from tao_ocp.objective.structure import Price
from tao_ocp.parallel import Array, Values, summed, total
from tao_ocp.problem import Formula
from tao_ocp.results.projection_formula import ProjectionFormula
from tao_ocp.results.solution import Solution
from tao_ocp.runs.accuracy.residuals import blocks
from tao_ocp.runs.model import Model


def _gain(price: Price, values: Values, slope: Values, bounds: tuple[Values, Values]) -> Values:
    """How much lower price(u) + slope · u is for the best u than for these values."""
    best = proximal(-slope / price.curvature, price.threshold / price.curvature, *bounds)
    smooth = (values - best) * (price.curvature / 2 * (values + best) + slope)
    return smooth + price.threshold * (np.abs(values) - np.abs(best))


def _following_the_adjoint(solution: Solution) -> Iterator[tuple[Discrete, Price]]:
    """The unknowns whose optimum is a pointwise function of the adjoint."""
    functional = solution.chosen.trial.functional
    for unknown, price in functional.goals.prices.items() if solution.stages is not None else ():
        if price.curvature and unknown not in functional.pointwise:
            yield unknown, price


def gains_in_space(solution: Solution) -> Array:
    """Collective. By cell: what P0 fields would gain if they followed the adjoint inside it."""
    where = solution.where
    functional = solution.chosen.trial.functional
    gains = np.zeros(sum(len(block.nodes) for block in where.mesh.cells))
    for field, price in _following_the_adjoint(solution):
        if field.stated.space != "P0":
            continue
        assert field.space is not None and solution.stages is not None
        patches = list(field.space.region.patches(DATA_DEGREE, sweeps=1))
        formulas = [ProjectionFormula(functional, field, patch.points) for patch in patches]
        sums = np.zeros(len(field.measures))
        for steps in blocks(where.grid, where.nodes.total) if field.rows > 1 else [slice(0, where.grid.steps)]:
            step = (steps.start + steps.stop) // 2
            sizes = where.grid.sizes[steps]
            stage = solution.stages[step] if field.rows > 1 else sizes @ solution.stages / sizes.sum()
            adjoint = where.nodes.expand(stage)
            row = field.row_of_step[step]
            everywhere = solution.choice.values(field, row)
            for patch, formula in zip(patches, formulas, strict=True):
                own = field.space.lookup[patch.numbers]  # type: ignore[attr-defined]
                values = everywhere[own, None]
                slope = formula.slope(step, lambda axis: patch.interpolate(adjoint, axis)) + 0 * patch.weights  # noqa: B023
                # Where the optimiser has left a rest, that is not the mesh's.
                mean = np.einsum("cq,cq->c", slope, patch.weights)[:, None] / field.measures[own, None]
                inside = _gain(price, values, slope, formula.bounds(row)) - _gain(
                    price, values, mean, formula.bounds(row)
                )
                sums[own] += sizes.sum() * np.einsum("cq,cq->c", inside, patch.weights)
        cells = [np.zeros(0, int), *(PatchSites(where.mesh, patch).numbers("cells") for patch in patches)]
        np.add.at(gains, np.concatenate(cells), sums)
    return gains


def gains_in_time(solution: Solution) -> Array:
    """Collective. By step: what the unknowns would gain if they followed the adjoint within it."""
    grid = solution.where.grid
    gains = np.zeros(grid.steps)
    middles = (grid.times[1:] + grid.times[:-1]) / 2
    for unknown, price in _following_the_adjoint(solution):
        # No level of refinement gives a schedule finer steps.
        if unknown.rows < 2 or not unknown.stated.follows_steps or (solution.problem.accuracy and not unknown.space):
            continue
        for steps in blocks(grid, solution.where.nodes.total):
            step = (steps.start + steps.stop) // 2
            before = max(step - 1, 0)
            after = min(step + 1, grid.steps - 1)
            early, slope, late = (_slope(solution, unknown, number) for number in (before, step, after))
            swing = (late - early) * (grid.sizes[step] / (middles[after] - middles[before]) / np.sqrt(12))
            if unknown.space:
                values = solution.choice.values(unknown, step)
                bounds = unknown.bounds(step)
            else:
                values = solution.choice.of(unknown)[step]
                bounds = tuple(bound[step] for bound in unknown.schedule_bounds())  # type: ignore[assignment]
            low, middle, high = (_gain(price, values, slope + side * swing, bounds) for side in (-1, 0, 1))
            gains[steps] += grid.sizes[steps] * np.sum(unknown.measures * ((low + high) / 2 - middle))
    return summed(solution.where.comm, gains)


def _slope(solution: Solution, unknown: Discrete, step: int) -> Values:
    """Of J by an unknown on a step, per unit of its measure."""
    assert solution.stages is not None
    inputs = solution.chosen.trial.functional.equation.inputs
    stage = solution.stages[step]
    if unknown.space:
        return sum(s.transposed(step, stage) for s in inputs.fields if s.unknown is unknown) / unknown.measures
    own = np.array([slot == unknown.stated.slot for slot in inputs.slots])
    return total(solution.where.comm, (own * inputs.factors[step]) @ (inputs.shapes @ stage))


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
    start, adjoint = where.nodes.expand(np.array([solution.temperature[0], solution.adjoint[0]]))
    error = 0.0
    for patch in model.equation.domain.patches(DATA_DEGREE):
        true = Sampler(where.quietly(), Formula("", model.equation.stated.initial.expr), patch.points).at(0.0)
        heat = initial.capacity_on(patch) * (true - patch.interpolate(start))
        error += float(np.vdot(patch.weights * heat, patch.interpolate(adjoint)))
    return total(where.comm, error)
