"""The command line, clock, stopping rule and report that all baselines share.

Every evaluation prints its number, the seconds since the process started, and J. The last line is JSON:
`objective` (the best J), `seconds_to_optimum` and `evaluations` (until J first came within 1e-6 of the
optimum, relatively), and `seconds_total`.
"""

import argparse
import json
import sys
import time
from collections.abc import Callable

TOLERANCE = 1e-6

# Stop on the relative decrease alone, far enough below TOLERANCE that the best J stands for the optimum.
LBFGSB_OPTIONS = {"ftol": 1e-10, "gtol": 0.0, "maxiter": 2000}

Record = Callable[[float], None]

# The CPU time used so far dates the start of a process on one thread, and never counts against it.
_START = time.perf_counter() - time.process_time()


class _OptimumReachedError(Exception):
    """Leaves the optimiser from inside an evaluation."""


def command_line(description: str | None, *, size: int) -> argparse.ArgumentParser:
    """The common options; `size` is the default number of cells and of steps."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--cells", type=_at_least_two, default=size, help="per side (default: %(default)s)")
    parser.add_argument("--steps", type=_at_least_two, default=size, help="in time (default: %(default)s)")
    parser.add_argument("--optimum", type=float, metavar="J", help="stop within 1e-6 of this objective")
    return parser


def measure(optimise: Callable[[Record], None], optimum: float | None) -> None:
    """Run `optimise`, which hands each unscaled J to its argument before the adjoint sweep, and report."""
    history: list[tuple[float, float]] = []

    def record(objective: float) -> None:
        history.append((seconds(), objective))
        print(f"{len(history):4d} {history[-1][0]:9.3f} s  {objective:.12e}", flush=True)
        if optimum is not None and _is_close(objective, optimum):
            raise _OptimumReachedError

    try:
        optimise(record)
    except _OptimumReachedError:
        evaluations = len(history)
    else:
        if optimum is not None:
            print(f"J never came close to {optimum}: timed against its own optimum.", file=sys.stderr)
        best = min(objective for _, objective in history)
        evaluations = next(n for n, (_, objective) in enumerate(history, 1) if _is_close(objective, best))
    report = {
        "objective": min(objective for _, objective in history),
        "seconds_to_optimum": history[evaluations - 1][0],
        "evaluations": evaluations,
        "seconds_total": seconds(),
    }
    print(json.dumps(report))


def seconds() -> float:
    return time.perf_counter() - _START


def _is_close(objective: float, optimum: float) -> bool:
    return abs(objective - optimum) <= TOLERANCE * abs(optimum)


def _at_least_two(text: str) -> int:
    if not text.isdecimal() or int(text) < 2:
        raise argparse.ArgumentTypeError(f"expected a whole number of at least 2, not {text!r}")
    return int(text)
