"""What a study prints while it runs, from rank 0: a line a run, and on a terminal a bar with the time left."""

import sys
import time
from datetime import timedelta
from typing import Any

from tao_ocp.errors import Fault
from tao_ocp.optimize.search import Iteration
from tao_ocp.parallel import Comm
from tao_ocp.studies.markup import printable
from tao_ocp.studies.plan import Member
from tao_ocp.studies.runner import Outcome, StudyListener

_SWEEPS_GUESSED = 30
_SECONDS_BETWEEN_LINES = 30.0


class StudyProgress(StudyListener):
    def __init__(self, comm: Comm, columns: int | None) -> None:
        """`columns` is the terminal's width, and None for a log."""
        self._speaks, self._columns = comm.rank == 0, columns
        self._bar: Any = None
        self._work: dict[int, int] = {}
        self._index, self._work_done, self._standing = 0, 0, ""
        self._sweeps, self._sweeps_expected = 0.0, _SWEEPS_GUESSED
        self._began = self._spoke = time.perf_counter()
        self._warned: set[Fault] = set()

    def __enter__(self) -> "StudyProgress":
        if self._speaks and self._columns is not None:
            from rich.console import Console
            from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

            name, left = TextColumn("{task.description}", markup=False), TextColumn("{task.fields[left]}")
            self._bar = Progress(
                name,
                BarColumn(),
                TaskProgressColumn(),
                left,
                console=Console(force_terminal=True, width=self._columns),
                transient=True,
                refresh_per_second=4,
                redirect_stderr=sys.stderr.isatty(),
            )
            self._task = self._bar.add_task("", total=1, left="")
            self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.stop()
            self._bar = None

    def note(self, text: str) -> None:
        self._spoke = time.perf_counter()
        if self._speaks:
            print(text, flush=True)

    def warning(self, warning: Fault) -> None:
        if self._speaks and warning not in self._warned:
            self._warned.add(warning)
            print(f"warning: {warning}", file=sys.stderr, flush=True)

    def stage(self, text: str) -> None:
        """What is going on now. A log gets it as a line."""
        if self._bar is None:
            self.note(printable(text))
        else:
            self._bar.update(self._task, description=printable(text)[:48])

    def checking(self, member: Member) -> None:
        self.stage(f"checking run {member.index}")

    def planned(self, work: dict[int, int]) -> None:
        self._work, self._work_done, self._began = work, 0, time.perf_counter()

    def starting(self, member: Member) -> None:
        self._index, self._sweeps, self._standing = member.index, 0.0, ""
        self.stage(f"solving run {member.index}: {member.label}")

    def step(self, sweep: str, done: int, steps: int) -> None:
        if not steps:
            return
        self._sweeps += 1 / steps
        if self._bar is not None:
            # A run is taken to need as many sweeps as the one before it.
            within = min(self._sweeps / self._sweeps_expected, 0.9)
            share = (self._work_done + within * self._work[self._index]) / sum(self._work.values())
            seconds = (time.perf_counter() - self._began) * (1 / share - 1)
            left = f"about {timedelta(seconds=round(seconds))} left" if share > 0.02 or seconds > 600 else ""
            self._bar.update(self._task, completed=share, left=left)
        elif time.perf_counter() - self._spoke > _SECONDS_BETWEEN_LINES:
            self.note(f"  {self._standing}{sweep} sweep, step {done} of {steps}")

    def iteration(self, record: Iteration) -> bool:
        self._standing = f"iteration {record.iteration} reached optimality {record.optimality:.2e}; "
        return False

    def ended(self, outcome: Outcome) -> None:
        member, summary = outcome.member, outcome.summary
        verdict = "converged" if outcome.converged else f"NOT CONVERGED: {outcome.reason}"
        if outcome.kept:
            verdict = f"finished earlier, {verdict}"
        elif summary is not None and outcome.converged:
            verdict += f" in {summary['iterations']} iterations and {summary['seconds']['total']:.1f} s"
        if summary is not None:
            self._sweeps_expected = max(summary["sweeps"], 1)
        self._work_done += self._work.get(member.index, 0)
        self.note(printable(f"run {member.index} ({member.label}): {verdict}"))
