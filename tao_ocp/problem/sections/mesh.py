"""[mesh]: where the mesh comes from."""

import glob
import math
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from tao_ocp.decks.symmetry import is_axisymmetric
from tao_ocp.errors import FormatError
from tao_ocp.problem import limits
from tao_ocp.problem.document import absolute
from tao_ocp.problem.hints import shown, suggest
from tao_ocp.problem.mesh_spec import GEOMETRY_SUFFIXES, MESH_SUFFIXES, STEP_SUFFIXES, MeshSpec, Point, Symmetry
from tao_ocp.problem.schema import BallTable, MeshTable
from tao_ocp.problem.scope import Scope
from tao_ocp.problem.sections.script_parameters import read_script_parameters

_KINDS = ("box", "vertices", "ball", "file")
_SUFFIXES = GEOMETRY_SUFFIXES + MESH_SUFFIXES
_FAULTY = MeshSpec("file")
_SIMPLEST = "the simplest is box = [[0, 0], [1, 1]] with cells = 32"


def read_symmetry(scope: Scope, table: MeshTable | None, directory: Path) -> Symmetry | None:
    """As stated, or else as the elements of the mesh file say."""
    if table is None or table.symmetry or table.file is None:
        return table.symmetry if table else None
    path = absolute(table.file, directory)
    try:
        return "cylindrical" if os.path.isfile(path) and is_axisymmetric(path) else None
    except FormatError as error:
        scope.log.record(error.of_file("mesh.file", path.name))
    except OSError as error:
        scope.log.fault("mesh.file", f"cannot read {error.filename or path}: {error.strerror}")
    return None


def read_mesh(scope: Scope, table: MeshTable | None, directory: Path, symmetry: Symmetry | None) -> MeshSpec:
    if table is None:
        scope.log.fault("mesh", "is missing", f"add [mesh]; {_SIMPLEST}")
        return _FAULTY
    kinds = [kind for kind in _KINDS if getattr(table, kind) is not None]
    if not kinds and scope.log.is_sound("mesh"):
        scope.log.fault("mesh", "needs one of box, vertices, ball and file", _SIMPLEST)
    for extra in kinds[1:]:
        scope.log.fault(f"mesh.{extra}", f"cannot stand beside mesh.{kinds[0]}", "keep one of them")

    if len(kinds) != 1:
        shape = _FAULTY
    elif table.box is not None:
        shape = _box(scope, table)
    elif table.ball is not None:
        shape = _ball(scope, table.ball)
    elif table.file is not None:
        shape = _file(scope, absolute(table.file, directory))
    else:
        shape = _hull(scope, table.vertices)

    if kinds == ["box"] and table.size is not None:
        scope.log.fault("mesh.size", "does not apply to a box", "set mesh.cells instead")
    if kinds and "box" not in kinds and table.cells is not None:
        scope.log.fault("mesh.cells", "applies only to a box", "set mesh.size or mesh.refine instead")
    if table.unit and not (table.file or "").lower().endswith((".geo", *STEP_SUFFIXES)):
        scope.log.fault("mesh.unit", "applies only to a STEP file, or a script that reads one", "use mesh.scale")
    has_size = table.size is not None or kinds in (["vertices"], ["ball"])
    return replace(
        shape,
        size=scope.positive("mesh.size", table.size) if has_size else None,
        element=table.element,
        scale=scope.positive("mesh.scale", table.scale),
        refine=scope.count("mesh.refine", table.refine, 0, limits.REFINEMENTS),
        symmetry=symmetry,
        unit=table.unit,
        join=table.join,
        parameters=read_script_parameters(scope, table.parameters, shape),
    )


def _point(scope: Scope, key: str, value: Any) -> Point | None:
    on_box = key.startswith("mesh.box")
    if not isinstance(value, list) or not 2 - on_box <= len(value) <= 3:
        counts = "1, 2 or 3" if on_box else "2 or 3"
        cause = "is missing" if value is None else f"must be {counts} coordinates, not {shown(value)}"
        scope.log.fault(key, cause, f"write a point like {'[0], ' * on_box}[0, 0] or [0, 0, 0]")
        return None
    point = tuple(scope.number(f"{key}[{axis}]", item) for axis, item in enumerate(value))
    return None if any(map(math.isnan, point)) else point


def _points(scope: Scope, key: str, values: list[Any]) -> tuple[Point, ...] | None:
    read = [_point(scope, f"{key}[{index}]", value) for index, value in enumerate(values)]
    points = tuple(point for point in read if point is not None)
    if len(counts := sorted({len(point) for point in points})) > 1:
        cause = f"mixes points of {counts[0]} and of {counts[1]} coordinates"
        scope.log.fault(key, cause, "give all the same number")
        return None
    return points if len(points) == len(read) else None


def _box(scope: Scope, table: MeshTable) -> MeshSpec:
    per_axis = isinstance(table.cells, list)
    cells = tuple(
        scope.count(f"mesh.cells[{axis}]" if per_axis else "mesh.cells", value, 1, limits.CELLS_PER_AXIS)
        for axis, value in enumerate(table.cells if per_axis else [table.cells])
    )
    if not isinstance(table.box, list) or len(table.box) != 2:
        scope.log.fault("mesh.box", f"must be two corners, not {shown(table.box)}", _SIMPLEST)
        return _FAULTY
    if (corners := _points(scope, "mesh.box", table.box)) is None:
        return _FAULTY
    lower, upper = tuple(map(min, *corners)), tuple(map(max, *corners))
    for axis, low, high in zip("xyz", lower, upper, strict=False):
        if low == high:
            scope.log.fault("mesh.box", f"has no extent in {axis}", "give two opposite corners")
    if per_axis and len(cells) != len(lower):
        cause = f"has {len(cells)} entries, but the box has {len(lower)} axes"
        scope.log.fault("mesh.cells", cause, "give one number, or one per axis")
    return MeshSpec("box", box=(lower, upper), cells=cells if per_axis else cells * len(lower))


def _ball(scope: Scope, table: BallTable) -> MeshSpec:
    center = _point(scope, "mesh.ball.center", table.center)
    return MeshSpec("ball", center=center, radius=scope.positive("mesh.ball.radius", table.radius))


def _hull(scope: Scope, value: Any) -> MeshSpec:
    hint = "a polygon needs 3 points off one line, and a polyhedron 4 off one plane"
    if not isinstance(value, list) or len(value) < 3:
        scope.log.fault("mesh.vertices", f"must be 3 or more points, not {shown(value)}", hint)
        return _FAULTY
    if (vertices := _points(scope, "mesh.vertices", value)) is None:
        return _FAULTY
    points = np.array(vertices) / (np.abs(vertices).max() or 1.0)
    if np.linalg.matrix_rank(points - points[0]) < points.shape[1]:
        scope.log.fault("mesh.vertices", "the points span no area or volume", hint)
    return MeshSpec("vertices", vertices=vertices)


def _file(scope: Scope, path: Path) -> MeshSpec:
    if path.suffix.lower() not in _SUFFIXES:
        cause = f"{shown(path.name)} is not a kind of file that can be read"
        scope.log.fault("mesh.file", cause, f"the kinds are {', '.join(_SUFFIXES)}")
    elif not os.path.isfile(path):
        neighbours = glob.glob("*", root_dir=path.parent)
        meshes = sorted(name for name in neighbours if name.lower().endswith(_SUFFIXES))
        hint = suggest(path.name, meshes, "mesh files there") if meshes else "paths start at the problem file"
        scope.log.fault("mesh.file", f"there is no file {path}", hint)
    return MeshSpec("file", file=path)
