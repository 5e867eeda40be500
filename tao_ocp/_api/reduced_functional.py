"""The objective as a function of the control alone, for another optimiser."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from tao_ocp._api.callbacks import Caller
from tao_ocp._api.embedding import as_guest, joined
from tao_ocp._api.statement import ProblemSource, stated
from tao_ocp.errors import TaoOcpError, input_error

if TYPE_CHECKING:
    from tao_ocp.objective.evaluation import Evaluation
    from tao_ocp.objective.state_cost import CostAt, StateCost
    from tao_ocp.parallel import Comm


class ReducedFunctional:
    """J(u), with the exact derivatives of the discrete problem.

    A control is a flat array: `u.reshape(-1, len(points))` has a row for each step, or one if it is constant in time.
    All calls are collective over `comm`. Every rank passes and gets whole arrays, so all can run one optimiser in step.
    """

    def __init__(self, problem: ProblemSource, *, comm: "Comm | None" = None, allow_geo_commands: bool = False) -> None:
        self._comm = joined(comm)
        from tao_ocp.objective.penalty import Penalty
        from tao_ocp.runs.model import Model, petsc_scope

        self._problem = stated(problem, self._comm)
        if self._problem.corridor is not None and self._problem.corridor.penalty is None:
            hint = "give a fixed weight, or remove [state_bounds]"
            raise input_error("state_bounds.penalty", "is missing, so the bounds define no single functional", hint)
        with as_guest(), petsc_scope(self._problem, self._comm), Caller(self._comm) as caller:
            model = Model(self._problem, self._comm, optimise=True, allow_commands=allow_geo_commands)
            for warning in model.findings.warnings:
                caller.warning(warning)
            cost = model.cost(compact=False)
        self._penalty = Penalty(cost.bounds, cost.bounds.stated.penalty or 0.0) if cost.bounds else None
        self._cost: StateCost | None = cost
        self._latest: Evaluation[CostAt] | None = None
        self._alpha, space = cost.alpha, cost.coordinates.space
        counts = self._comm.allgather(len(space.measures))
        self._shape = space.rows, sum(counts)
        self._own = slice(sum(counts[: self._comm.rank]), sum(counts[: self._comm.rank + 1]))
        rows = range(space.rows)

        def bound(side: int) -> np.ndarray:
            return self._whole([np.broadcast_to(space.bounds(row)[side], space.measures.shape) for row in rows])

        self.points: np.ndarray = np.vstack(self._comm.allgather(space.locations))
        """Where a row's values sit, as (sites, dimension); for actuators, their numbers."""
        self.lower: np.ndarray = bound(0)
        self.upper: np.ndarray = bound(1)
        self.initial: np.ndarray = np.clip(self._whole([space.initial(row) for row in rows]), self.lower, self.upper)
        """`control.initial`, moved between the bounds."""
        self._weights = np.outer(space.row_sizes, space.measures)
        self.weights: np.ndarray = self._whole(self._weights)
        """Each value's share of space and time: `weights @ u**2` is ‖u‖², for P1 with the lumped mass matrix."""

    def value(self, control: ArrayLike) -> float:
        """The objective, with the penalty of any state bounds. A call with the latest control solves nothing anew."""
        with self._at(control) as (at, _):
            return float(self._alpha * at.value)

    def gradient(self, control: ArrayLike) -> np.ndarray:
        """The partial derivatives of `value`. At a kink of the sparsity term, the least subgradient."""
        from tao_ocp.control.space import shrink

        with self._at(control) as (at, own):
            slopes = np.array([at.site_gradient(row, values) for row, values in enumerate(own)])
            if threshold := at.space.threshold:
                slopes = np.where(own == 0, shrink(slopes, threshold), slopes + threshold * np.sign(own))
            return self._whole(self._alpha * self._weights * slopes)

    def hessian(self, control: ArrayLike, direction: ArrayLike) -> np.ndarray:
        """The Hessian of `value` at `control`, times `direction`."""
        change = self._part("direction", direction)
        with self._at(control) as (at, _):
            return self._whole(self._alpha * self._weights * at.site_hessian(change))

    def close(self) -> None:
        """Free the solvers now. On several ranks they otherwise stay until the next solve on that communicator."""
        from tao_ocp.runs.model import petsc_scope

        if self._cost is not None:
            with as_guest(), petsc_scope(self._problem, self._comm):
                self._cost = self._latest = self._penalty = None

    def __enter__(self) -> "ReducedFunctional":
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        # After an exception, the other ranks may not be there to close with.
        if failure is None:
            self.close()

    @contextmanager
    def _at(self, control: ArrayLike) -> Iterator[tuple["Evaluation[CostAt]", np.ndarray]]:
        from petsc4py import PETSc

        from tao_ocp.objective.evaluation import evaluate
        from tao_ocp.objective.state_cost import Accuracy
        from tao_ocp.pde.linear_solver import default_options

        if self._cost is None:
            raise TaoOcpError("the reduced functional has been closed")
        own = self._part("control", control)
        with as_guest(), default_options("", self._problem.solver.petsc):
            if self._latest is None:
                self._latest = evaluate(self._cost, own.__getitem__, Accuracy(), self._penalty)
            else:
                self._latest = self._latest.moved_to(own.__getitem__)
            yield self._latest, own
            # Coefficients that vary in time leave matrices behind in each sweep.
            PETSc.garbage_cleanup(self._comm)

    def _part(self, key: str, given: ArrayLike) -> np.ndarray:
        from tao_ocp.parallel import together

        def checked() -> np.ndarray:
            values = np.asarray(given)
            if values.shape != self.weights.shape or values.dtype.kind not in "fiu":
                cause = (
                    f"must be a flat array of {len(self.weights)} numbers, not {values.dtype} of shape {values.shape}"
                )
                raise input_error(key, cause, "start from the functional's `initial`")
            if not np.isfinite(values).all():
                raise input_error(key, "holds NaN or infinity")
            return values.reshape(self._shape)[:, self._own].astype(float)

        return together(self._comm, checked)

    def _whole(self, own: ArrayLike) -> np.ndarray:
        return np.hstack(self._comm.allgather(np.asarray(own, dtype=float))).ravel()
