"""The processor cores that a run may use."""

import os
import platform
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tao_ocp.parallel import Comm


def usable_cores() -> set[int]:
    return os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))


def cores_of(comm: "Comm") -> int:
    """Collective. How many there are for all ranks together."""
    machines: dict[str, set[int]] = {}
    for name, cores in comm.gather((platform.node(), usable_cores())) or ():
        machines.setdefault(name, set()).update(cores)
    return int(comm.bcast(sum(map(len, machines.values()))))
