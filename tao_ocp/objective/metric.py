"""The curvature that pointwise costs give an unknown directly, as a cost on a field's gradient does.

It sets the metric of an unknown without a price. And it preconditions Newton's method, whose iterations then do not
grow with the mesh.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sparse
from petsc4py import PETSc

from tao_ocp.fem.discrete import Discrete
from tao_ocp.objective.evaluation import MeshEvaluation
from tao_ocp.parallel import Array, anywhere, total
from tao_ocp.pde.linear_solver import configure, pivoting
from tao_ocp.problem.formulas.slots import number_of, unknowns_in

_SERIAL = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_ordering_type": "nd"}
_ITERATIVE = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": "1e-8", "ksp_max_it": "200"}
# The state's response adds curvature in the same places as the equation does. The factor is empirical.
_WITH_RESPONSE = 3.0


class DirectCurvature:
    """The second derivative by one unknown of the costs and the penalty, with the state and the sensors held.

    A field that the equation holds in no linear way, such as a conductivity a⁵, has curvature from there too, which
    may differ by many digits between its sites. Its size is added to the diagonal.

    Its matrix is distributed like the unknown, and is numbered site by site. All is collective.
    """

    def __init__(self, at: MeshEvaluation, unknown: Discrete) -> None:
        self._unknown = unknown
        self._coordinates = at.coordinates
        self._comm = at.functional.comm
        slots = unknowns_in(*(goal.of.expr for goal in at.functional.goals.stated))
        own = (slot for slot in slots if number_of(slot) == number_of(unknown.stated.slot))
        self._is_coupled = any("_" in slot or "old" in slot for slot in own)
        self._is_curved_by_costs = False
        self._matrix = self._assembled(at)
        self._diagonal = np.abs(self._matrix.getDiagonal().array_r)
        self._shares = np.outer(unknown.measures, unknown.durations).ravel()

    def least(self) -> float:
        """About its smallest eigenvalue in the L2 product. It is zero unless the costs themselves curve it."""
        if not anywhere(self._comm, self._is_curved_by_costs):
            return 0.0
        unknown = self._unknown
        mean = total(self._comm, self._diagonal.sum()) / total(self._comm, self._shares.sum())
        # A constant has no gradient. It gets about the curvature of the longest wave.
        waves = max(unknown.rows, unknown.sites ** (1 / unknown.where.mesh.dim))
        return mean / waves**2 if self._is_coupled else mean

    def inverse(self, free: Any) -> Callable[[Array], Array]:
        """From a residual to the step that this curvature alone would take. Values that are not `free` keep theirs."""
        free = self._by_site(free)
        weights = self._coordinates.metrics[self._unknown] * self._shares
        # A diagonal curvature is what the metric stands for, and is not counted twice.
        is_whole = self._is_coupled or self._coordinates.prices[self._unknown].curvature
        pivots = self._diagonal + weights * (1.0 if is_whole else 1e-3)
        solution, side = self._matrix.createVecs()
        if self._is_coupled:
            side.array[:] = pivots
            self._matrix.setDiagonal(side)
            held = np.flatnonzero(~free) + self._matrix.getOwnershipRange()[0]
            self._matrix.zeroRowsColumns(held.astype(PETSc.IntType))
            solver = PETSc.KSP().create(self._comm)
            solver.setOptionsPrefix("metric_")
            configure(solver, self._matrix, _SERIAL if self._comm.size == 1 else pivoting(2) or _ITERATIVE)

        def solve(residual: Array) -> Array:
            given = self._by_site(residual)
            side.array[:] = weights * given * free
            if self._is_coupled:
                solver.solve(side, solution)
            # A cost that is not convex has no such inverse, and the diagonal must do.
            step = solution.array_r if self._is_coupled and 0 < solution.dot(side) < np.inf else side.array_r / pivots
            return np.where(free, step, given).reshape(self._unknown.shape[::-1]).T.ravel()

        return solve

    def _by_site(self, values: Any) -> Any:
        return values.reshape(self._unknown.shape).T.ravel()

    def _assembled(self, at: MeshEvaluation) -> PETSc.Mat:
        unknown = self._unknown
        goals = at.functional.goals
        slots = at.functional.unknowns.columns
        size = unknown.rows * unknown.sites
        own = unknown.rows * len(unknown.measures)
        entries = [np.zeros((3, 0))]
        for step in goals.pointwise_steps:
            seen = unknown.rows_seen(step)
            columns = np.r_[tuple(slots[name] for name in seen)]
            numbers = np.concatenate([unknown.seen * unknown.rows + row for row in seen.values()])
            half = at.convex_curvature(step)[columns][:, columns]
            block = (half + half.T).tocoo()
            entries.append(np.array([block.data, numbers[block.row], numbers[block.col]]))
            self._is_curved_by_costs |= bool(block.data.any())
            if unknown.space is not None and unknown in at.functional.acting_pointwise:
                whole = at.lagrangian.curvature(step)[columns][:, columns]
                half = whole - at.trial.direct_curvature(at.trial.weights, step)[columns][:, columns]
                lumped = np.abs((half + half.T) @ np.ones(len(numbers)))
                entries.append(np.array([_WITH_RESPONSE * lumped, numbers, numbers]))
        # Each entry goes to the rank that owns its row, and every row gets a diagonal.
        starts = np.cumsum([0, *self._comm.allgather(own)])
        table = np.hstack(entries)
        owners = starts.searchsorted(table[1], "right") - 1
        first = starts[self._comm.rank]
        diagonal = np.array([np.zeros(own), *[first + np.arange(own)] * 2])
        received = self._comm.alltoall([table[:, owners == rank] for rank in range(self._comm.size)])
        values, rows, columns = np.hstack([diagonal, *received])
        local = sparse.csr_matrix((values, (rows.astype(int) - first, columns.astype(int))), (own, size))
        layout = local.indptr.astype(PETSc.IntType), local.indices.astype(PETSc.IntType), local.data
        return PETSc.Mat().createAIJ(((own, size), (own, size)), csr=layout, comm=self._comm)
