"""How a run is to be made, beside what its problem says."""

from dataclasses import dataclass, field
from pathlib import Path

from tao_ocp.runs.interrupts import Interrupts
from tao_ocp.runs.listener import Listener


@dataclass(frozen=True)
class RunOptions:
    folder: Path | None = None
    resume: bool = False
    allow_commands: bool = False
    checkpoint_interval: float = 60.0
    listener: Listener = field(default_factory=Listener)
    interrupts: Interrupts = field(default_factory=Interrupts)
    started: float | None = None
    """When the program began, on the clock of `time.perf_counter`; its start-up then counts as set-up."""
    resumes_itself: bool = False
    """Whether the caller picks checkpoints up unasked, so that no message should advise --resume."""
    start: Path | None = None
    """The iterate of a problem with the same unknowns, to take as the first guess."""
    estimates: bool = True
    """Whether a solve into a folder says how far it can be trusted, also without [accuracy]."""
