"""A step linearised with its further states. For the temperature y, the fields a and the numbers w, its matrix is

    [ F_y  F_a  F_w ]
    [ G_y  G_a  G_w ]
    [ C_y  C_a  D   ].

F_y is that of the heat equation alone. All the other blocks are the *coupling*. G_y and G_a join only values at one
node, so the fields are eliminated node by node, which leaves the matrix F_y - F_a G_a⁻¹ G_y with the pattern of F_y.
The numbers are a border.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sparse

from tao_ocp.fem.pointwise import Derivative
from tao_ocp.fem.space_time import SpaceTime
from tao_ocp.fem.unknowns import Unknowns
from tao_ocp.parallel import Array, anywhere, summed
from tao_ocp.pde.linearisation import Linearisation
from tao_ocp.pde.small_newton import solve_each


class Entries(NamedTuple):
    """This rank's share of a sparse matrix on local entries. Those in one place add up.

    On the few nodes of a small problem, SciPy would take longer to make a matrix than these take to act.
    """

    rows: Any
    columns: Any
    values: Array

    def where(self, flags: Any) -> "Entries":
        return Entries(self.rows[flags], self.columns[flags], self.values[flags])

    def transposed(self, transpose: bool = True) -> "Entries":
        return Entries(self.columns, self.rows, self.values) if transpose else self

    def times(self, local: Array) -> Array:
        return np.bincount(self.rows, self.values * local[self.columns], len(local)).astype(float, copy=False)

    def matrix(self, size: int) -> sparse.csr_matrix:
        return sparse.csr_matrix((self.values, (self.rows, self.columns)), (size, size))


class Coupling:
    """By the two variables that TS works with: the stage and the old level."""

    def __init__(self, unknowns: Unknowns, slopes: sparse.csr_matrix) -> None:
        """`slopes` are by the step's variables."""
        self.where = unknowns.where
        theta = self.where.grid.theta
        rows = np.repeat(np.arange(slopes.shape[0]), np.diff(slopes.indptr))
        # The blocks of the old level, the new one and the stage follow each other.
        blocks, columns = np.divmod(slopes.indices - unknowns.block("old").start, max(self.where.layout.local, 1))
        entries = Entries(rows, columns, slopes.data)

        def weighted(*weights: float) -> Entries:
            factors = np.array([0.0, *weights])[blocks.clip(-1) + 1]
            return entries._replace(values=factors * entries.values).where(factors != 0)

        self.by_stage = weighted(0.0, 1 / theta, 1.0)
        self.by_old = weighted(1.0, 1 - 1 / theta, 0.0)


class Condensed:
    """F_y - F_a G_a⁻¹ G_y without the assembled terms. It stands in for a `Derivative`."""

    def __init__(self, where: SpaceTime, heat: Derivative | None, through_fields: Entries) -> None:
        self._where = where
        self.heat = heat
        self._entries = through_fields
        self.detours = [] if heat is None else heat.detours

    def apply(self, direction: Array, transpose: bool = False) -> Array:
        nodes = self._where.nodes
        image = nodes.reduce(self._entries.transposed(transpose).times(nodes.expand(direction)))
        return image if self.heat is None else image + self.heat.apply(direction, transpose)

    def local_matrix(self) -> sparse.csr_matrix:
        matrix = self._entries.matrix(self._where.nodes.local)
        return matrix if self.heat is None else matrix + self.heat.local_matrix()

    def monotone(self) -> bool:
        """Heat that is set free faster as it gets warmer can make the matrix indefinite."""
        falls = anywhere(self._where.comm, (self._entries.values < 0).any())
        return not falls and (self.heat is None or self.heat.monotone())


