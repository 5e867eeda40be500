"""The quick ways to apply an operator give what the plain ones do."""

import numpy as np
import pytest
from mpi4py import MPI
from solving import problem_of, simulate, sized

import tao_ocp
from tao_ocp.fem.storage import Storage
from tao_ocp.parallel import largest, total
from tao_ocp.runs.model import Model

mpi, comm = pytest.mark.mpi, MPI.COMM_WORLD
STEEP = ("1 + where(state > 0.1, 30, 0) * (state - 0.1)^2", "exp(3 * state)")


def model_of(settings):
    return Model(problem_of("bench-heat", settings), comm, optimise=False)


@mpi
def test_a_second_model_on_the_same_space_assembles_only_what_differs():
    first = model_of(sized(8, 2))
    other = problem_of("bench-heat", sized(8, 4) | {"equation.diffusion": 3})
    second = Model(other, comm, optimise=False, space=first.where.space)
    values = np.random.default_rng(comm.rank).random(first.where.owned)
    assert second.equation.mass.terms(0)[0][1] is first.equation.mass.terms(0)[0][1]
    assert second.equation.stiffness.apply(0, values) == pytest.approx(3 * first.equation.stiffness.apply(0, values))


@mpi
def test_a_matrix_that_one_rank_has_dropped_is_assembled_by_all():
    first = model_of(sized(8, 2))
    if comm.rank == 0:
        first.where.space.matrices.clear()
    second = Model(first.problem, comm, optimise=False, space=first.where.space)
    assert total(comm, second.equation.mass.apply(0, np.ones(first.where.owned)).sum()) == pytest.approx(1)


@mpi
@pytest.mark.three_ranks
def test_a_matrix_gives_the_same_product_however_often_it_is_asked():
    model = model_of(sized(110, 1) | {"equation.convection": [8, 3], "equation.reaction": "where(x < 0.3, 5, 0)"})
    values = np.random.default_rng(comm.rank).random(2 * model.where.owned)[::2]
    first, flipped = (model.equation.stiffness.apply(0, values.copy(), transpose) for transpose in (False, True))
    for _ in range(1000):
        model.equation.stiffness.apply(0, values.copy())
    assert model.equation.stiffness.apply(0, values.copy()) == pytest.approx(first, abs=1e-13)
    assert model.equation.stiffness.apply(0, values.copy(), True) == pytest.approx(flipped, abs=1e-13)


@mpi
@pytest.mark.parametrize("factor", ["1", "(1 + x)"])
@pytest.mark.parametrize("diffusion", ["1 + state^2", *STEEP])
def test_slope_and_curvature_are_the_same_as_matrices(diffusion, factor):
    model = model_of(sized(5, 1) | {"equation.diffusion": f"{factor} * ({diffusion})", "mesh.element": "Q1"})
    nodes, (state, adjoint, direction) = model.where.nodes, np.random.default_rng(1).random((3, model.where.owned))
    linearisation = model.equation.linearised(0, state, state, model.unknowns.initial)
    for derivative in (linearisation.by_stage, linearisation.curvatures(adjoint)["state", "state"]):
        image = derivative.apply(direction)
        assert largest(comm, np.abs(image).max()) > 0.1
        assert nodes.reduce(derivative.local_matrix() @ nodes.expand(direction)) == pytest.approx(image, abs=1e-11)


@mpi
@pytest.mark.parametrize("diffusion", STEEP)
def test_a_conductivity_gives_the_same_by_nodes_and_by_cells(diffusion):
    settings = sized(10, 4) | {"control.initial": "30 * x", "equation.initial": "0.2 * sin(pi*x) * sin(pi*y)"}
    by_nodes, by_cells = (
        simulate("bench-heat", settings | {"equation.diffusion": f"{factor} * ({diffusion})"})
        for factor in ("1", "where(x < 2, 1, 2)")
    )
    assert by_nodes["terms"] == pytest.approx(by_cells["terms"], rel=1e-10)


@mpi
def test_a_narrow_peak_is_not_lost_between_the_rows_of_a_mesh():
    problem = {
        "mesh": {"box": [[0, 0], [1, 1]], "cells": 16, "element": "Q1"},
        "time": {"end": 0.05, "steps": 5},
        "equation": {"diffusion": "1 + 5 * exp(-((1000 / state - 2.2) / 0.05)^2)", "initial": "300 + 1000 * x"},
        "boundary": [{"on": "xmin", "value": 300}, {"on": "xmax", "value": 1300}],
        "sensors": {"across": {"on": "domain", "mean": "abs(diff(state, y))"}},
    }
    assert np.abs(tao_ocp.simulate(tao_ocp.load(problem)).sensors["across"]).max() < 1e-5


def test_a_large_trajectory_starts_at_zero_and_gives_its_room_back():
    storage = Storage(budget=50_000_000)
    for _ in range(2):
        rows = storage.zeros(5, 1_000_000)
        assert not rows.any() and not storage.on_disk
        rows += 1
        del rows
