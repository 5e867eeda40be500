"""How much memory a run will need, and how much it took."""

import os
import resource
import sys

from mpi4py import MPI

from tao_ocp.errors import input_error
from tao_ocp.fem.space_time import SpaceTime
from tao_ocp.mesh.capacity import machine_memory
from tao_ocp.mesh.numbering import check_index_range
from tao_ocp.optimize.choice import TAO_METHODS, WITH_COARSE_LEVEL
from tao_ocp.parallel import anywhere
from tao_ocp.problem import Problem
from tao_ocp.reduced.limits import bytes_a_rank, enlarged_limit, usual_limit

BYTES_A_RANK = 150e6
# Matrices, factors or multigrid levels, and the temporaries of assembly, by dimension.
_BYTES_A_NODE = {1: 1000, 2: 2500, 3: 3500}
_QUADRATURE_POINTS = 6
_TAO_VECTORS = 70


def estimate(problem: Problem, dim: int, nodes: float, cells: float, ranks: int, *, optimise: bool = True) -> int:
    """Bytes, summed over the ranks."""
    steps = 1 if problem.time is None else len(problem.time.points) - 1
    control, nodal, sites, fixed = problem.control, 18.0, nodes, 0.0
    if control is not None and control.actuators:
        nodal, sites = 6.0, len(control.actuators)
    elif control is not None and control.space != "P1":
        sites = cells * (_QUADRATURE_POINTS if control.space == "variational" else 1)
        fixed = sites * (24 * dim + 50)
    values = nodes * (nodal if optimise else 2)
    own_method = problem.solver.method not in TAO_METHODS
    if optimise and not own_method:
        values = 5 * nodes + _TAO_VECTORS * sites
    trajectories = 8 * (steps + 1) * values
    if problem.solver.memory is not None and own_method:
        trajectories = min(trajectories, problem.solver.memory * ranks)
    return int(BYTES_A_RANK * ranks + _BYTES_A_NODE[dim] * nodes + fixed + trajectories)


def coarse_allowance(problem: Problem, nodes: float, ranks: int) -> float:
    """Bytes on each rank for the coarse level, which state bounds often enlarge. It may never be built."""
    if problem.solver.method not in ("auto", *WITH_COARSE_LEVEL) or problem.solver.coarse == "off":
        return 0.0
    steps = 1 if problem.time is None else len(problem.time.points) - 1
    budget = problem.solver.memory
    functions = enlarged_limit(nodes, steps, ranks, budget) if problem.corridor else usual_limit(nodes, steps, budget)
    return bytes_a_rank(functions, nodes, steps, ranks)


def require_room(problem: Problem, where: SpaceTime, *, optimise: bool) -> int:
    """The estimate; a run that cannot fit into its machines is refused."""
    mesh, comm = where.mesh, where.comm
    needed = estimate(problem, mesh.dim, mesh.nodes.total, mesh.cell_count, comm.size, optimise=optimise)
    neighbours = comm.Split_type(MPI.COMM_TYPE_SHARED)
    here = needed * neighbours.size / comm.size
    neighbours.Free()
    available = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    if anywhere(comm, here > available):
        raise input_error(
            "time.steps" if problem.time else "mesh",
            f"{mesh.nodes.total:,} nodes and {where.grid.steps:,} steps need about {needed / 1e9:,.1f} GB, "
            f"and a machine has {comm.allreduce(available, op=MPI.MIN) / 1e9:.1f} GB",
            "use fewer cells or steps, more machines, or solver.memory to keep trajectories on disk",
        )
    if here > (allowed := machine_memory()):
        cause = (
            f"about {here / 1e9:.2g} GB are needed on a machine, and this job or container has {allowed / 1e9:.2g} GB"
        )
        where.findings.warn("memory", cause, "ask for more, or the run may be killed without a word")
    return needed


def require_indices(control_values: float) -> None:
    """TAO holds all steps of the control in one vector."""
    check_index_range(control_values, "values of the control, over all steps,", "time.steps")


def peak() -> int:
    """This process's largest resident size so far, in bytes."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
