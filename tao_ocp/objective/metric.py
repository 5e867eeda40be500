"""The curvature that pointwise costs give an unknown directly, as a cost on a field's gradient does.

It sets the metric of an unknown without a price. And it preconditions Newton's method, whose iterations then do not
grow with the mesh.
"""

from typing import Any

import numpy as np
import scipy.sparse as sparse
from petsc4py import PETSc

from tao_ocp.fem.discrete import Discrete
from tao_ocp.objective.evaluation import MeshResponse
from tao_ocp.parallel import Array, total
from tao_ocp.pde.linear_solver import configure, pivoting
from tao_ocp.problem.formulas.slots import number_of, unknowns_in

_ITERATIVE = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": "1e-8", "ksp_max_it": "200"}


class DirectCurvature:
    """The second derivative by one unknown of the costs and the penalty, with the state and the sensors held.

    Its matrix is distributed like the unknown, and is numbered site by site. All is collective.
    """

    def __init__(self, at: MeshResponse, unknown: Discrete) -> None:
        self._unknown = unknown
        self._comm = at.functional.comm
        slots = unknowns_in(*(goal.of.expr for goal in at.functional.goals.stated))
        own = (slot for slot in slots if number_of(slot) == number_of(unknown.stated.slot))
        self._is_coupled = any("_" in slot or "old" in slot for slot in own)
        self._matrix = self._assembled(at)
        self._diagonal = np.abs(self._matrix.getDiagonal().array_r)
        self._shares = np.outer(unknown.measures, unknown.durations).ravel()

    def least(self) -> float:
        """About its smallest eigenvalue in the L2 product."""
        unknown = self._unknown
        mean = total(self._comm, self._diagonal.sum()) / total(self._comm, self._shares.sum())
        # A constant has no gradient. It gets about the curvature of the longest wave.
        waves = max(unknown.rows, unknown.sites ** (1 / unknown.where.mesh.dim))
        return mean / waves**2 if self._is_coupled else mean

    def factorise(self, metric: float, price: float, free: Any) -> None:
        """Prepare `solve` for the `free` values, which come in the order of the unknown's vector."""
        self._weights = metric * self._shares
        self._free = self._by_site(free)
        # A diagonal curvature is what the metric stands for, and is not counted twice.
        self._pivots = self._diagonal + self._weights * (1.0 if self._is_coupled else max(price, 1e-3))
        self._solver: PETSc.KSP | None = None
        if self._is_coupled:
            vector = self._matrix.createVecLeft()
            vector.array[:] = self._pivots
            self._matrix.setDiagonal(vector)
            held = np.flatnonzero(~self._free) + self._matrix.getOwnershipRange()[0]
            self._matrix.zeroRowsColumns(held.astype(PETSc.IntType))
            self._solver = PETSc.KSP().create(self._comm)
            self._solver.setOptionsPrefix("metric_")
            serial = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_ordering_type": "nd"}
            configure(self._solver, self._matrix, serial if self._comm.size == 1 else pivoting(2) or _ITERATIVE)

    def solve(self, residual: Array) -> Array:
        """The step that this curvature alone would take for a residual. Values that are not free keep theirs."""
        given = self._by_site(residual)
        load = self._weights * given * self._free
        step = load / self._pivots
        if self._solver is not None:
            solution, side = self._matrix.createVecs()
            side.array[:] = load
            self._solver.solve(side, solution)
            # A cost that is not convex has no such inverse, and the diagonal must do.
            if 0 < solution.dot(side) < np.inf:
                step = np.array(solution.array_r)
        return np.where(self._free, step, given).reshape(self._unknown.shape[::-1]).T.ravel()

    def _by_site(self, values: Any) -> Any:
        return values.reshape(self._unknown.shape).T.ravel()

    def _assembled(self, at: MeshResponse) -> PETSc.Mat:
        trial = at.trial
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
            half = trial.direct_curvature(trial.weights, step)[columns][:, columns]
            block = half + half.T
            if at.stiffness is not None and goals.has_pointwise_limits:
                rows = trial.slopes(step).outputs[len(goals.costs) :][:, columns]
                block += rows.T @ sparse.diags(at.stiffness[goals.rows_of(step)]) @ rows
            block = block.tocoo()
            entries.append(np.array([block.data, numbers[block.row], numbers[block.col]]))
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
