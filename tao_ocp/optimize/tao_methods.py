"""TAO's own methods, matrix-free.

TAO works in the Euclidean norm. In x = √(k D) u / scale that is the lumped L2 norm, and a box stays a box.
Convergence is judged here, by the same measure as for Newton, and the best point seen is the one returned.
"""

import math

import numpy as np
from petsc4py import PETSc

from tao_ocp.control.space import ControlRows, ControlSpace
from tao_ocp.errors import StateError
from tao_ocp.optimize.hessian_shell import HessianShell
from tao_ocp.optimize.method import Iterate, Monitor, Outcome, Progress, Stop
from tao_ocp.optimize.tao_type import TaoReason
from tao_ocp.parallel import Array, anywhere
from tao_ocp.pde.linear_solver import default_options

_COMPLEMENTARITY = {"tao_subset_type": "matrixfree", "tao_ksp_type": "gmres", "tao_pc_type": "none"}
_OPTIONS = {
    "blmvm": {"tao_blmvm_mat_lmvm_hist_size": "20", "tao_blmvm_mat_lmvm_scale_type": "scalar"},
    "bqnls": {"tao_bqnls_mat_lmvm_hist_size": "20", "tao_bqnls_mat_lmvm_scale_type": "scalar"},
    "bntr": {"tao_bnk_pc_type": "none", "tao_bnk_init_type": "constant", "tao_bnk_ksp_rtol": "1e-2"},
    "ssils": _COMPLEMENTARITY,
    "asils": _COMPLEMENTARITY,
}
_RESTARTS = 8
_PATIENCE = 40


class TaoMethod:
    def __init__(self, space: ControlSpace, name: str) -> None:
        self._name, self._space = name, space
        self._comm = self._space.where.comm

    def control(self, point: Array) -> ControlRows:
        return lambda row: point[row]

    def minimise(self, iterate: Iterate, tolerance: float, monitor: Monitor) -> Outcome:
        space, point = self._space, iterate.point
        point[:] = [space.project(row, values) for row, values in enumerate(point)]
        self._trial = iterate.evaluation = iterate.evaluation.moved_to(self.control(point))
        optimality, reference = self._trial.optimality(self.control(point))
        self._scale = reference or 1.0
        self._roots = np.sqrt(np.outer(space.row_sizes, space.measures)) / self._scale
        self._best = iterate
        self._best_optimality: float = optimality
        self._tolerance, self._monitor = tolerance, monitor
        self._stop = monitor(Progress(iterate, optimality, moved=False))
        # A method that stalls has often only lost its way, and recovers when started afresh from its best point.
        for _ in range(_RESTARTS):
            before = self._best_optimality, iterate.evaluation.value
            if before[0] <= tolerance or self._stop:
                break
            self._run()
            if self._best_optimality > 0.9 * before[0] and iterate.evaluation.value > before[1] - self._trial.noise:
                break
        optimality = self._best_optimality
        return Outcome(optimality, None if optimality <= tolerance else self._stop or Stop.STALLED)

    def _run(self) -> None:
        space = self._space
        solution = self._vector(self._best.point * self._roots)
        bounds = space.stacked_bounds()
        lower, upper = (self._vector(np.clip(bound * self._roots, PETSc.NINFINITY, PETSc.INFINITY)) for bound in bounds)
        self._at: Array | None = None
        self._idle, self._offset = 0, self._best.evaluation.value
        shell = HessianShell(self._hessian)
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
                self._configure(tao)
                tao.solve()
        finally:
            tao.destroy()
            matrix.destroy()

    def _configure(self, tao: PETSc.TAO) -> None:
        if _OPTIONS[self._name] is _COMPLEMENTARITY:
            ksp = tao.getKSP()
            ksp.getPC().setType("none")
            ksp.setGMRESRestart(100)
            ksp.setTolerances(rtol=1e-3, max_it=300)
            ksp.setFromOptions()

    def _vector(self, values: Array) -> PETSc.Vec:
        vector = PETSc.Vec().createMPI((values.size, None), comm=self._comm)
        vector.array[:] = values.ravel()
        return vector

    def _evaluate(self, x: PETSc.Vec) -> Array:
        values: Array = x.array_r.reshape(self._roots.shape) / self._roots
        if self._at is None or anywhere(self._comm, not np.array_equal(values, self._at)):
            self._trial, self._at = self._trial.moved_to(self.control(values)), values
        return values

    def _value_and_gradient(self, tao: PETSc.TAO, x: PETSc.Vec, gradient: PETSc.Vec) -> float:
        try:
            values = self._evaluate(x)
            slopes = np.array([self._trial.site_gradient(*pair) for pair in enumerate(values)])
        except StateError:
            # A steep finite wall makes every line search and trust region back off; infinity ends some of them.
            away = x.array_r - (self._best.point * self._roots).ravel()
            gradient.array[:] = 1e3 * away
            return 1e3 * (1 + self._vector(away).norm() ** 2)
        gradient.array[:] = (slopes * self._roots).ravel()
        return (self._trial.value - self._offset) / self._scale**2

    def _hessian(self, direction: Array) -> Array:
        image = self._trial.site_hessian(direction.reshape(self._roots.shape) / self._roots)
        return (image * self._roots).ravel()

    def _judge(self, tao: PETSc.TAO) -> None:
        if tao.getIterationNumber() == 0:
            return
        values = self._evaluate(tao.getSolution())
        space, at = self._space, self._trial
        clipped = np.array([space.project(*pair) for pair in enumerate(values)])
        # The complementarity methods step outside the bounds; what counts is the control that would be returned.
        if anywhere(self._comm, not np.allclose(values, clipped, rtol=1e-14, atol=0)):
            at = at.moved_to(self.control(clipped))
        optimality, _ = at.optimality(self.control(clipped))
        gain = self._best.evaluation.value - at.value
        improved = gain > at.noise or (gain >= -at.noise and optimality < self._best_optimality)
        if math.isfinite(optimality) and (improved or optimality <= self._tolerance):
            self._best.point[:], self._best.evaluation, self._best_optimality = clipped, at, optimality
        self._idle = 0 if improved else self._idle + 1
        self._stop = self._monitor(Progress(Iterate(clipped, at), optimality))
        if optimality <= self._tolerance:
            tao.setConvergedReason(TaoReason.CONVERGED_USER)
        elif self._stop or self._idle > _PATIENCE:
            tao.setConvergedReason(TaoReason.DIVERGED_USER)
