"""The program that runs Gmsh: `gmsh_child.py REQUEST_JSON`. It imports nothing of the package, nor MPI.

It writes MSH 4.1 to the request's `output`, or else what went wrong to its `failure`.
"""

import ctypes
import json
import math
import resource
import signal
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

NO_SIZE = 1e21
# Simplices of a Gmsh mesh in a square or cube whose side is the size.
CELLS_PER_CUBE = {1: 1.0, 2: 2.3, 3: 4.5}
TENSOR_CELLS = ("Line", "Quadrilateral", "Hexahedron")
PR_SET_PDEATHSIG = 1


class TooLargeError(Exception):
    """The argument is the estimated number of cells."""


def main(request: dict[str, Any]) -> dict[str, Any] | None:
    _limit_process(request["memory"])
    try:
        import gmsh
    except (ImportError, OSError) as error:
        return {"kind": "missing", "detail": str(error)}
    try:
        gmsh.initialize([], False)
        _set(gmsh, {"General.NoPopup": 1, "General.NumThreads": 1, "General.Verbosity": 2})
        if request["size"]:
            _set(gmsh, {"Mesh.MeshSizeMax": request["size"]})
        gmsh.open(request["input"])
        if gmsh.model.getNumberOfPartitions():
            gmsh.model.mesh.unpartition()
        if request["generate"] and gmsh.model.getDimension() >= 1:
            _generate(gmsh, request["size"], request["element"], request["most_cells"])
        _set(gmsh, {"Mesh.MshFileVersion": 4.1, "Mesh.Binary": 1, "Mesh.SaveAll": 1})
        gmsh.write(request["output"])
    except TooLargeError as error:
        return {"kind": "large", "detail": error.args[0]}
    except Exception as error:  # Gmsh raises nothing more specific.
        return {"kind": "error", "detail": str(error) or type(error).__name__}
    return None


def _limit_process(memory: int) -> None:
    """Fail rather than exhaust the machine, and end with the solver, however that ends."""
    for limit, value in ((resource.RLIMIT_DATA, memory), (resource.RLIMIT_CORE, 0)):
        with suppress(ValueError, OSError):
            resource.setrlimit(limit, (value, value))
    with suppress(AttributeError, OSError):
        ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, int(signal.SIGKILL))


def _set(gmsh: Any, options: dict[str, float]) -> None:
    for name, value in options.items():
        gmsh.option.setNumber(name, value)


def _generate(gmsh: Any, size: float | None, element: str | None, most_cells: float) -> None:
    dim, mesh = gmsh.model.getDimension(), gmsh.model.mesh
    # A script may have asked for threads, which make the mesh differ from run to run.
    _set(gmsh, {"General.NumThreads": 1} | {f"Mesh.MaxNumThreads{d}D": 1 for d in (1, 2, 3)})
    if size:
        smallest = min(size, gmsh.option.getNumber("Mesh.MeshSizeMin"))
        _set(gmsh, {"Mesh.MeshSizeMax": size, "Mesh.MeshSizeMin": smallest})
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
        _set(gmsh, {"Mesh.MeshSizeFactor": factor, "Mesh.SubdivisionAlgorithm": dim - 1})
        _set(gmsh, {"Mesh.RecombineAll": dim == 2})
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
    _set(gmsh, dict.fromkeys(options, extents[-1] / 12 / factor))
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
    _set(gmsh, options)


if __name__ == "__main__":
    asked = json.loads(sys.argv[1])
    if failure := main(asked):
        Path(asked["failure"]).write_text(json.dumps(failure))
