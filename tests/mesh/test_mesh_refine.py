import numpy as np
import pytest
from mesh_tools import as_coordinates, assert_consistent, build, measure, msh2, sizes, write
from mpi4py import MPI

from tao_ocp.errors import InputError

pytestmark = [pytest.mark.mpi, pytest.mark.three_ranks]

CORNERS = [(0, 0, 0), (1, 0, 0), (1.1, 1, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (1.1, 1, 1), (0, 1, 1)]
POINTS = dict(enumerate([*CORNERS, (2, 0.3, 0), (2, 0.3, 1), (1.3, 0.4, 1.7), (0.5, 0.5, 2)], start=1))
HEXAHEDRON, PRISM, TETRAHEDRON = (
    (5, 1, 1, 2, 3, 4, 5, 6, 7, 8),
    (6, 2, 2, 9, 3, 6, 10, 7),
    (4, 2, 6, 10, 7, 11),
)
MESHES = {
    # Group 3 is an interior facet, and group 4 is on the boundary.
    2: [(3, 1, 1, 2, 3, 4), (2, 2, 2, 3, 9), (1, 3, 2, 3), (1, 4, 2, 9)],
    3: [HEXAHEDRON, PRISM, TETRAHEDRON, (3, 3, 2, 3, 7, 6), (2, 4, 6, 10, 11), (3, 4, 1, 2, 3, 4)],
}
GROUPS = [("1", "cells"), ("2", "cells"), ("3", "facets"), ("4", "facets"), ("boundary", "facets")]


@pytest.mark.parametrize("dim", [2, 3])
def test_refinement_keeps_groups_and_does_not_depend_on_the_ranks(tmp_path, monkeypatch, dim):
    file = write(tmp_path, "mixed.msh", msh2(POINTS, MESHES[dim]))
    coarse, serial = (build(MPI.COMM_SELF, file=file, refine=refine) for refine in (0, 3))
    monkeypatch.setattr("tao_ocp.mesh.build.FEWEST_CELLS_PER_RANK", 3)
    fine = build(file=file, refine=3)
    assert_consistent(fine)
    assert [measure(fine, *group) for group in GROUPS] == pytest.approx([measure(coarse, *g) for g in GROUPS])
    assert [count for *_, count in fine.groups()] == [
        count * 8 ** (dim if kind == "cells" else dim - 1) for _, kind, count in coarse.groups()
    ]
    assert as_coordinates(fine, fine.cells) == as_coordinates(serial, serial.cells)
    assert as_coordinates(fine, fine.facets) == as_coordinates(serial, serial.facets)


def test_tetrahedra_keep_their_shape(tmp_path):
    file = write(tmp_path, "one.msh", msh2(POINTS, [TETRAHEDRON]))
    once, often = (build(MPI.COMM_SELF, file=file, refine=refine) for refine in (1, 4))
    assert often.h == pytest.approx(once.h / 8)
    assert np.allclose(sizes(often, often.cells[0]), measure(once) / 8**4)


@pytest.mark.parametrize("refine", [0, 1])
def test_ranks_without_cells_take_part(tmp_path, monkeypatch, refine):
    monkeypatch.setattr("tao_ocp.mesh.build.FEWEST_CELLS_PER_RANK", 0)
    mesh = build(file=write(tmp_path, "one.msh", msh2(POINTS, [HEXAHEDRON])), refine=refine, scale=2.0)
    assert_consistent(mesh)
    assert measure(mesh) == pytest.approx(8 * 1.05)
    assert np.array_equal(mesh.bounds, [[0, 0, 0], [2.2, 2, 2]])


def test_pyramids_are_read_but_not_refined(tmp_path):
    file = write(tmp_path, "house.msh", msh2(POINTS, [HEXAHEDRON, (7, 2, 5, 6, 7, 8, 12)]))
    mesh = build(file=file)
    assert_consistent(mesh)
    assert measure(mesh, "2") == pytest.approx(1.05 / 3)
    with pytest.raises(InputError, match=r"mesh\.refine: pyramid"):
        build(file=file, refine=1)
