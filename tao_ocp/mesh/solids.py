"""Gmsh scripts for the shapes that a problem file states by numbers.

They are drawn at unit size, so that the mesh does not depend on the user's units or on Gmsh's tolerances.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tao_ocp.errors import Findings, input_error
from tao_ocp.parallel import Array

DIGITS = 13
COPLANAR = 1e-8


@dataclass(frozen=True, eq=False)
class Solid:
    """The real shape is `origin + length * x`, with x in the shape that the script draws."""

    script: str
    origin: Array
    length: float


def ball(center: Array, radius: float) -> Solid:
    command = "Disk" if len(center) == 2 else "Sphere"
    return Solid(f'SetFactory("OpenCASCADE");\n{command}(1) = {{0, 0, 0, 1}};\n', _in_space(center), radius)


def convex_hull(vertices: Array, findings: Findings) -> Solid:
    from scipy.spatial import ConvexHull, QhullError

    dim = vertices.shape[1]
    origin, length = vertices.min(axis=0), float(np.ptp(vertices, axis=0).max())
    points = np.round((vertices - origin) / (length or 1), DIGITS)
    try:
        hull = ConvexHull(points)
    except (QhullError, ValueError):
        hull = None
    if hull is None or hull.volume < 1e-10:
        what, flat = ("area", "on one line") if dim == 2 else ("volume", "in one plane")
        hint = f"give at least {dim + 1} points that are not {flat}"
        raise input_error("mesh.vertices", f"the points span no {what}", hint)
    heights = (points @ hull.equations[:, :-1].T + hull.equations[:, -1]).max(axis=1)
    if (heights < -COPLANAR).any():
        cause = f"{vertices[heights.argmin()].tolist()} is inside the convex hull, and has no effect"
        findings.warn("mesh.vertices", cause, "describe a shape that is not convex in a .geo file")
    loops = [hull.vertices.tolist()] if dim == 2 else _faces(hull)
    return Solid(_script(points, loops), _in_space(origin), length)


def _in_space(point: Array) -> Array:
    return np.pad(point, (0, 3 - len(point)))


def _faces(hull: Any) -> list[list[int]]:
    """The corners around each face, with the hull's coplanar triangles merged."""
    normals = hull.equations[:, :3]
    unvisited = set(range(len(normals)))
    loops = []
    while unvisited:
        triangles = [min(unvisited)]
        unvisited.remove(triangles[0])
        normal = normals[triangles[0]]
        edges: set[tuple[int, int]] = set()
        for triangle in triangles:
            a, b, c = hull.simplices[triangle].tolist()
            edges ^= {(min(pair), max(pair)) for pair in ((a, b), (b, c), (c, a))}
            for other in hull.neighbors[triangle].tolist():
                if other in unvisited and np.linalg.norm(normals[other] - normal) < COPLANAR:
                    unvisited.remove(other)
                    triangles.append(other)
        loop = [min(edges)[0]]
        while len(edges) > 1:
            edge = min(edge for edge in edges if loop[-1] in edge)
            edges.remove(edge)
            loop.append(sum(edge) - loop[-1])
        loops.append(loop)
    return loops


def _script(points: Array, loops: list[list[int]]) -> str:
    def listed(values: Any) -> str:
        return "{" + ", ".join(map(str, values)) + "}"

    corners = sorted({corner for loop in loops for corner in loop})
    lines = [f"Point({corner + 1}) = {listed(_in_space(points[corner]).tolist())};" for corner in corners]
    curves: dict[tuple[int, int], int] = {}
    for face, loop in enumerate(loops, start=1):
        edges = list(zip(loop, loop[1:] + loop[:1], strict=True))
        for start, end in edges:
            if (start, end) not in curves:
                number = len(curves) // 2 + 1
                curves[start, end], curves[end, start] = number, -number
                lines.append(f"Line({number}) = {{{start + 1}, {end + 1}}};")
        lines.append(f"Curve Loop({face}) = {listed(curves[edge] for edge in edges)};")
        lines.append(f"Plane Surface({face}) = {{{face}}};")
    if points.shape[1] == 3:
        lines += [f"Surface Loop(1) = {{1:{len(loops)}}};", "Volume(1) = {1};"]
    return "\n".join(lines) + "\n"
