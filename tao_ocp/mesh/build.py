"""From a problem's [mesh] table to the distributed mesh."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, TypeVar

import numpy as np
from mpi4py import MPI

from tao_ocp.errors import Findings, input_error
from tao_ocp.mesh.arrays import Indices, morton_order
from tao_ocp.mesh.box import box_mesh
from tao_ocp.mesh.capacity import Capacity
from tao_ocp.mesh.distribute import distribute, hollow
from tao_ocp.mesh.groups import GroupTable
from tao_ocp.mesh.mesh import Block, Mesh
from tao_ocp.mesh.part import Part, join_parts
from tao_ocp.mesh.partition import partition
from tao_ocp.mesh.refine import CHILDREN, refined
from tao_ocp.mesh.shapes import ELEMENT_SHAPES
from tao_ocp.mesh.sources import load_elements
from tao_ocp.mesh.topology import connect
from tao_ocp.parallel import Comm, largest

if TYPE_CHECKING:
    from tao_ocp.problem import MeshSpec

T = TypeVar("T")
# A coarser mesh cannot be cut evenly, so rank 0 makes the first of its refinements itself.
FEWEST_CELLS_PER_RANK = 200
# Gmsh's longest edges are a little over twice the size that it aims at.
LONGEST_OVER_SIZE = 4


def build_mesh(spec: MeshSpec, comm: Comm, findings: Findings, *, allow_commands: bool = False) -> Mesh:
    """Collective. Bad input raises the same InputError on every rank, and notes go to `findings`.

    `allow_commands` lets a Gmsh script start programs and write files.
    """
    capacity = Capacity.of(comm)
    if spec.kind == "box":
        return _box(spec, comm, capacity)
    part, table, refinements = _coarse_part(spec, comm, findings, capacity, allow_commands)
    depths = np.zeros(len(part.points), np.int8)
    for _ in range(refinements):
        part = refined(comm, part)
        # The new nodes follow the old.
        depths = np.pad(depths + 1, (0, len(part.points) - len(depths)))
    part = replace(part, points=part.points * spec.scale)
    cells = [Block(block.shape, block.nodes, block.tags) for block in part.cells]
    h = largest(comm, part.longest_edge())
    order = morton_order(part.points)
    return join_parts(comm, part.points, depths, part.labels, cells, part.facets(), table, h, order)


def _box(spec: MeshSpec, comm: Comm, capacity: Capacity) -> Mesh:
    assert spec.cells is not None
    low, high = np.sort(np.array(spec.box, dtype=float) * spec.scale, axis=0)
    if not np.all((low < high) & np.isfinite(high - low)):
        raise input_error("mesh.box", "the two corners must be finite, and differ along every axis")
    element, dim = spec.element or "P1", len(low)
    cubes = math.prod(float(count) for count in spec.cells)
    capacity.check("mesh.cells", cubes * (math.factorial(dim) if element == "P1" else 1), cubes, dim, spec.refine)
    return box_mesh(comm, low, high, tuple(count << spec.refine for count in spec.cells), element)


def _coarse_part(
    spec: MeshSpec, comm: Comm, findings: Findings, capacity: Capacity, allow_commands: bool
) -> tuple[Part, GroupTable, int]:
    """This rank's part, the groups, and how many refinements remain. The whole mesh lives only in here."""
    notes = Findings()

    def prepare() -> tuple[Part, list[Indices], GroupTable, int]:
        file = load_elements(spec, notes, capacity.root_memory, allow_commands)
        whole, table = connect(file, f"mesh.{spec.kind}", notes, joined=spec.join, contacts=spec.contacts)
        _check_shapes(spec, whole)
        if spec.size and (longest := whole.longest_edge()) > LONGEST_OVER_SIZE * spec.size:
            hint = (
                "Transfinite, Layers and Mesh.MeshSizeFactor in a script override it; change them, or use mesh.refine"
            )
            notes.warn("mesh.size", f"is {spec.size:g}, but the mesh has edges of {longest:.3g}", hint)
        dim = whole.points.shape[1]
        # Fine meshes have about 6 tetrahedra, 2 triangles or prisms, or 1 other cell for each node.
        nodes = sum(len(c.nodes) / {"tetrahedron": 6, "triangle": 2, "prism": 2}.get(c.shape, 1) for c in whole.cells)
        capacity.check(f"mesh.{spec.kind}", whole.cell_count, nodes, dim, spec.refine)
        refinements = spec.refine
        while refinements and whole.cell_count < FEWEST_CELLS_PER_RANK * comm.size:
            whole, refinements = refined(MPI.COMM_SELF, whole), refinements - 1
        return whole, partition(whole, comm.size), table, refinements

    prepared = _kept_on_root(comm, prepare)
    outline = None
    if prepared:
        whole, ranks, table, refinements = prepared
        outline = hollow(whole), [some[:0] for some in ranks], table, refinements
    outline, warnings = comm.bcast((outline, notes.warnings))
    whole, ranks, table, refinements = prepared or outline
    for warning in warnings:
        findings.warn(warning.key, warning.cause, warning.hint)
    return (whole if comm.size == 1 else distribute(comm, whole, ranks)), table, refinements


def _check_shapes(spec: MeshSpec, whole: Part) -> None:
    for cells in whole.cells:
        if spec.element and cells.shape not in ELEMENT_SHAPES[spec.element]:
            cause = f"{spec.element} does not fit the mesh's {cells.shape} cells"
            raise input_error("mesh.element", cause, "leave it out to use the cells that the file holds")
        if spec.refine and cells.shape not in CHILDREN:
            raise input_error("mesh.refine", f"{cells.shape} cells cannot be refined", "refine the mesh in Gmsh")


def _kept_on_root(comm: Comm, work: Callable[[], T]) -> T | None:
    """Run `work` on rank 0, which keeps the result. Any failure is raised on all ranks."""
    result = None
    failure: Exception | None = None
    if comm.rank == 0:
        try:
            result = work()
        except MemoryError:
            failure = input_error("mesh", "there is not enough memory", "use a coarser mesh, and mesh.refine")
        except Exception as error:
            failure = error
    # A blocking call would spin, and take the processor from Gmsh.
    arrival = comm.Ibarrier()
    while not arrival.Test():
        time.sleep(0.002)
    received = comm.bcast(failure)
    if received is not None:
        raise failure or received
    return result
