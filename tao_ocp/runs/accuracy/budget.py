"""Which replays an error estimate makes, within its share of the time and of the memory."""

from dataclasses import dataclass

from tao_ocp.checks import memory
from tao_ocp.parallel import largest
from tao_ocp.problem import MeshSpec
from tao_ocp.problem.formulas.expr import SPACE
from tao_ocp.results.solution import Solution
from tao_ocp.runs.model import Model

# An estimate may take this share of the solve's time, or so many seconds.
_SHARE = 0.25
_SECONDS = 2.0
# A replay may take as much memory as the solve was foreseen to need, or so many bytes a rank.
_BYTES = 5e8
_SECONDS_TO_LOCATE = 1e-5
_GMSH_SECONDS_A_CELL = 2e-5


@dataclass(frozen=True)
class Replays:
    """The simulations that an estimate makes."""

    split: int
    """Into how many parts one of them splits the steps; 0 if there is none."""
    in_space: bool
    """Whether another halves the cells."""
    seconds: float = 0.0
    """How long the whole estimate is foreseen to take, if it has a budget."""

    @property
    def is_long(self) -> bool:
        """Whether the answer should not wait for it."""
        return self.seconds > _SECONDS


def needed_replays(model: Model, solution: Solution, geometry: MeshSpec | None) -> Replays:
    """Those for [accuracy], whatever they cost. `geometry` is the mesh's, if that is curved."""
    accuracy = model.problem.accuracy
    return Replays(2, _defeats_residuals(model, solution, geometry) or bool(accuracy and accuracy.state))


def affordable_replays(model: Model, solution: Solution, geometry: MeshSpec | None, seconds: float) -> Replays:
    """Those that may follow a solve of these `seconds`. Their times are foreseen from this run's. Collective."""
    comm = model.comm
    mesh = model.where.mesh
    grid = model.where.grid
    first = model.sweeps.seconds[0]
    assembly = model.seconds["assembly"]
    reading = model.seconds["sensors"]
    # Twice the steps to assemble and to take, and about a sweep's time for the residuals and the comparison.
    in_time = 0.0 if grid.steady else 2 * (assembly + min(model.sweeps.seconds) + reading) + first
    growth = 2**mesh.dim
    in_space = growth * (assembly + first + _SECONDS_TO_LOCATE * mesh.nodes.local) + reading
    # This run's own mesh may have been a kept one, so its time tells nothing of Gmsh's.
    in_space += 2 * model.seconds["mesh"] + (_GMSH_SECONDS_A_CELL * growth * mesh.cell_count if geometry else 0.0)
    in_time = largest(comm, in_time)
    in_space = largest(comm, in_space)
    allowed = max(_SHARE * largest(comm, seconds), _SECONDS)

    size = growth * mesh.nodes.total, growth * mesh.cell_count
    needed = memory.estimate(model.problem, mesh.dim, *size, comm.size, optimise=False)
    fits = needed <= max(model.memory, _BYTES * comm.size) and in_time + in_space <= allowed
    on_finer_mesh = fits and _defeats_residuals(model, solution, geometry)
    in_space *= on_finer_mesh
    # For dG(0), four parts tell errors of the first order from the rest.
    if grid.theta == 1 and 2 * in_time + in_space <= _SECONDS:
        return Replays(4, on_finer_mesh, 2 * in_time + in_space)
    if in_time <= allowed:
        return Replays(2, on_finer_mesh, in_time + in_space)
    return Replays(0, False, largest(comm, assembly + first))


def _defeats_residuals(model: Model, solution: Solution, geometry: MeshSpec | None) -> bool:
    """Whether the mesh causes errors of which the weighted residuals know nothing."""
    problem = model.problem
    values = (boundary.value.expr for boundary in problem.boundaries if boundary.value)
    beyond = geometry or problem.equation.lumped or problem.equation.stabilise
    beyond = beyond or any(value.variables & SPACE for value in values)
    is_regular = solution.chosen.trial.functional.is_regular
    return bool(beyond or not is_regular or problem.constraints or solution.stages is None)
