"""How far a long sweep has come: a bar on a terminal, and now and then a plain line in a log."""

import os
import stat
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rich.progress import Progress

# Seconds of silence before a bar, between its frames, and before a line in a log.
_PATIENCE, _FRAME, _LOG_PATIENCE = 1.0, 0.2, 30.0
_BAR = 24
_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK")
_LAUNCHERS = ("mpirun", "mpiexec", "orterun", "prterun")


class SweepProgress:
    def __init__(self, columns: int | None, clock: Callable[[], float] = time.perf_counter) -> None:
        """`columns` is the terminal's width, and None for a log."""
        self._columns, self._clock = columns, clock
        self._sweep, self._sweeps, self._done = "", 0, 0
        self._first = (0, 0.0)
        self._bar: Progress | None = None
        self._due = 0.0
        self.clear()

    def step(self, sweep: str, done: int, steps: int) -> None:
        """With no `steps`, `done` counts iterations of unknown number."""
        now = self._clock()
        if not steps:
            if now >= self._due:
                self._show(sweep, f"iteration {done}", None, now)
            return
        if sweep != self._sweep or done <= self._done:
            self._sweep, self._sweeps, self._first = sweep, self._sweeps + 1, (done, now)
        self._done = done
        # The first step includes the solver's set-up, so the pace is taken from the later ones.
        if now < self._due or done == self._first[0]:
            return
        left = (steps - done) * (now - self._first[1]) / (done - self._first[0])
        # Among many short sweeps, "0 s left" would read as the end of the run.
        name = f"sweep {self._sweeps} ({sweep})"
        figures = f"step {done}/{steps}" + (f", {in_words(left)} left" if left >= _PATIENCE else "")
        self._show(name, figures, done / steps, now)

    def _show(self, name: str, figures: str, share: float | None, now: float) -> None:
        if self._columns is None:
            print(f"  {name}: {figures}", flush=True)
            self._due = now + _LOG_PATIENCE
            return
        if self._bar is None:
            self._bar = _started_bar(self._columns)
        self._bar.update(self._bar.task_ids[0], description=name, completed=share or 0, figures=figures, refresh=True)
        self._due = now + _FRAME

    def clear(self) -> None:
        """Make way for a line of text."""
        if self._bar is not None:
            self._bar.stop()
        self._bar = None
        self._due = self._clock() + (_LOG_PATIENCE if self._columns is None else _PATIENCE)


def _started_bar(columns: int) -> "Progress":
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn

    bar = Progress(
        TextColumn("  {task.description:<19}", markup=False),
        BarColumn(_BAR),
        TextColumn("{task.fields[figures]}", markup=False),
        console=Console(force_terminal=True, width=columns),
        auto_refresh=False,
        transient=True,
        redirect_stdout=False,
        redirect_stderr=False,
    )
    bar.add_task("", total=1, figures="")
    bar.start()
    # A run that is killed could not show the cursor again.
    bar.console.show_cursor()
    return bar


def terminal_columns() -> int | None:
    """The width of the terminal on which standard output ends, or None if it ends in a log."""
    if os.environ.get("TERM", "dumb") == "dumb":
        return None
    try:
        descriptor = sys.stdout.fileno()
        if stat.S_ISREG(os.fstat(descriptor).st_mode):
            return None
        if not any(name in os.environ for name in _RANK_VARIABLES):
            return os.get_terminal_size(descriptor).columns or 80
        return _launcher_columns()
    except (OSError, ValueError):
        return None


def _launcher_columns() -> int | None:
    """Open MPI gives a rank a terminal even for a log, and MPICH a pipe even for a terminal; so ask the launcher."""
    process = Path("/proc", str(os.getppid()))
    while not (process / "comm").read_text().startswith(_LAUNCHERS):
        parent = (process / "stat").read_text().rpartition(")")[2].split()[1]
        process = process.with_name(parent)
    device = os.readlink(process / "fd" / "1")
    if not device.startswith(("/dev/pts/", "/dev/tty")):
        return None
    descriptor = os.open(device, os.O_WRONLY | os.O_NOCTTY)
    try:
        return os.get_terminal_size(descriptor).columns or 80
    finally:
        os.close(descriptor)


def in_words(seconds: float) -> str:
    """A duration, rounded."""
    if seconds < 100:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"
