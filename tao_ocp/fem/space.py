"""The finite element space: first-order functions that may jump across contacts, and the measure of its integrals."""

import math
from collections.abc import Iterable
from functools import cached_property
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
import scipy.sparse as sparse

from tao_ocp.errors import Findings, input_error
from tao_ocp.mesh import Block, Mesh
from tao_ocp.mesh.arrays import Indices, centres
from tao_ocp.mesh.conformity import linked
from tao_ocp.mesh.cutting import cut
from tao_ocp.parallel import Array
from tao_ocp.problem import Problem

# Gmsh leaves nodes on the axis off it by rounding: at most this share of the body's size.
_ON_AXIS = 1e-9


class Space:
    """`nodes` numbers its functions. Its `mesh` is cut open along the contacts, so each side has its own."""

    def __init__(self, mesh: Mesh, problem: Problem, findings: Findings) -> None:
        self.radial_power = problem.mesh.radial_power
        if self.radial_power:
            _fit_to_axis(mesh, str(problem.mesh.symmetry))
        self.contacts: list[list[Block]] = []
        """Each contact's facets, with the nodes of the first side followed by those of the second."""
        self.uncut = mesh
        self.matrices: WeakValueDictionary[Any, Any] = WeakValueDictionary()
        """Those that have been assembled on it and are still in use, by their forms."""
        if problem.contacts:
            mesh, self.contacts = cut(mesh, problem.contacts, findings)
        self.mesh, self.nodes, self.comm = mesh, mesh.nodes, mesh.comm

    def radial_weight(self, radius: Array) -> Array:
        """2πx or 4πx², for a space with a symmetry."""
        return 2 * math.pi * self.radial_power * radius**self.radial_power

    def pattern(self, *, across_contacts: bool = True) -> sparse.csr_matrix:
        """A positive entry for each pair of this rank's nodes that share a cell or face each other across a contact."""
        contacts = self.contacts if across_contacts else []
        blocks = (*self.mesh.cells, *(block for blocks in contacts for block in blocks))
        size = self.nodes.local
        return pairs_in((block.nodes for block in blocks), size) + sparse.identity(size, format="csr")

    @cached_property
    def parts(self) -> tuple[int, Any]:
        """The number of connected parts, and that of each local node's. A contact connects. Collective."""
        nodes, comm = self.nodes, self.comm
        if self.mesh.table.parts == 1:
            return 1, np.zeros(nodes.local, np.intp)
        blocks = (*self.mesh.cells, *(block for blocks in self.contacts for block in blocks))
        count, own = linked(nodes.local, (block.nodes for block in blocks))
        counts = comm.allgather(count)
        own = own + sum(counts[: comm.rank])
        theirs = nodes.expand(own[: nodes.owned].astype(float)).astype(own.dtype)
        same = np.unique(np.column_stack([own, theirs])[nodes.owned :], axis=0)
        count, merged = linked(sum(counts), comm.allgather(same))
        return count, merged[own]

    @cached_property
    def on_contact(self) -> Any:
        """Flags for this rank's owned and ghost nodes. Collective."""
        flags = np.zeros(self.nodes.local)
        for block in (block for blocks in self.contacts for block in blocks):
            flags[block.nodes] = 1
        return self.nodes.expand(self.nodes.reduce(flags)) > 0

    @cached_property
    def addresses(self) -> Array:
        """Coordinates that tell the owned nodes apart: one on a contact is moved into its own side. Collective."""
        points = self.mesh.points[: self.nodes.owned]
        if not self.contacts:
            return points
        sums = np.zeros((self.mesh.dim + 1, self.nodes.local))
        for block in self.mesh.cells:
            middles = np.column_stack([centres(self.mesh.points, block.nodes), np.ones(len(block.nodes))])
            for row, values in zip(sums, middles.T, strict=True):
                row += np.bincount(block.nodes.ravel(), np.repeat(values, block.nodes.shape[1]), len(row))
        sums = self.nodes.reduce(sums)
        return points + 0.25 * self.on_contact[: len(points), None] * ((sums[:-1] / sums[-1]).T - points)


def pairs_in(blocks: Iterable[Indices], size: int) -> sparse.csr_matrix:
    """A positive entry for each pair of nodes that share a row in one of these tables of corners."""
    incidences = [sparse.csr_matrix((0, size), dtype=np.float32)]
    for nodes in blocks:
        count, corners = nodes.shape
        layout = (np.ones(nodes.size, np.float32), nodes.ravel(), corners * np.arange(count + 1))
        incidences.append(sparse.csr_matrix(layout, shape=(count, size)))
    incidence = sparse.vstack(incidences, format="csr")
    pairs = incidence.T.tocsr() @ incidence
    pairs.sort_indices()
    return pairs


def _fit_to_axis(mesh: Mesh, symmetry: str) -> None:
    most = {"cylindrical": 2, "spherical": 1}[symmetry]
    if mesh.dim > most:
        hint = "mesh only the radius" + ", or the half section with the radius along x" * (most == 2)
        raise input_error("mesh.symmetry", f"a {symmetry} body cannot have a mesh of {mesh.dim} dimensions", hint)
    least, rounding = mesh.bounds[0, 0], _ON_AXIS * np.ptp(mesh.bounds, axis=0).max()
    if least < -rounding:
        cause = f"x is the radius, which cannot be negative, but the mesh reaches x = {least:.6g}"
        raise input_error("mesh.symmetry", cause, "mesh only the half with x ≥ 0")
    mesh.points[mesh.points[:, 0] <= rounding, 0] = 0
