"""TAO's own methods, matrix-free.

TAO works in the Euclidean norm. In x = √weights · u / scale that is the norm of our coordinates, and a box stays a box.
Convergence is judged here, by the same measure as for Newton, and the best point seen is the one returned.
"""

import math
from contextlib import suppress
from types import SimpleNamespace

import numpy as np
from petsc4py import PETSc

from tao_ocp.errors import StateError
from tao_ocp.objective.coordinates import rows_of
from tao_ocp.optimize.choice import QUASI_NEWTON
from tao_ocp.optimize.coarse_level import CoarseLevel
from tao_ocp.optimize.hessian_shell import Action, HessianShell
from tao_ocp.optimize.method import Iterate, MeshIterate, Monitor, Outcome, Progress, Stop
from tao_ocp.optimize.preconditioner import for_barriers
from tao_ocp.optimize.tao_type import TaoReason
from tao_ocp.parallel import Array, anywhere
from tao_ocp.petsc_options import default_options

_COMPLEMENTARITY = {"tao_subset_type": "matrixfree", "tao_ksp_type": "gmres", "tao_pc_type": "none"}
_OPTIONS = {
    "blmvm": {"tao_blmvm_mat_lmvm_hist_size": "20", "tao_blmvm_mat_lmvm_scale_type": "scalar"},
    "bqnls": {"tao_bqnls_mat_lmvm_hist_size": "20", "tao_bqnls_mat_lmvm_scale_type": "scalar"},
    "bntr": {
        "tao_bnk_init_type": "constant",
        "tao_bnk_ksp_rtol": "1e-2",
        # The whole vector has about the norm 1, so by default all values of a large field would count as on a bound.
        "tao_bnk_as_tol": "1e-9",
    },
    "ssils": _COMPLEMENTARITY,
    "asils": _COMPLEMENTARITY,
}
_RESTARTS = 8
_PATIENCE = 40


