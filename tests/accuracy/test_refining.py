"""[accuracy] refines mesh and steps until the error is what was asked for."""

import csv
import math
import re
from pathlib import Path

import numpy as np
import pytest
from known_optima import true_objective
from mpi4py import MPI
from solving import problem_of, saved, simulate, sized, solve

import tao_ocp
from tao_ocp.errors import InputError, Interrupted
from tao_ocp.report import write_report
from tao_ocp.runs.accuracy.verify import stated_problem, verify
from tao_ocp.runs.derivative_tests import smallest_eigenvalue_at
from tao_ocp.runs.execution import RunOptions, run
from tao_ocp.runs.listener import Listener
from tao_ocp.runs.model import Model

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("ignore::tao_ocp.TaoOcpWarning")]

BENCHMARKS = Path(__file__).parents[2] / "benchmarks"
L_SHAPE = str(BENCHMARKS / "l-shape.toml")
WORLD = MPI.COMM_WORLD


def layer(dim, element="P1"):
    """The state is exp(-20 x)."""
    return {
        "mesh": {"box": [[0] * dim, [1] + [0.25] * (dim - 1)], "cells": [4] + [1] * (dim - 1), "element": element},
        "equation": {"reaction": "400 * state"},
        "boundary": [{"on": "xmin", "flux": 20}],
    }


@pytest.mark.parametrize(
    ("dim", "element", "allowed"), [(1, "P1", 1e-5), (2, "P1", 3e-3), (3, "P1", 0.05), (2, "Q1", 0.01)]
)
def test_the_state_meets_its_accuracy(dim, element, allowed):
    result = tao_ocp.simulate(layer(dim, element) | {"accuracy": {"state": allowed}})
    places = np.random.default_rng(0).random((2000, dim)) * [0.3, 0.25, 0.25][:dim]
    error = np.abs(result.probe("state", places) - np.exp(-20 * places[:, 0])).max()
    assert result.converged and allowed / 20 < error < allowed
    assert element == "Q1" or np.mean(result.points[:, 0] < 0.25) > 0.7
    assert not result.summary["warnings"]


@pytest.mark.slow
def test_an_inner_corner_takes_few_nodes(shared_path):
    summary = solve(L_SHAPE, folder=shared_path)
    finest = solve(L_SHAPE, {"accuracy.objective": 1e-4}, folder=shared_path / "finer")
    assert summary["objective"] == pytest.approx(finest["objective"], rel=1e-3)
    even = solve(L_SHAPE, {"accuracy": None, "mesh.refine": 3})
    assert even["mesh"]["nodes"] > summary["mesh"]["nodes"] and abs(even["objective"] / finest["objective"] - 1) > 1e-3
    assert (
        'id="levels"' in (page := WORLD.bcast(WORLD.rank or write_report(shared_path).read_text()))
        and "image/png" in page
    )
    again = {"accuracy": None, "mesh": {"file": str(shared_path / "refined-mesh.msh")}}
    assert solve(L_SHAPE, again)["objective"] == pytest.approx(summary["objective"], rel=1e-7)
    replayed = verify(stated_problem(shared_path, WORLD), shared_path, WORLD, Listener(), allow_commands=False)
    assert abs(replayed["accuracy"]["objective"]["total"]) < 1e-3 * summary["objective"]
    assert replayed["accuracy"]["levels"] == summary["accuracy"]["levels"]


@pytest.mark.parametrize(
    ("name", "settings"),
    [("heat-bounded", sized(8) | {"control.space": "P0"}), ("capped-disk", {"mesh.size": 0.4, "time.steps": 8})],
)
@pytest.mark.slow
def test_j_meets_its_accuracy(name, settings, shared_path):
    summary = solve(name, settings | {"accuracy.objective": 5e-3, "time.scheme": "crank-nicolson"}, folder=shared_path)
    assert len(summary["accuracy"]["levels"]) > 1
    assert summary["objective"] == pytest.approx(true_objective(problem_of(name, settings)), rel=5e-3)


