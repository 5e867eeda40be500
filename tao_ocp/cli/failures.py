"""From exceptions to one message and an exit status, with no rank left waiting."""

import os
import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from enum import IntEnum

from tao_ocp.cli import runtime
from tao_ocp.errors import InputError, Interrupted, StateError, TaoOcpError

# How long a failed rank waits to learn whether the others have failed too.
_GRACE_SECONDS = 2.0
_FAILURE_TAG = 7541


class Status(IntEnum):
    SOLVED = 0
    FAILED = 1
    BAD_INPUT = 2
    NOT_CONVERGED = 3
    STOPPED = 75
    INTERRUPTED = 130


@contextmanager
def reported() -> Iterator[None]:
    try:
        yield
    except (Exception, KeyboardInterrupt) as error:
        status, message = _describe(error)
        comm = runtime.world()
        if comm is None or comm.size == 1:
            print(message, file=sys.stderr)
            sys.exit(status)
        failed = _fellow_failures()
        if comm.rank == min(failed):
            alone = "" if len(failed) == comm.size else f"rank {comm.rank} of {comm.size}: "
            print(alone + message, file=sys.stderr, flush=True)
        if len(failed) == comm.size and isinstance(error, TaoOcpError):
            sys.exit(status)
        # The speaker's message must get out before any rank's abort ends it.
        time.sleep(0.2 if comm.rank == min(failed) else _GRACE_SECONDS)
        comm.Abort(status)


def _fellow_failures() -> set[int]:
    """The ranks that fail within a moment of this one. Point-to-point, as the rest may be in any collective."""
    comm = runtime.world()
    assert comm is not None
    others = [rank for rank in range(comm.size) if rank != comm.rank]
    sends = [comm.isend(None, rank, _FAILURE_TAG) for rank in others]
    failed, deadline = {comm.rank}, time.perf_counter() + _GRACE_SECONDS
    while len(failed) < comm.size and time.perf_counter() < deadline:
        for rank in others:
            if rank not in failed and comm.iprobe(rank, _FAILURE_TAG):
                comm.recv(source=rank, tag=_FAILURE_TAG)
                failed.add(rank)
        time.sleep(0.005)
    for send in sends:
        send.Test()
    return failed


def _describe(error: BaseException) -> tuple[Status, str]:
    if isinstance(error, InputError):
        count = f"{len(error.faults)} faults" if len(error.faults) > 1 else "a fault"
        lines = "\n".join(f"  {line}" for line in str(error).splitlines())
        return Status.BAD_INPUT, f"error: the input has {count}\n{lines}"
    if isinstance(error, Interrupted):
        return Status.STOPPED, str(error)
    if isinstance(error, TaoOcpError):
        return Status.NOT_CONVERGED if isinstance(error, StateError) else Status.FAILED, f"error: {error}"
    if isinstance(error, KeyboardInterrupt):
        return Status.INTERRUPTED, "interrupted"
    if isinstance(error, MemoryError):
        return (
            Status.FAILED,
            "error: out of memory. Use fewer cells or steps, more machines, or solver.memory.",
        )
    if os.environ.get("TAO_OCP_TRACEBACK"):
        return Status.FAILED, "".join(traceback.format_exception(error))
    return (
        Status.FAILED,
        f"error: {type(error).__name__}: {error}\n  Set TAO_OCP_TRACEBACK=1 to see where it arose.",
    )
