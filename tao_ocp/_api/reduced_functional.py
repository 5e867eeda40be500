"""The objective as a function of the control or the unknowns alone, for another optimiser."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from tao_ocp._api.callbacks import Caller
from tao_ocp._api.embedding import as_guest, joined
from tao_ocp._api.lone_failures import aborting_if_alone
from tao_ocp._api.statement import ProblemSource, stated
from tao_ocp.errors import TaoOcpError, input_error

if TYPE_CHECKING:
    from tao_ocp.parallel import Comm
    from tao_ocp.runs.flat import Flat


class ReducedFunctional:
    """J(u), with the exact derivatives of the discrete problem.

    A control is a flat array: `u.reshape(-1, len(points))` has a row for each step, or one if it is constant in time.
    Unknowns follow one another in it, each in that form.
    All calls are collective over `comm`. Every rank passes and gets whole arrays, so all can run one optimiser in step.
    """

    def __init__(self, problem: ProblemSource, *, comm: "Comm | None" = None, allow_geo_commands: bool = False) -> None:
        self._comm = joined(comm)
        from tao_ocp.runs.flat import Flat
        from tao_ocp.runs.model import Model, petsc_scope

        self._problem = stated(problem, self._comm)
        if self._problem.cases:
            hint = "make one for each case, such as from cases/NAME/problem.toml of a result"
            raise input_error("cases", "a ReducedFunctional takes no [cases] or [tolerances]", hint)
        for cost in (cost for cost in self._problem.costs if cost.automatic):
            raise input_error(
                f"{cost.key}.weight", 'is "auto", so the costs define no single functional', "give a number"
            )
        comm = self._comm
        with aborting_if_alone(comm), as_guest(), petsc_scope(self._problem, comm), Caller(comm) as caller:
            model = Model(self._problem, self._comm, optimise=True, allow_commands=allow_geo_commands, helpers=False)
            for warning in model.findings.warnings:
                caller.warning(warning)
            flat = Flat(model)
        self._flat: Flat | None = flat
        self.points: np.ndarray = flat.points
        """Where a row's values sit, as (sites, dimension); for actuators, their numbers.

        With unknowns, it has a row for each value: NaN unless that is a field's.
        """
        self.lower: np.ndarray = flat.lower
        self.upper: np.ndarray = flat.upper
        self.initial: np.ndarray = flat.initial
        """The first guess, moved between the bounds."""
        self.weights: np.ndarray = flat.weights
        """Each value's share of space and time: `weights @ u**2` is ‖u‖², for P1 with the lumped mass matrix."""
        self.unknowns: dict[str, slice] = flat.unknowns
        """Where each is in the flat array."""
        self.constraint_rows: dict[str, slice] = flat.constraint_rows
        """Where each is in what `constraints` returns."""
        self.constraint_bounds: tuple[np.ndarray, np.ndarray] = flat.constraint_bounds

    def value(self, control: ArrayLike) -> float:
        """The objective, with the penalty of any state bounds. A call with the latest control solves nothing anew."""
        with self._opened() as flat:
            return flat.value(self._checked("control", control))

    def constraints(self, control: ArrayLike) -> np.ndarray:
        """The value of each constraint, at each time and place where it holds."""
        with self._opened() as flat:
            return flat.constraints(self._checked("control", control))

    def gradient(self, control: ArrayLike, multipliers: ArrayLike | None = None) -> np.ndarray:
        """Of `value + multipliers @ constraints`. At a kink of the sparsity term, the least subgradient."""
        with self._opened() as flat:
            return flat.gradient(self._checked("control", control), self._checked("multipliers", multipliers))

    def hessian(self, control: ArrayLike, direction: ArrayLike, multipliers: ArrayLike | None = None) -> np.ndarray:
        """The Hessian of the same at `control`, times `direction`."""
        with self._opened() as flat:
            change, forces = self._checked("direction", direction), self._checked("multipliers", multipliers)
            return flat.hessian(self._checked("control", control), change, forces)

    def close(self) -> None:
        """Free the solvers now. On several ranks they otherwise stay until the next solve on that communicator."""
        from tao_ocp.runs.model import petsc_scope

        if self._flat is not None:
            with as_guest(), petsc_scope(self._problem, self._comm):
                self._flat = None

    def __enter__(self) -> "ReducedFunctional":
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        # After an exception, the other ranks may not be there to close with.
        if failure is None:
            self.close()

    @contextmanager
    def _opened(self) -> Iterator["Flat"]:
        from petsc4py import PETSc

        from tao_ocp.petsc_options import default_options

        if self._flat is None:
            raise TaoOcpError("the reduced functional has been closed")
        with aborting_if_alone(self._comm), as_guest(), default_options("", self._problem.solver.petsc):
            yield self._flat
            # Coefficients that vary in time leave matrices behind in each sweep.
            PETSc.garbage_cleanup(self._comm)

    def _checked(self, key: str, given: ArrayLike | None) -> np.ndarray:
        from tao_ocp.parallel import together

        size, hint = len(self.weights), "start from the functional's `initial`"
        if key == "multipliers":
            size, hint = len(self.constraint_bounds[0]), "give one for each value of `constraints`"
            given = np.zeros(size) if given is None else given

        def checked() -> np.ndarray:
            values = np.asarray(given)
            if values.shape != (size,) or values.dtype.kind not in "fiu":
                raise input_error(
                    key, f"must be a flat array of {size} numbers, not {values.dtype} of shape {values.shape}", hint
                )
            if not np.isfinite(values).all():
                raise input_error(key, "holds NaN or infinity")
            return values.astype(float)

        return together(self._comm, checked)
