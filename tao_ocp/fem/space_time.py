"""What every part of a discrete problem shares."""

from dataclasses import dataclass, replace
from functools import cached_property

from tao_ocp.errors import Findings
from tao_ocp.fem.layout import Layout
from tao_ocp.fem.space import Space
from tao_ocp.fem.storage import Storage
from tao_ocp.fem.time_grid import TimeGrid
from tao_ocp.mesh import Mesh, Numbering, build_mesh
from tao_ocp.parallel import Array, Comm
from tao_ocp.problem import Problem


@dataclass(frozen=True)
class SpaceTime:
    space: Space
    grid: TimeGrid
    findings: Findings
    storage: Storage
    sweeps: int = 1
    """Roughly how many there will be."""
    further: tuple[int, int] = (0, 0)
    """How many fields and how many numbers a level has beside the temperature."""

    @classmethod
    def of(
        cls, problem: Problem, comm: Comm, findings: Findings, *, allow_commands: bool, space: Space | None = None
    ) -> "SpaceTime":
        space = space or Space(
            build_mesh(problem.mesh, comm, findings, allow_commands=allow_commands), problem, findings
        )
        fields = sum(state.on is not None for state in problem.states)
        further = fields, len(problem.states) - fields + len(problem.signals)
        return cls(space, TimeGrid.of(problem.time), findings, Storage(problem.solver.memory), further=further)

    @cached_property
    def layout(self) -> Layout:
        return Layout(self.nodes, self.comm, *self.further)

    @property
    def mesh(self) -> Mesh:
        return self.space.mesh

    @property
    def nodes(self) -> Numbering:
        return self.space.nodes

    @property
    def comm(self) -> Comm:
        return self.space.comm

    @property
    def owned(self) -> int:
        """The length of a nodal vector on this rank."""
        return self.space.nodes.owned

    def quietly(self) -> "SpaceTime":
        """For sampling where a singular point is no fault, such as the corners of cells."""
        return replace(self, findings=Findings())

    def trajectory(self, rows: int) -> Array:
        return self.storage.zeros(rows, self.layout.owned)
