"""P1 elements on the unit square, each cell cut along its main diagonal, in NumPy and SciPy."""

from collections.abc import Callable

import numpy as np
from bench_heat_data import Array
from scipy import sparse

# Every triangle is right-angled and isosceles, with the right angle at its second vertex.
UNIT_MASS = (np.ones((3, 3)) + np.eye(3)) / 12
STIFFNESS = np.array([[1, -1, 0], [-1, 2, -1], [0, -1, 1]]) / 2

# The symmetric six-point rule of degree 4, in barycentric coordinates.
POINTS = np.vstack([a + (1 - 3 * a) * np.eye(3) for a in (0.445948490915965, 0.091576213509771)])
WEIGHTS = np.repeat([0.223381589678011, 0.109951743655322], 3)


class UnitSquare:
    """The mesh, its mass and stiffness matrices, and the indices of its interior nodes."""

    def __init__(self, cells: int) -> None:
        side = cells + 1
        nodes = np.arange(side**2).reshape(side, side)
        corners = nodes[:-1, :-1].reshape(-1, 1)
        self._triangles = np.vstack([corners + np.array([0, second, side + 1]) for second in (1, side)])
        self._coordinates = np.indices((side, side)).reshape(2, -1) / cells
        self._area = 0.5 / cells**2
        self.interior = nodes[1:-1, 1:-1].ravel()
        self.mass = self._assemble(self._area * UNIT_MASS)
        self.stiffness = self._assemble(STIFFNESS)

    def integrate(self, formula: Callable[[Array, Array], Array]) -> tuple[Array, float]:
        """The integrals of `formula(x, y)` times each basis function, and of its square."""
        x, y = self._coordinates[:, self._triangles] @ POINTS.T
        values = formula(x, y)
        weighted = self._area * WEIGHTS * values
        load = np.bincount(self._triangles.ravel(), (weighted @ POINTS).ravel())
        return np.asarray(load, dtype=float), float(np.vdot(weighted, values))

    def _assemble(self, local: Array) -> sparse.csr_array:
        rows, columns = np.repeat(self._triangles, 3, axis=1), np.tile(self._triangles, 3)
        values = np.tile(local.ravel(), len(self._triangles))
        return sparse.csr_array((values, (rows.ravel(), columns.ravel())))
