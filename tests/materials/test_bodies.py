"""Contacts, round bodies, point sources, lumping and sensors, against closed forms."""

import csv

import numpy as np
import pytest
from bodies import BLOCKS, LAYERS, LINE, bar, ends, run
from mpi4py import MPI
from solving import saved

import tao_ocp

pytestmark = [pytest.mark.mpi, pytest.mark.three_ranks]


def wall(folder, geometry, **mesh):
    return {
        "mesh": {"file": saved(folder, "wall.geo", geometry), "size": 0.4} | mesh,
        "equation": {"diffusion": {"left": 1, "right": 4}},
        "boundary": [{"on": "near", "value": 0}, {"on": "far", "value": 7}],
        "contact": [{"between": ["left", "right"], "conductance": 2}],
    }


@pytest.mark.parametrize(
    ("geometry", "mesh", "area"),
    [(LINE, {"refine": 1}, 1), (LAYERS, {"refine": 1}, 0.5), (LAYERS, {"element": "Q1"}, 0.5), (BLOCKS, {}, 0.5)],
    ids=["1D", "triangles", "quadrilaterals", "3D"],
)
@pytest.mark.slow
def test_a_contact_is_a_resistance_in_series(shared_path, geometry, mesh, area):
    result = run(wall(shared_path, geometry, **mesh))
    x, state = result.points[:, 0], result.field("state")
    assert np.minimum(abs(state - 4 * x), abs(state - 5 - x)).max() < 1e-10
    on_contact = np.sort(state[abs(x - 1) < 1e-9]).reshape(2, -1)
    assert on_contact == pytest.approx(np.broadcast_to([[4], [6]], on_contact.shape))
    assert result.summary["heat_balance"]["out"] == pytest.approx({"boundary[0]": 4 * area, "boundary[1]": -4 * area})


@pytest.mark.slow
def test_contacts_that_cross_keep_opposite_corners_apart(shared_path):
    squares = "".join(f"Rectangle({i + 1}) = {{{i % 2}, {i // 2}, 0, 1, 1}};" for i in range(4))
    groups = "".join(f'Physical Surface("{name}") = {{{i + 1}}};' for i, name in enumerate("abcd"))
    document = {
        "mesh": {
            "file": saved(shared_path, "four.geo", f'SetFactory("OpenCASCADE");{squares}Coherence;{groups}\n'),
            "size": 0.5,
        },
        "equation": {"reaction": "state", "source": {"a": 1, "b": 2, "c": 3, "d": 4}},
        "contact": [{"between": [["a", "d"], ["b", "c"]], "conductance": 0}],
        "sensors": {name: {"mean": "state", "on": name} for name in "abcd"},
    }
    assert np.hstack(list(run(document).sensors.values())) == pytest.approx([1, 2, 3, 4])


@pytest.mark.parametrize("space", ["P0", "P1", "variational"])
@pytest.mark.slow
def test_a_result_with_a_contact_resumes_without_a_step(shared_path, space):
    document = wall(shared_path, LAYERS) | {"control": {"space": space}, "objective": {"target": 3, "alpha": 1e-2}}
    first = run(document, folder=shared_path / "result", optimise=True)
    if MPI.COMM_WORLD.rank == 0:
        again = tao_ocp.solve(document, shared_path / "result", comm=MPI.COMM_SELF, resume=True)
        assert again.summary["iterations"] == first.summary["iterations"]
        assert again.objective == pytest.approx(first.objective, rel=1e-10)


@pytest.mark.parametrize(
    ("symmetry", "power", "volume"), [("cylindrical", 1, 4 * np.pi), ("spherical", 2, 32 * np.pi / 3)]
)
@pytest.mark.parametrize("lumped", [False, True])
def test_a_round_body_takes_no_value_on_its_axis(symmetry, power, volume, lumped):
    document = bar(2, 40, equation={"source": 6, "lumped": lumped}, boundary=[{"on": "boundary", "value": 0}])
    result = run(document, {"mesh.symmetry": symmetry, "sensors": {"core": {"at": 0}, "size": {"integral": 1}}})
    assert result.sensors["core"] == pytest.approx([12 / (1 + power)], rel=2e-3)
    assert result.sensors["size"] == pytest.approx([volume]) == [result.summary["mesh"]["measure"]]
    assert result.summary["heat_balance"]["in"] == pytest.approx({"source": 6 * volume})


def test_a_point_source_gives_its_greens_function():
    result = run(bar(cells=10, boundary=ends(0, 0), point_source=[{"at": [0.33], "power": 5}]))
    x = result.points[:, 0]
    assert result.field("state") == pytest.approx(5 * np.minimum(x * 0.67, 0.33 * (1 - x)))


def test_a_moving_source_leaves_its_heat_along_its_path():
    document = {
        "mesh": {"box": [[0, 0, 0], [2, 1, 1]], "cells": [8, 2, 2]},
        "time": {"end": 1, "steps": 5},
        "equation": {"diffusion": 1e-12},
        "point_source": [{"at": ["2 * t", 0.5, 1], "power": "6 * t"}],
        "sensors": {"heat": {"integral": "state"}, "moment": {"integral": "x * state"}},
    }
    result = run(document, warns=["equation (lower)"])
    assert result.sensors["heat"] == pytest.approx(3 * result.times**2, abs=1e-9)
    assert result.sensors["moment"] == pytest.approx(4 * result.times**3, abs=1e-9)


