"""A few smooth functions that span what the control can do to the state. No mesh hierarchy is needed."""

from collections.abc import Callable, Iterator
from functools import cache, partial, reduce
from itertools import islice, product
from typing import Any

import numpy as np

from tao_ocp.control.field import FieldSpace
from tao_ocp.control.space import ControlSpace
from tao_ocp.objective.state_cost import CostAt, StateCost
from tao_ocp.parallel import Array, anywhere, summed, total
from tao_ocp.pde.equation import DiscreteEquation
from tao_ocp.pde.step_matrix import StepMatrix
from tao_ocp.reduced.limits import enlarged_limit, usual_limit
from tao_ocp.reduced.orthonormal import Basis

# The basis grows until its newest functions change the Hessian, beside its identity part, by less than this.
_NEGLIGIBLE_RESPONSE = 0.1
_SMALL_PART = 0.25
_BATCH = 16
_SOLVE_TOLERANCE = 1e-4

Load = Callable[[Array], Any]
"""From a nodal function to a load, or to None for none."""


def basis_limit(cost: StateCost, *, enlarged: bool = False) -> int:
    where = cost.sweeps.where
    size = where.nodes.total, where.grid.steps
    budget = where.storage.budget
    return enlarged_limit(*size, where.comm.size, budget) if enlarged else usual_limit(*size, budget)


