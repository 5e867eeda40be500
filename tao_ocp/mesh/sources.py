"""Get the elements of an unstructured mesh: from a file, or by way of Gmsh. Runs on rank 0."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from tao_ocp.errors import Findings, FormatError, input_error
from tao_ocp.mesh import geometry_notes, solids
from tao_ocp.mesh.formats import READERS, read_other
from tao_ocp.mesh.geometry_notes import KEY
from tao_ocp.mesh.gmsh_process import run_gmsh
from tao_ocp.mesh.msh_file import MshFile, OtherFormatError, read_msh
from tao_ocp.mesh.script_guard import is_msh, refuse_commands
from tao_ocp.parallel import Array
from tao_ocp.problem.mesh_spec import GEOMETRY_SUFFIXES, MESH_SUFFIXES, STEP_SUFFIXES

if TYPE_CHECKING:
    from tao_ocp.problem import MeshSpec

BYTE_ORDER_MARK = b"\xef\xbb\xbf"


def load_elements(spec: MeshSpec, findings: Findings, memory: int, allow_commands: bool) -> MshFile:
    if spec.file is None:
        return _mesh_solid(spec, findings, memory)
    try:
        file = _read_file(spec, spec.file, findings, memory, allow_commands)
    except OSError as error:
        raise input_error(KEY, f"cannot read {error.filename or spec.file}: {error.strerror}") from None
    if file.axisymmetric and spec.symmetry != "cylindrical":
        cause = f'must be "cylindrical", as {spec.file.name} has axisymmetric elements'
        raise input_error("mesh.symmetry", cause, "leave it out, and the elements set it")
    # Findings keeps one note for each key.
    for remark in file.remarks:
        findings.warn(f"{KEY} ({remark.key})", remark.cause, remark.hint)
    if file.high_order:
        cause = "the mesh has elements of second or higher order; only their corners are used"
        findings.warn(f"{KEY} (order)", cause, "curved sides become straight; a finer mesh follows them better")
    if file.periodic:
        cause = "the mesh has a periodic section, which is not applied"
        findings.warn(f"{KEY} (periodic)", cause, "those sides are ordinary boundary, insulated by default")
    return file


def _mesh_solid(spec: MeshSpec, findings: Findings, memory: int) -> MshFile:
    if spec.radius is not None:
        solid = solids.ball(np.array(spec.center, dtype=float), spec.radius)
    else:
        solid = solids.convex_hull(np.array(spec.vertices, dtype=float), findings)
    size = float(f"{spec.size / solid.length:.12g}") if spec.size else None
    sizes = _sizes(spec, solid.origin, solid.length)
    data, _ = run_gmsh(solid.script, f"mesh.{spec.kind}", size=size, element=spec.element, memory=memory, sizes=sizes)
    file = read_msh(data)
    return replace(file, points=solid.origin + solid.length * file.points)


def _sizes(spec: MeshSpec, origin: Array, length: float) -> tuple[Array, Array] | None:
    """In the coordinates that Gmsh works in."""
    if spec.sizes is None:
        return None
    corners, values = (part / spec.scale for part in spec.sizes)
    return (corners - origin[: corners.shape[2]]) / length, values / length


def _read_file(spec: MeshSpec, path: Path, findings: Findings, memory: int, allow_commands: bool) -> MshFile:
    suffix, known = path.suffix.lower(), GEOMETRY_SUFFIXES + MESH_SUFFIXES
    if not path.is_file():
        raise input_error(KEY, f"there is no file {path}", "the path is relative to the problem file")
    if suffix not in known:
        raise input_error(KEY, f"{path.name} is not of a known type", f"use one of {', '.join(known)}")
    data = path.read_bytes().removeprefix(BYTE_ORDER_MARK).lstrip() if suffix == ".msh" else b"$"
    generate = suffix in GEOMETRY_SUFFIXES or not data.startswith(b"$")
    if spec.size and not generate:
        findings.warn("mesh.size", f"{path.name} is a mesh already, so this has no effect", "use mesh.refine")
    if suffix in READERS:
        return read_other(path, KEY)
    if suffix == ".msh" and not generate and (file := _parsed(data, path.name)):
        return file
    if not allow_commands:
        refuse_commands(path, KEY)
        if suffix == ".msh" and not is_msh(path):
            raise input_error(KEY, f"{path.name} is not an MSH file: it does not begin with $MeshFormat")
    how = {"size": spec.size, "element": spec.element, "unit": spec.unit, "join": spec.join, "generate": generate}
    how |= {"parameters": spec.parameters}  # type: ignore[dict-item]
    data, notes = run_gmsh(path, KEY, memory=memory, sizes=_sizes(spec, np.zeros(3), 1.0), **how)  # type: ignore[arg-type]
    if b"$Elements" not in data or not (file := _parsed(data, f"the mesh of {path.name}")):
        raise input_error(KEY, f"Gmsh found nothing to mesh in {path.name}", "define a surface or a volume")
    geometry_notes.tell(notes, findings)
    if suffix in STEP_SUFFIXES and spec.unit is None:
        geometry_notes.tell_of_unit(path, spec.scale, findings)
    return replace(file, true_shares=geometry_notes.true_shares(notes), buried=tuple(notes.get("buried", ())))


def _parsed(data: bytes, name: str) -> MshFile | None:
    try:
        return read_msh(data)
    except OtherFormatError:
        return None
    except (ValueError, LookupError, TypeError, OverflowError) as error:
        cause = error if isinstance(error, FormatError) else "a section does not hold what its first line says"
        raise input_error(KEY, f"{name} cannot be read: {cause}", "save it again from Gmsh") from None
