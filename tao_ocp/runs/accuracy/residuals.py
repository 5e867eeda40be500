"""The error that the mesh leaves in a functional of the state, cell by cell.

The state's residual, weighted with the error of the functional's adjoint, is ∫∫ diffusion ∇(error of the state)·∇(error
of the adjoint). Both gradients' errors are found by averaging in each material (Zienkiewicz and Zhu, 1987).
"""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from tao_ocp.fem.integrands import Calculus
from tao_ocp.fem.patch import Patch
from tao_ocp.fem.reference import PRODUCT_DEGREE
from tao_ocp.fem.region import Region
from tao_ocp.fem.sampler import Values
from tao_ocp.fem.sites import PatchSites
from tao_ocp.fem.time_grid import TimeGrid
from tao_ocp.parallel import Array, total
from tao_ocp.results.solution import Solution
from tao_ocp.runs.model import Model

# Beyond this many space-time nodes, neighbouring steps are averaged, down to so many.
_ONE_BY_ONE, _FEWEST_BLOCKS = 500_000, 8
# A parabola's distance from its chord, over the cell's size times the root mean square error of the slope.
_PEAK = 0.43


class CellErrors(NamedTuple):
    measures: Array
    weighted: Array
    """With their signs."""
    bounds: Array
    """The same without any cancellation."""
    peaks: Array
    """The greatest error of interpolating the state, from the user's first level on."""


def blocks(grid: TimeGrid, nodes: int) -> Iterator[slice]:
    count = min(grid.steps, max(_FEWEST_BLOCKS, _ONE_BY_ONE // nodes))
    return (slice(steps[0], steps[-1] + 1) for steps in np.array_split(range(grid.steps), count))


def cell_errors(model: Model, solution: Solution, stages: Array) -> CellErrors:
    """Collective. `stages` are those of the functional's adjoint."""
    where, grid, dim = model.where, model.where.grid, model.where.mesh.dim
    entries = model.equation.stated.diffusion_entries(dim)
    found = CellErrors(*np.zeros((4, sum(len(block.nodes) for block in where.mesh.cells))))
    for region, formulas in model.equation.domain.by_material([formula for *_, formula in entries]):
        patches = list(region.patches(PRODUCT_DEGREE, sweeps=1))
        calculi = [{f: Calculus(model.unknowns, f, patch.points) for f in formulas} for patch in patches]
        for patch in patches:
            found.measures[patch.numbers] = patch.weights.sum(axis=1)
        for steps in blocks(grid, where.nodes.total):
            sizes, middle = grid.sizes[steps], (steps.start + steps.stop) // 2
            levels = solution.state[steps.start : steps.stop + 1]
            state = sizes @ (grid.theta * levels[1:] + (1 - grid.theta) * levels[:-1]) / sizes.sum()
            whole = where.layout.expand(np.array([state, sizes @ stages[steps]]))
            variables = model.unknowns.stacked(solution.choice.window(middle), whole[0], whole[0])
            state, adjoint = whole[:, : where.nodes.local]
            pairs = zip(_slope_errors(region, patches, state), _slope_errors(region, patches, adjoint), strict=True)
            for patch, own, (first, second) in zip(patches, calculi, pairs, strict=True):
                sites, time = PatchSites(where.mesh, patch), float(grid.times[middle])
                values = {
                    formula: calculus.value.given(time, {s: t.of(variables) for s, t in calculus.traces(sites).items()})
                    for formula, calculus in own.items()
                }
                terms = sum(values[f] * first[j] * second[i] for (i, j, _), f in zip(entries, formulas, strict=True))
                found.weighted[patch.numbers] += _integrals(patch, terms)
                found.bounds[patch.numbers] += _integrals(patch, np.abs(terms))
                if steps.stop >= grid.own_levels[1]:
                    squares = np.einsum("cq,acq,acq->c", patch.weights, first, first)
                    found.peaks[patch.numbers] = np.maximum(found.peaks[patch.numbers], squares)
        for patch in patches:
            slopes = np.sqrt(found.peaks[patch.numbers] / found.measures[patch.numbers])
            found.peaks[patch.numbers] = _PEAK * _size(patch) * slopes
    return found


def _integrals(patch: Patch, values: Values) -> Array:
    return np.einsum("cq,cq->c", patch.weights, values)  # type: ignore[no-any-return]


def _size(patch: Patch) -> Array:
    return np.max([np.ptp(axis, axis=1) for axis in patch.corner_axes], axis=0)  # type: ignore[no-any-return]


def _slope_errors(region: Region, patches: list[Patch], local: Array) -> Iterator[Array]:
    """Collective. For each patch, as (axes, cells, points)."""
    nodes, axes = region.where.nodes, range(region.where.mesh.dim)
    sums = np.zeros((len(axes), nodes.local))
    for patch, axis in product(patches, axes):
        patch.add_products([(1.0, None, axis)], local, sums[axis])
    means = nodes.expand(nodes.reduce(sums) / np.where(region.shares > 0, region.shares, 1.0))
    return (np.array([p.interpolate(means[axis]) - p.interpolate(local, axis) for axis in axes]) for p in patches)


def error_of_steps(model: Model, solution: Solution) -> float | None:
    """Collective. J's error from the steps of dG(0); None for another scheme, or with pointwise terms.

    Equation and cost see a step's last level, where they should see its mean: half the step's change less.
    """
    grid, equation, levels = model.where.grid, model.equation, solution.state
    functional = solution.chosen.trial.functional
    if grid.theta < 1 or functional.goals.is_pointwise or functional.pointwise or solution.stages is None:
        return None
    error = 0.0
    for step, size in enumerate(grid.sizes):
        change = levels[step + 1] - levels[step]
        lost = equation.stiffness.apply(step, change)
        if linearisation := equation.linearised_along(levels, step):
            lost += linearisation.shifted(0.0).apply(change)
        slope = functional.goals.by_stage(step, levels)
        error += size / 2 * (solution.stages[step] @ lost - (0.0 if slope is None else slope @ change))
    return total(model.comm, error)