@pytest.mark.parametrize("capacity", [1, "1 + state^2"])
def test_lumping_ends_the_undershoot(capacity):
    document = bar(time={"end": 1e-4, "steps": 2}, equation={"capacity": capacity}, boundary=ends(1, 0))
    assert run(document, warns=["equation (lower)"]).field("state").min() < -0.1
    assert run(document, {"equation.lumped": True}).field("state").min() >= 0


def test_sensors_of_every_form_reach_the_file_and_the_result(shared_path):
    document = {
        "mesh": {"box": [[0, 0], [2, 1]], "cells": 3},
        "time": {"end": 1, "steps": 4},
        "equation": {"source": 1, "initial": "x"},
        "boundary": [{"on": "boundary", "value": "x + t"}],
        "sensors": {
            "spot": {"at": [0.7, 0.2], "of": "state^2 + y"},
            "walker": {"at": ["2 * t", 1]},
            "average": {"mean": "state"},
            "edge": {"integral": "state * t", "on": "ymax"},
        },
    }
    result = run(document, folder=shared_path)
    t = result.times
    expected = {"time": t, "spot": (0.7 + t) ** 2 + 0.2, "walker": 3 * t, "average": 1 + t, "edge": 2 * (1 + t) * t}
    header, *rows = csv.reader((shared_path / "sensors.csv").read_text().splitlines())
    assert header == list(expected)
    assert pytest.approx(np.array(list(expected.values()))) == np.array(rows, float).T
    assert result.sensors["walker"] == pytest.approx(3 * t)


def test_the_balance_names_each_way():
    document = bar(
        2,
        time={"end": 3, "steps": 6},
        equation={"source": 1, "reaction": 0.25, "velocity": [0.1], "capacity": 2},
        boundary=[{"on": "xmin", "flux": "t"}],
        point_source=[{"at": [1], "power": 7}],
        control={
            "actuators": [{"name": "source", "shape": "x", "initial": 2}, {"name": "tip", "on": "xmax", "initial": -1}]
        },
        sensors={"heat": {"integral": "2 * state"}, "left": {"at": 0}, "right": {"at": 2}},
    )
    result = run(document)
    balance, sensors = result.summary["heat_balance"], result.sensors
    assert balance["in"] == pytest.approx({"point_source[0]": 21, "source": 6, "control.source": 12, "tip": -3})
    carried = 0.5 * 0.2 * (sensors["right"] - sensors["left"]).sum()
    assert balance["out"] == pytest.approx({"boundary[0]": -4.5, "flow": carried, "reaction": 1.5})
    assert balance["stored"] == pytest.approx(sensors["heat"][-1])


def test_the_balance_of_a_body_at_rest_is_no_alarm():
    resting = {"time": {"end": 1, "steps": 3}, "equation": {"initial": 293.1, "capacity": "1 + state"}}
    run(bar(boundary=[{"on": "xmax", "flux": "3 * (293.1 - state)"}], **resting))
    run(bar(**resting), {"equation.initial": "x"})


def test_a_poorly_solved_equation_shows_in_the_balance():
    rough = {"state_pc_type": "jacobi", "state_ksp_type": "preonly"}
    summary = tao_ocp.simulate(bar(equation={"source": 1}, boundary=ends(0, 0), solver={"petsc": rough})).summary
    assert summary["heat_balance"]["residual"] > 0.5


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["dg0", "crank-nicolson"])
@pytest.mark.parametrize("start", [0.02, 0.09, 0.095, 0.1])
@pytest.mark.parametrize(
    "heater",
    [
        {"equation.source": "pulse(t)"},
        {"equation.source": "2 * x * pulse(t) + 0 * sin(x * t)"},
        {"boundary": [{"on": "xmin", "flux": "pulse(t) * (1 + 1e-12 * state^4)"}]},
        {"point_source": [{"at": [0.5], "power": "pulse(t)"}]},
    ],
)
def test_a_pulse_within_a_step_keeps_its_heat(scheme, start, heater):
    pulse = [[0, 0], [start, 0], [start, 100], [start + 0.01, 100], [start + 0.01, 0], [1, 0]]
    document = bar(time={"end": 1, "steps": 10, "scheme": scheme}, curves={"pulse": pulse})
    assert run(document, heater).summary["heat_balance"]["stored"] == pytest.approx(1, rel=1e-8)


def test_a_fast_source_leaves_a_line_and_may_leave_once_it_is_off():
    document = bar(cells=40, time={"end": 2, "steps": 4}, equation={"diffusion": 1e-9, "lumped": True})
    result = run(document, {"point_source": [{"at": ["t"], "power": "t < 1"}]})
    assert result.field("state")[-1] == pytest.approx(1, rel=0.05)
