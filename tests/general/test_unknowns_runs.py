"""Costs of every shape, bad input, and what becomes of a result."""

import csv
import json

import numpy as np
import pytest
from mpi4py import MPI
from solving import simulate, solve
from solving import tao_ocp as program

import tao_ocp
from tao_ocp.errors import InputError, StateError
from tao_ocp.report import write_report

MPI_TOO = pytest.mark.mpi


def bar(unknowns, cost, **tables):
    """Insulated, so that its mean state is the integral of the source."""
    return {
        "mesh": {"box": [[0], [1]], "cells": 8},
        "time": {"end": 1, "steps": 8},
        "equation": {"source": "u"},
        "sensors": {"heat": {"mean": "state"}},
        "unknowns": {"u": unknowns},
        "cost": [{"of": cost, "when": "end"} if isinstance(cost, str) else cost],
    } | tables


def at_end(**bounds):
    return {"of": "heat", "when": "end", **bounds}


SCHEDULE = {"varies": "time"}
EFFORT = {"of": "u^2"}
PLATE = {"mesh": {"box": [[0, 0], [1, 1]], "cells": 4}}


@MPI_TOO
@pytest.mark.three_ranks
@pytest.mark.parametrize("method", ["sqp", "newton"])
@pytest.mark.parametrize(
    ("document", "optimum"),
    [
        (bar({}, "(heat - 3e7)^2 - 5"), -5),
        (bar({}, "(heat - 3e-7)^2"), 0),
        (bar({"upper": 4}, "-heat"), -4),
        (bar({"initial": 1e-9, "lower": 0}, "(heat / 1e3 - 1)^2 + 1"), 1),
        (bar({"initial": 3}, "(heat^2 - 1)^2 + 2"), 2),
        (bar({"lower": 0, "upper": 9, "initial": 5}, "heat"), 0),
        (bar(SCHEDULE, EFFORT, constraint=[at_end(lower=2)]), 4),
        (bar(SCHEDULE, EFFORT, constraint=[at_end(lower=2e5, upper=2e5)]), 4e10),
        (bar(SCHEDULE, "-heat", constraint=[{"of": "u^2", "when": "total", "upper": 9}]), -3),
        (
            bar(SCHEDULE | {"lower": 0}, "-heat", constraint=[{"of": "u", "upper": "1 + heat / 2"}]),
            2 - 2 / (1 - 1 / 16) ** 8,
        ),
        (bar({"varies": "both", "lower": 0}, EFFORT | {"on": "domain"}, constraint=[at_end(lower=2)]), 4),
    ],
)
@pytest.mark.slow
def test_costs_of_any_sign_and_size(document, optimum, method):
    summary = solve(document, {"solver.method": method})
    assert summary["objective"] == pytest.approx(optimum, rel=1e-6 if method == "sqp" else 5e-4, abs=1e-24)


@MPI_TOO
@pytest.mark.parametrize("unknown", [{}, {"lower": -3, "upper": 3}, SCHEDULE | {"lower": 0, "upper": 3}])
@pytest.mark.parametrize("method", ["sqp", "newton"])
def test_a_first_guess_on_a_saddle_is_left(unknown, method):
    assert solve(bar(unknown, "(heat^2 - 1)^2 + 1"), {"solver.method": method})["objective"] == pytest.approx(
        1, rel=1e-6
    )