def coarse_basis(at: CostAt, *, enlarged: bool) -> Array:
    """Rows orthonormal in the lumped mass: the equation's responses to long waves, and to local loads."""
    cost = at.cost
    sweeps, space = cost.sweeps, cost.coordinates.space
    equation, grid = sweeps.equation, sweeps.where.grid
    limit, middle, shares = basis_limit(cost), grid.steps // 2, equation.domain.shares
    slow = StepMatrix(equation, "coarse_", solves=limit)
    linearisation = equation.linearised_along(at.levels, middle)
    slow.assemble(middle, 1 / grid.duration, linearisation.shifted(1 / grid.duration) if linearisation else None)
    room = basis_limit(cost, enlarged=enlarged)
    basis = Basis(equation, room)

    # What acts on a part of the body, or is watched on one, leaves layers there that no long wave holds.
    everywhere = isinstance(space, FieldSpace) and space.region.everything
    costs, bounded = _watched_loads(at) if everywhere else ([], [])
    seeds = Basis(equation)
    for load in costs + bounded if everywhere else [partial(_control_load, space)]:
        for waves in _batches(islice(_waves(equation), limit // 2)):
            seeds.extend(np.array([load(wave) for wave in waves]) / shares)
    if seeds.size:
        # It does so on short and long time scales, so both the step's and the horizon's are used.
        fast = sweeps.step_matrix(at.levels)
        latest: dict[StepMatrix, Array] = {}
        for matrix in [slow] if grid.steady else [slow, fast, fast, slow, fast, fast]:
            if basis.size + seeds.size > 3 * limit // 4:
                break
            sources = latest.get(matrix, seeds.rows)
            latest[matrix] = np.array([matrix.solve(shares * f, _SOLVE_TOLERANCE) for f in sources])
            basis.extend(latest[matrix].copy())

    response = _response_estimate(at, slow)
    may_stop = cost.bounds is None and not enlarged
    unused = _waves(equation)

    def add_waves(size: int) -> None:
        for waves in _batches(islice(unused, max(size - basis.size, 0))):
            added = basis.extend(np.array([slow.solve(shares * wave, _SOLVE_TOLERANCE) for wave in waves]))
            if may_stop and len(added) and np.median([response(f) for f in added]) < _NEGLIGIBLE_RESPONSE:
                break

    active = sum((load(np.ones(len(shares))) != 0 for load in costs), np.zeros(len(shares)))
    if enlarged and at.penalty is not None:
        active[at.penalty.bounds.nodes] += at.penalty.levels_active(at.levels)
    if enlarged and anywhere(sweeps.where.comm, active.any()):
        add_waves(limit)
        _add_responses_to_nodes(basis, room, at, active, slow)
    add_waves(room)
    return basis.rows


def _control_load(space: ControlSpace, function: Array) -> Array:
    return space.spread_in_space(0, space.measures * space.pull_in_space(0, function))


def _watched_loads(at: CostAt) -> tuple[list[Load], list[Load]]:
    """The adjoint's, by the costs and by the bounds that hold on a small part of the body."""
    cost, where = at.cost, at.cost.sweeps.where
    middle, last, bounded = where.grid.steps // 2, where.grid.steps - 1, np.zeros(where.owned)
    if cost.bounds is not None:
        bounded[cost.bounds.nodes] = cost.bounds.shares

    def is_local(load: Load) -> bool:
        image = load(np.ones(where.owned))
        return image is not None and 0 < total(where.comm, np.count_nonzero(image)) < _SMALL_PART * where.nodes.total

    loads: list[Load] = [partial(term.stage_hessian, middle) for term in cost.terms]
    loads += [partial(term.level_hessian, last, at.levels[-1]) for term in cost.terms]
    return list(filter(is_local, loads)), list(filter(is_local, [partial(np.multiply, bounded)]))


def _add_responses_to_nodes(basis: Basis, room: int, at: CostAt, active: Array, slow: StepMatrix) -> None:
    """Subspace iteration on the responses to loads at the nodes, each weighted by how long it is `active`."""
    sweeps, where, shares = at.cost.sweeps, at.cost.sweeps.where, at.cost.sweeps.equation.domain.shares
    random = np.random.default_rng(where.comm.rank)
    # Once the slow responses hold nothing new, those to the neighbours and those within one step may.
    for matrix in (slow, slow, sweeps.step_matrix(at.levels)):
        while basis.size < room:
            loads = active * random.standard_normal((min(_BATCH, room - basis.size), where.owned))
            responses = basis.outside(np.array([matrix.solve(shares * load, _SOLVE_TOLERANCE) for load in loads]))
            if not len(responses):
                break
            loads = np.array([active * matrix.solve(shares * response, _SOLVE_TOLERANCE) for response in responses])
            if not len(basis.extend(np.array([matrix.solve(shares * load, _SOLVE_TOLERANCE) for load in loads]))):
                break
        active = (slow.apply(active * random.random(where.owned)) != 0).astype(float)


def _batches(waves: Iterator[Array]) -> Iterator[list[Array]]:
    while batch := list(islice(waves, _BATCH)):
        yield batch


def _waves(equation: DiscreteEquation) -> Iterator[Array]:
    """Standing waves on the bounding box, longest first, with a node on each side where the state is fixed."""
    mesh = equation.where.mesh
    lengths = mesh.bounds[1] - mesh.bounds[0]
    unit = ((mesh.points[: mesh.nodes.owned] - mesh.bounds[0]) / lengths).T
    free = np.ones(mesh.nodes.owned, dtype=bool)
    free[equation.dirichlet.nodes] = False
    fixed = np.array([[not anywhere(mesh.comm, (abs(x[free] - side) < 1e-9).any()) for side in (0, 1)] for x in unit])
    counts = np.ceil(1.5 * lengths * (400 / lengths.prod()) ** (1 / mesh.dim)).clip(2, 400).astype(int)
    numbers = np.array(list(product(*map(range, counts)))) + fixed.mean(axis=1)
    along = cache(lambda axis, number: np.cos(np.pi * (number * unit[axis] - fixed[axis, 0] / 2)))
    for number in numbers[np.argsort(((numbers / lengths) ** 2).sum(axis=1).round(12), kind="stable")]:
        yield reduce(np.multiply, (along(*pair) for pair in enumerate(number)))


def _response_estimate(at: CostAt, slow: StepMatrix) -> Callable[[Array], float]:
    """The Hessian's eigenvalue for a basis function, if that were an eigenfunction of everything."""
    cost = at.cost
    sweeps, space = cost.sweeps, cost.coordinates.space
    grid, mass = sweeps.where.grid, sweeps.equation.mass
    middle, last = grid.steps // 2, grid.steps - 1
    linearisation = sweeps.equation.linearised_along(at.levels, middle) if sweeps.equation.stores_nonlinearly else None

    def response(function: Array) -> float:
        stage = [term.stage_hessian(middle, function) for term in at.terms]
        level = [term.level_hessian(last, at.levels[-1], function) for term in at.terms]
        stored = linearisation.shifted(1.0, 0.0).apply(function) if linearisation else 0.0
        local = [
            space.measures @ space.pull_in_space(0, function) ** 2,
            function @ slow.apply(function),
            function @ (mass.apply(middle, function) + stored),
            *(sum(function @ image for image in images if image is not None) for images in (stage, level)),
        ]
        reach, decay, capacity, tracked, final = summed(sweeps.where.comm, np.array(local, dtype=float))
        duration = 1.0 if grid.steady else max(2 * capacity / abs(decay), grid.sizes[-1])
        return float(reach * np.max(space.profile**2) * (tracked + final / duration) / decay**2 / cost.alpha)

    return response
