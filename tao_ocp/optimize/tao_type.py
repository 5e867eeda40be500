"""A method of our own as a TAO type, so that TAO's monitors and viewers apply to it."""

from collections.abc import Callable

from petsc4py import PETSc

from tao_ocp.objective.coordinates import Rows
from tao_ocp.optimize.method import Iterate, Method, Monitor, Outcome, Progress, Stop
from tao_ocp.parallel import Array, Comm

# The name differs between PETSc versions.
TaoReason = getattr(PETSc.TAO, "ConvergedReason", None) or PETSc.TAO.Reason

Show = Callable[[bool, float, float, float], None]
"""Tells TAO whether a step was taken, the objective, the optimality and the step's length."""


def _within_tao(comm: Comm, point: Array, tolerance: float, minimise: Callable[[Show], Outcome]) -> Outcome:
    context = _Context(minimise)
    tao = PETSc.TAO().createPython(context, comm=comm)
    tao.setSolution(PETSc.Vec().createWithArray(point.reshape(-1), size=(point.size, None), comm=comm))
    tao.setTolerances(gatol=tolerance, grtol=0, gttol=0)
    tao.setFromOptions()
    try:
        tao.solve()
    finally:
        tao.destroy()
    error, outcome = context.error, context.outcome
    # PETSc may hold the context for long after, and with it every matrix.
    vars(context).clear()
    if error is not None:
        raise error
    return outcome


class AsTaoType:
    """The same method, run inside a TAO solver of type `python`."""

    def __init__(self, method: Method) -> None:
        self._method = method

    def values(self, point: Array) -> Rows:
        return self._method.values(point)

    def minimise(self, iterate: Iterate, tolerance: float, monitor: Monitor) -> Outcome:
        def minimise(show: Show) -> Outcome:
            def shown(progress: Progress) -> Stop | None:
                show(progress.moved, iterate.evaluation.value, progress.optimality, progress.step_length)
                return monitor(progress)

            return self._method.minimise(iterate, tolerance, shown)

        return _within_tao(iterate.evaluation.coordinates.comm, iterate.point, tolerance, minimise)


class _Context:
    def __init__(self, minimise: Callable[[Show], Outcome]) -> None:
        self._minimise, self.outcome = minimise, Outcome(float("inf"), Stop.REQUEST)
        self.error: BaseException | None = None

    def solve(self, tao: PETSc.TAO) -> None:
        def show(moved: bool, value: float, optimality: float, length: float) -> None:
            iteration = tao.getIterationNumber() + moved
            tao.setIterationNumber(iteration)
            tao.monitor(iteration, value, optimality, 0.0, length)

        try:
            self.outcome = self._minimise(show)
        except BaseException as error:  # Raised again once PETSc has unwound, which keeps its type.
            self.error = error
        tao.setConvergedReason(TaoReason.DIVERGED_USER if self.outcome.failure else TaoReason.CONVERGED_GATOL)
        # A stored traceback would keep this reference until Python ends, and PETSc would then free it too late.
        tao.destroy()
