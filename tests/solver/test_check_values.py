"""Objectives from an independent solver, with caps on the work."""

import numpy as np
import pytest
from solving import sized, solve

import tao_ocp

full, mpi = pytest.mark.full, pytest.mark.mpi
CAPPED = {"state_bounds.upper": 0.3, "state_bounds.tolerance": 1e-3}


@pytest.mark.parametrize(
    ("name", "settings", "objective", "within", "sweeps"),
    [
        pytest.param("poisson", {}, 1.25151e-7, 1e-3, 45, marks=mpi),
        pytest.param("one-actuator", {}, 1.044918, 1e-3, 30, marks=mpi),
        ("robin-strip", {}, 6.5279e-4, 1e-3, 45),
        ("bench-heat", {}, 2.011487e-3, 1e-3, 20),
        ("bench-cube", sized(16), 1.215007e-3, 1e-2, 45),
        pytest.param("radiating-slab", {}, 11367, 1e-3, 600, marks=full),
    ],
)
def test_check_values(name, settings, objective, within, sweeps):
    summary = solve(name, settings)
    assert summary["objective"] == pytest.approx(objective, rel=within)
    assert summary["sweeps"] <= sweeps


@pytest.mark.slow
def test_bench_heat_without_the_coarse_level():
    assert solve("bench-heat", sized(16) | {"solver.coarse": "off"})["sweeps"] <= 350


@mpi
def test_the_sparse_control_has_exact_zeros():
    result = tao_ocp.solve(tao_ocp.load("sparse"))
    assert result.summary["objective"] == pytest.approx(0.016943, rel=1e-3)
    assert np.mean(result.field("control") == 0) == pytest.approx(0.61, abs=0.01)


@full
def test_bench_heat_under_a_cap():
    summary = solve("bench-heat", sized(32) | CAPPED)
    assert summary["objective"] == pytest.approx(3.189e-3, rel=1e-2)
    assert summary["violation"] <= 1e-3
    assert summary["sweeps"] <= 380


@full
def test_iterations_under_a_cap_do_not_grow_with_the_mesh():
    coarse, fine = (solve("bench-heat", CAPPED | {"mesh.cells": cells}) for cells in (32, 128))
    assert max(coarse["iterations"], fine["iterations"]) <= 60
    assert fine["iterations"] <= 1.5 * coarse["iterations"]
    assert fine["sweeps"] <= 1400