@MPI_TOO
def test_the_place_of_a_source_and_a_point_of_a_curve_are_found():
    places = [[0.1, 0.2], [0.9, 0.3], [0.4, 0.9], [0.7, 0.7]]
    document = {
        "mesh": {"box": [[0, 0], [1, 1]], "cells": 8, "element": "Q1"},
        "curves": {"k": [[0, 1], [2, "hot"]]},
        "equation": {"diffusion": "k(state)"},
        "boundary": [{"on": "boundary", "flux": "-2 * state"}],
        "point_source": [{"at": ["a", "b"], "power": 5}],
        "sensors": {f"s{index}": {"at": place} for index, place in enumerate(places)},
    }
    truth = {"a": 0.31, "b": 0.58, "hot": 3}
    readings = tao_ocp.simulate(document | {"parameters": truth}).sensors
    misfit = " + ".join(f"({name} - {float(values[0])!r})^2" for name, values in readings.items())
    unknowns = {"a": {"initial": 0.7}, "b": {"initial": 0.2}, "hot": {"initial": 1, "lower": 0.1}}
    assert solve(document | {"unknowns": unknowns, "cost": [{"of": misfit}]})["unknowns"] == pytest.approx(
        truth, rel=1e-6
    )


@pytest.mark.slow
@MPI_TOO
@pytest.mark.parametrize("scheme", ["dg0", "crank-nicolson"])
@pytest.mark.parametrize(
    "control",
    [
        {"space": "P0", "lower": 0, "upper": 3},
        {"space": "P1", "on": "ymax", "constant_in_time": True},
        {"actuators": [{"name": "a", "shape": "x"}, {"name": "b", "on": "xmax", "upper": 0.2}]},
    ],
)
def test_the_shorthand_means_the_same_beside_a_cost(control, scheme):
    document = PLATE | {
        "time": {"end": 1, "steps": 4, "scheme": scheme},
        "equation": {"initial": "x * y / 5"},
        "control": control,
        "objective": {"target": "x * t^2", "final_target": "y", "final_weight": 0.1, "alpha": 0.01},
        "state_bounds": {"upper": 0.3, "tolerance": 1e-7},
    }
    alone, mixed = solve(document), solve(document | {"cost": [{"name": "rent", "of": "1e-9"}]})
    assert mixed["terms"] == pytest.approx(alone["terms"] | {"rent": 1e-9}, rel=1e-3)
    assert mixed.get("actuators") == alone.get("actuators")


EDGE_FIELD = {"varies": "space", "on": "xmax"}


@MPI_TOO
@pytest.mark.parametrize(
    ("document", "words"),
    [
        (bar({}, "heat", equation={}), "unknowns.u: is used in no formula"),
        (bar({}, "heat^2", equation={"source": "u * (x > 2)"}), "unknowns.u: has no effect"),
        (bar({}, "heat^2", equation={"source": "floor(u)"}), "unknowns.u: has no effect"),
        (bar(EDGE_FIELD, "heat^2", **PLATE), r"equation.source: uses u at \(.*\), outside unknowns.u.on"),
        (bar(EDGE_FIELD | {"space": "P1"}, "heat", equation={"source": "u > 0"}, **PLATE), "outside unknowns.u.on"),
        (bar({}, "state^2"), r"cost\[0\].of: varies in space, but cost\[0\].on is missing"),
        (bar({}, "heat", equation={"diffusion": "u"}), "(?s)equation.diffusion: is not positive.*unknowns.u.initial"),
        (bar({}, "heat", time={"end": "u", "steps": 4}), "unknowns.u.initial: makes time.end 0"),
        (
            bar(SCHEDULE | {"lower": "t", "upper": 0.5}, "heat"),
            "unknowns.u.lower: the lower bound is above .* t = 0.625",
        ),
        (
            bar({}, "heat", constraint=[{"of": "state", "on": "domain", "lower": "x", "upper": 0.5}]),
            r"constraint\[0\].lower",
        ),
        (bar({}, "heat", constraint=[{"of": "heat"}]), "neither lower nor upper"),
        (bar({}, "heat", equation={"initial": "u + heat"}), "equation.initial: cannot use a sensor"),
        (bar({}, "heat") | {"cost": []}, "cost: is missing"),
    ],
)
def test_bad_input_names_its_key(document, words):
    with pytest.raises(InputError, match=words):
        solve(document)


