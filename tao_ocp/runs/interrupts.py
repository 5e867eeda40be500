"""Stopping in good order: on SIGTERM or SIGUSR1, or before a wall limit."""

import signal
import time
from array import array
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from tao_ocp.errors import Interrupted

if TYPE_CHECKING:
    from tao_ocp.parallel import Comm

_SIGNALS = (signal.SIGTERM, signal.SIGUSR1)
_CAUSES = (*(f"by {number.name}" for number in _SIGNALS), "before the wall limit")
_STEPS_BETWEEN_POLLS = 4


class Interrupts:
    def __init__(self, deadline: float | None = None) -> None:
        """`deadline` is on the clock of `time.perf_counter`."""
        self._deadline = deadline
        self._signal = 0
        self._calls = 0

    @contextmanager
    def listening(self, wanted: bool = True) -> Iterator[None]:
        """For the main thread of a program; a library call leaves signals alone."""

        def note(number: int, _: object) -> None:
            self._signal = number

        before = {number: signal.signal(number, note) for number in _SIGNALS if wanted}
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def fall_into_step(self) -> None:
        """For ranks that have worked apart, before they poll together again."""
        self._calls = 0

    def poll(self, comm: "Comm") -> None:
        """Collective: a signal that reaches one rank stops them all at the same step."""
        self._calls += 1
        if self._calls % _STEPS_BETWEEN_POLLS:
            return
        late = self._deadline is not None and time.perf_counter() > self._deadline
        causes = array("i", [*(self._signal == number for number in _SIGNALS), late])
        if comm.size > 1:
            comm.Allreduce(causes[:], causes)
        for count, cause in zip(causes, _CAUSES, strict=True):
            if count:
                raise Interrupted(f"stopped {cause}")
