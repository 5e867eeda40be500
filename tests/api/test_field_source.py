"""A stored field at other points: checked against Basix's own shape functions, and for what it reads."""

import basix
import numpy as np
import pytest
from mpi4py import MPI

import tao_ocp
from tao_ocp.locate.vtk_cells import VTK_CELLS
from tao_ocp.results import cell_search
from tao_ocp.results.stored import StoredResult
from tao_ocp.runs.loading import load_on_all_ranks, open_result

SQUARE = {"box": [[0, 0], [1, 1]], "cells": 4}
# Points, and elements as Gmsh's type and nodes. No cell but the simplices is an affine image of its reference.
PLANE = ([(0, 0, 0), (1, 0.1, 0), (1.4, 1.3, 0), (-0.1, 0.8, 0), (2, 0, 0)], [(3, 1, 2, 3, 4), (2, 2, 3, 5)])
BASE = [(0, 0, 0), (1, 0, 0.1), (1.2, 1.1, 0), (0, 1, -0.1), (0, 0.1, 1), (1, 0, 1.2), (1, 1, 0.9), (-0.1, 1, 1)]
SOLID = (
    [*BASE, (0.5, 0.5, 1.8), (2, 0.5, 0), (1.8, 0.4, 1), (0.5, -0.6, 1.7)],
    [(5, 1, 2, 3, 4, 5, 6, 7, 8), (7, 5, 6, 7, 8, 9), (6, 2, 10, 3, 6, 11, 7), (4, 5, 6, 9, 12)],
)


def mesh_file(folder, points, elements):
    nodes = [f"{number} {x} {y} {z}" for number, (x, y, z) in enumerate(points, 1)]
    cells = [f"{number} {code} 2 0 1 {' '.join(map(str, own))}" for number, (code, *own) in enumerate(elements, 1)]
    lines = ["$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes", len(nodes), *nodes, "$EndNodes\n$Elements", len(cells)]
    (folder / "cells.msh").write_text("\n".join(map(str, [*lines, *cells, "$EndElements\n"])))
    return {"file": folder / "cells.msh"}


def linear(mesh, **more):
    return {"mesh": mesh, "boundary": [{"on": "boundary", "value": "1 + x + 2*y"}], **more}


@pytest.mark.mpi
@pytest.mark.three_ranks
@pytest.mark.parametrize(("parts", "shapes"), [(PLANE, 2), (SOLID, 4)], ids=["2d", "3d"])
def test_all_shapes_give_the_finite_element_function_and_their_cell_values(tmp_path, shared_path, parts, shapes):
    problem = {
        "mesh": mesh_file(tmp_path, *parts),
        "equation": {"reaction": "state"},
        "control": {"initial": "9 * sin(3*x + 5*y + 7*z)"},
    }
    tao_ocp.simulate(problem, shared_path / "run")
    stored = StoredResult(shared_path / "run")
    state, control = (open_result(stored.folder, name) for name in ("state", "control"))
    assert len(stored.cells) == shapes
    for shape, (numbers, corners) in stored.cells.items():
        cell = basix.CellType[shape]
        vertices, nodes = basix.geometry(cell), corners[0, np.argsort(VTK_CELLS[shape].order)]
        inner = np.random.default_rng(1).dirichlet(np.full(len(vertices), 0.7), 200) @ vertices
        element = basix.create_element(basix.ElementFamily.P, cell, 1, basix.LagrangeVariant.equispaced)
        weights = np.vstack([element.tabulate(0, inner)[0, :, :, 0], np.eye(len(vertices))])
        places = (weights @ stored.points[nodes]).T
        assert state.bind(places)(0.0) == pytest.approx(weights @ stored.field("state", 0)[nodes], abs=1e-11)
        assert (control.bind(places[:, :200])(0.0) == stored.field("control", 0)[numbers[0]]).all()


def test_states_are_linear_in_time_and_controls_stepwise(tmp_path):
    problem = {"mesh": SQUARE, "time": {"points": [0, 1, 3]}, "control": {"initial": "where(t < 1, 2, -1)"}}
    tao_ocp.simulate(problem, tmp_path)
    place = np.full((2, 1, 1), 0.3)
    state, control = (open_result(tmp_path, name).bind(place) for name in ("state", "control"))
    times = [0, 0.5, 1, 1.5, 3, 0.25]
    assert np.ravel([state(t) for t in times]) == pytest.approx([0, 1, 2, 1.5, 0, 0.5], abs=1e-9)
    assert np.ravel([control(t) for t in times]) == pytest.approx([2, 2, 2, -1, -1, 2])
    assert state(0.5).shape == (1, 1)


def test_points_just_outside_take_the_nearest_cell_and_far_ones_are_nan(tmp_path):
    tao_ocp.simulate(linear({"ball": {"center": [0, 0], "radius": 1}, "size": 0.3}), tmp_path)
    source, angles = open_result(tmp_path, "state"), np.linspace(0, 2 * np.pi, 99)
    x, y = np.cos(angles), np.sin(angles)
    assert source.bind([x, y])(0.0) == pytest.approx(1 + x + 2 * y, abs=0.03)
    assert np.isnan(source.bind([1.3 * x, 1.3 * y])(0.0)).all()
    assert source.bind([np.array([0, 5, np.nan]), np.zeros(3)])(0.0) == pytest.approx([1, np.nan, np.nan], nan_ok=True)
    assert source.bind([np.zeros((0, 3))] * 2)(0.0).shape == (0, 3)


@pytest.mark.parametrize(
    "mesh",
    [{"box": [[1e3, 0], [1e3 + 1, 1e-3]], "cells": [5, 40]}, {"box": [[0, 0, 0], [1e-6, 2e-6, 1e-8]], "cells": 3}],
    ids=["thin and far from the origin", "tiny"],
)
def test_awkward_meshes_are_searched_exactly(tmp_path, mesh):
    result = tao_ocp.simulate(
        {
            "mesh": mesh,
            "equation": {"reaction": "1e9 * state"},
            "control": {"initial": lambda x: np.random.default_rng(0).random(x.shape)},
        }
    )
    shares = np.random.default_rng(2).dirichlet(np.ones(result.cells.shape[1]), len(result.cells))
    places = np.einsum("ck,ckx->cx", shares, result.points[result.cells])
    assert (result.probe("control", places) == result.field("control")).all()


@pytest.mark.mpi
@pytest.mark.three_ranks
def test_a_rank_reads_its_share_once_and_keeps_only_the_pieces_near_its_points(shared_path, monkeypatch):
    world, read, pieces = MPI.COMM_WORLD, cell_search.CellSearch._read, []
    tao_ocp.simulate(linear(SQUARE | {"cells": 48}), shared_path)
    monkeypatch.setattr(cell_search, "PIECE", 192)
    monkeypatch.setattr(cell_search.CellSearch, "_read", lambda self, piece: pieces.append(piece) or read(self, piece))
    problem = {"mesh": SQUARE, "data": {"old": {"result": shared_path}}, "equation": {"source": "old"}}
    source = load_on_all_ranks(problem, (), world).equation.source.expr.payload.source
    assert world.allreduce(pieces) == list(range(24))
    assert len(pieces) == 24 // world.size
    pieces.clear()
    for x, y in 0.1 * np.random.default_rng(3).random((5, 2, 40)):
        assert source.bind([x, y])(0.0) == pytest.approx(1 + x + 2 * y)
    assert len(set(pieces)) == len(pieces) <= 8
