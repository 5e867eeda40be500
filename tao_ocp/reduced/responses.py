"""A basis for all that a few controls can do to the state, which learns from the steps that are taken."""

import math

import numpy as np

from tao_ocp.objective.state_cost import CostAt
from tao_ocp.parallel import Array, summed
from tao_ocp.reduced.orthonormal import Basis
from tao_ocp.reduced.projection import Projection

# Directions are kept down to this share of the largest response, and added down to this share of a step's change.
_KEPT, _MISSED = 1e-5, 1e-4
# The subproblem's work grows with the cube of the basis, so with more sites than this it keeps the main ones alone.
_MANY_SITES, _KEPT_OF_MANY = 30, 1e-2
# A step adds at most so many functions, or this share of those that there are.
_MOST_ADDED, _MOST_GROWTH = 8, 0.3
_SOLVE_TOLERANCE = 1e-6


def expected_size(nodes: int, sites: int, steps: int) -> int:
    """Each control needs about two functions, and the slow responses that they share some dozens."""
    return nodes if spans_everything(nodes, sites) else min(nodes, (2 * sites + 40 if steps > 1 else sites))


def spans_everything(nodes: int, sites: int) -> bool:
    """Whether the responses would fill the whole space anyway."""
    return nodes <= 1.5 * sites or nodes <= 30


def response_basis(at: CostAt) -> Basis:
    """The block Krylov space of the step's own factorisation, cut to what the impulse responses use."""
    sweeps, space = at.cost.sweeps, at.cost.coordinates.space
    equation, where, grid = sweeps.equation, sweeps.where, sweeps.where.grid
    counts, basis = where.comm.allgather(len(space.measures)), Basis(equation)
    if spans_everything(where.nodes.total, sum(counts)):
        basis.take_everything()
        return basis
    middle, first = grid.steps // 2, sum(counts[: where.comm.rank])
    units = np.eye(sum(counts))[:, first : first + len(space.measures)]
    loads = [space.spread_in_space(middle, space.measures * unit) for unit in units]
    linearisation = equation.linearised_along(at.levels, middle) if equation.stores_nonlinearly else None
    capacity = linearisation.shifted(1.0, 0.0) if linearisation else None
    matrix = sweeps.step_matrix(at.levels)
    # Polynomials of degree 2√n in the step follow n steps to within a few digits (Hochbruck and Lubich, 1997).
    for depth in range(1, 2 if grid.steady else 1 + math.ceil(2 * math.sqrt(grid.steps))):
        responses = np.array([matrix.solve(load, _SOLVE_TOLERANCE) for load in loads])
        if len(responses) > (width := max(sum(counts) // depth, _MANY_SITES)):
            # Of many controls' patterns, only the smoother ones reach deep.
            axes = np.linalg.eigh(summed(where.comm, (responses * basis.shares) @ responses.T))[1]
            responses = where.comm.bcast(axes[:, -width:]).T @ responses
        newest = basis.extend(responses)
        loads = [equation.mass.apply(middle, f) + (capacity.apply(f) if capacity else 0.0) for f in newest]
        if not loads:
            break
    if basis.size and not grid.steady:
        projection = Projection(at.cost, basis.rows)
        advance, inject = projection.step(at, middle)
        response, gram = inject / np.maximum(np.linalg.norm(inject, axis=0), 1e-300), np.zeros_like(advance)
        for _ in range(grid.steps):
            gram += response @ response.T
            response = advance @ response
            response /= max(np.abs(response).max(), 1.0)
        sizes, axes = np.linalg.eigh(gram)
        kept = _KEPT_OF_MANY if sum(counts) > _MANY_SITES else _KEPT
        basis.combine(where.comm.bcast(axes[:, sizes > kept**2 * sizes[-1]]))
    return basis


def enrich(basis: Basis, change: Array) -> int:
    """Add the main directions of what the basis misses of a change in the state's levels. Returns how many."""
    sampled = change[:: len(change) // 100 + 1]
    size = basis.square(sampled)
    missed = sampled - basis.coefficients(sampled) @ basis.rows
    sizes, axes = np.linalg.eigh(summed(basis.comm, (missed * basis.shares) @ missed.T))
    most = max(_MOST_ADDED, int(_MOST_GROWTH * basis.size))
    axes = basis.comm.bcast(axes[:, sizes > _MISSED**2 * size][:, -most:])
    return len(basis.extend(axes.T @ missed)) if axes.size else 0
