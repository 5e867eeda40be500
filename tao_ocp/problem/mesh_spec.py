"""What a problem states of its mesh."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

import numpy as np

Point = tuple[float, ...]
Groups = tuple[str, ...]
MeshKind = Literal["box", "vertices", "ball", "file"]
Element = Literal["P1", "Q1"]
Symmetry = Literal["cylindrical", "spherical"]
LengthUnit = Literal["m", "cm", "mm", "um", "in", "ft"]

STEP_SUFFIXES = (".step", ".stp")
GEOMETRY_SUFFIXES = (".geo", *STEP_SUFFIXES, ".brep")
MESH_SUFFIXES = (
    *(".msh", ".med", ".mmed", ".rmed", ".unv", ".inp", ".bdf", ".nas", ".dat"),
    *(".vtk", ".vtu", ".pvtu", ".xdmf", ".xmf", ".e", ".exo", ".ex2", ".g", ".gen"),
)


@dataclass(frozen=True)
class MeshSpec:
    """Where the mesh comes from. Lengths are as the user wrote them, before `scale`."""

    kind: MeshKind
    box: tuple[Point, Point] | None = None
    cells: tuple[int, ...] | None = None
    vertices: tuple[Point, ...] | None = None
    center: Point | None = None
    radius: float | None = None
    file: Path | None = None
    size: float | None = None
    element: Element | None = None
    scale: float = 1.0
    refine: int = 0
    symmetry: Symmetry | None = None
    unit: LengthUnit | None = None
    join: bool = True
    parameters: tuple[tuple[str, float], ...] = ()
    """The numbers that a .geo script is given."""
    contacts: tuple[tuple[Groups, Groups], ...] = ()
    """The sides of each contact, which are joined where their nodes coincide."""
    sizes: tuple[np.ndarray, np.ndarray] | None = field(default=None, compare=False)
    """For a geometry: the corners of simplices, after `scale`, and the cell sizes wanted there."""

    @property
    def radial_power(self) -> int:
        """The power of x that every integral carries."""
        return (None, "cylindrical", "spherical").index(self.symmetry)

    @property
    def dimension(self) -> int | None:
        """None if only the mesh file can tell."""
        points = self.box or self.vertices or (self.center,)
        return len(points[0]) if points[0] else None
