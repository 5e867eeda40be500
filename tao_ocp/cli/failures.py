"""From exceptions to one message and an exit status, with no rank left waiting."""

import atexit
import os
import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from enum import IntEnum
from typing import TYPE_CHECKING, NoReturn

from tao_ocp._api.lone_failures import all_have_failed, arrives
from tao_ocp.cli import health, runtime
from tao_ocp.errors import InputError, Interrupted, StateError, TaoOcpError

if TYPE_CHECKING:
    from tao_ocp.parallel import Comm

# How long a failed rank waits to learn whether the others have failed too.
_GRACE_SECONDS = 2.0
_CLAIM_TAG = 7542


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
    except SystemExit as request:
        # Typer's word for Ctrl-C, which ranks that wait for this one do not notice.
        if request.code == Status.INTERRUPTED:
            _end(KeyboardInterrupt())
        raise
    except (Exception, KeyboardInterrupt) as error:
        _end(error)


def _end(error: BaseException) -> NoReturn:
    status, message = _describe(error)
    comm = runtime.world()
    if comm is None or comm.size == 1:
        started = health.launch()
        if isinstance(error, health.UnfitError) and started and started.rank > 0:
            # The first copy speaks for all, and must not be ended before it has.
            time.sleep(_GRACE_SECONDS)
        else:
            print(message, file=sys.stderr)
        sys.exit(status)
    everywhere = all_have_failed(comm, _GRACE_SECONDS)
    speaks = comm.rank == 0 if everywhere else _is_first_of_the_failed(comm)
    if speaks:
        place = "" if everywhere or status == Status.INTERRUPTED else f"rank {comm.rank} of {comm.size}: "
        print(place + message, file=sys.stderr, flush=True)
    if everywhere and isinstance(error, TaoOcpError):
        atexit.register(runtime.free_solvers)
        sys.exit(status)
    # The speaker's message must get out before any rank's abort ends it.
    time.sleep(0.2 if speaks else _GRACE_SECONDS)
    # MPI's account of the abort would only bury it.
    os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
    comm.Abort(status)
    sys.exit(status)


def _is_first_of_the_failed(comm: "Comm") -> bool:
    for rank in range(comm.rank + 1, comm.size):
        comm.Isend(b"", rank, _CLAIM_TAG).Free()
    return not arrives(comm.Irecv(bytearray(), tag=_CLAIM_TAG), time.perf_counter() + _GRACE_SECONDS / 4)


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
