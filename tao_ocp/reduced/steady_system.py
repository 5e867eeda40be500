"""The Newton system of a steady problem, solved exactly through the sparse optimality system

    [ H + D   Aᵀ ] [ z ]   [ force ]
    [ A       0  ] [ p ] = [   0   ].

Here z holds the changes of the unknowns, the state and the readings, H is the Lagrangian's Hessian by them, A the
derivative of the equation and of the readings' definitions, and D a diagonal on the unknowns. A field without a price
leaves the reduced Hessian with a whole spectrum that no small basis holds. Rank 0 factorises.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.linalg import splu

from tao_ocp.fem.integrands import slopes_of
from tao_ocp.fem.operator import Entries
from tao_ocp.objective.evaluation import MeshEvaluation
from tao_ocp.objective.trial import Functional
from tao_ocp.parallel import Array, on_root, together
from tao_ocp.reduced.variables import Variables

# By the mesh's dimension, the most nodes for which the factors take seconds.
_MOST_NODES = {1: 1_000_000, 2: 100_000, 3: 8_000}
_SCALING_ROUNDS = 4


def can_be_factorised(functional: Functional) -> bool:
    where = functional.where
    is_small = where.nodes.total <= _MOST_NODES[where.mesh.dim]
    is_local = where.layout.is_plain and not functional.equation.enclosures
    return where.grid.steady and is_small and is_local and not functional.coordinates.nodal


class NotConvex(Exception):
    """The Newton matrix has negative curvature."""


def _with_pivots(matrix: sparse.csr_matrix, count: int) -> sparse.csr_matrix:
    """A change of variables that scales the matrix, and leaves no zero on its diagonal.

    Each value of the state and its multiplier are turned to the axes of their own 2 by 2 block. They follow the first
    `count` values of z, and the end of z.
    """
    scales = np.ones(matrix.shape[0])
    sizes = abs(matrix).tocsr()
    for _ in range(_SCALING_ROUNDS):
        largest = np.maximum.reduceat(sizes.data * scales[sizes.indices], sizes.indptr[:-1].clip(max=sizes.nnz - 1))
        scales /= np.sqrt((scales * largest).clip(1e-300))
    pairs = (matrix.shape[0] - count) // 2
    own, dual = scales[count:].reshape(2, pairs)
    angles = np.arctan2(2 * own * dual * matrix.diagonal(pairs)[count:], own**2 * matrix.diagonal()[count:-pairs]) / 2
    cos, sin = sparse.diags(np.cos(angles)), sparse.diags(np.sin(angles))
    return (
        sparse.diags(scales) @ sparse.block_diag([sparse.identity(count), sparse.bmat([[cos, -sin], [sin, cos]])])
    ).tocsr()


class SteadySystem:
    """At one evaluation, with its penalty's stiffness. All is collective."""

    def __init__(self, at: MeshEvaluation) -> None:
        self._at = at
        self._functional = functional = at.functional
        self._comm = functional.comm
        unknowns = functional.unknowns
        variables = Variables(functional, unknowns.each, (), 0)
        self._gathering = variables.explicit
        self._may_be_concave = not functional.is_linear_quadratic
        self._first_node = variables.size
        self._nodes = functional.where.nodes.global_ids
        self._first_reading = self._first_node + functional.where.nodes.total
        self._size = self._first_reading + functional.goals.readings
        self._places = np.full(functional.goals.variables, -1)
        """From the step's variables to z."""
        self._places[: unknowns.width] = variables.of_window(0)
        self._places[unknowns.block("new")] = self._first_node + self._nodes
        self._places[unknowns.variables :] = np.arange(self._first_reading, self._size)
        self._hessian = self._summed(self._curvatures())
        fixed = self._comm.gather(self._first_node + self._nodes[functional.equation.dirichlet.nodes])
        equations = self._summed(self._equations())
        definitions = self._summed(self._definitions())
        if fixed is not None:
            is_free = np.ones(self._size)
            is_free[np.concatenate(fixed)] = 0
            is_defined = 1 - is_free + (np.arange(self._size) >= self._first_reading)
            self._jacobian = (sparse.diags(is_free) @ equations + sparse.diags(is_defined) - definitions).tocsr()

    def inverse(self, diagonal: Array) -> Callable[[Array], Array]:
        """From a force to the step, for this D. Values where it is infinite are held. Raises NotConvex."""
        diagonal = self._gathering.gathered(diagonal)
        solve = together(self._comm, lambda: self._factorised(diagonal) if self._comm.rank == 0 else None)

        def step(force: Array) -> Array:
            whole = self._gathering.gathered(force)
            return self._gathering.scattered(on_root(self._comm, lambda: solve(whole)))  # type: ignore[misc]

        return step

    def _factorised(self, diagonal: Array) -> Callable[[Array], Array]:
        count = self._first_node
        is_held = np.isinf(diagonal)
        keep = sparse.diags(np.append(~is_held, np.ones(self._size - count)))
        added = sparse.diags(np.append(np.where(is_held, 1.0, diagonal), np.zeros(self._size - count)))
        hessian = keep @ self._hessian @ keep + added
        jacobian = self._jacobian[count:] @ keep
        matrix = sparse.bmat([[hessian, jacobian.T], [jacobian, None]], format="csr")
        turn = _with_pivots(matrix, count)
        try:
            # Pivots on the diagonal keep the factors sparse and symmetric, so their signs give the inertia.
            factors = splu((turn.T @ matrix @ turn).tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        except RuntimeError:
            raise NotConvex from None
        if self._may_be_concave and np.count_nonzero(factors.U.diagonal() < 0) > jacobian.shape[0]:
            raise NotConvex

        def solve(force: Array) -> Array:
            side = np.append(force * ~is_held, np.zeros(matrix.shape[0] - count))
            solution = turn @ factors.solve(turn.T @ side)
            solution += turn @ factors.solve(turn.T @ (side - matrix @ solution))
            return solution[:count]  # type: ignore[no-any-return]

        return solve

    def _summed(self, parts: Iterator[Entries]) -> Any:
        """The matrix of all ranks' entries, on rank 0."""
        own = [np.concatenate(column) for column in zip(*parts, strict=True)]
        if (everyone := self._comm.gather(own)) is None:
            return None
        rows, columns, values = map(np.concatenate, zip(*everyone, strict=True))
        kept = (rows >= 0) & (columns >= 0)
        return sparse.csr_matrix((values[kept], (rows[kept], columns[kept])), (self._size, self._size))

    def _by_variables(self, matrix: sparse.spmatrix, rows: Any) -> Entries:
        """Of a matrix whose columns are the step's variables, and whose rows have these places in z."""
        entries = matrix.tocoo()
        return Entries(rows[entries.row], self._places[entries.col], entries.data)

    def _on_state(self, entries: Entries) -> Entries:
        return Entries(self._first_node + entries.rows, self._first_node + entries.columns, entries.values)

    def _curvatures(self) -> Iterator[Entries]:
        at = self._at
        trial = at.trial
        functional = self._functional
        goals = functional.goals
        half = at.lagrangian.curvature(0) if at.curved else trial.direct_curvature(trial.weights, 0)
        yield self._by_variables(half + half.T, self._places)
        for term in goals.quadratics:
            yield self._on_state(term.matrix.entries(0))
        linearisation = functional.equation.linearised_along(trial.levels, 0, trial.choice)
        if linearisation and at.curved and not functional.blocks.prescribing:
            for second in linearisation.curvatures(at.lagrangian.adjoint[0]).values():
                entries = second.local_matrix().tocoo()
                yield self._on_state(Entries(self._nodes[entries.row], self._nodes[entries.col], -entries.data))
        if at.stiffness is None:
            return
        for limit in goals.linear_limits:
            nodes = self._nodes[limit.nodes]
            yield self._on_state(Entries(nodes, nodes, limit.slope**2 * limit.of(at.stiffness)[0]))
        rows = trial.slopes(0).outputs[len(goals.costs) :]
        yield self._by_variables(rows.T @ sparse.diags(at.stiffness[goals.rows_of(0)]) @ rows, self._places)

    def _equations(self) -> Iterator[Entries]:
        """The derivative of the residual."""
        functional = self._functional
        inputs = functional.equation.inputs
        rows = self._first_node + self._nodes
        pointwise = slopes_of(self._at.trial.residual(0, by_state=True))
        yield self._by_variables(pointwise.matrix(len(rows), functional.goals.variables), rows)
        yield self._on_state(functional.equation.stiffness.entries(0))
        shapes = sparse.coo_matrix(inputs.shapes)
        columns = np.array([functional.unknowns.columns[slot].start for slot in inputs.slots], np.intp)
        yield Entries(rows[shapes.col], self._places[columns[shapes.row]], -inputs.factors[0][shapes.row] * shapes.data)
        for source in inputs.fields:
            nodes, sites, values = source.coupling.entries(0)
            first = self._gathering.spans[source.unknown].start
            yield Entries(self._first_node + nodes, first + sites, -source.profile[0] * values)

    def _definitions(self) -> Iterator[Entries]:
        """The derivatives of the readings, and of the values that unknowns prescribe."""
        trial = self._at.trial
        yield self._by_variables(trial.slopes(0).sensors, np.arange(self._first_reading, self._size))
        if (lift := trial.lift(1)) is not None:
            yield self._by_variables(lift, self._first_node + self._nodes)
