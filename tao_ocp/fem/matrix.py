"""A distributed PETSc matrix that acts on NumPy arrays of owned nodal values."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sparse
from petsc4py import PETSc

from tao_ocp.fem.space import Space
from tao_ocp.native import sliced
from tao_ocp.parallel import Array, Comm, anywhere, summed

# A sliced copy repays its making after so many products, if a rank has about so many rows.
_MANY_PRODUCTS, _MANY_ROWS = 300, 4000


class Matrix:
    def __init__(self, space: Space, local: sparse.csr_matrix, *, keep: bool = False, fixed: bool = True) -> None:
        """Add up the ranks' parts, each given over that rank's owned and ghost nodes. A `fixed` one never changes."""
        self._comm, self.local = space.comm, local if keep else None
        free_dropped_objects(space.comm)
        self.petsc = _allocate(space, local)
        add_local(self.petsc, local)
        self._source, self._result = self.petsc.createVecs()
        self._until_sliced = _MANY_PRODUCTS if fixed and space.nodes.total >= _MANY_ROWS * space.comm.size else 0
        self._own_block: sliced.Sliced | None = None
        self._between_ranks: PETSc.Mat | None = None

    def apply(self, values: Array, transpose: bool = False) -> Array:
        if transpose:
            return self._through(self.petsc.multTranspose, values)
        self._until_sliced -= 1
        if self._until_sliced == 0:
            self._slice()
        if self._own_block is None:
            return self._through(self.petsc.mult, values)
        image = self._own_block.times(values)
        if self._between_ranks is not None:
            image += self._through(self._between_ranks.mult, values)
        return image

    def _through(self, product: Callable[[PETSc.Vec, PETSc.Vec], None], values: Array) -> Array:
        result = np.empty(len(values))
        self._source.placeArray(values)
        self._result.placeArray(result)
        product(self._source, self._result)
        self._source.resetArray()
        self._result.resetArray()
        return result

    def _slice(self) -> None:
        if anywhere(self._comm, not sliced.can_be_built()):
            return
        own, self._between_ranks = split_by_ranks(self.petsc)
        self._own_block = sliced.Sliced(own)

    def project(self, basis: Array) -> Array:
        """Φ A Φᵀ for the basis functions in the rows of Φ, on every rank."""
        reduced = np.empty((len(basis), len(basis)))
        batch = max(16, len(basis) // 8)
        for first in range(0, len(basis), batch):
            images = np.array([self.apply(function) for function in basis[first : first + batch]])
            reduced[:, first : first + batch] = basis @ images.T
        return summed(self._comm, reduced)


def split_by_ranks(matrix: PETSc.Mat) -> tuple[sparse.csr_matrix, PETSc.Mat | None]:
    """This rank's diagonal block, and on several ranks a matrix of all other entries. Collective."""
    first, end = matrix.getOwnershipRange()
    starts, columns, entries = matrix.getValuesCSR()
    shape = end - first, end - first
    if matrix.getComm().size == 1:
        return sparse.csr_matrix((entries, columns, starts), shape), None
    own = (columns >= first) & (columns < end)
    own_starts = np.append(0, np.cumsum(own))[starts].astype(starts.dtype)
    others = starts - own_starts, columns[~own], entries[~own]
    between_ranks = PETSc.Mat().createAIJ(matrix.getSizes(), csr=others, comm=matrix.getComm())
    return sparse.csr_matrix((entries[own], columns[own] - first, own_starts), shape), between_ranks


def free_dropped_objects(comm: Comm) -> None:
    """Collective. petsc4py only queues the objects that Python drops, as the ranks may drop them in any order."""
    PETSc.garbage_cleanup(comm)
    PETSc.garbage_cleanup(PETSc.COMM_SELF)


def wrap(space: Space, values: Array) -> PETSc.Vec:
    """A nodal vector that shares its memory with `values`."""
    return PETSc.Vec().createWithArray(values, size=(space.nodes.owned, space.nodes.total), comm=space.comm)


def add_local(matrix: PETSc.Mat, local: sparse.csr_matrix) -> None:
    indptr, indices = local.indptr.astype(PETSc.IntType), local.indices.astype(PETSc.IntType)
    matrix.setValuesLocalCSR(indptr, indices, local.data, addv=PETSc.InsertMode.ADD_VALUES)
    matrix.assemble()


def _allocate(space: Space, local: sparse.csr_matrix) -> PETSc.Mat:
    nodes = space.nodes
    entries = np.diff(local.indptr)
    running = np.concatenate([[0], np.cumsum(local.indices >= nodes.owned)])
    to_ghosts = np.diff(running[local.indptr])
    # Upper bounds: an entry in a ghost row may fall into either part of its owner's matrix.
    counts = np.array([entries - to_ghosts, to_ghosts], dtype=float)
    counts[:, nodes.owned :] = entries[nodes.owned :]
    inside, outside = np.minimum(nodes.reduce(counts), [[nodes.owned], [nodes.total - nodes.owned]])
    sizes = (nodes.owned, nodes.total)
    nonzeros = (inside.astype(PETSc.IntType), outside.astype(PETSc.IntType)) if nodes.owned else (0, 0)
    matrix = PETSc.Mat().createAIJ((sizes, sizes), nnz=nonzeros, comm=space.comm)
    numbering = PETSc.LGMap().create(nodes.global_ids, comm=space.comm)
    matrix.setLGMap(numbering, numbering)
    return matrix
