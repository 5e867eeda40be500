"""VTK's numbers and corner orders for the cell shapes."""

from typing import NamedTuple


class VtkCell(NamedTuple):
    codes: tuple[int, ...]
    """The first is written, and all are read."""
    order: tuple[int, ...]
    """VTK's corners in terms of Basix's."""
    axes: tuple[int, ...]
    """The corners that, seen from corner 0, form a right-handed frame in a cell of positive measure."""
    mirror: tuple[int, ...]
    """The corners of the same cell with the other orientation."""


VTK_CELLS = {
    "interval": VtkCell((3,), (0, 1), (1,), (1, 0)),
    "triangle": VtkCell((5,), (0, 1, 2), (1, 2), (0, 2, 1)),
    "quadrilateral": VtkCell((9,), (0, 1, 3, 2), (1, 2), (0, 2, 1, 3)),
    "tetrahedron": VtkCell((10,), (0, 1, 2, 3), (1, 2, 3), (0, 2, 1, 3)),
    "hexahedron": VtkCell((12,), (0, 1, 3, 2, 4, 5, 7, 6), (1, 2, 4), (0, 2, 1, 3, 4, 6, 5, 7)),
    # VTK 9.7 has mirrored its plain wedge, 13. The Lagrange wedge of degree 1 is the same in every version.
    "prism": VtkCell((73, 13), (0, 1, 2, 3, 4, 5), (1, 2, 3), (0, 2, 1, 3, 5, 4)),
    "pyramid": VtkCell((14,), (0, 1, 3, 2, 4), (1, 2, 4), (0, 2, 1, 3, 4)),
}