class TaoMethod:
    """One of TAO's types. Those that solve linear systems get the coarse level as their preconditioner."""

    def __init__(self, name: str, coarse: CoarseLevel) -> None:
        self._name = name
        self._coarse = coarse
        self._comm = coarse.functional.comm
        self._unknowns = coarse.functional.unknowns

    def __call__(self, iterate: MeshIterate, tolerance: float, monitor: Monitor) -> Outcome:
        np.clip(iterate.point, self._unknowns.lower, self._unknowns.upper, out=iterate.point)
        self._trial = iterate.at
        optimality, reference = iterate.optimality()
        self._scale = reference or 1.0
        self._roots = np.sqrt(iterate.at.coordinates.weights()) / self._scale
        self._best = iterate
        self._best_optimality: float = optimality
        self._tolerance = tolerance
        self._monitor = monitor
        self._stop = monitor(Progress(iterate, optimality, moved=False))
        # A method that stalls has often only lost its way, and recovers when started afresh from its best point.
        for _ in range(_RESTARTS):
            optimality = self._best_optimality
            value = iterate.at.value
            if optimality <= tolerance or self._stop:
                break
            self._run()
            if self._best_optimality > 0.9 * optimality and iterate.at.value > value - self._trial.noise:
                break
        optimality = self._best_optimality
        return Outcome(optimality, None if optimality <= tolerance else self._stop or Stop.STALLED)

    def _run(self) -> None:
        solution = self._vector(self._best.point * self._roots)
        bounds = (bound * self._roots for bound in (self._unknowns.lower, self._unknowns.upper))
        lower, upper = (self._vector(np.clip(bound, PETSc.NINFINITY, PETSc.INFINITY)) for bound in bounds)
        self._idle = 0
        self._optimalities: list[float] = []
        self._offset = self._best.at.value
        shell = HessianShell(self._hessian, self._inverse)
        matrix = PETSc.Mat().createPython((solution.getSizes(),) * 2, shell, comm=self._comm)
        matrix.setUp()

        def linearise(tao: PETSc.TAO, x: PETSc.Vec, *_: PETSc.Mat) -> None:
            self._evaluate(x)
            shell.reset()
            matrix.assemble()

        tao = PETSc.TAO().create(self._comm)
        tao.setType(self._name)
        tao.setSolution(solution)
        tao.setVariableBounds((lower, upper))
        if _OPTIONS[self._name] is _COMPLEMENTARITY:
            tao.setConstraints(self._value_and_gradient, solution.duplicate())
            tao.setJacobian(linearise, matrix)
        else:
            tao.setObjectiveGradient(self._value_and_gradient, solution.duplicate())
            tao.setHessian(linearise, matrix)
        tao.setTolerances(gatol=0, grtol=0, gttol=0)
        tao.setMaximumIterations(10**6)
        tao.setMaximumFunctionEvaluations(10**7)
        tao.setConvergenceTest(self._judge)
        try:
            with default_options("", _OPTIONS[self._name]):
                tao.setFromOptions()
                self._configure(tao, shell)
                tao.solve()
        finally:
            tao.destroy()
            matrix.destroy()

    def _configure(self, tao: PETSc.TAO, shell: HessianShell) -> None:
        if self._name in QUASI_NEWTON:
            return
        ksp = tao.getKSP()
        # bntr reads its options again before each step, so a default among them would undo the coarse level.
        if self._name == "bntr" and not PETSc.Options().hasName("tao_bnk_pc_type"):
            ksp.getPC().setType("none")
        if _OPTIONS[self._name] is _COMPLEMENTARITY:
            ksp.getPC().setType("none")
            ksp.setGMRESRestart(100)
            ksp.setTolerances(rtol=1e-3, max_it=300)
            ksp.setPCSide(PETSc.PC.Side.RIGHT)
            ksp.setFromOptions()
        if ksp.getPC().getType() == "none" and self._coarse.is_wanted(self._trial):
            ksp.getPC().setType("python")
            ksp.getPC().setPythonContext(SimpleNamespace(apply=shell.apply))

    def _vector(self, values: Array) -> PETSc.Vec:
        return PETSc.Vec().createWithArray(values, size=(values.size, None), comm=self._comm)

    def _evaluate(self, x: PETSc.Vec) -> Array:
        values: Array = x.array_r / self._roots
        self._trial = self._trial.moved_to(rows_of(values))
        return values

    def _value_and_gradient(self, tao: PETSc.TAO, x: PETSc.Vec, gradient: PETSc.Vec) -> float:
        try:
            values = self._evaluate(x)
            slopes = self._trial.site_gradients(values)
        except StateError:
            # A steep finite wall makes every line search and trust region back off; infinity ends some of them.
            away = x.array_r - self._best.point * self._roots
            gradient.array[:] = 1e3 * away
            return 1e3 * (1 + self._vector(away).norm() ** 2)  # type: ignore[no-any-return]
        gradient.array[:] = slopes * self._roots
        return (self._trial.value - self._offset) / self._scale**2

    def _hessian(self, direction: Array) -> Array:
        change = direction / self._roots
        image = self._trial.coordinates.zeros()
        self._trial.hessian(change, image)
        return (image + self._trial.lagrangian.price_hessian(change)) / (self._roots * self._scale**2)  # type: ignore[no-any-return]

    def _inverse(self, freedom: Array) -> Action:
        """The coarse level's inverse of I + T · freedom, in TAO's variables."""

        def action(residual: Array) -> Array:
            out = np.empty(len(residual))
            inverse(residual / self._roots, freedom * residual / self._roots, out)
            return out * self._roots

        with suppress(np.linalg.LinAlgError):
            inverse = for_barriers(self._trial, freedom, self._coarse.for_many_solves(self._trial))
            return action
        return lambda residual: residual

    def _judge(self, tao: PETSc.TAO) -> None:
        if tao.getIterationNumber() == 0:
            return
        inner = 0 if self._name in QUASI_NEWTON else tao.getKSP().getIterationNumber()
        self._coarse.effort = inner
        values = self._evaluate(tao.getSolution())
        clipped = np.clip(values, self._unknowns.lower, self._unknowns.upper)
        # The complementarity methods step outside the bounds; what counts is the choice that would be returned.
        is_outside = anywhere(self._comm, not np.allclose(values, clipped, rtol=1e-14, atol=0))
        at = self._trial.moved_to(rows_of(clipped)) if is_outside else self._trial
        optimality, _ = at.optimality(rows_of(clipped))
        gain = self._best.at.value - at.value
        improved = gain > at.noise or (gain >= -at.noise and optimality < self._best_optimality)
        if math.isfinite(optimality) and (improved or optimality <= self._tolerance):
            self._best.point[:] = clipped
            self._best.at = at
            self._best_optimality = optimality
        self._idle = 0 if improved else self._idle + 1
        reached = Iterate(clipped, rows_of(clipped), at, reaches=self._best.reaches)
        self._stop = self._monitor(Progress(reached, optimality, inner))
        self._optimalities.append(self._best_optimality)
        # At a penalty's kinks, a trust region can shrink and never grow again.
        earlier = self._optimalities[-_PATIENCE - 1 : -_PATIENCE]
        creeps = self._name == "bntr" and any(self._best_optimality > before / 2 for before in earlier)
        if optimality <= self._tolerance:
            tao.setConvergedReason(TaoReason.CONVERGED_USER)
        elif self._stop or self._idle > _PATIENCE or creeps:
            tao.setConvergedReason(TaoReason.DIVERGED_USER)
