"""The reduced basis: nodal functions that are orthonormal in the lumped mass, and that can be added to."""

import numpy as np

from tao_ocp.fem.region import Region
from tao_ocp.parallel import Array, summed
from tao_ocp.pde.equation import DiscreteEquation

FINE = 1e-4
"""Directions are learnt down to this share of a change in the state, unless less is asked for."""

# A function is new if more than this share of its square lies outside the basis.
_NEW = 1e-12
# One lesson adds at most so many functions, or this share of those that there are.
_MOST_ADDED = 8
_MOST_GROWTH = 0.3
_MOST_LEARNT = 400


class Basis:
    """Its functions vanish where the state is prescribed. All is collective."""

    def __init__(self, equation: DiscreteEquation, room: int = 0, region: Region | None = None) -> None:
        """It is for the temperature, or else for a further field on a `region`."""
        self.comm = equation.where.comm
        self.shares = (region or equation.domain).shares
        self.fixed = np.flatnonzero(region.shares <= 0) if region else equation.dirichlet.nodes
        self.size = 0
        self._store = np.empty((room, equation.where.owned))

    @property
    def rows(self) -> Array:
        return self._store[: self.size]

    def coefficients(self, functions: Array) -> Array:
        return summed(self.comm, (functions * self.shares) @ self.rows.T)

    def square(self, functions: Array) -> float:
        return float(summed(self.comm, functions**2 @ self.shares).sum())

    def extend(self, functions: Array) -> Array:
        """Add what is new in these functions, and return it."""
        functions = self.outside(functions)
        if self.size + len(functions) > len(self._store):
            self._store = np.vstack([self.rows, functions, np.empty((self.size // 2, len(self.shares)))])
        self._store[self.size : self.size + len(functions)] = functions
        self.size += len(functions)
        return functions

    def outside(self, functions: Array) -> Array:
        """Orthonormal rows for the part of these functions that the basis lacks."""
        norms = np.sqrt(summed(self.comm, functions**2 @ self.shares))
        usable = np.isfinite(norms) & (norms > 0)
        functions = functions[usable] / norms[usable, None]
        for _ in range(2):
            functions -= self.coefficients(functions) @ self.rows
            sizes, axes = self.main_directions(functions)
            new = sizes > _NEW
            functions = (axes[:, new] / np.sqrt(sizes[new])).T @ functions
        return functions

    def main_directions(self, functions: Array) -> tuple[Array, Array]:
        """The eigenvalues and the eigenvectors of the functions' Gram matrix."""
        gram = summed(self.comm, (functions * self.shares) @ functions.T)
        # Ranks on different processors might find different axes.
        return self.comm.bcast(tuple(np.linalg.eigh(gram)))  # type: ignore[no-any-return]

    def learn(self, levels: Array, share: float = FINE, *, thorough: bool = False, known: float = 0.0) -> float:
        """Add the main directions that the basis misses of a change in the state. Returns the share that was new.

        Only a `thorough` lesson takes all that are over this `share` of it. Errors of the square size `known` may be
        noise, and are left.
        """
        change = levels[:: len(levels) // 100 + 1].copy()
        change[:, self.fixed] = 0
        size = self.square(change)
        if not 0 < size < np.inf or self.size >= _MOST_LEARNT:
            return 0.0
        change -= self.coefficients(change) @ self.rows
        sizes, axes = self.main_directions(change)
        most = len(sizes) if thorough else max(_MOST_ADDED, int(_MOST_GROWTH * self.size))
        wanted = np.flatnonzero(sizes > max(share**2 * size, known))[-most:]
        if len(wanted):
            self.extend(axes[:, wanted].T @ change)
        return float(np.sqrt(sizes[wanted].sum() / size))

    def combine(self, columns: Array) -> None:
        """Keep just these orthonormal combinations of the functions."""
        self._store = columns.T @ self.rows
        self.size = len(self._store)

    def take_everything(self) -> None:
        """A function for each node whose value is not fixed."""
        free = np.setdiff1d(np.arange(len(self.shares)), self.fixed)
        counts = self.comm.allgather(len(free))
        self.size = sum(counts)
        self._store = np.zeros((self.size, len(self.shares)))
        self._store[sum(counts[: self.comm.rank]) + np.arange(len(free)), free] = self.shares[free] ** -0.5


class BlockBasis(Basis):
    """For whole levels. The temperature and each field have functions of their own, and each number has one.

    Their equations are then tested apart, so their units do not matter.
    """

    def __init__(self, equation: DiscreteEquation, temperature: Basis) -> None:
        self.comm = temperature.comm
        self._layout = equation.where.layout
        self._parts = [temperature, *(Basis(equation, region=region) for region in equation.unknowns.regions)]

    @property
    def size(self) -> int:  # type: ignore[override]
        return sum(part.size for part in self._parts) + self._layout.numbers

    @property
    def rows(self) -> Array:
        layout = self._layout
        rows = np.zeros((self.size, layout.owned))
        first = 0
        for index, part in enumerate(self._parts):
            layout.nodal(rows)[first : first + part.size, index] = part.rows
            first += part.size
        layout.put_numbers(rows[first:], np.eye(layout.numbers))
        return rows

    def square(self, functions: Array) -> float:
        """Of their temperatures."""
        return self._parts[0].square(self._layout.temperature(functions))

    def extend(self, functions: Array) -> Array:
        for index, part in enumerate(self._parts):
            part.extend(self._layout.nodal(functions)[:, index])
        return functions

    def learn(self, levels: Array, share: float = FINE, *, thorough: bool = False, known: float = 0.0) -> float:
        """The fields' errors are taken to be the same share of their change as the temperature's."""
        changes = self._layout.nodal(levels).swapaxes(0, 1)
        sizes = [part.square(change) for part, change in zip(self._parts, changes, strict=True)]
        noise = known / sizes[0] if sizes[0] > known else 0.0
        noises = [known, *(noise * size for size in sizes[1:])]
        lessons = zip(self._parts, changes, noises, strict=True)
        return max(part.learn(change, share, thorough=thorough, known=own) for part, change, own in lessons)

    def take_everything(self) -> None:
        for part in self._parts:
            part.take_everything()


def for_levels(equation: DiscreteEquation, temperature: Basis) -> Basis:
    """A basis for whole levels that begins with these functions."""
    return BlockBasis(equation, temperature) if equation.laws else temperature
