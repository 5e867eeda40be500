"""Run an MPI launcher so that signals reach the ranks as they would reach a single process.

Given SIGTERM itself, Open MPI's launcher kills the ranks a second later and loses their exit status:
too soon for a checkpoint.
"""

import contextlib
import ctypes
import os
import signal
import subprocess
import sys
from pathlib import Path

PASSED_ON = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP, signal.SIGQUIT, signal.SIGUSR1, signal.SIGUSR2)
PR_SET_PDEATHSIG = 1


def children(parent: int) -> list[int]:
    found = []
    for stat in Path("/proc").glob("[0-9]*/stat"):
        with contextlib.suppress(OSError, IndexError):
            if int(stat.read_bytes().rpartition(b")")[2].split()[1]) == parent:
                found.append(int(stat.parent.name))
    return found


def end_with_parent() -> None:
    """SIGKILL cannot be passed on, and must not leave the ranks running."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, signal.SIGKILL)


def supervise(command: list[str], *, depth: int) -> int:
    """Return the exit status of the launcher, whose ranks are `depth` generations below it."""
    # A session of its own keeps Ctrl-C from reaching the launcher directly.
    launcher = subprocess.Popen(command, start_new_session=True, preexec_fn=end_with_parent)

    def pass_on(number: int, _frame: object = None) -> None:
        ranks = [launcher.pid]
        for _ in range(depth):
            ranks = [child for parent in ranks for child in children(parent)]
        for pid in ranks or [launcher.pid]:
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, number)

    def suspend(_number: int, _frame: object) -> None:
        pass_on(signal.SIGSTOP)
        os.kill(os.getpid(), signal.SIGSTOP)
        pass_on(signal.SIGCONT)

    for number in PASSED_ON:
        if signal.getsignal(number) != signal.SIG_IGN:  # as under nohup
            signal.signal(number, pass_on)
    signal.signal(signal.SIGTSTP, suspend)
    status = launcher.wait()
    return status if status >= 0 else 128 - status
