"""What every part of a discrete problem shares."""

from dataclasses import dataclass, replace

from tao_ocp.errors import Findings
from tao_ocp.fem.storage import Storage
from tao_ocp.fem.time_grid import TimeGrid
from tao_ocp.mesh import Mesh
from tao_ocp.parallel import Array, Comm


@dataclass(frozen=True)
class SpaceTime:
    mesh: Mesh
    grid: TimeGrid
    findings: Findings
    storage: Storage

    @property
    def comm(self) -> Comm:
        return self.mesh.comm

    @property
    def owned(self) -> int:
        """The length of a nodal vector on this rank."""
        return self.mesh.nodes.owned

    def quietly(self) -> "SpaceTime":
        """For sampling where a singular point is no fault, such as the corners of cells."""
        return replace(self, findings=Findings())

    def trajectory(self, rows: int) -> Array:
        return self.storage.zeros(rows, self.owned)
