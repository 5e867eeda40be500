"""Running tao_ocp and the peers as whole processes. Each distinct run is made once."""

import json
import subprocess
import tempfile
import time
from functools import cache
from pathlib import Path
from typing import Any

HERE = Path(__file__).resolve().parent
ROOT = HERE.parent
_NOT_CONVERGED = 3


@cache
def run(
    command: str, problem: str, *settings: str, ranks: int = 1, report: bool = False, may_fail: bool = False
) -> dict[str, Any]:
    """The summary, with the wall time of the whole process as `process`."""
    with tempfile.TemporaryDirectory() as folder:
        words = [ROOT / "scripts/run", *(["-n", str(ranks)] if ranks > 1 else []), command, problem, "-o", folder]
        words += [word for setting in settings for word in ("--set", setting)] + ["--no-report"] * (not report)
        started = time.perf_counter()
        done = subprocess.run(words, check=False, stdout=subprocess.DEVNULL)
        if not (may_fail and done.returncode == _NOT_CONVERGED):
            done.check_returncode()
        seconds = time.perf_counter() - started
        return json.loads((Path(folder) / "summary.json").read_text()) | {"process": seconds}


def simulations(problem: str, *settings: str) -> float:
    """The cost of a solve in simulations. These get a control, since a zero state would cost an iteration nothing."""
    simulation = run("simulate", problem, *settings, "control.initial=30 * sin(pi*t) * sin(2*pi*x) * sin(2*pi*y)")
    return run("solve", problem, *settings)["seconds"]["solve"] / simulation["seconds"]["solve"]


@cache
def _peer_python() -> str:
    done = subprocess.run([HERE / "peers/install"], check=True, stdout=subprocess.PIPE, text=True)
    return done.stdout.splitlines()[-1]


def peer_record(program: str, cells: int, steps: int, *more: str) -> dict[str, Any]:
    words = [_peer_python(), HERE / "peers" / program, "--cells", str(cells), "--steps", str(steps), *more]
    done = subprocess.run(words, check=True, stdout=subprocess.PIPE, text=True)
    return json.loads(done.stdout.splitlines()[-1])


def peer_seconds(program: str, cells: int, steps: int, optimum: float | None) -> float:
    """Until the peer is within 1e-6 of its optimum. Told the optimum, it stops there instead of running on."""
    return peer_record(program, cells, steps, *(["--optimum", repr(optimum)] if optimum else []))["seconds_to_optimum"]
