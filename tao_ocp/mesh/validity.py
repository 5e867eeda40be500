"""Checks that cells can be computed on. Places are in the coordinates of the user's file."""

import numpy as np

from tao_ocp.errors import input_error
from tao_ocp.mesh.arrays import Indices, chunks, place
from tao_ocp.mesh.shapes import SHAPES
from tao_ocp.parallel import Array

FLAT = 1e-12
REMESH = "mesh the geometry again, perhaps with a smaller size there"


def planar(points: Array, key: str) -> Array:
    """The x and y of a surface mesh, which must lie in a plane z = constant."""
    extent = np.ptp(points, axis=0)
    if extent[2] <= 1e-9 * extent.max():
        return points[:, :2].copy()
    raise input_error(
        key,
        f"the mesh is a bent or tilted surface in space (z runs from {points[:, 2].min():.6g} to "
        f"{points[:, 2].max():.6g}), and has no volume cells",
        "a 2D mesh must lie in a plane z = constant; for a solid, define a Volume (and a Physical Volume, "
        "or Gmsh does not save its cells)",
    )


def is_along_x(points: Array) -> bool:
    """Lines that span more are the outline of a body whose cells are missing."""
    extent = np.ptp(points, axis=0)
    return bool(extent[1:].max() <= 1e-9 * extent[0])


def check_cells(points: Array, shape: str, nodes: Indices, key: str) -> None:
    """The Jacobian must keep one sign over a cell's corners, and not vanish at all of them."""
    reference = SHAPES[shape]
    frames = _frames(shape)
    for rows in chunks(len(nodes)):
        corners = points[nodes[rows].T]
        volumes = np.array([sign * _determinant(corners[ends] - corners[at]) for at, ends, sign in frames])
        lengths = np.array([np.linalg.norm(corners[a] - corners[b], axis=1) for a, b in reference.edges])
        longest = lengths.max(axis=0)
        tiny = FLAT * longest**reference.dim
        positive, negative = (volumes > tiny).any(axis=0), (volumes < -tiny).any(axis=0)
        collapsed = ~(positive | negative) | (lengths.min(axis=0) <= FLAT * longest)
        for bad, what in (
            (collapsed, "degenerate: it is flat, or two of its corners coincide"),
            (positive & negative, "tangled: it is twisted or not convex"),
        ):
            if bad.any():
                centre = corners[:, bad.argmax()].mean(axis=0)
                raise input_error(key, f"the {shape} at {place(centre)} is {what}", REMESH)


def check_opposite_sides(points: Array, faces: Indices, centres: Array, pairs: Indices, key: str) -> None:
    """Cells may have either orientation, so a fold shows only as two cells on one side of their face."""
    for rows in chunks(len(faces)):
        corners = points[faces[rows].T]
        middle = corners.mean(axis=0)
        # The diagonals of a quadrilateral face span its mean plane.
        tangents = corners[[3, 2]] - corners[[0, 1]] if len(corners) == 4 else corners[1:] - corners[0]
        one, other = (np.sign(_determinant(np.array([*tangents, centres[cells] - middle]))) for cells in pairs[rows].T)
        if (one == other).any():
            where = place(middle[np.argmax(one == other)])
            raise input_error(key, f"the mesh is tangled: two cells overlap at {where}", REMESH)


def _frames(shape: str) -> list[tuple[int, list[int], float]]:
    """Corners, their neighbours along edges, and the sign that these span on the reference cell."""
    reference = SHAPES[shape]
    if reference.corners == reference.dim + 1:
        return [(0, list(range(1, reference.corners)), 1.0)]
    cube_corners = {"prism": [0, 1, 2, 4, 5, 6]}.get(shape, list(range(reference.corners)))
    positions = np.array([[corner >> axis & 1 for axis in range(reference.dim)] for corner in cube_corners])
    frames = []
    for at in range(reference.corners):
        ends = [a + b - at for a, b in reference.edges if at in (a, b)]
        if len(ends) == reference.dim:
            frames.append((at, ends, float(np.sign(np.linalg.det(positions[ends] - positions[at])))))
    return frames


def _determinant(vectors: Array) -> Array:
    if len(vectors) == 1:
        return vectors[0, :, 0]
    if len(vectors) == 2:
        return vectors[0, :, 0] * vectors[1, :, 1] - vectors[0, :, 1] * vectors[1, :, 0]
    return np.einsum("ij,ij->i", np.cross(vectors[0], vectors[1]), vectors[2])
