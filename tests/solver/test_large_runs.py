"""What only a long run does: it starts from a coarser mesh, and answers before it estimates."""

import csv
import json
import os

import pytest
from mpi4py import MPI
from solving import problem_of, simulate, solve, tao_ocp

from tao_ocp.checks import memory
from tao_ocp.cli.conclusion import Conclusion
from tao_ocp.errors import Interrupted
from tao_ocp.runs import coarse_start
from tao_ocp.runs.accuracy import budget
from tao_ocp.runs.execution import RunOptions, run
from tao_ocp.runs.interrupts import Interrupts

WORLD = MPI.COMM_WORLD
CONDUCTIVITY = {
    "mesh": {"box": [[0, 0, 0], [1, 1, 1]], "cells": 8},
    "objective.target": "4 * x * (1 - x) * y * (1 - y) * z * (1 - z) * (0.5 + x)",
    "cost.0.of": "1e-5 * (diff(m, x)^2 + diff(m, y)^2 + diff(m, z)^2)",
}


@pytest.mark.mpi
@pytest.mark.slow
def test_a_solve_starts_at_the_optimum_of_a_coarser_mesh(shared_path, monkeypatch):
    coarse = solve("conductivity-field", CONDUCTIVITY | {"mesh.cells": 4}, folder=shared_path / "coarse")
    earlier = {"data.earlier": {"result": str(shared_path / "coarse"), "field": "m"}, "unknowns.m.initial": "earlier"}
    start = simulate("conductivity-field", CONDUCTIVITY | earlier)
    cold = solve("conductivity-field", CONDUCTIVITY, folder=shared_path / "cold")
    monkeypatch.setattr(coarse_start, "_FEWEST_NODES", 700)
    warm = solve("conductivity-field", CONDUCTIVITY, folder=shared_path / "warm")
    first = next(csv.DictReader((shared_path / "warm/history.csv").read_text().splitlines()))
    assert float(first["objective"]) == pytest.approx(start["objective"], rel=1e-6)
    assert warm["objective"] == pytest.approx(cold["objective"], rel=1e-6)
    assert warm["first_guess_terms"] == pytest.approx(coarse["first_guess_terms"])
    assert sorted(os.listdir(shared_path / "warm")) == sorted(os.listdir(shared_path / "cold"))

    earlier["data.earlier"]["result"] = str(shared_path / "cold")
    again = solve("conductivity-field", CONDUCTIVITY | earlier, folder=shared_path / "again")
    assert sum(again["first_guess_terms"].values()) == pytest.approx(cold["objective"], rel=1e-6)


COOLED = {
    "mesh": {"box": [[0, 0, 0], [1, 1, 1]], "cells": 4, "refine": 1},
    "time": {"end": 1, "steps": 4},
    "equation": {"source": "20 * x"},
    "boundary": [{"on": "boundary", "flux": "-film * state"}],
    "unknowns": {"film": {"varies": "time", "lower": 0.1, "upper": 50, "initial": 20}},
    "sensors": {"hottest": {"max": "state", "on": "domain"}},
    "cost": [{"name": "peak", "of": "hottest", "when": "peak"}, {"name": "fan", "of": "film^2"}],
}


@pytest.mark.mpi
@pytest.mark.slow
def test_schedules_and_maxima_start_from_a_coarser_mesh_too(shared_path, monkeypatch):
    cold = solve(COOLED, folder=shared_path)
    monkeypatch.setattr(coarse_start, "_FEWEST_NODES", 700)
    warm = solve(COOLED, folder=shared_path)
    assert warm["objective"] == pytest.approx(cold["objective"], rel=1e-5)
    assert warm["iterations"] < cold["iterations"]


class Stop(Interrupts):
    armed = True

    def poll(self, comm):
        if self.armed:
            raise Interrupted("stopped by a test")


@pytest.mark.mpi
def test_a_stop_on_the_coarser_mesh_leaves_nothing_to_resume_from(shared_path, monkeypatch):
    monkeypatch.setattr(coarse_start, "_FEWEST_NODES", 700)
    with pytest.raises(Interrupted) as stop:
        run(
            problem_of("conductivity-field", CONDUCTIVITY),
            WORLD,
            RunOptions(shared_path, interrupts=Stop()),
            optimise=True,
        )
    WORLD.barrier()
    assert "afresh" in str(stop.value)
    assert [path.name for path in shared_path.iterdir()] == [".lock"]


@pytest.mark.mpi
@pytest.mark.parametrize("stopped", [False, True])
def test_the_answer_and_the_report_come_before_a_long_estimate(shared_path, monkeypatch, capsys, stopped):
    monkeypatch.setattr(budget, "_SECONDS", 0)
    monkeypatch.setattr(budget, "_SHARE", 1e6)
    problem = problem_of("bench-heat", {"mesh.cells": 6, "time.steps": 6})
    interrupts = Stop()
    interrupts.armed = False
    early = {}

    class Watched(Conclusion):
        def answered(self, summary, wait):
            super().answered(summary, wait)
            early["said"] = capsys.readouterr().out
            early["report"] = (shared_path / "report.html").read_text()
            interrupts.armed = stopped

    with Watched(WORLD, problem, shared_path, with_report=True) as terminal:
        summary = run(problem, WORLD, RunOptions(shared_path, listener=terminal, interrupts=interrupts), optimise=True)
        terminal.conclude(summary)
    late = capsys.readouterr().out
    assert "Error of J" not in early["report"]
    assert ("Error of J" in (shared_path / "report.html").read_text()) != stopped
    assert ("accuracy" in json.loads((shared_path / "summary.json").read_text())) != stopped
    if WORLD.rank == 0:
        assert "Converged" in early["said"] and "Estimating its error" in early["said"] and "Converged" not in late
        assert ("tao-ocp verify" if stopped else "Error of J") in late


@pytest.mark.mpi
def test_a_replay_on_a_finer_mesh_keeps_to_the_memory_of_the_solve(shared_path, monkeypatch):
    monkeypatch.setattr(budget, "_SECONDS", 1e3)
    settings = {"mesh.cells": 6, "time.steps": 2, "equation.lumped": True}
    roomy = solve("bench-cube", settings, folder=shared_path)
    monkeypatch.setattr(budget, "_BYTES", memory.BYTES_A_RANK)
    tight = solve("bench-cube", settings, folder=shared_path)
    assert roomy["accuracy"]["state"]["space"] > 0 and tight["accuracy"]["state"]["space"] is None


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.slow
def test_the_log_has_events_for_sweeps_assembly_and_the_small_model(tmp_path, ranks):
    sizes = ("--set", "mesh.cells=8", "--set", "time.steps=8", "--set", "solver.coarse=on")
    done = tao_ocp("solve", "bench-heat", *sizes, "--no-report", "-o", "out", "-log_view", cwd=tmp_path, ranks=ranks)
    solving = done.stdout.partition(": solve\n")[2].partition("Event Stage")[0]
    counts = {words[0]: int(words[1]) for words in map(str.split, solving.splitlines()) if words and "Ocp" in words[0]}
    sweeps = json.loads((tmp_path / "out/summary.json").read_text())["sweeps"]
    assert counts["OcpState"] + counts["OcpAdjoint"] + counts.get("OcpTangent", 0) == sweeps
    assert counts["OcpBasis"] and counts["OcpSmallModel"] and "OcpAssembly" in done.stdout
