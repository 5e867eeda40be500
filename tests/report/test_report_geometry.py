"""The triangles that stand for a mesh, for every shape of cell."""

import numpy as np
import pytest
from made_up import grid

from tao_ocp.report import sheets
from tao_ocp.report.coarsening import coarsened

SOLIDS = ["tetrahedron", "hexahedron", "prism", "pyramid"]


def mesh(shape, count):
    points, corners = grid(shape, count)
    return points, {shape: (np.arange(len(corners)), corners)}


def area(sheet, points):
    a, b, c = np.pad(sheet.at_vertices(points), ((0, 0), (0, 3 - points.shape[1])))[sheet.triangles.T]
    return np.linalg.norm(np.cross(b - a, c - a), axis=1).sum() / 2


@pytest.mark.parametrize("shape", SOLIDS)
def test_the_surface_is_the_six_sides(shape):
    points, cells = mesh(shape, 3)
    assert area(sheets.surface(cells, len(points)), points) == pytest.approx(6)


def test_faces_between_cells_of_different_shapes_are_inner():
    (points, pyramids), (_, hexahedra) = grid("pyramid", 2), grid("hexahedron", 2)
    cells = {"hexahedron": (np.arange(4), hexahedra[:4]), "pyramid": (4 + np.arange(24), pyramids[24:])}
    assert area(sheets.surface(cells, len(points)), points) == pytest.approx(6)


@pytest.mark.parametrize("plane", [0.5, 0.37], ids=["through nodes", "between nodes"])
@pytest.mark.parametrize("shape", SOLIDS)
def test_a_slice_fills_the_section_and_knows_its_cells(shape, plane):
    points, cells = mesh(shape, 4)
    for axis in range(3):
        sheet = sheets.section(cells, points[:, axis] - plane)
        assert area(sheet, points) == pytest.approx(1)
        assert sheet.at_vertices(points)[:, axis] == pytest.approx(plane)
        centres = sheet.at_vertices(points)[sheet.triangles].mean(axis=1)
        around = points[cells[shape][1][sheet.cells]]
        assert ((around.min(axis=1) - 1e-12 <= centres) & (centres <= around.max(axis=1) + 1e-12)).all()


@pytest.mark.parametrize("shape", ["triangle", "quadrilateral"])
def test_coarsening_keeps_the_area_and_the_boundary_nodes(shape):
    points, cells = mesh(shape, 90)
    points = points @ [[0.7, 0.2], [0.3, 0.8]]
    fine = sheets.whole(cells, len(points))
    coarse = coarsened(fine, points, 1000)
    assert 500 < len(coarse.ends) <= 1000
    assert area(coarse, points) == pytest.approx(area(fine, points), rel=0.02)
    on_a_side = grid(shape, 90)[0][:, 0] == 0
    assert coarse.at_vertices(on_a_side).sum() > 30