@pytest.mark.slow
def test_a_curved_body_gets_rounder_and_keeps_its_groups_and_its_contact(shared_path):
    script = 'SetFactory("OpenCASCADE");\nDisk(1) = {0, 0, 0, 20}; Disk(2) = {0, 0, 0, 10};\n'
    script += (
        'BooleanFragments{Surface{1, 2}; Delete;}{}\nPhysical Surface("core") = {2}; Physical Surface("shell") = {3};\n'
    )
    document = {
        "mesh": {"file": saved(shared_path, "a.geo", script), "size": 8, "scale": 0.1},
        "equation": {"source": {"core": 4, "shell": 0}},
        "boundary": [{"on": "boundary", "value": 0}],
        "contact": [{"between": ["core", "shell"], "conductance": 1}],
        "sensors": {"centre": {"at": [0, 0]}},
        "accuracy": {"state": 0.01},
    }
    result = tao_ocp.simulate(document)
    assert result.sensors["centre"][0] == pytest.approx(3 + 2 * math.log(2), abs=0.01)


@pytest.mark.slow
def test_a_schedule_keeps_its_steps_and_then_holds_off_the_mesh(shared_path):
    document = {
        "mesh": {"box": [[0], [1]], "cells": 4},
        "time": {"end": 1, "steps": 4},
        "control": {"actuators": [{"name": "q", "on": "xmin", "lower": 0}]},
        "objective": {"on": "xmax", "target": 1, "alpha": 1e-4},
        "state_bounds": {"upper": 1.5, "tolerance": 0.005},
    }

    def replayed_peak(result):
        finer = {"mesh.cells": 128, "time.steps": 2048, "data.q": {"result": str(result), "unknown": "q"}}
        return simulate(document, finer | {"control.actuators.0.initial": "q"})["violation"]

    solve(document, folder=shared_path / "plain")
    summary = solve(document | {"accuracy": {"state": 0.03}}, folder=shared_path / "fine")
    assert replayed_peak(shared_path / "plain") > 0.1 and replayed_peak(shared_path / "fine") < 0.03 + 0.005
    with (shared_path / "fine/controls.csv").open() as file:
        assert [float(row["end"]) for row in csv.DictReader(file)] == [0.25, 0.5, 0.75, 1]
    with pytest.raises(InputError, match=r"was refined by \[accuracy\]"):
        smallest_eigenvalue_at(Model(problem_of(document), MPI.COMM_WORLD, optimise=True), shared_path / "fine")
    sizes = np.diff(tao_ocp.Result(shared_path / "fine").times)
    assert summary["time"]["steps"] > 20 and 1 < len(np.unique(np.log2(sizes).round(6))) < 10


@pytest.mark.mpi
@pytest.mark.parametrize("scheme", ["dg0", "crank-nicolson"])
@pytest.mark.slow
def test_every_method_finds_the_same_schedule_on_split_steps(scheme):
    heater = {"name": "q", "on": "xmin", "lower": -1, "upper": "3 - t"}
    document = {
        "mesh": {"box": [[0], [1]], "cells": 8},
        "time": {"end": 1, "steps": 3, "scheme": scheme},
        "control": {"actuators": [heater], "gain": "1 + t"},
        "objective": {"target": "sin(3*t)", "alpha": 1e-3},
        "accuracy": {"objective": 0.02},
    }
    as_unknown = {"cost": [{"name": "nothing", "of": "0 * q"}]}
    results = [
        tao_ocp.solve(document | more)
        for more in ({}, {"solver": {"method": "newton"}}, {"solver": {"method": "bntr"}})
    ]
    for result in results:
        edges = np.flatnonzero(np.diff(result.actuators["q"])) + 1
        assert result.converged and len(result.times) > 6 and result.times[edges] == pytest.approx([1 / 3, 2 / 3])
        assert result.actuators["q"] == pytest.approx(results[0].actuators["q"], abs=1e-4)
    assert tao_ocp.solve(document | as_unknown).objective == pytest.approx(results[0].objective, rel=0.04)


