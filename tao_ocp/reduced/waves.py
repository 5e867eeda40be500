"""Functions for the basis: a few smooth ones that span what a wide field can do to the state."""

from collections.abc import Callable, Iterable, Iterator
from functools import cache, partial, reduce
from itertools import islice, product
from typing import Any

import numpy as np

from tao_ocp.events import logged
from tao_ocp.objective.evaluation import MeshEvaluation
from tao_ocp.objective.trial import Functional, Trial
from tao_ocp.parallel import Array, anywhere, total
from tao_ocp.pde.equation import DiscreteEquation
from tao_ocp.pde.inputs import FieldInput
from tao_ocp.pde.step_matrix import StepMatrix
from tao_ocp.problem.formulas.expr import ZERO
from tao_ocp.reduced.basis import Basis, for_levels
from tao_ocp.reduced.limits import enlarged_limit, usual_limit

# The basis grows until its newest functions change the Hessian, beside its identity part, by less than this.
# The estimate of that is a few times too low.
_NEGLIGIBLE_RESPONSE = 0.01
_SMALL_PART = 0.25
_BATCH = 16
_SOLVE_TOLERANCE = 1e-2

Load = Callable[[Array], Any]
"""From a nodal function to a load, or to None for none."""


def basis_limit(functional: Functional, *, enlarged: bool = False) -> int:
    """The most functions that a coarse level may have."""
    where = functional.where
    size = where.nodes.total, where.grid.steps
    budget = where.storage.budget
    return enlarged_limit(*size, where.comm.size, budget) if enlarged else usual_limit(*size, budget)


@logged("OcpBasis")
def wave_basis(at: MeshEvaluation, *, enlarged: bool) -> Basis:
    """The equation's responses to long waves, and to local loads. It needs no hierarchy of meshes. Collective."""
    trial = at.trial
    functional = at.functional
    equation = functional.equation
    grid = functional.where.grid
    shares = equation.domain.shares
    limit = basis_limit(functional)
    room = basis_limit(functional, enlarged=enlarged)
    slow = StepMatrix(equation, "coarse_", solves=limit)
    linearisation = equation.linearised_along(trial.levels, grid.steps // 2, trial.choice)
    shift = 1 / grid.duration
    slow.assemble(grid.steps // 2, shift, linearisation.shifted(shift) if linearisation else None)
    basis = Basis(equation, room)

    # What acts on a part of the body, or is watched on one, leaves layers there that no long wave holds.
    sources = equation.inputs.fields
    local = [partial(_input_load, source) for source in sources if not source.unknown.space.region.everything]  # type: ignore[union-attr]
    costs, bounded = _watched_loads(functional) if len(local) < len(sources) or not sources else ([], [])
    seeds = Basis(equation)
    loads: list[Callable[[Array], Array]] = [*local, *costs, *bounded]
    for load in loads:
        for waves in _batches(islice(_waves(equation), limit // 2)):
            seeds.extend(np.array([load(wave) for wave in waves]) / shares)
    if 0 < len(equation.inputs.names) <= limit // 4:
        seeds.extend(np.eye(len(equation.inputs.names)) @ equation.inputs.shapes / shares)
    if seeds.size:
        # It does so on short and long time scales, so both the step's and the horizon's are used.
        fast = functional.sweeps.step_matrix(trial.levels, trial.choice)
        latest: dict[StepMatrix, Array] = {}
        for matrix in [slow] if grid.steady else [slow, fast, fast, slow, fast, fast]:
            if basis.size + seeds.size > 3 * limit // 4:
                break
            latest[matrix] = _responses(basis, matrix, latest.get(matrix, seeds.rows))
            basis.extend(latest[matrix].copy())

    if any(speed is not ZERO for speed in equation.stated.flow()):
        # In a flow, what acts most lies upstream of what it does. Only the adjoint's responses hold such loads.
        upstream = StepMatrix(equation, "coarse_", solves=limit, transposed=True)
        upstream.assemble(grid.steps // 2, shift, linearisation.shifted(shift) if linearisation else None)
        for waves in _batches(islice(_waves(equation), min(_BATCH, (room - basis.size) // 8))):
            basis.extend(_responses(basis, slow, basis.extend(_responses(basis, upstream, waves))))

    may_stop = functional.is_regular and not (functional.goals.limits or enlarged or equation.inputs.names)
    unused = _waves(equation)

    def gain(wave: Array) -> float:
        """The Hessian's eigenvalue for a wave is about in proportion to this."""
        return basis.square(_responses(basis, slow, [wave])) / basis.square(wave[None])

    negligible = _NEGLIGIBLE_RESPONSE * gain(next(_waves(equation))) / at.least_condition() if may_stop else 0.0

    def add_waves(size: int) -> None:
        for waves in _batches(islice(unused, max(size - basis.size, 0))):
            basis.extend(_responses(basis, slow, waves))
            if may_stop and gain(waves[len(waves) // 2]) < negligible:
                break

    active = sum((load(np.ones(len(shares))) != 0 for load in costs), np.zeros(len(shares)))
    if enlarged and at.penalty is not None:
        active += at.penalty.at_nodes(trial.values)
    if enlarged and anywhere(functional.comm, active.any()):
        add_waves(limit)
        _add_responses_to_nodes(basis, room, trial, active, slow)
    add_waves(room)
    return for_levels(equation, basis)


def _responses(basis: Basis, matrix: StepMatrix, functions: Iterable[Array]) -> Array:
    return np.array([matrix.solve(basis.shares * function, _SOLVE_TOLERANCE) for function in functions])


def _input_load(source: FieldInput, function: Array) -> Array:
    return source.coupling.load(0, source.coupling.transposed(0, function) / source.unknown.measures)


def _watched_loads(functional: Functional) -> tuple[list[Load], list[Load]]:
    """The adjoint's, by the assembled costs and by the assembled constraints that hold on a small part of the body."""
    where = functional.where
    goals = functional.goals

    def is_local(load: Load) -> bool:
        return 0 < total(where.comm, np.count_nonzero(load(np.ones(where.owned)))) < _SMALL_PART * where.nodes.total

    costs = (partial(term.curvature, where.grid.steps // 2) for term in goals.quadratics)
    bounds = (partial(np.multiply, limit.region.shares) for limit in goals.linear_limits if limit.region)
    return list(filter(is_local, costs)), list(filter(is_local, bounds))


def _add_responses_to_nodes(basis: Basis, room: int, trial: Trial, active: Array, slow: StepMatrix) -> None:
    """Subspace iteration on the responses to loads at the nodes, each weighted by how long it is `active`."""
    where = trial.functional.where
    random = np.random.default_rng(where.comm.rank)
    # Once the slow responses hold nothing new, those to the neighbours and those within one step may.
    for matrix in (slow, slow, trial.functional.sweeps.step_matrix(trial.levels, trial.choice)):
        while basis.size < room:
            loads = active * random.standard_normal((min(_BATCH, room - basis.size), where.owned))
            missed = basis.outside(_responses(basis, matrix, loads))
            if not (
                len(missed) and len(basis.extend(_responses(basis, matrix, active * _responses(basis, matrix, missed))))
            ):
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
