"""What a run from Python tells its caller: iterations through a callback, and warnings through `warnings`."""

import inspect
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

from tao_ocp.errors import Fault, TaoOcpError
from tao_ocp.runs.listener import Listener

if TYPE_CHECKING:
    from tao_ocp.optimize import search
    from tao_ocp.parallel import Comm


class TaoOcpWarning(UserWarning):
    """Doubtful input, or a solve that did not converge."""


@dataclass(frozen=True)
class Iteration:
    """One iterate of a solve; number 0 is the first guess. `sweeps` and `seconds` count from the start."""

    iteration: int
    objective: float
    optimality: float
    violation: float
    sweeps: int
    seconds: float


Callback = Callable[[Iteration], object]


class _CallerFailed(Exception):
    """Carries the caller's exception past the solver's handlers, which might take it for one of their own."""


class Caller(Listener):
    """Collective: if the caller's code raises on one rank, as a warning may, all ranks leave the run."""

    def __init__(self, comm: "Comm", callback: Callback | None = None) -> None:
        self._comm, self._callback = comm, callback
        self._failures: list[BaseException] = []
        self.stopped = False

    def __enter__(self) -> "Caller":
        return self

    def __exit__(self, *_: object) -> None:
        if self._failures:
            failure = self._failures.pop()
            raise failure from failure.__cause__

    def warning(self, warning: Fault) -> None:
        self._together(lambda: self._comm.rank or warnings.warn(str(warning), TaoOcpWarning, _levels_to_caller()))
        self._leave_if_failed()

    def iteration(self, record: "search.Iteration") -> bool:
        figures = float(record.objective), float(record.optimality), float(record.violation)
        shown = Iteration(record.iteration, *figures, record.sweeps, record.seconds)
        self.stopped = self._together(lambda: self._callback and self._callback(shown))
        return self.stopped

    def finished(self) -> None:
        # A failed callback only stops the optimiser; the run is left here, outside TAO and before any output.
        self._leave_if_failed()

    def _leave_if_failed(self) -> None:
        if self._failures:
            raise _CallerFailed

    def _together(self, work: Callable[[], object]) -> bool:
        """Whether `work` gave a true value, or failed, on any rank."""
        (answer,) = self._attempt(work)
        answers = self._comm.allgather(answer)
        for rank, failure in enumerate(answers):
            if isinstance(failure, str) and not self._failures:
                self._failures.append(TaoOcpError(f"rank {rank} raised {failure}"))
        return any(answers)

    def _attempt(self, work: Callable[[], object]) -> Iterator[bool | str]:
        """A generator, whose frame forgets its callers: through them, a traceback would keep TAO alive."""
        try:
            answer: bool | str = bool(work())
        except BaseException as error:
            self._failures.append(error)
            answer = repr(error)
        yield answer


def _levels_to_caller() -> int:
    """The `stacklevel`, for the function that asks, of the first frame outside this package."""
    frame, level = inspect.currentframe(), 0
    while frame is not None and frame.f_globals.get("__name__", "").startswith("tao_ocp."):
        frame, level = frame.f_back, level + 1
    return level
