"""Every solve says how far its J is from the true one, and `verify` replays a result."""

import json

import numpy as np
import pytest
from known_optima import true_objective
from mpi4py import MPI
from solving import problem_of, simulate, sized, solve
from solving import tao_ocp as program

import tao_ocp
from tao_ocp.errors import InputError
from tao_ocp.report import write_report
from tao_ocp.runs.accuracy import budget
from tao_ocp.runs.accuracy.verify import stated_problem, verify
from tao_ocp.runs.execution import RunOptions, run
from tao_ocp.runs.listener import Listener

KNOWN = [
    ("heat-smooth", sized(16)),
    ("heat-smooth", sized(12) | {"equation.diffusion": "1 + state^2 / 2"}),
    ("heat-bounded", sized(16) | {"control.space": "P0"}),
    ("semilinear-heat", sized(16)),
    ("one-actuator", sized(16) | {"exact.state": "(3 - 2*t - 3*exp(-2*t)) / 4 * mode"}),
    ("capped-disk", {"mesh.size": 0.2, "time.steps": 30}),
]


@pytest.fixture(autouse=True)
def _time_enough(monkeypatch):
    """So that what is replayed does not depend on how busy the machine is."""
    monkeypatch.setattr(budget, "_SECONDS", 1e3)


def verified(folder):
    comm = MPI.COMM_WORLD
    return verify(stated_problem(folder, comm), folder, comm, Listener(), allow_commands=False)["accuracy"]


@pytest.mark.mpi
@pytest.mark.parametrize("scheme", ["dg0", "crank-nicolson"])
@pytest.mark.parametrize(("name", "settings"), KNOWN)
@pytest.mark.slow
def test_the_error_of_j_is_estimated_within_a_factor_of_two(name, settings, scheme, shared_path):
    settings = settings | {"time.scheme": scheme}
    summary = solve(name, settings, folder=shared_path)
    true = true_objective(problem_of(name, settings)) - summary["objective"]
    assert 0.5 < summary["accuracy"]["objective"]["total"] / true < 2
    assert 0.5 < verified(shared_path)["objective"]["total"] / true < 2


@pytest.mark.mpi
@pytest.mark.parametrize(("name", "settings"), KNOWN)
@pytest.mark.slow
def test_residuals_alone_give_the_error_of_dg0_with_fine_steps(name, settings, shared_path, monkeypatch):
    monkeypatch.setattr(budget, "_SECONDS", 0)
    monkeypatch.setattr(budget, "_SHARE", 0)
    # They give the error's first order, which on the coarsest steps is not yet the main part.
    settings = settings | {"time.scheme": "dg0", "time.steps": 4 * settings["time.steps"]}
    summary = solve(name, settings, folder=shared_path)
    true = true_objective(problem_of(name, settings)) - summary["objective"]
    assert summary["accuracy"]["state"] is None
    assert 0.5 < summary["accuracy"]["objective"]["total"] / true < 2


@pytest.mark.mpi
@pytest.mark.parametrize("scheme", ["dg0", "crank-nicolson"])
@pytest.mark.slow
def test_the_states_error_is_split_into_space_and_time(scheme, shared_path):
    def document(cells, steps):
        return {
            "mesh": {"box": [[0], [1]], "cells": cells},
            "time": {"end": 0.1, "steps": steps, "scheme": scheme},
            "equation": {"initial": "sin(pi * x)"},
            "boundary": [{"on": "boundary", "value": 0}],
        }

    for cause, other, size in (("space", "time", (8, 1024)), ("time", "space", (256, 4))):
        result, places = tao_ocp.simulate(document(*size), shared_path), np.linspace(0, 1, 513)
        exact = np.outer(np.exp(-(np.pi**2) * result.times), np.sin(np.pi * places))
        true = np.abs(result.probe("state", places[:, None]) - exact)[1:].max()
        errors = verified(shared_path)["state"]
        assert errors[other] < errors[cause] / 10 and 0.5 < errors[cause] / true < 2


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("fastest-heating", {"mesh.cells": 8, "time.steps": 12}),
        ("retort", {"mesh.cells": 4, "time.steps": 12}),
        ("conductivity-field", {"mesh.cells": 8}),
        ("laser-path", {"time.steps": 4}),
    ],
)
@pytest.mark.slow
def test_results_with_unknowns_are_replayed_alike_by_solve_and_verify(name, settings, shared_path):
    first = solve(name, settings, folder=shared_path)["accuracy"]["objective"]
    again = verified(shared_path)["objective"]
    size = abs(first["space"]) + abs(first["time"])
    assert size > 0 and [again["space"], again["time"]] == pytest.approx([first["space"], first["time"]], abs=size / 2)


def test_a_schedules_rate_is_the_same_on_finer_steps(tmp_path):
    document = {
        "mesh": {"box": [[0], [1]], "cells": 2},
        "time": {"points": [0, 1, 3, 4]},
        "equation": {"source": "u"},
        "unknowns": {"u": {"varies": "time", "initial": "t^2"}},
        "cost": [{"of": "diff(u, t)^2"}],
        "constraint": [{"of": "diff(u, t)", "upper": 7}],
    }
    assert simulate(document, folder=tmp_path)["violation"] == pytest.approx(1)
    accuracy = verified(tmp_path)
    assert accuracy["violation"] == pytest.approx(1) and accuracy["objective"]["total"] == pytest.approx(0, abs=1e-9)


def test_without_time_for_a_replay_the_verdict_names_verify(tmp_path, monkeypatch):
    monkeypatch.setattr(budget, "_SECONDS", 0)
    monkeypatch.setattr(budget, "_SHARE", 0)
    accuracy = solve("capped-disk", KNOWN[-1][1], folder=tmp_path)["accuracy"]
    assert accuracy["violation"] is None and accuracy["objective"]["space"] < 0
    assert "met on this mesh and these steps. tao-ocp verify" in write_report(tmp_path).read_text()


@pytest.mark.slow
def test_the_command_finds_a_bound_broken_off_the_mesh(tmp_path):
    problem, options = (
        problem_of("glass-annealing", {"mesh.size": 0.03}),
        RunOptions(tmp_path / "glass", estimates=False),
    )
    assert run(problem, MPI.COMM_WORLD, options, optimise=True)["violation"] < 0.1
    done = program("verify", "glass", cwd=tmp_path)
    accuracy = json.loads((tmp_path / "glass/summary.json").read_text())["accuracy"]
    assert accuracy["violation"] > 1 and accuracy["replay"]["steps"] == 120
    assert "state_bounds is passed by" in done.stdout and "is passed by" in (tmp_path / "glass/report.html").read_text()


def test_a_geometry_that_has_changed_is_refused(tmp_path):
    script = tmp_path / "a.geo"
    script.write_text('SetFactory("OpenCASCADE");\nDisk(1) = {0, 0, 0, 1};\n')
    simulate({"mesh": {"file": str(script), "size": 0.3}, "time": {"end": 1, "steps": 1}}, folder=tmp_path / "out")
    script.write_text('SetFactory("OpenCASCADE");\nDisk(1) = {0, 0, 0, 2};\n')
    with pytest.raises(InputError, match="mesh: now has"):
        verified(tmp_path / "out")
