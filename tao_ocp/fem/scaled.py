"""Terms that are a number times an assembled matrix times the state's change over a step.

Stored heat is one, where the step's true length is unknown. No quadrature need be repeated for it.
"""

from collections.abc import Iterable, Sequence

import numpy as np
import scipy.sparse as sparse

from tao_ocp.fem.forms import Form, element_matrices, local_matrix
from tao_ocp.fem.integrands import Moment, Piece, Sample
from tao_ocp.fem.patch import Axis, Product
from tao_ocp.fem.sampler import NOWHERE, Values
from tao_ocp.fem.space_time import SpaceTime
from tao_ocp.fem.traces import Assembly, Trace, each
from tao_ocp.parallel import Array, summed


class MatrixPatch:
    """It stands in for a `Patch` whose points are all of this rank's nodes. The test functions act through a matrix."""

    points = NOWHERE

    def __init__(self, where: SpaceTime, forms: Sequence[Form]) -> None:
        self._comm = where.comm
        self.matrix = local_matrix(where.nodes.local, element_matrices(forms, 0))
        self._transposed = self.matrix.T
        self._projected: tuple[Array, Array] | None = None

    def interpolate(self, local: Array, axis: Axis = None) -> Array:
        return local if axis is None else self._transposed @ local  # type: ignore[no-any-return]

    def add_load(self, values: Values, local: Array, axis: Axis = None) -> None:
        local += values if axis is None else self.matrix @ values

    def add_products(self, products: Iterable[Product], nodal: Array, local: Array) -> None:
        for values, test, trial in products:
            self.add_load(values * self.interpolate(nodal, trial), local, test)

    def projected(self, columns: Array) -> Array:
        """The matrix on these functions. Collective."""
        if self._projected is None or self._projected[0] is not columns:
            self._projected = columns, summed(self._comm, columns.T @ (self.matrix @ columns))
        return self._projected[1]


class ScaledSample:
    """It stands in for a `Sample` of factor · matrix (new - old), where the factor is a formula of unknown numbers."""

    def __init__(self, factor: Piece, matrix: sparse.csr_matrix, step: int, variables: Array, test: Trace) -> None:
        """The `test` has an entry for each of the matrix's rows."""
        unknowns = factor.calculus.unknowns
        self._factor = Sample(factor, Moment(step, 0.0), variables, test)
        self._matrix = matrix
        self._test = test
        starts = {1.0: unknowns.block("new").start, -1.0: unknowns.block("old").start}
        self._blocks = {sign: slice(start, start + matrix.shape[1]) for sign, start in starts.items()}
        self._change = (matrix @ (variables[self._blocks[1.0]] - variables[self._blocks[-1.0]]))[:, None]

    def add_values(self, vector: Array) -> None:
        self._test.add(self._factor.at_sites() * self._change, vector)

    def add_slopes(self, assembly: Assembly, *, by_state: bool) -> None:
        for number, slope in self._factor.first_derivatives():
            assembly.add(self._test, number, slope * self._change)
        if by_state:
            entries = self._matrix.tocoo()
            rows = each(self._test.entries[entries.row], self._test.start)
            values = self._factor.at_sites() * entries.data[:, None]
            for sign, block in self._blocks.items():
                assembly.add(rows, each(entries.col, block.start), sign * values)

    def add_curvatures(self, assembly: Assembly, multipliers: Array, *, by_state: bool = True) -> None:
        tested = self._test.of(multipliers)
        pulled = self._matrix.T @ tested
        nodes = np.arange(len(pulled))
        for number, slope in self._factor.first_derivatives():
            for sign, block in self._blocks.items():
                assembly.add(number, Trace(nodes[None], pulled.T[None], block.start), np.full((1, 1), sign * slope))
        for first, second, bend in self._factor.second_derivatives():
            assembly.add(first, second, np.full((1, 1), bend * np.vdot(tested, self._change)))
