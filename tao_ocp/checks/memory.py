"""How much memory a run will need, and how much it took."""

import os
import resource
import sys

from mpi4py import MPI

from tao_ocp.errors import input_error
from tao_ocp.fem.space_time import SpaceTime
from tao_ocp.mesh.capacity import machine_memory
from tao_ocp.mesh.numbering import check_index_range
from tao_ocp.optimize.central_path import COPIES
from tao_ocp.optimize.choice import INTERIOR_POINT, TAO_METHODS, WITH_COARSE_LEVEL
from tao_ocp.parallel import anywhere
from tao_ocp.problem import Cost, Expr, Problem, Unknown, substitute
from tao_ocp.problem.formulas.regularity import is_affine
from tao_ocp.problem.formulas.slots import number_of, unknowns_in
from tao_ocp.problem.formulas.traversal import summands
from tao_ocp.problem.traversal import formulas_in
from tao_ocp.reduced.limits import DENSE_BYTES, NODAL_BYTES, enlarged_limit, usual_limit

BYTES_A_RANK = 150e6
# Matrices, factors or multigrid levels, and the temporaries of assembly, by dimension.
_BYTES_A_NODE = {1: 1000, 2: 2500, 3: 3500}
_QUADRATURE_POINTS = 6
# The copies that an optimisation holds: of the state, of the unknowns by Newton's and by TAO's methods, and of a
# constraint's rows. Pointwise terms add more of the state, and matrices that are kept.
_STATES = 6
_NEWTON_VECTORS = 12
_TAO_VECTORS = 70
_ROW_VECTORS = 9
_POINTWISE_STATES = 4
_KEPT_BYTES = 1.2e9


def estimate(problem: Problem, dim: int, nodes: float, cells: float, ranks: int, *, optimise: bool = True) -> int:
    """Bytes, summed over the ranks."""
    steps = 1 if problem.time is None else len(problem.time.points) - 1
    method = problem.solver.method
    copies = _TAO_VECTORS if method in TAO_METHODS else COPIES if method == INTERIOR_POINT else _NEWTON_VECTORS
    fixed = BYTES_A_RANK * ranks + _BYTES_A_NODE[dim] * nodes
    values = (steps + 1) * nodes * (_STATES if optimise else 2) * (1 + sum(bool(s.on) for s in problem.states))
    for unknown in problem.unknowns:
        sites = field_sites(unknown, nodes, cells)
        is_assembled = _is_assembled(problem, unknown)
        is_nodal = is_assembled and unknown.stepwise and (method in ("auto", "newton") or not optimise)
        rows = steps if unknown.stepwise else len(unknown.knots) or 1
        values += rows * (min(sites, nodes) if is_nodal else sites) * (copies if optimise else 1)
        fixed += sites * (24 * dim + 50) * (unknown.space != "P1")
        if unknown.on is not None and optimise and not is_assembled:
            values += (steps + 1) * nodes * _POINTWISE_STATES
            fixed += min(_KEPT_BYTES, 1800 * cells * steps)
    everywhere = sum(c.on == ("domain",) and c.when == "always" for c in problem.constraints)
    values += everywhere * steps * nodes * (4 if not optimise else COPIES if method == INTERIOR_POINT else _ROW_VECTORS)
    arrays = 8 * values
    if problem.solver.memory is not None and method not in TAO_METHODS:
        arrays = min(arrays, problem.solver.memory * ranks)
    return int(fixed + arrays)


def field_sites(unknown: Unknown, nodes: float, cells: float) -> float:
    """About the number of its sites. A field on a part of the body counts as one value a node."""
    if unknown.on is None:
        return 1
    if unknown.space == "P1" or unknown.on != ("domain",):
        return nodes
    return cells * (_QUADRATURE_POINTS if unknown.space == "variational" else 1)


def _is_assembled(problem: Problem, unknown: Unknown) -> bool:
    """Whether the formulas suggest that it is nothing but a load with a price."""

    def holds(expr: Expr) -> bool:
        return any(number_of(slot) == number_of(unknown.slot) for slot in unknowns_in(expr))

    loads = [
        problem.equation.source,
        *(heater.load for heater in problem.heaters),
        *(b.flux for b in problem.boundaries),
    ]
    for formula, owner in formulas_in(problem):
        if holds(formula.expr) and formula not in loads and not isinstance(owner, Cost):
            return False
    costs = (substitute(cost.of.expr, "step", 1.0) for cost in problem.costs)
    parts = [part for expr in costs for part in summands(expr, lambda _: True) if holds(part)]
    is_linear = all(is_affine(load.expr, frozenset({unknown.slot})) for load in loads if load and holds(load.expr))
    return is_linear and bool(parts) and all(part.variables == {unknown.slot} for part in parts)


def coarse_allowance(problem: Problem, nodes: float, ranks: int) -> float:
    """Bytes on each rank for the coarse level, which state bounds often enlarge. It may never be built."""
    if problem.solver.method not in ("auto", *WITH_COARSE_LEVEL) or problem.solver.coarse == "off":
        return 0.0
    steps = 1 if problem.time is None else len(problem.time.points) - 1
    budget = problem.solver.memory
    functions = (
        enlarged_limit(nodes, steps, ranks, budget) if problem.constraints else usual_limit(nodes, steps, budget)
    )
    return DENSE_BYTES * steps * functions**2 + NODAL_BYTES * functions * nodes / ranks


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


def require_indices(values: float) -> None:
    """TAO holds all steps of the unknowns in one vector."""
    check_index_range(values, "values of the control, over all steps,", "time.steps")


def peak() -> int:
    """This process's largest resident size so far, in bytes."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
