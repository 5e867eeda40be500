"""A method of our own as a TAO type, so that TAO's monitors and viewers apply to it."""

from petsc4py import PETSc

from tao_ocp.control.space import ControlRows
from tao_ocp.optimize.method import Iterate, Method, Monitor, Outcome, Progress, Stop
from tao_ocp.parallel import Array

# The name differs between PETSc versions.
TaoReason = getattr(PETSc.TAO, "ConvergedReason", None) or PETSc.TAO.Reason


class AsTaoType:
    def __init__(self, method: Method) -> None:
        self._method = method

    def control(self, point: Array) -> ControlRows:
        return self._method.control(point)

    def minimise(self, iterate: Iterate, tolerance: float, monitor: Monitor) -> Outcome:
        comm, point = iterate.evaluation.space.where.comm, iterate.point
        context = _Context(self._method, iterate, tolerance, monitor)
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
    def __init__(self, method: Method, iterate: Iterate, tolerance: float, monitor: Monitor) -> None:
        self._method, self._iterate = method, iterate
        self._tolerance, self._monitor = tolerance, monitor
        self.outcome = Outcome(float("inf"), Stop.REQUEST)
        self.error: BaseException | None = None

    def solve(self, tao: PETSc.TAO) -> None:
        def monitor(progress: Progress) -> Stop | None:
            iteration = tao.getIterationNumber() + progress.moved
            tao.setIterationNumber(iteration)
            tao.monitor(iteration, self._iterate.evaluation.value, progress.optimality, 0.0, progress.step_length)
            return self._monitor(progress)

        try:
            self.outcome = self._method.minimise(self._iterate, self._tolerance, monitor)
        except BaseException as error:  # Raised again once PETSc has unwound, which keeps its type.
            self.error = error
        tao.setConvergedReason(TaoReason.DIVERGED_USER if self.outcome.failure else TaoReason.CONVERGED_GATOL)
        # A stored traceback would keep this reference until Python ends, and PETSc would then free it too late.
        tao.destroy()