@pytest.mark.slow
def test_an_unknown_end_is_refined_too(shared_path):
    settings = {"mesh.cells": 4, "time.steps": 8}
    coarse = solve("fastest-heating", settings, folder=shared_path)
    fine = solve("fastest-heating", settings | {"accuracy.objective": 0.02}, folder=shared_path)
    assert fine["time"]["steps"] > 8 and abs(fine["objective"] / coarse["objective"] - 1) > 0.02
    assert fine["objective"] - coarse["objective"] == pytest.approx(coarse["accuracy"]["objective"]["total"], rel=0.6)


@pytest.mark.parametrize(
    ("document", "words"),
    [
        (
            layer(2)
            | {"boundary": [], "point_source": [{"at": [0.5, 0.125], "power": 1}], "accuracy": {"state": 0.01}},
            "refining no longer lowers the error",
        ),
        (layer(2) | {"accuracy": {"state": 1e-6, "max_nodes": 300}}, "accuracy.max_nodes = 300 allows no finer level"),
        (layer(1) | {"time": {"end": 0.01, "steps": 2}, "accuracy": {"state": 0.01, "max_steps": 5}}, "max_steps = 5"),
    ],
)
def test_an_accuracy_that_cannot_be_reached_leaves_the_best_result(document, words, shared_path):
    summary = simulate(document, folder=shared_path)
    assert not summary["converged"] and words in summary["reason"]
    for source in document.get("point_source", ()):
        place = re.search(r"near \((.*?)\)", summary["reason"])[1].split(",")
        assert list(map(float, place)) == pytest.approx(source["at"], abs=0.03)
    assert summary["mesh"]["nodes"] <= document["accuracy"].get("max_nodes", 10**5)
    assert tao_ocp.Result(shared_path).summary["reason"] == summary["reason"]


@pytest.mark.slow
def test_a_stopped_run_goes_on_from_its_level(shared_path):
    class Stopper(Listener):
        def __init__(self, limit):
            self.sizes, self.limit = [], limit

        def prepared(self, model):
            self.sizes.append(model.where.nodes.total)
            if len(self.sizes) > self.limit:
                raise Interrupted("stopped")

    first, second, problem = Stopper(2), Stopper(9), problem_of(L_SHAPE)
    with pytest.raises(Interrupted):
        run(problem, WORLD, RunOptions(shared_path, listener=first), optimise=True)
    with pytest.raises(InputError, match=r"objective\.alpha"):
        run(problem_of(L_SHAPE, {"objective.alpha": 1}), WORLD, RunOptions(shared_path, True), optimise=True)
    summary = run(problem, WORLD, RunOptions(shared_path, True, listener=second), optimise=True)
    assert second.sizes[0] == first.sizes[-1]
    assert [level["nodes"] for level in summary["accuracy"]["levels"]] == first.sizes[:-1] + second.sizes
    assert not (shared_path / ".levels").exists()


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ({}, "neither"),
        ({"objective": 0.1}, "needs an"),
        ({"state": 0}, "positive"),
        ({"state": 1, "max_nodes": 0}, "range"),
    ],
)
def test_bad_input(table, words):
    with pytest.raises(InputError, match=f"^accuracy.*{words}"):
        problem_of(layer(1) | {"accuracy": table})


@pytest.mark.slow
def test_verify_judges_a_refined_simulation_from_the_users_first_level_on(shared_path):
    # The body starts far above its bound, and each later step lifts it past it again, most at the switch.
    document = {
        "mesh": {"box": [[0], [1]], "cells": 4},
        "time": {"end": 2, "steps": 4},
        "equation": {"initial": 50, "reaction": "20 * state"},
        "control": {"actuators": [{"name": "heater", "on": "xmin", "initial": "where(t < 1, 0, 10)"}]},
        "state_bounds": {"upper": 1},
        "accuracy": {"state": 0.05},
    }
    summary = simulate(document, folder=shared_path)
    again = verify(stated_problem(shared_path, WORLD), shared_path, WORLD, Listener(), allow_commands=False)
    assert summary["violation"] > 10 > again["accuracy"]["violation"] > 1
    assert again["accuracy"]["state"]["space"] == pytest.approx(summary["accuracy"]["state"]["space"], rel=0.01)
