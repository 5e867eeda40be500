"""The program that runs Gmsh: `gmsh_child.py REQUEST_JSON`. It imports nothing of the package, nor MPI.

It writes MSH 4.1 to the request's `output`, and to its `report` what it has noticed or what went wrong.
"""

import ctypes
import json
import math
import re
import resource
import signal
import sys
from array import array
from contextlib import suppress
from itertools import combinations
from pathlib import Path
from typing import Any

Entity = tuple[int, int]
NO_SIZE = 1e21
# Simplices of a Gmsh mesh in a square or cube whose side is the size.
CELLS_PER_CUBE = {1: 1.0, 2: 2.3, 3: 4.5}
TENSOR_CELLS = ("Line", "Quadrilateral", "Hexahedron")
PR_SET_PDEATHSIG = 1
UNITS = {"m": "M", "cm": "CM", "mm": "MM", "um": "UM", "in": "INCH", "ft": "FT"}
# The names that exporters give to a solid that has none.
NAMELESS = re.compile(r"|domain|boundary|solid|compound|\d+|open cascade .*", re.IGNORECASE)
MOST_CURVED_CELLS = 50_000


class TooLargeError(Exception):
    """The argument is the estimated number of cells."""


def main(request: dict[str, Any]) -> dict[str, Any]:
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
        if request["unit"]:
            gmsh.option.setString("Geometry.OCCTargetUnit", UNITS[request["unit"]])
        _open(gmsh, request)
        dim, notes = gmsh.model.getDimension(), dict[str, Any](kind="meshed")
        if generate := request["generate"] and dim >= 1:
            notes |= {"dim": dim, "ungrouped": _ungrouped(gmsh, dim)}
            notes |= _join(gmsh, dim, request) if request["join"] else {}
            if request["sizes"]:
                _follow_sizes(gmsh, dim, Path(request["sizes"]))
            _generate(gmsh, None if request["sizes"] else request["size"], request["element"], request["most_cells"])
        _set(gmsh, {"Mesh.MshFileVersion": 4.1, "Mesh.Binary": 1, "Mesh.SaveAll": 1})
        gmsh.write(request["output"])
        return notes | ({"measures": _measures(gmsh, dim)} if generate else {})
    except TooLargeError as error:
        return {"kind": "large", "detail": error.args[0]}
    except Exception as error:  # Gmsh raises nothing more specific.
        return {"kind": "error", "detail": str(error) or type(error).__name__}


def _open(gmsh: Any, request: dict[str, Any]) -> None:
    model = gmsh.model
    gmsh.open(request["input"])
    if model.getNumberOfPartitions():
        model.mesh.unpartition()
    if not request["name_bodies"] or (dim := model.getDimension()) < 2:
        return
    # Gmsh holds a name only once, so the copies of an assembly's part share a group.
    bodies: dict[str, list[int]] = {}
    for _, tag in model.getEntities(dim):
        label = model.getEntityName(dim, tag).rpartition("/")[2].replace('"', "").strip()
        name = f"{('surface', 'solid')[dim - 2]}{tag}" if NAMELESS.fullmatch(label) else label
        bodies.setdefault(name, []).append(tag)
    for name, tags in bodies.items():
        model.addPhysicalGroup(dim, tags, tags[0], name)


def _ungrouped(gmsh: Any, dim: int) -> list[int]:
    model = gmsh.model
    entities = model.getEntities(dim) if model.getPhysicalGroups(dim) else []
    return [tag for _, tag in entities if not len(model.getPhysicalGroupsForEntity(dim, tag))]


def _join(gmsh: Any, dim: int, request: dict[str, Any]) -> dict[str, Any]:
    """Fragment the bodies of the OpenCASCADE kernel, and hand each entity's groups on to its pieces."""
    model, occ = gmsh.model, gmsh.model.occ
    if not _are_near(occ, bodies := occ.getEntities(dim)):
        return {}
    groups = {
        group: (
            model.getPhysicalName(*group),
            [(group[0], int(tag)) for tag in model.getEntitiesForPhysicalGroup(*group)],
        )
        for group in model.getPhysicalGroups()
    }
    sides = _sides(model, bodies)
    outer = [side for side in sides if len(model.getAdjacencies(*side)[0]) == 1]
    embedded = [part for entity in (*bodies, *sides) for part in model.mesh.getEmbedded(*entity)]
    named = {member for _, members in groups.values() for member in members if member[0] == dim - 1}
    # Gmsh's own record of what becomes of a side is often wrong, so the pieces are found on a copy of it.
    copies = {side: occ.copy([side])[0] for side in sorted(named & {*sides, *embedded})}
    moments, before = {entity: _moments(occ, [entity]) for entity in (*bodies, *copies)}, _measures_of(occ, sides)
    pieces = dict(zip(bodies, occ.fragment([*bodies, *embedded], [])[1], strict=False))
    model.mesh.clear()
    model.removePhysicalGroups()
    occ.synchronize()
    joined = [piece for body in bodies for piece in pieces[body]]
    sides = _sides(model, joined)
    if len(set(joined)) == len(joined) == len(bodies) and _measures_of(occ, sides) == before:
        # They were joined already, and the script's own settings for its entities must stay.
        gmsh.clear()
        _open(gmsh, request)
        return {}
    sides += [part for body in joined for part in model.mesh.getEmbedded(*body) if part[0] == dim - 1]
    inside = {side: _point_of(model, side) for side in sides} if copies else {}
    box = model.getBoundingBox(-1, -1)
    size = math.dist(box[:3], box[3:])
    for old, copy in copies.items():
        pieces[old] = [side for side, point in inside.items() if _lies_on(model, copy, point, 1e-6 * size)]
    for entity, (mass, centre) in moments.items():
        now, there = _moments(occ, pieces[entity])
        if abs(now - mass) > 1e-3 * mass or math.dist(there, centre) > 1e-3 * size:
            cause = "the bodies could not be joined with their groups intact"
            raise RuntimeError(
                f"{cause}; join them with BooleanFragments before naming groups, or set mesh.join = false"
            )
    occ.remove(list(copies.values()), recursive=True)
    occ.synchronize()
    model.mesh.removeConstraints()
    present, buried = set(model.getEntities()), []
    for (own_dim, number), (name, members) in groups.items():
        tags = {piece[1] for member in members for piece in pieces.get(member, [member]) if piece in present}
        model.addPhysicalGroup(own_dim, sorted(tags), number, name)
        were_outer = (piece for member in members if member in outer for piece in pieces[member])
        buried += [name or str(number)] * any(len(model.getAdjacencies(*piece)[0]) > 1 for piece in were_outer)
    return {"joined": len(bodies), "overlap": len(joined) > len(set(joined)), "buried": buried}