@MPI_TOO
@pytest.mark.parametrize(
    ("document", "words"),
    [
        (bar({"initial": 99}, "heat", equation={"reaction": "-u * exp(state)"}), "time step 1 of 8"),
        (bar({}, "log(u)"), r"cost\[0\].of is not a finite number"),
    ],
)
def test_a_first_guess_that_fails_is_named(document, words):
    for command in (solve, simulate):
        with pytest.raises(StateError, match=rf"first guess of the unknowns \(unknowns.u.initial\), {words}"):
            command(document)


@pytest.mark.slow
@MPI_TOO
@pytest.mark.parametrize("method", ["sqp", "newton"])
@pytest.mark.parametrize(
    ("document", "words"),
    [
        (bar({}, "-heat"), ["unbounded below: cost[0]", "unknowns.u"]),
        (
            bar(SCHEDULE | {"initial": 1, "lower": 0}, {"name": "gain", "of": "-u^2"}),
            ['unbounded below: cost[0] ("gain")'],
        ),
        (
            bar(SCHEDULE, EFFORT, constraint=[at_end(lower=2), at_end(upper=1)]),
            ["not feasible", "constraint[0]", "constraint[1]"],
        ),
        (
            bar(SCHEDULE | {"upper": 1}, EFFORT, constraint=[at_end(lower=2)]),
            ["not feasible", "constraint[0]", "unknowns.u.upper"],
        ),
        (
            bar({"initial": 3}, "heat", constraint=[{"of": "(heat - 1)^2", "when": "end", "upper": -1}]),
            ["not feasible"],
        ),
        (bar({}, "heat^2", constraint=[{"of": "t", "upper": 0.5}]), ["not feasible", "constraint[0]", "for t = 1"]),
    ],
)
def test_a_problem_without_an_optimum_says_why(document, words, method):
    reason = solve(document, {"solver.method": method}, converges=False)["reason"]
    assert all(part in reason for part in words), reason


@MPI_TOO
def test_constraints_that_hold_only_within_their_tolerance_will_do():
    document = bar(SCHEDULE, EFFORT, constraint=[at_end(lower=2, tolerance=0.1), at_end(upper=1.95, tolerance=0.1)])
    assert 1.9**2 <= solve(document)["objective"] <= 2.05**2


COARSE = {"time.steps": 16, "mesh.cells": 8}


