"""The phases of a run, timed, and as stages in PETSc's `-log_view`."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from petsc4py import PETSc

from tao_ocp.parallel import Comm, largest


class Phases:
    def __init__(self, comm: Comm, started: float | None = None) -> None:
        self._comm = comm
        self._started = self._latest = time.perf_counter() if started is None else started
        self._seconds = {"setup": 0.0, "solve": 0.0, "output": 0.0}

    @contextmanager
    def __call__(self, name: str) -> Iterator[None]:
        stage = PETSc.Log.Stage(name)
        stage.push()
        try:
            yield
        finally:
            stage.pop()
            now = time.perf_counter()
            self._seconds[name] = self._seconds.get(name, 0.0) + now - self._latest
            self._latest = now

    def seconds(self) -> dict[str, float]:
        """Of the slowest rank."""
        seconds = {"total": self._latest - self._started, **self._seconds}
        return {name: largest(self._comm, value) for name, value in seconds.items()}