def _sides(model: Any, bodies: list[Entity]) -> list[Entity]:
    return sorted({(body[0] - 1, int(tag)) for body in bodies for tag in model.getAdjacencies(*body)[1]})


def _measures_of(occ: Any, sides: list[Entity]) -> list[str]:
    return sorted(f"{_moments(occ, [side])[0]:.6g}" for side in sides)


def _point_of(model: Any, side: Entity) -> list[float]:
    """Within it, and at no round place."""
    low, high = model.getParametrizationBounds(*side)
    for count in range(1, 20_000):
        place = [
            a + (b - a) * (count * step % 1) for a, b, step in zip(low, high, (0.7548777, 0.5698403), strict=False)
        ]
        if side[0] < 2 or model.isInside(*side, place, parametric=True):
            break
    return list(model.getValue(*side, place))


def _lies_on(model: Any, side: Entity, point: list[float], slack: float) -> bool:
    box = model.getBoundingBox(*side)
    if not all(low - slack <= axis <= high + slack for low, axis, high in zip(box, point, box[3:], strict=False)):
        return False
    if not side[0]:
        return True
    nearest, place = model.getClosestPoint(*side, point)
    return math.dist(nearest, point) <= slack and (side[0] < 2 or bool(model.isInside(*side, place, parametric=True)))


def _moments(occ: Any, entities: list[tuple[int, int]]) -> tuple[float, list[float]]:
    """Their measure and their centre."""
    masses = [occ.getMass(*entity) if entity[0] else 1.0 for entity in entities]
    centres = [occ.getCenterOfMass(*entity) if entity[0] else occ.getBoundingBox(*entity) for entity in entities]
    whole = sum(masses)
    return whole, [sum(m * c[axis] for m, c in zip(masses, centres, strict=True)) / (whole or 1) for axis in range(3)]


def _are_near(occ: Any, bodies: list[tuple[int, int]]) -> bool:
    boxes = [occ.getBoundingBox(*body) for body in bodies]
    return any(all(a[i] <= b[i + 3] and b[i] <= a[i + 3] for i in range(3)) for a, b in combinations(boxes, 2))


def _measures(gmsh: Any, dim: int) -> list[tuple[str, float, float]]:
    """For each group and for the whole: its name, and its measure in the mesh and in the geometry."""
    model, mesh, exact = gmsh.model, gmsh.model.mesh, set(gmsh.model.occ.getEntities())
    groups = {
        (model.getPhysicalName(own, number) or str(number), own): model.getEntitiesForPhysicalGroup(own, number)
        for own, number in model.getPhysicalGroups()
        if own >= max(dim - 1, 1)
    } | {("domain", dim): [tag for _, tag in model.getEntities(dim)]}
    entities = {(own, int(tag)) for (_, own), tags in groups.items() for tag in tags}
    cells = {entity: [tag for some in mesh.getElements(*entity)[1] for tag in some.tolist()] for entity in entities}
    flat = {entity: float(abs(mesh.getElementQualities(tags, "volume")).sum()) for entity, tags in cells.items()}
    true = flat | {entity: model.occ.getMass(*entity) for entity in entities & exact}
    if entities - exact and sum(map(len, cells.values())) <= MOST_CURVED_CELLS:
        # The built-in kernel knows no measures, but cells of second order follow its curves closely.
        mesh.setOrder(2)
        for entity in entities - exact:
            parts = (abs(mesh.getElementQualities(tags, "volume")).sum() for tags in mesh.getElements(*entity)[1])
            true[entity] = float(sum(parts))
    return [
        (name, sum(flat[own, tag] for tag in tags), sum(true[own, tag] for tag in tags))
        for (name, own), tags in groups.items()
    ]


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


def _follow_sizes(gmsh: Any, dim: int, path: Path) -> None:
    """In place of all other sizes. The file holds, for each simplex, its corners by axis and then their sizes."""
    data, view, field = array("d", path.read_bytes()), gmsh.view.add("sizes"), gmsh.model.mesh.field
    gmsh.view.addListData(view, ("SL", "ST", "SS")[dim - 1], len(data) // (4 * dim + 4), data.tolist())
    field.setNumber(number := field.add("PostView"), "ViewTag", view)
    field.setAsBackgroundMesh(number)
    others = ("Min", "FromPoints", "FromCurvature", "ExtendFromBoundary")
    _set(gmsh, {f"Mesh.MeshSize{name}": 0 for name in others} | {"Mesh.MeshSizeFactor": 1})
    gmsh.model.mesh.clear()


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
    Path(asked["report"]).write_text(json.dumps(main(asked)))
