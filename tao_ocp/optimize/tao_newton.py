"""Semismooth Newton as a TAO type, so that TAO's monitors, limits and viewers apply to it."""

from petsc4py import PETSc

from tao_ocp.control.space import ControlRows
from tao_ocp.optimize.coarse_level import CoarseLevel
from tao_ocp.optimize.method import Iterate, Monitor, Outcome, Progress
from tao_ocp.optimize.newton import Newton
from tao_ocp.parallel import Array

# The name differs between PETSc versions.
TaoReason = getattr(PETSc.TAO, "ConvergedReason", None) or PETSc.TAO.Reason


class SemismoothNewton:
    def __init__(self, coarse: CoarseLevel) -> None:
        self._newton = Newton(coarse.cost.coordinates, coarse)

    def control(self, point: Array) -> ControlRows:
        return self._newton.control(point)

    def minimise(self, iterate: Iterate, tolerance: float, monitor: Monitor) -> Outcome:
        comm, point = iterate.evaluation.space.where.comm, iterate.point
        context = _Context(self._newton, iterate, tolerance, monitor)
        tao = PETSc.TAO().createPython(context, comm=comm)
        tao.setSolution(PETSc.Vec().createWithArray(point.reshape(-1), size=(point.size, None), comm=comm))
        tao.setTolerances(gatol=tolerance, grtol=0, gttol=0)
        tao.setFromOptions()
        try:
            tao.solve()
        finally:
            tao.destroy()
        if (error := context.error) is not None:
            # PETSc may hold the context for long after, and with it every matrix.
            vars(context).clear()
            raise error
        return context.outcome


class _Context:
    def __init__(self, newton: Newton, iterate: Iterate, tolerance: float, monitor: Monitor) -> None:
        self._newton, self._iterate = newton, iterate
        self._tolerance, self._monitor = tolerance, monitor
        self.outcome = Outcome(float("inf"), "not started")
        self.error: BaseException | None = None

    def solve(self, tao: PETSc.TAO) -> None:
        def monitor(progress: Progress) -> str | None:
            iteration = tao.getIterationNumber() + progress.moved
            tao.setIterationNumber(iteration)
            tao.monitor(iteration, self._iterate.evaluation.value, progress.optimality, 0.0, progress.step_length)
            return self._monitor(progress)

        try:
            self.outcome = self._newton.minimise(self._iterate, self._tolerance, monitor)
        except BaseException as error:  # Raised again once PETSc has unwound, which keeps its type.
            self.error = error
        tao.setConvergedReason(TaoReason.DIVERGED_USER if self.outcome.failure else TaoReason.CONVERGED_GATOL)
        # A stored traceback would keep this reference until Python ends, and PETSc would then free it too late.
        tao.destroy()
