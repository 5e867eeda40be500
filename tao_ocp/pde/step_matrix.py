"""The matrix M/(θk) + A + N' of one step, with its solver."""

import weakref

import numpy as np
from petsc4py import PETSc

from tao_ocp.fem.matrix import Matrix, add_local, free_dropped_objects
from tao_ocp.fem.operator import Operator
from tao_ocp.fem.pointwise import Derivative
from tao_ocp.native import fronts
from tao_ocp.parallel import Array, total
from tao_ocp.pde import linear_solver
from tao_ocp.pde.equation import DiscreteEquation
from tao_ocp.pde.frontal import Geometry
from tao_ocp.pde.linear_solver import SystemKind
from tao_ocp.pde.radiating_matrix import RadiatingMatrix, with_krylov_method

# Smaller factors stay in the processor's cache anyway.
_ROUGH_FROM = 4000
# Rough factors must leave less than this share of a residual. They leave about 1e-7 times the condition number.
_ROUGH_REST = 1e-3


class StepMatrix:
    """Dirichlet nodes keep only a diagonal entry, so corrections vanish there and symmetry survives."""

    def __init__(
        self,
        equation: DiscreteEquation,
        prefix: str,
        *,
        solves: int,
        transposed: bool = False,
        lags: bool = False,
        recycles: bool = False,
        radiates: bool = False,
    ) -> None:
        """One that `lags` behind the true matrix needs no exact factors. One that `recycles` keeps solutions.

        One that `radiates` takes the detours of its slopes too.
        """
        self._prefix = prefix
        self._lags = lags
        self._recurring = recycles and solves > 1
        self._equation, self._transposed, self._solves = equation, transposed, solves
        self._mesh = mesh = equation.where.mesh
        self._rough = lags and mesh.nodes.total >= _ROUGH_FROM * mesh.comm.size
        pattern = Matrix(equation.where.space, equation.where.space.pattern(), fixed=False)
        self._pattern, self.apply = pattern.petsc, pattern.apply
        self.petsc = self._pattern.duplicate() if transposed else self._pattern
        self._whole = RadiatingMatrix(self.petsc, mesh.nodes) if radiates else None
        self.operators = self._whole.petsc if self._whole else self.petsc, self.petsc
        """The matrix to solve with, and the sparse one that preconditions it."""
        self.ksp = self._new_solver()
        """It is another one after `escalate`."""
        self._vectors = self.petsc.createVecs()
        self.diagonal = np.zeros(mesh.nodes.owned)
        self.setups, self.direct = 0, False
        self._definite, self._has_failed = equation.dissipative, False
        self._solvers: list[dict[str, str]] = []

    def assemble(self, step: int, shift: float, slope: Derivative | None = None, stiffness: float = 1.0) -> None:
        """shift M + stiffness A + slope."""
        equation = self._equation
        self._pattern.zeroEntries()
        self._add(equation.mass, step, shift)
        self._add(equation.stiffness, step, stiffness)
        if slope is not None:
            add_local(self._pattern, slope.local_matrix())
            if self._definite and not slope.monotone():
                self._definite, self._solvers = False, []
        if self._whole is not None:
            detours = [] if slope is None else [one.roughly() if self._lags else one for one in slope.detours]
            self._whole.renew(
                [one.transposed() if self._transposed else one for one in detours], equation.dirichlet.nodes
            )
        self._finish(equation.symmetric)

    def assemble_identity(self) -> None:
        """A stand-in after an overflow, with which the solver can wind up."""
        self._pattern.zeroEntries()
        self._pattern.shift(1.0)
        if self._whole is not None:
            self._whole.renew([], self._equation.dirichlet.nodes)
        self._finish(self._equation.symmetric)

    def assemble_from(self, operator: Operator, step: int = 0, *, symmetric: bool) -> None:
        """Another operator on the same nodes, for projections."""
        self._pattern.zeroEntries()
        self._add(operator, step, 1.0)
        self._definite = True
        self._finish(symmetric)

    @property
    def preconditioner(self) -> str:
        """PETSc's name for its type, which is `python` for factors of our own."""
        return linear_solver.preconditioner_of(self.ksp)

    def escalate(self) -> bool:
        """After a failed solve, move on to a sturdier solver if there is one."""
        self._has_failed = True
        if len(self._solvers) < 2:
            return False
        self._solvers.pop(0)
        # PETSc cannot take the recycled solutions away from a solver, and a direct one would refuse them.
        self.ksp = self._new_solver()
        self._configure()
        return True

    def _new_solver(self) -> PETSc.KSP:
        ksp = PETSc.KSP().create(self._mesh.comm)
        ksp.setOptionsPrefix(self._prefix)
        return ksp

    def _configure(self) -> None:
        options = self._solvers[0]
        if self._whole is not None:
            recycles = self._lags and len(self._solvers) > 1 and not PETSc.Options(self._prefix).hasName("ksp_type")
            options = with_krylov_method(options, recycles=recycles)
        linear_solver.configure(self.ksp, self.petsc, options, lambda: self._equation.prolongations, self.operators[0])
        self.direct = self.ksp.getType() == "preonly"

    def solve(self, load: Array, tolerance: float) -> Array:
        """The solution that vanishes at the Dirichlet nodes; NaN if every solver fails."""
        solution, given = self._vectors
        given.array[:] = load
        given.array[self._equation.dirichlet.nodes] = 0
        while True:
            self.ksp.setTolerances(rtol=tolerance, atol=0)
            self.ksp.solve(given, solution)
            if self.ksp.getConvergedReason() > 0 and np.isfinite(solution.norm()):
                return np.array(solution.array_r)
            if not self.escalate():
                return np.full(len(load), np.nan)

    def _add(self, operator: Operator, step: int, scale: float) -> None:
        for factor, matrix in operator.terms(step):
            self._pattern.axpy(scale * factor, matrix.petsc, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)

    def _finish(self, symmetric: bool) -> None:
        mesh, dirichlet = self._mesh, self._equation.dirichlet
        self.diagonal = np.abs(self._pattern.getDiagonal().array_r)
        trace = total(mesh.comm, self.diagonal.sum())
        if not np.isfinite(trace):
            raise FloatingPointError
        if is_new := not self._solvers:
            self._solvers = linear_solver.candidates(mesh, self._kind(symmetric, trace), self._prefix)
        if dirichlet.present:
            fixed = dirichlet.nodes.astype(PETSc.IntType) + mesh.nodes.start
            self._pattern.zeroRowsColumns(fixed, diag=trace / mesh.nodes.total)
        if self._transposed:
            flipped = self._pattern.duplicate(copy=True).transpose()
            flipped.copy(self.petsc, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        self.setups += 1
        free_dropped_objects(mesh.comm)
        self._describe(symmetric)
        if is_new:
            self._configure()
            if self.ksp.getPC().getType() == "python":
                # PETSc may free its solvers only after Python has ended, and would crash on one that is Python's.
                weakref.finalize(self, _drop_if_python, self.ksp.getPC())
            if self.preconditioner == "python":
                # It has no way to tell PETSc of a zero pivot, but a trial solve moves on to the next solver.
                self.solve(self.diagonal, 1e-6)
        elif self._has_failed and len(self._solvers) == 1:
            # Once MUMPS has met a singular matrix, PETSc never factorises with it again.
            self._configure()
        if self._rough and self.preconditioner == "python" and not self._solves_well():
            self._rough = False
            self._describe(symmetric)
            self._configure()

    def _kind(self, symmetric: bool, trace: float) -> SystemKind:
        """Conduction adds nothing to the sum of all entries, so that tells the mass, also a nonlinear one."""
        mesh = self._mesh
        grid = self._equation.where.grid
        mass_diagonal = total(mesh.comm, self.apply(np.ones(mesh.nodes.owned)).sum()) * 2 / (mesh.dim + 2)
        ratio = min(trace / mass_diagonal if mass_diagonal > 0 else np.inf, mesh.nodes.total ** (2 / mesh.dim) / 8)
        renewals = self._solves // grid.steps * len(grid.size_changes)
        return SystemKind(symmetric, self._definite, ratio, self._solves, renewals, self._recurring)

    def _describe(self, symmetric: bool) -> None:
        """For the compiled factorisation."""
        mesh = self._mesh
        if self._solvers[0]["pc_type"] == "python" and linear_solver.has_compiled_factors(mesh, self._solves):
            rough = self._rough and fronts.can_be_built(rough=True)
            Geometry(mesh.points[: mesh.nodes.owned], symmetric, rough).attach(self.petsc)

    def _solves_well(self) -> bool:
        """For an even load, whose smooth answer suffers the most from rounding."""
        solution, given = self._vectors
        given.set(1.0)
        (self.ksp.getPC().apply if self._whole else self.ksp.solve)(given, solution)
        self.petsc.mult(solution, given)
        given.shift(-1.0)
        return bool(given.norm() <= _ROUGH_REST * self._mesh.nodes.total**0.5)


def _drop_if_python(pc: PETSc.PC) -> None:
    """This does not communicate, as freeing a parallel package's factors would."""
    if pc.getType() == "python":
        pc.setType("none")
