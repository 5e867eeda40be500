"""The end of `solve` and `simulate`: the report and the answer, which do not wait for a long error estimate."""

from pathlib import Path
from typing import Any

from tao_ocp.cli.progress import in_words
from tao_ocp.cli.report import report_on_root
from tao_ocp.cli.terminal import Terminal
from tao_ocp.parallel import Comm
from tao_ocp.problem import Problem


class Conclusion(Terminal):
    """The terminal of a run into a folder."""

    def __init__(self, comm: Comm, problem: Problem, folder: Path, *, with_report: bool) -> None:
        super().__init__(comm, problem)
        self._comm = comm
        self._folder = folder
        self._with_report = with_report
        self._has_answered = False

    def answered(self, summary: dict[str, Any], wait: float) -> None:
        self.conclude(summary)
        self.note(f"The result is complete. Estimating its error takes about {in_words(wait)} more.")

    def conclude(self, summary: dict[str, Any]) -> None:
        """Write the report, and print what has not been said yet. Collective."""
        if self._has_answered and "accuracy" not in summary:
            return
        if self._with_report:
            report_on_root(self._folder, self._comm, self)
        if self._has_answered:
            self.trust(summary, self._folder)
        else:
            self.closing(summary, self._folder)
        self._has_answered = True
