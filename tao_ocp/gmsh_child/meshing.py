"""Cell sizes, and the mesh itself."""

import math
from array import array
from pathlib import Path
from typing import Any

NO_SIZE = 1e21
HXT = 10
# Simplices of a Gmsh mesh in a square or cube whose side is the size.
CELLS_PER_CUBE = {1: 1.0, 2: 2.3, 3: 4.5}
TENSOR_CELLS = ("Line", "Quadrilateral", "Hexahedron")


class TooLargeError(Exception):
    """The argument is the estimated number of cells."""


def set_options(gmsh: Any, options: dict[str, float]) -> None:
    for name, value in options.items():
        gmsh.option.setNumber(name, value)


def follow_sizes(gmsh: Any, dim: int, path: Path) -> None:
    """In place of all other sizes. The file holds, for each simplex, its corners by axis and then their sizes."""
    data, view, field = array("d", path.read_bytes()), gmsh.view.add("sizes"), gmsh.model.mesh.field
    gmsh.view.addListData(view, ("SL", "ST", "SS")[dim - 1], len(data) // (4 * dim + 4), data.tolist())
    field.setNumber(number := field.add("PostView"), "ViewTag", view)
    field.setAsBackgroundMesh(number)
    others = ("Min", "FromPoints", "FromCurvature", "ExtendFromBoundary")
    set_options(gmsh, {f"Mesh.MeshSize{name}": 0 for name in others} | {"Mesh.MeshSizeFactor": 1})
    # HXT is several times quicker. It is not the default, as stored results must find the mesh that they were made on.
    set_options(gmsh, {"Mesh.Algorithm3D": HXT})
    gmsh.model.mesh.clear()


def generate_mesh(gmsh: Any, size: float | None, element: str | None, most_cells: float) -> None:
    dim, mesh = gmsh.model.getDimension(), gmsh.model.mesh
    # A script may have asked for threads, which make the mesh differ from run to run.
    set_options(gmsh, {"General.NumThreads": 1} | {f"Mesh.MaxNumThreads{d}D": 1 for d in (1, 2, 3)})
    if size:
        smallest = min(size, gmsh.option.getNumber("Mesh.MeshSizeMin"))
        set_options(gmsh, {"Mesh.MeshSizeMax": size, "Mesh.MeshSizeMin": smallest})
        # Gmsh gives a point with no size of its own a tenth of the model's extent, even if `size` is larger.
        points = gmsh.model.getEntities(0)
        mesh.setSize([p for p, own in zip(points, mesh.getSizes(points), strict=True) if not own], size)
    if size or not len(mesh.getElementTypes(dim)):
        _check_size(gmsh, dim, most_cells)
        mesh.generate(dim)
    names = [mesh.getElementProperties(code)[0] for code in mesh.getElementTypes(dim)]
    if element == "Q1" and not all(name.startswith(TENSOR_CELLS) for name in names):
        # Subdivision always succeeds, and halves the edges; recombining first gives better shapes in 2D.
        factor = 2 * gmsh.option.getNumber("Mesh.MeshSizeFactor")
        set_options(gmsh, {"Mesh.MeshSizeFactor": factor, "Mesh.SubdivisionAlgorithm": dim - 1})
        set_options(gmsh, {"Mesh.RecombineAll": dim == 2})
        mesh.clear()
        mesh.generate(dim)
    for _, entity in gmsh.model.getEntities(dim):
        if not len(mesh.getElementTypes(dim, entity)):
            raise RuntimeError(f"{('curve', 'surface', 'volume')[dim - 1]} {entity} could not be meshed")


def _check_size(gmsh: Any, dim: int, most_cells: float) -> None:
    """Estimate the cells from the bounding box and, only if that looks too many, from a coarse mesh."""
    mesh = gmsh.model.mesh
    options = {name: gmsh.option.getNumber(name) for name in ("Mesh.MeshSizeMin", "Mesh.MeshSizeMax")}
    factor = gmsh.option.getNumber("Mesh.MeshSizeFactor")
    size = options["Mesh.MeshSizeMax"]
    if gmsh.option.getNumber("Mesh.MeshSizeFromPoints"):
        at_points = [own for own in mesh.getSizes(gmsh.model.getEntities(0)) if own]
        size = min(size, max(at_points, default=size))
    if size > NO_SIZE:
        return
    box = gmsh.model.getBoundingBox(-1, -1)
    extents = sorted(box[axis + 3] - box[axis] for axis in range(3))[-dim:]
    density = CELLS_PER_CUBE[dim] / max(size * factor, 1e-90) ** dim
    if density * math.prod(extents) <= most_cells:
        return
    set_options(gmsh, dict.fromkeys(options, extents[-1] / 12 / factor))
    measure = 0.0
    try:
        mesh.generate(dim)
        for code in mesh.getElementTypes(dim):
            points, weights = mesh.getIntegrationPoints(code, "Gauss1")
            determinants = mesh.getJacobians(code, points)[1]
            measure += sum(map(abs, determinants)) * sum(weights) / len(weights)
    except Exception:  # Some shapes have no coarse mesh; the box has to do for them.
        measure = math.prod(extents)
    if density * measure > most_cells:
        raise TooLargeError(density * measure)
    mesh.clear()
    set_options(gmsh, options)
