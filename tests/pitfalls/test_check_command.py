"""What `check` tells before a run, and that it has nothing to tell of the examples."""

import re

import pytest
from matplotlib.image import imread
from mpi4py import MPI
from pitfall_tools import CASES
from solving import problem_of
from solving import tao_ocp as program

from tao_ocp.problem import examples
from tao_ocp.runs.model import Model

PLATENS = ("platen", "platen-nonlinear")


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.slow
def test_measures_parts_powers_and_the_picture(tmp_path, ranks):
    actuator = "control.actuators=[{name = 'fan', on = 'plate', shape = 2e6}]"
    settings = "--set", "mesh.join=false", "--set", actuator
    done = program("check", CASES / "touching-bodies/problem.toml", *settings, cwd=tmp_path, ranks=ranks)
    for line in (
        r"chip +[\d,]+ cells +volume 2e-07",
        r"volume 2e-07, from \(0.015, 0.015, 0.004\)",
        "source +2",
        "fan +12.8 for",
    ):
        assert re.search(rf"^  {line}(\s|$)", done.stdout, re.MULTILINE), done.stdout
    assert imread(tmp_path / "problem-mesh.png").std() > 0.1


@pytest.mark.parametrize(
    ("case", "words"), [("ringing", "falls to -580"), ("thin-gap", "33% of the body's resistance")]
)
@pytest.mark.slow
def test_it_tells_what_a_run_would(tmp_path, case, words):
    done = program("check", CASES / case / "problem.toml", "--no-picture", cwd=tmp_path)
    assert words in done.stderr and "see the warning above" in done.stdout
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in examples() if name not in PLATENS])
def test_no_example_gets_a_warning(name):
    problem = problem_of(name, {"mesh.cells": 16} if name.startswith("bench") else {})
    assert not Model(problem, MPI.COMM_WORLD, optimise=problem.has_objective).findings.warnings


@pytest.mark.slow
@pytest.mark.parametrize("name", PLATENS)
def test_a_platen_is_warned_only_of_its_faceted_heaters(name):
    model = Model(problem_of(name, {"mesh.size": 0.016, "time.steps": 6}), MPI.COMM_WORLD, optimise=True)
    assert [warning.key for warning in model.findings.warnings] == ["mesh.file (curves)"]
