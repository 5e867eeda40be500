"""The fields as one VTKHDF time series: a single unstructured grid, with all levels of a field in one dataset."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tao_ocp.fem.region import Region
from tao_ocp.locate.vtk_cells import VTK_CELLS
from tao_ocp.mesh import Block, Mesh
from tao_ocp.parallel import Array, Values
from tao_ocp.results import layout
from tao_ocp.results.checksums import Checksums
from tao_ocp.results.shared_file import SharedFile, my_start


@dataclass(frozen=True)
class OnFacets:
    """A field that is constant on each facet, which its nodal picture blurs. VTK does not see these datasets."""

    corners: Any
    """The numbers of all ranks for the nodes of this rank's facets, in increasing order, and filled up with -1."""
    at: Callable[[int], Array]


@dataclass(frozen=True)
class Field:
    at: Callable[[int], Any]
    """This rank's values at a time level: at its owned nodes, or on its cells in the order of the blocks."""
    on_cells: bool = False
    stepwise: bool = False
    """Whether level n shows the constant value of the step that ends there."""
    dtype: Any = np.float64
    facets: OnFacets | None = None


def embedded(region: Region, values: Values, outside: float = 0.0) -> Array:
    """A nodal function with these values at the region's nodes."""
    nodal = np.full(region.where.owned, outside)
    nodal[region.nodes] = values
    return nodal


def write_fields(
    path: Path, mesh: Mesh, times: Array, fields: Mapping[str, Field], series: Mapping[str, Array]
) -> None:
    """`series` are small arrays, the same on all ranks, that are stored beside the grid."""
    comm, nodes = mesh.comm, mesh.nodes
    first_cell, cells = my_start(comm, sum(len(block.nodes) for block in mesh.cells))
    first_corner, corners = my_start(comm, sum(block.nodes.size for block in mesh.cells))
    places = {
        name: ("CellData", first_cell, cells) if field.on_cells else ("PointData", nodes.start, nodes.total)
        for name, field in fields.items()
    }
    datasets: dict[str, tuple[tuple[int, ...], Any]] = {
        "VTKHDF/Points": ((nodes.total, 3), np.float64),
        "VTKHDF/Types": ((cells,), np.uint8),
        "VTKHDF/Offsets": ((cells + 1,), np.int64),
        "VTKHDF/Connectivity": ((corners,), np.int64),
    }
    for name, (group, _, count) in places.items():
        datasets[f"VTKHDF/{group}/{name}"] = ((len(times) * count,), fields[name].dtype)

    on_facets = {name: field.facets for name, field in fields.items() if field.facets}
    facet_places = {name: my_start(comm, len(facets.corners)) for name, facets in on_facets.items()}
    for name, (_, count) in facet_places.items():
        datasets[f"{layout.FACETS}/{name}/corners"] = ((count * layout.FACET_CORNERS,), np.int64)
        datasets[f"{layout.FACETS}/{name}/values"] = ((len(times) * count,), np.float64)

    def header(file: Any) -> None:
        root = file.create_group("VTKHDF")
        root.attrs["Version"] = (2, 0)
        root.attrs["Type"] = np.bytes_("UnstructuredGrid")
        for name, count in (("Points", nodes.total), ("Cells", cells), ("ConnectivityIds", corners)):
            root[f"NumberOf{name}"] = np.array([count], np.int64)
        steps, zeros = root.create_group("Steps"), np.zeros(len(times), np.int64)
        steps.attrs["NSteps"] = len(times)
        steps["Values"], steps["NumberOfParts"] = times, zeros + 1
        steps["PartOffsets"] = steps["PointOffsets"] = zeros
        steps["CellOffsets"] = steps["ConnectivityIdOffsets"] = zeros[:, None]
        for name, (group, _, count) in places.items():
            steps[f"{group}Offsets/{name}"] = count * np.arange(len(times), dtype=np.int64)
        own = file.create_group("tao_ocp")
        own.attrs.update(format=layout.FORMAT, dimension=mesh.dim, h=mesh.h)
        own.attrs["stepwise"] = " ".join(name for name, field in fields.items() if field.stepwise)
        own.update(series)

    checksums = Checksums(datasets)
    file = SharedFile(comm, path, datasets | checksums.datasets, header)

    def write(name: str, first: int, values: Any) -> None:
        data = np.ascontiguousarray(values, dtype=datasets[name][1]).ravel()
        checksums.add(name, first, data)
        file.write(name, first, data)

    write("VTKHDF/Points", 3 * nodes.start, np.pad(mesh.points[: nodes.owned], ((0, 0), (0, 3 - mesh.dim))))
    if comm.rank == 0:
        write("VTKHDF/Offsets", 0, [0])
    for block in mesh.cells:
        count, width = block.nodes.shape
        write("VTKHDF/Types", first_cell, np.full(count, VTK_CELLS[block.shape].codes[0]))
        write("VTKHDF/Offsets", first_cell + 1, first_corner + width * np.arange(1, count + 1))
        write("VTKHDF/Connectivity", first_corner, nodes.global_ids[_vtk_corners(mesh, block)])
        first_cell, first_corner = first_cell + count, first_corner + block.nodes.size
    for name, (first, _) in facet_places.items():
        write(f"{layout.FACETS}/{name}/corners", first * layout.FACET_CORNERS, on_facets[name].corners)
    for level in range(len(times)):
        file.pass_on()
        for name, (group, first, count) in places.items():
            write(f"VTKHDF/{group}/{name}", level * count + first, fields[name].at(level))
        for name, (first, count) in facet_places.items():
            write(f"{layout.FACETS}/{name}/values", level * count + first, on_facets[name].at(level))
    for name, sums in checksums.on_root(comm).items():
        file.write(name, 0, sums)
    file.close()


def _vtk_corners(mesh: Mesh, block: Block) -> Any:
    """All cells get a positive orientation, or ParaView's integrals would cancel."""
    cell = VTK_CELLS[block.shape]
    edges = [mesh.points[block.nodes[:, corner]] - mesh.points[block.nodes[:, 0]] for corner in cell.axes]
    normal = np.ones_like(edges[0])
    if mesh.dim > 1:
        normal = edges[1][:, ::-1] * (1, -1) if mesh.dim == 2 else np.cross(edges[1], edges[2])
    inverted = np.einsum("ij,ij->i", edges[0], normal) < 0
    return np.where(inverted[:, None], block.nodes[:, cell.mirror], block.nodes)[:, cell.order]