@MPI_TOO
@pytest.mark.three_ranks
@pytest.mark.slow
def test_a_schedule_is_replayed_and_starts_a_finer_mesh(shared_path):
    result = tao_ocp.solve(tao_ocp.load("fastest-heating", COARSE), shared_path / "first")
    with (shared_path / "first/controls.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [float(row["wall"]) for row in rows] == pytest.approx(result.unknowns["wall"])
    assert float(rows[-1]["end"]) == pytest.approx(result.unknowns["duration"]) == pytest.approx(result.times[-1])
    found = COARSE | {
        "data.found": {"file": str(shared_path / "first/controls.csv")},
        "unknowns.wall.initial": "found",
        "unknowns.duration.initial": result.unknowns["duration"],
    }
    replayed = tao_ocp.simulate(tao_ocp.load("fastest-heating", found))
    assert replayed.sensors["core"] == pytest.approx(result.sensors["core"], rel=1e-8)
    assert replayed.summary["constraints"]["stress"] | {"price": None} == replayed.summary["constraints"]["stress"]
    assert replayed.summary["constraints"]["stress"]["active"]
    assert solve("fastest-heating", found | {"mesh.cells": 16})["iterations"] <= 3


@MPI_TOO
@pytest.mark.parametrize("space", ["P0", "P1"])
def test_a_field_is_stored_and_read_back(space, shared_path):
    field = {"varies": "both", "space": space, "initial": "x + t"}
    first = tao_ocp.simulate(bar(field, "heat", **PLATE), shared_path / "first")
    assert first.probe("u", [0.5 + 1 / 6, 0.5 + 1 / 12], 1.0) == pytest.approx(0.5 + 1 / 6 + 15 / 16)
    data = {"before": {"result": str(shared_path / "first"), "field": "u"}}
    again = tao_ocp.simulate(bar(field | {"initial": "before"}, "heat", data=data, **PLATE))
    assert again.objective == pytest.approx(first.objective) == pytest.approx(1)


@MPI_TOO
@pytest.mark.parametrize(
    ("name", "settings"), [("fastest-heating", COARSE), ("conductivity-field", {"mesh.cells": 12})]
)
@pytest.mark.slow
def test_a_stopped_run_goes_on_with_other_ranks(name, settings, shared_path):
    problem, whole = tao_ocp.load(name, settings), solve(name, settings)
    if MPI.COMM_WORLD.rank == 0:
        tao_ocp.solve(problem, shared_path, comm=MPI.COMM_SELF, callback=lambda at: at.iteration == 3)
    MPI.COMM_WORLD.barrier()
    resumed = tao_ocp.solve(problem, shared_path, resume=True)
    assert resumed.objective == pytest.approx(whole["objective"], rel=1e-6)
    assert resumed.summary["iterations"] <= whole["iterations"] + 2
    once_more = tao_ocp.solve(problem, shared_path, resume=True).summary
    assert once_more["converged"]
    assert once_more["iterations"] <= resumed.summary["iterations"] + 1


def test_a_moved_sensor_is_another_problem(tmp_path):
    tao_ocp.solve(bar({}, "(heat - 1)^2"), tmp_path)
    with pytest.raises(InputError, match=r"sensors\.heat\.mean"):
        tao_ocp.solve(bar({}, "(heat - 1)^2", sensors={"heat": {"mean": "2 * state"}}), tmp_path, resume=True)


@pytest.mark.slow
def test_the_report_opens_with_the_answers(tmp_path):
    settings = {"time.steps": 12, "constraint.0.name": "<b>F0</b>"}
    result = tao_ocp.solve(tao_ocp.load("retort", settings), tmp_path)
    page = write_report(tmp_path).read_text()
    price = result.summary["constraints"]["<b>F0</b>"]["price"]
    assert page.index(f"0.1 less saves {price / 10:.3g}") < page.index('id="choices"')
    assert "<b>F0" not in page
    assert all(title in page for title in ("Schedule “steam”", "Constraint “cooled”", "Sensor “centre”"))
    assert result.plot("steam").lines[0].get_xdata() == pytest.approx(np.linspace(0, 7200, 7))


@pytest.mark.parametrize("name", ["wall-temperature", "initial-state", "laser-path"])
@pytest.mark.slow
def test_fields_and_mixed_problems_are_checked_and_reported(name, tmp_path):
    # Six cells do not resolve the laser's spot.
    verdict = "can be run, but see the warning" if name == "laser-path" else "The problem is sound."
    assert verdict in program("check", name, "--set", "mesh.cells=6", cwd=tmp_path).stdout
    tao_ocp.simulate(tao_ocp.load(name, {"mesh.cells": 6}), tmp_path)
    assert ("Unknown “" in write_report(tmp_path).read_text()) == (name != "laser-path")


@pytest.mark.slow
def test_a_study_trades_one_cost_against_another(tmp_path):
    arguments = "laser-path", "--vary", "cost.1.weight=1,3,10", "--set", "time.steps=8", "-o", "out"
    done = program("study", *arguments, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    runs = json.loads((tmp_path / "out/study.json").read_text())["runs"]
    tracking, roughness = ([run["costs"][name] for run in runs] for name in ("tracking", "smooth power"))
    assert tracking == sorted(tracking)
    assert roughness == sorted(roughness, reverse=True)
    assert max(run["iterations"] for run in runs[1:]) < runs[0]["iterations"]
    assert "price of state_bounds" in done.stdout
    assert "smooth power" in (tmp_path / "out/study.svg").read_text()
