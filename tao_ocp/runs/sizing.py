"""The size of a run, found without making it: no MPI is started, and no mesh is refined."""

import math
from dataclasses import dataclass, replace
from functools import cache

from tao_ocp.checks import memory
from tao_ocp.errors import Findings
from tao_ocp.mesh.capacity import GMSH_BYTES_PER_CELL, MOST_REFINEMENTS, machine_memory
from tao_ocp.mesh.numbering import check_index_range
from tao_ocp.mesh.sources import load_elements
from tao_ocp.mesh.topology import connect
from tao_ocp.problem import MeshSpec, Problem

_CELLS_A_NODE = {"tetrahedron": 6, "triangle": 2, "prism": 2}


@dataclass(frozen=True)
class MeshSize:
    dim: int
    nodes: float
    cells: float
    cells_on_root: int = 0
    """Of the unrefined mesh, which rank 0 holds for a while."""

    def rank_memory(self, problem: Problem, ranks: int) -> float:
        """Bytes that the largest rank needs. A control that PETSc cannot number is refused."""
        steps = steps_of(problem)
        memory.require_indices(self.nodes * steps * sum(u.stepwise and u.on == ("domain",) for u in problem.unknowns))
        share = memory.estimate(problem, self.dim, self.nodes, self.cells, ranks) / ranks
        share += memory.coarse_allowance(problem, self.nodes, ranks)
        return max(share, memory.BYTES_A_RANK + GMSH_BYTES_PER_CELL * self.cells_on_root)


def steps_of(problem: Problem) -> int:
    return len(problem.time.points) - 1 if problem.time else 1


def mesh_size(spec: MeshSpec, *, allow_commands: bool = False) -> MeshSize:
    """Exact, but for the nodes of a refined unstructured mesh."""
    factor = 2.0 ** min(spec.refine, MOST_REFINEMENTS)
    if spec.cells is not None:
        counts, dim = [count * factor for count in spec.cells], len(spec.cells)
        cells = math.prod(counts) * (1 if spec.element == "Q1" else math.factorial(dim))
        size = MeshSize(dim, math.prod(count + 1 for count in counts), cells)
    else:
        coarse, inner = _unrefined(replace(spec, refine=0), allow_commands)
        # The nodes that a mesh has beyond its cells' share are on its boundary, and multiply more slowly.
        nodes = inner * factor**coarse.dim + (coarse.nodes - inner) * factor ** (coarse.dim - 1)
        size = replace(coarse, nodes=nodes, cells=coarse.cells * factor**coarse.dim)
    check_index_range(size.nodes, "nodes")
    return size


@cache
def _unrefined(spec: MeshSpec, allow_commands: bool) -> tuple[MeshSize, float]:
    file = load_elements(spec, Findings(), machine_memory(), allow_commands)
    whole, _ = connect(file, f"mesh.{spec.kind}", Findings())
    inner = sum(len(cells.nodes) / _CELLS_A_NODE.get(cells.shape, 1) for cells in whole.cells)
    return MeshSize(whole.points.shape[1], len(whole.points), whole.cell_count, whole.cell_count), inner
