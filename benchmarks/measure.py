"""Running tao_ocp and the peers as whole processes. Each distinct run is made once."""

import json
import os
import runpy
import subprocess
import tempfile
import time
from functools import cache
from pathlib import Path
from typing import Any

HERE = Path(__file__).resolve().parent
ROOT = HERE.parent
CODE = Path(os.environ.get("TAO_OCP_BENCHMARK_CODE", ROOT))
"""The folder whose tao_ocp is measured."""
BASELINE = Path(os.environ.get("TAO_OCP_BENCHMARK_BASELINE", ROOT))
"""The folder whose tao_ocp a `comparison` divides by."""
SPENT: list[float] = []
"""The seconds of each run since the last row."""
_NOT_CONVERGED = 3


def environment_for(code: Path, baseline: Path) -> dict[str, str]:
    """The environment of a process with this `CODE` and `BASELINE`."""
    return os.environ | {"TAO_OCP_BENCHMARK_CODE": str(code), "TAO_OCP_BENCHMARK_BASELINE": str(baseline)}


def program(code: Path = CODE) -> list[str]:
    """Python's arguments that start the tao-ocp in a folder."""
    # Setting PYTHONPATH would make scripts/python choose its environment anew.
    start = f"import runpy, sys; sys.path.insert(0, {str(code)!r}); runpy.run_module('tao_ocp', run_name='__main__')"
    return ["-P", "-c", start]


def own_function(name: str) -> Any:
    """The function in the benchmark module of the same name. It reaches into tao_ocp, so it comes from `CODE` too."""
    return runpy.run_path(str(CODE / "benchmarks" / f"{name}.py"))[name]


@cache
def run(
    command: str,
    problem: str,
    *settings: str,
    ranks: int = 1,
    report: bool = False,
    may_fail: bool = False,
    code: Path = CODE,
) -> dict[str, Any]:
    """The summary, with the wall time of the whole process as `process`."""
    with tempfile.TemporaryDirectory() as folder:
        words = [ROOT / "scripts/python", "-n", str(ranks), *program(code), command, problem, "-o", folder]
        words += [word for setting in settings for word in ("--set", setting)] + ["--no-report"] * (not report)
        started = time.perf_counter()
        done = subprocess.run(words, check=False, stdout=subprocess.DEVNULL)
        if not (may_fail and done.returncode == _NOT_CONVERGED):
            done.check_returncode()
        seconds = time.perf_counter() - started
        summary = json.loads((Path(folder) / "summary.json").read_text())
    SPENT.append(summary["seconds"]["total"])
    return summary | {"process": seconds}


def simulations(problem: str, *settings: str) -> float:
    """The cost of a solve in simulations. These get a control, since a zero state would cost an iteration nothing."""
    simulation = run("simulate", problem, *settings, "control.initial=30 * sin(pi*t) * sin(2*pi*x) * sin(2*pi*y)")
    return run("solve", problem, *settings)["seconds"]["solve"] / simulation["seconds"]["solve"]


@cache
def _peer_python() -> str:
    done = subprocess.run([HERE / "peers/install"], check=True, stdout=subprocess.PIPE, text=True)
    return done.stdout.splitlines()[-1]


def peer_record(script: str, cells: int, steps: int, *more: str) -> dict[str, Any]:
    words = [_peer_python(), HERE / "peers" / script, "--cells", str(cells), "--steps", str(steps), *more]
    done = subprocess.run(words, check=True, stdout=subprocess.PIPE, text=True)
    return json.loads(done.stdout.splitlines()[-1])


def peer_seconds(script: str, cells: int, steps: int, optimum: float | None) -> float:
    """Until the peer is within 1e-6 of its optimum. Told the optimum, it stops there instead of running on."""
    return peer_record(script, cells, steps, *(["--optimum", repr(optimum)] if optimum else []))["seconds_to_optimum"]
