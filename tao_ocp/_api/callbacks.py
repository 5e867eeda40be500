"""What a run from Python tells its caller: iterations through a callback, and warnings through `warnings`."""

import inspect
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from tao_ocp._api.listener import Listener
from tao_ocp.errors import Fault, TaoOcpError

if TYPE_CHECKING:
    from tao_ocp.optimize import driver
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
        self._failure: BaseException | None = None
        self.stopped = False

    def __enter__(self) -> "Caller":
        return self

    def __exit__(self, _: object, carrier: BaseException | None, __: object) -> None:
        failure, self._failure = self._failure, None
        if failure is not None and carrier is not None:
            # TAO holds the carrier, and the carrier's frames hold TAO: a cycle that Python cannot see.
            carrier.__traceback__ = None
            raise failure from failure.__cause__

    def warning(self, warning: Fault) -> None:
        level = _levels_to_caller()
        self._together(lambda: self._comm.rank or warnings.warn(str(warning), TaoOcpWarning, stacklevel=level + 2))

    def iteration(self, record: "driver.Iteration") -> bool:
        callback = self._callback
        figures = float(record.objective), float(record.optimality), float(record.violation)
        shown = Iteration(record.iteration, *figures, record.sweeps, record.seconds)
        self.stopped = self._together(lambda: callback and callback(shown))
        return self.stopped

    def _together(self, work: Callable[[], object]) -> bool:
        """Whether `work` gave a true value on any rank."""
        try:
            answer: bool | str = bool(work())
        except BaseException as error:
            self._failure, answer = error, repr(error)
        answers = self._comm.allgather(answer)
        for rank, failure in enumerate(answers):
            if isinstance(failure, str):
                self._failure = self._failure or TaoOcpError(f"rank {rank} raised {failure}")
                raise _CallerFailed
        return any(answers)


def _levels_to_caller() -> int:
    """The `stacklevel`, for the function that asks, of the first frame outside this package."""
    frame, level = inspect.currentframe(), 0
    while frame is not None and frame.f_globals.get("__name__", "").startswith("tao_ocp."):
        frame, level = frame.f_back, level + 1
    return level
