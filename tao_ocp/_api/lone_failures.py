"""Failures on only some of the ranks, which would leave the others waiting for good."""

import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from tao_ocp.errors import TaoOcpError

if TYPE_CHECKING:
    from tao_ocp.parallel import Comm

_BARRIER_TAG = 7541
# Somebody else's program is ended only after a long wait, since its ranks may unwind at different speeds.
_GRACE_SECONDS = 10.0


@contextmanager
def aborting_if_alone(comm: "Comm") -> Iterator[None]:
    """An exception that the other ranks do not share ends them all, since nothing else can reach them."""
    try:
        yield
    except TaoOcpError:
        # These are always raised on all ranks together.
        raise
    except Exception:
        if comm.size > 1 and not all_have_failed(comm, _GRACE_SECONDS):
            print(
                f"rank {comm.rank} of {comm.size} failed alone:\n{traceback.format_exc()}", file=sys.stderr, flush=True
            )
            comm.Abort(1)
        raise


def all_have_failed(comm: "Comm", seconds: float) -> bool:
    """A barrier with a time limit, in log(ranks) rounds. Point-to-point, as the rest may be in any collective."""
    deadline = time.perf_counter() + seconds
    for distance in (1 << power for power in range((comm.size - 1).bit_length())):
        comm.Isend(b"", (comm.rank + distance) % comm.size, _BARRIER_TAG).Free()
        if not arrives(comm.Irecv(bytearray(), (comm.rank - distance) % comm.size, _BARRIER_TAG), deadline):
            return False
    return True


def arrives(request: Any, deadline: float) -> bool:
    while not request.Test():
        if time.perf_counter() > deadline:
            return False
        time.sleep(0.002)
    return True
