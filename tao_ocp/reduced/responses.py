"""Functions for the basis: all that a few unknowns can do to the state."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from tao_ocp.events import logged
from tao_ocp.objective.tangent import Tangent
from tao_ocp.objective.trial import Functional, Trial
from tao_ocp.parallel import Array, summed
from tao_ocp.reduced.basis import FINE, Basis, for_levels
from tao_ocp.reduced.projection import Projection
from tao_ocp.reduced.variables import Gathering, Variables

# Up to so many nodes, the basis is the whole space. Pointwise terms are harder to follow, and get more.
_FEW_NODES = 30
_FEW_NODES_POINTWISE = 150
# Directions are kept down to this share of the largest response.
_KEPT = 1e-5
# The work on the model grows with the cube of the basis, so with more loads than this it keeps the main ones alone.
_MANY_LOADS = 30
_KEPT_OF_MANY = 1e-2
# The projection is exact whatever the basis, so rough solves will do.
_SOLVE_TOLERANCE = 1e-4
# Probing ends when a new random answer adds no more than this multiple of the share that is learnt.
_ENOUGH = 30
_MOST_PROBES = 30


def load_count(functional: Functional) -> int:
    """How many assembled loads a step has."""
    inputs = functional.equation.inputs
    return len(inputs.names) + sum(source.unknown.sites for source in inputs.fields)


def expected_size(functional: Functional) -> int:
    """Of the basis. Each load needs about two functions, and the slow responses that they share some dozens."""
    nodes = functional.where.nodes.total
    loads = load_count(functional) + sum(unknown.sites for unknown in functional.acting_pointwise)
    own = (
        nodes
        if _spans_everything(functional)
        else min(nodes, 2 * loads + 40 if functional.where.grid.steps > 1 else loads)
    )
    return own * (1 + functional.where.layout.fields) + functional.where.layout.numbers


@logged("OcpBasis")
def response_basis(trial: Trial, sizes: Sequence[Array], share: float = FINE) -> Basis:
    """Unknowns that act pointwise are probed with random changes, of each of these `sizes` in turn. Collective.

    The answers are learnt down to a `share` of them.
    """
    functional = trial.functional
    basis = Basis(functional.equation)
    if _spans_everything(functional):
        basis = for_levels(functional.equation, basis)
        basis.take_everything()
        return basis
    _add_krylov_space(basis, trial)
    basis = for_levels(functional.equation, basis)
    if functional.acting_pointwise and functional.where.grid.steady:
        basis.extend(_steady_responses(trial))
    elif functional.acting_pointwise:
        add_random_answers(basis, trial, sizes, share)
    return basis


def _spans_everything(functional: Functional) -> bool:
    """Whether the responses would fill the whole space anyway."""
    pointwise = functional.acting_pointwise
    loads = load_count(functional) + functional.where.grid.steady * sum(unknown.sites for unknown in pointwise)
    is_pointwise = bool(pointwise) or functional.goals.is_pointwise
    few = _FEW_NODES_POINTWISE if is_pointwise and not functional.where.grid.steady else _FEW_NODES
    return functional.where.nodes.total <= max(1.5 * loads, few)


def _loads(functional: Functional, step: int) -> Iterator[Array]:
    """The assembled ones, each for a unit of its value."""
    inputs = functional.equation.inputs
    for unit in np.eye(len(inputs.names)):
        yield inputs.shapes.T @ unit
    for source in inputs.fields:
        field = source.unknown
        for unit in np.eye(field.sites, len(field.measures), -field.first_site):
            yield source.coupling.load(step, unit)


def _add_krylov_space(basis: Basis, trial: Trial) -> None:
    """The block Krylov space of the step's own matrix, cut to what the responses to impulses use."""
    functional = trial.functional
    equation = functional.equation
    grid = functional.where.grid
    middle = grid.steps // 2
    if not (first := list(_loads(functional, middle))):
        return
    linearisation = equation.linearised_along(trial.levels, middle, trial.choice)
    capacity = linearisation.shifted(1.0, 0.0) if linearisation and equation.stores_nonlinearly else None
    matrix = functional.sweeps.step_matrix(trial.levels, trial.choice)
    # Polynomials of degree 2√n in the step follow n steps to within a few digits (Hochbruck and Lubich, 1997).
    # Where solves are dear, half of that makes a start, and the sweeps add what it misses.
    depths = 1 if grid.steady else math.ceil((2 if matrix.direct else 1) * math.sqrt(grid.steps))
    loads = first
    for depth in range(1, depths + 1):
        responses = np.array([matrix.solve(load, _SOLVE_TOLERANCE) for load in loads])
        if len(responses) > (width := max(len(first) // depth, _MANY_LOADS)):
            # Of many loads' patterns, only the smoother ones reach deep.
            responses = basis.main_directions(responses)[1][:, -width:].T @ responses
        newest = basis.extend(responses)
        loads = [equation.mass.apply(middle, f) + (capacity.apply(f) if capacity else 0.0) for f in newest]
        if not loads:
            break
    if basis.size and not grid.steady:
        advance, inject = Projection(functional, functional.where.layout.padded(basis.rows), costs=False).step(
            trial, middle
        )
        response = inject @ summed(basis.comm, basis.rows @ np.array(first).T)
        response /= np.maximum(np.linalg.norm(response, axis=0), 1e-300)
        gram = np.zeros_like(advance)
        for _ in range(grid.steps):
            gram += response @ response.T
            response = advance @ response
            response /= max(np.abs(response).max(), 1.0)
        sizes, axes = np.linalg.eigh(gram)
        kept = _KEPT_OF_MANY if len(first) > _MANY_LOADS else _KEPT
        basis.combine(basis.comm.bcast(axes[:, sizes > kept**2 * sizes[-1]]))


def _steady_responses(trial: Trial) -> Array:
    """To each value of the unknowns that act pointwise."""
    functional = trial.functional
    if functional.equation.laws:
        gathering = Gathering(functional.coordinates, functional.unknowns.each)
        return np.array([Tangent(trial, gathering.scattered(unit), 1e-9).inner[1] for unit in np.eye(gathering.size)])
    nodes = functional.where.nodes
    variables = Variables(functional, functional.acting_pointwise, (), 0)
    window = 1.0 * (variables.of_window(0)[:, None] == np.arange(variables.size))
    lift = trial.lift(1)
    prescribed = np.zeros(1) if lift is None else nodes.expand(nodes.reduce((lift @ window).T)).T
    moves = functional.unknowns.stacked(window, np.zeros(1), prescribed, functional.goals.readings)
    matrix = functional.sweeps.step_matrix(trial.levels, trial.choice)
    return np.array([matrix.solve(load, 1e-9) for load in nodes.reduce(-(trial.jacobian(0) @ moves).T)])


def add_random_answers(basis: Basis, trial: Trial, sizes: Sequence[Array], share: float) -> None:
    """Learn the answers to random changes of each of these `sizes`, until they hold little that is new. Collective."""
    functional = trial.functional
    gathering = Gathering(functional.coordinates, functional.unknowns.each)
    random = np.random.default_rng(basis.size)
    for size in map(gathering.gathered, sizes):
        for _ in range(_MOST_PROBES):
            direction = gathering.scattered(size * random.standard_normal(len(size)))
            missed = basis.learn(Tangent(trial, direction, 1e-7).inner, share, thorough=True)
            if missed <= _ENOUGH * share or np.count_nonzero(size) <= 1:
                break
