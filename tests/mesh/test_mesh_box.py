import subprocess
import sys

import numpy as np
import pytest
from mesh_tools import CHECKOUT, WORLD, as_coordinates, assert_consistent, build, measure
from mpi4py import MPI

from tao_ocp.errors import InputError

CUBE = ((0, 0, 0), (1, 1, 1))


@pytest.mark.mpi
@pytest.mark.three_ranks
@pytest.mark.parametrize("element", ["P1", "Q1"])
@pytest.mark.parametrize("cells", [(5, 3), (1, 1), (3, 4, 2), (1, 1, 1)])
def test_box_has_its_cells_and_sides(cells, element):
    dim = len(cells)
    low, high = np.array([-0.1, 0.2, 0.3][:dim]), np.array([0.7, 0.9, 2.3][:dim])
    mesh = build(box=(tuple(low), tuple(high)), cells=cells, element=element)
    assert_consistent(mesh)
    spacing = (high - low) / cells
    assert mesh.nodes.total == np.prod(np.add(cells, 1))
    assert mesh.cell_count == np.prod(cells) * (1 if element == "Q1" else {2: 2, 3: 6}[dim])
    assert mesh.h == pytest.approx(spacing.max() if element == "Q1" else np.linalg.norm(spacing))
    assert np.array_equal(mesh.bounds, [low, high])
    assert measure(mesh) == pytest.approx(np.prod(high - low))
    for axis in range(dim):
        for end, corner in (("min", low), ("max", high)):
            side = "xyz"[axis] + end
            (block,) = mesh.select((side,), "on", "facets").blocks
            assert measure(mesh, side, "facets") == pytest.approx(np.prod(np.delete(high - low, axis)))
            assert np.all(mesh.points[block.nodes][..., axis] == corner[axis])


def test_every_simplex_has_the_main_diagonal():
    mesh = build(MPI.COMM_SELF, box=CUBE, cells=(1, 1, 1))
    assert all({(0, 0, 0), (1, 1, 1)} <= set(cell) for cell in as_coordinates(mesh, mesh.cells))


@pytest.mark.mpi
@pytest.mark.three_ranks
def test_refine_and_scale_multiply_cells_and_coordinates():
    mesh = build(box=((0, 0), (1, 2)), cells=(2, 3), refine=2, scale=0.5)
    plain = build(MPI.COMM_SELF, box=((0, 0), (0.5, 1)), cells=(8, 12))
    assert as_coordinates(mesh, mesh.cells) == as_coordinates(plain, plain.cells)


@pytest.mark.mpi
@pytest.mark.three_ranks
def test_lowest_rank_owns_the_interface_in_2d():
    nodes = build(box=((0, 0), (1, 1)), cells=(12, 12)).nodes
    assert nodes.local - nodes.owned == (13 if WORLD.rank else 0)
    assert np.all(nodes.global_ids[nodes.owned :] < nodes.start)


@pytest.mark.mpi
@pytest.mark.three_ranks
def test_owned_nodes_are_balanced_in_3d():
    owned = WORLD.allgather(build(box=CUBE, cells=(6, 6, 6)).nodes.owned)
    assert sum(owned) == 7**3
    assert max(owned) - min(owned) <= 2


@pytest.mark.mpi
@pytest.mark.three_ranks
@pytest.mark.parametrize(
    ("given", "key"),
    [({"cells": (10**6,) * 3}, "mesh.cells"), ({"cells": (2, 2, 2), "refine": 10**9}, "mesh.refine")],
)
def test_a_box_too_large_for_memory_is_refused(given, key):
    with pytest.raises(InputError, match=f"{key}: .* GB of memory"):
        build(box=CUBE, **given)


def test_a_box_does_not_load_gmsh():
    program = (
        f"import sys; sys.path[:0] = {[str(CHECKOUT), *sys.path]!r}; from mesh_tools import build;"
        "print(build(box=((0, 0), (1, 1)), cells=(2, 2)).cell_count, 'gmsh' in sys.modules)"
    )
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True)
    assert result.stdout.split() == ["8", "False"]
