"""Refuse a mesh that cannot fit, before any time is spent on it."""

import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

from tao_ocp.errors import input_error
from tao_ocp.mesh.numbering import check_index_range
from tao_ocp.parallel import Comm

# The peak while the mesh is built. A solve needs more, so nothing that could run is refused.
BYTES_PER_CELL = 100
GMSH_BYTES_PER_CELL = 500
# Beyond this any mesh is too large, and the power would only overflow.
MOST_REFINEMENTS = 64


@dataclass(frozen=True)
class Capacity:
    """Bytes of memory on rank 0's machine, and on all the machines together."""

    root_memory: int
    total_memory: int

    @classmethod
    def of(cls, comm: Comm) -> "Capacity":
        machines = comm.allgather((MPI.Get_processor_name(), machine_memory()))
        return cls(machines[0][1], sum(dict(machines).values()))

    def check(self, key: str, cells: float, nodes: float, dim: int, refine: int) -> None:
        """`cells` and `nodes` are the counts before refinement."""
        growth = 2.0 ** (dim * min(refine, MOST_REFINEMENTS))
        key = "mesh.refine" if refine and cells * BYTES_PER_CELL <= self.total_memory else key
        needed = cells * growth * BYTES_PER_CELL
        if needed > self.total_memory:
            raise input_error(
                key,
                f"{cells * growth:.3g} cells need at least {needed / 1e9:.3g} GB of memory, "
                f"and there are {self.total_memory / 1e9:.3g} GB",
                "use a coarser mesh, or more machines",
            )
        check_index_range(nodes * growth, "nodes", key)


def machine_memory() -> int:
    """The physical memory, or the limit of this process's container or job if that is lower."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    for file in _control_group_limits():
        with suppress(OSError, ValueError):
            limits.append(int(file.read_text()))
    return min(limits)


def _control_group_limits() -> list[Path]:
    files = []
    with suppress(OSError, ValueError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controller, group = line.split(":", 2)
            if name := {"": "memory.max", "memory": "memory.limit_in_bytes"}.get(controller):
                own = Path(group.lstrip("/"))
                files += [Path("/sys/fs/cgroup", controller, level, name) for level in (own, *own.parents)]
    return files