class Elimination:
    """The blocks of a step's matrix, ready for solving with it or with its transpose. All is collective."""

    def __init__(self, coupling: Coupling, heat: Derivative | None) -> None:
        self._where = where = coupling.where
        self._layout = layout = where.layout
        self.heat = heat
        entries = coupling.by_stage
        first_number = layout.local_numbers.start
        is_inner = (entries.rows < first_number) & (entries.columns < first_number)
        self._border = entries.where(~is_inner)
        inner = entries.where(is_inner)
        size = max(where.nodes.local, 1)
        self._heated = inner.where(inner.rows < size)
        """F_a."""
        laws = inner.where(inner.rows >= size)
        self._sensed = laws.where(laws.columns < size)
        """G_y."""
        fields, nodes = np.divmod(laws.rows, size)
        shape = layout.fields, 1 + layout.fields, where.owned
        places = np.ravel_multi_index((fields - 1, laws.columns // size, nodes), shape) if len(nodes) else nodes
        blocks = np.bincount(places, laws.values, np.prod(shape)).astype(float).reshape(shape)
        self._by_temperature = blocks[:, 0]
        self._by_fields = blocks[:, 1:]
        for field, row in enumerate(self._by_fields):
            # Outside its region a field has no law.
            row[field, ~row.any(axis=0)] = 1

    @cached_property
    def condensed(self) -> Condensed:
        nodes = self._where.nodes
        answers = nodes.expand(solve_each(self._by_fields, -self._by_temperature)).ravel()
        rows, columns, values = self._heated
        entries = Entries(rows, columns % max(nodes.local, 1), values * answers[columns - nodes.local])
        return Condensed(self._where, self.heat, entries)

    def temperature_load(self, load: Array, transposed: bool) -> Array:
        """The load of the condensed equation, from that of a whole level."""
        layout = self._layout
        if not layout.fields:
            return layout.temperature(load).copy()
        fields = np.zeros(layout.owned)
        layout.nodal(fields)[1:] = self._solve_fields(layout.nodal(load)[1:], transposed)
        into = self._sensed.transposed() if transposed else self._heated
        return layout.temperature(load - self._apply(into, fields))

    def with_fields(self, temperature: Array, load: Array, transposed: bool) -> Array:
        """The solution for this load that has this temperature, and no numbers."""
        layout = self._layout
        whole = layout.padded(temperature)
        if layout.fields:
            rest = load - self._apply(self._heated.transposed() if transposed else self._sensed, whole)
            layout.nodal(whole)[1:] = self._solve_fields(layout.nodal(rest)[1:], transposed)
        return whole

    def through_border(self, vector: Array, transposed: bool) -> Array:
        """The product with the last block row and the last block column."""
        return self._apply(self._border.transposed(transposed), vector)

    def border_rows(self, local: Array, transposed: bool) -> Array:
        """The last block row times vectors, which are given as rows of local entries. It has a column for each."""
        entries = self._border.transposed(transposed)
        first = self._layout.local_numbers.start
        rows, columns, values = entries.where(entries.rows >= first)
        products = np.zeros((self._layout.numbers, len(local)))
        np.add.at(products, rows - first, values[:, None] * local[:, columns].T)
        return summed(self._where.comm, products)

    def corner(self, transposed: bool) -> Array:
        """D."""
        first = self._layout.local_numbers.start
        entries = self._border.transposed(transposed)
        rows, columns, values = entries.where((entries.rows >= first) & (entries.columns >= first))
        corner = np.zeros((self._layout.numbers,) * 2)
        np.add.at(corner, (rows - first, columns - first), values)
        return summed(self._where.comm, corner)

    def _solve_fields(self, loads: Array, transposed: bool) -> Array:
        return solve_each(self._by_fields.swapaxes(0, 1) if transposed else self._by_fields, loads)

    def _apply(self, entries: Entries, vector: Array) -> Array:
        return self._layout.reduce(entries.times(self._layout.expand(vector)))


class _ByOld:
    """The derivative by the old level, on whole levels."""

    def __init__(self, coupling: Coupling, heat: Derivative | None) -> None:
        self._layout = coupling.where.layout
        self._entries = coupling.by_old
        self._heat = heat

    def apply(self, direction: Array, transpose: bool = False) -> Array:
        layout = self._layout
        image = layout.reduce(self._entries.transposed(transpose).times(layout.expand(direction)))
        if self._heat is not None:
            layout.temperature(image)[:] += self._heat.apply(layout.temperature(direction), transpose)
        return image


class CoupledLinearisation:
    """What the sweeps ask of a `Linearisation`, on whole levels."""

    def __init__(self, coupling: Coupling, heat: Linearisation | None) -> None:
        self._layout = coupling.where.layout
        self._heat = heat
        self.by_stage = Elimination(coupling, heat.by_stage if heat else None)
        self.by_old = _ByOld(coupling, heat.by_old if heat else None)

    def curvature(self, adjoint: Array, old: Array, stage: Array) -> tuple[Array, Array | None]:
        """That by the temperature alone. All that involves further states counts among the pointwise terms."""
        layout = self._layout
        if self._heat is None:
            return np.zeros(layout.owned), None
        by_stage, by_old = self._heat.curvature(*map(layout.temperature, (adjoint, old, stage)))
        return layout.padded(by_stage), None if by_old is None else layout.padded(by_old)
