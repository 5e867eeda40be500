"""Get the elements of an unstructured mesh: from a file, or by way of Gmsh. Runs on rank 0."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from tao_ocp.errors import Findings, input_error
from tao_ocp.mesh import solids
from tao_ocp.mesh.gmsh_process import run_gmsh
from tao_ocp.mesh.msh_file import MshFile, OtherFormatError, read_msh
from tao_ocp.mesh.script_guard import is_msh, refuse_commands

if TYPE_CHECKING:
    from tao_ocp.problem import MeshSpec

SUFFIXES = (".geo", ".step", ".stp", ".brep", ".msh")
KEY = "mesh.file"
BYTE_ORDER_MARK = b"\xef\xbb\xbf"


def load_elements(spec: MeshSpec, findings: Findings, memory: int, allow_commands: bool) -> MshFile:
    if spec.file is None:
        return _mesh_solid(spec, findings, memory)
    try:
        file = _read_file(spec, spec.file, findings, memory, allow_commands)
    except OSError as error:
        raise input_error(KEY, f"cannot read {error.filename or spec.file}: {error.strerror}") from None
    # Findings keeps one note for each key.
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
    file = read_msh(run_gmsh(solid.script, f"mesh.{spec.kind}", size=size, element=spec.element, memory=memory))
    return replace(file, points=solid.origin + solid.length * file.points)


def _read_file(spec: MeshSpec, path: Path, findings: Findings, memory: int, allow_commands: bool) -> MshFile:
    if not path.is_file():
        raise input_error(KEY, f"there is no file {path}", "the path is relative to the problem file")
    if path.suffix.lower() not in SUFFIXES:
        raise input_error(KEY, f"{path.name} is not of a known type", f"use one of {', '.join(SUFFIXES)}")
    generate = True
    if path.suffix.lower() == ".msh":
        data = path.read_bytes().removeprefix(BYTE_ORDER_MARK).lstrip()
        if data.startswith(b"$"):
            generate = False
            if spec.size:
                findings.warn("mesh.size", f"{path.name} is a mesh already, so this has no effect", "use mesh.refine")
            if file := _parsed(data, path.name):
                return file
    if not allow_commands:
        refuse_commands(path, KEY)
        if path.suffix.lower() == ".msh" and not is_msh(path):
            raise input_error(KEY, f"{path.name} is not an MSH file: it does not begin with $MeshFormat")
    data = run_gmsh(path, KEY, size=spec.size, element=spec.element, memory=memory, generate=generate)
    if b"$Elements" not in data or not (file := _parsed(data, f"the mesh of {path.name}")):
        raise input_error(KEY, f"Gmsh found nothing to mesh in {path.name}", "define a surface or a volume")
    return file


def _parsed(data: bytes, name: str) -> MshFile | None:
    try:
        return read_msh(data)
    except OtherFormatError:
        return None
    except (ValueError, LookupError, TypeError, OverflowError) as error:
        raise input_error(KEY, f"{name} cannot be read: {error}", "save it again from Gmsh") from None
