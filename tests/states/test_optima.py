"""Optima and fits with further states and controllers."""

import json
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI
from scipy.integrate import solve_ivp
from scipy.optimize import minimize_scalar
from solving import saved, solve

import tao_ocp
from tao_ocp.report import write_report

pytestmark = pytest.mark.mpi


@pytest.mark.slow
def test_a_furnace_that_lags():
    result = tao_ocp.solve(str(Path(__file__).parent / "problems/furnace-lag.toml"))
    assert result.converged and result.objective == pytest.approx(2.44276e-3, rel=3e-3)
    fuel = np.asarray(result.unknowns["fuel"])
    assert fuel[:102].min() > 0.999 and fuel[105:193].max() < 0.001 and fuel[196:].min() > 0.999


@pytest.mark.slow
def test_fast_charging_has_its_closed_form():
    result = tao_ocp.solve("fast-charge")
    assert result.converged and result.objective == pytest.approx(1451.83, rel=3e-3)
    middles = (result.times[1:] + result.times[:-1]) / 2
    assert result.unknowns["current"] == pytest.approx(np.maximum(10 * np.exp(-middles / 900), 5), rel=1e-2)
    assert result.sensors["charge"][-1] == pytest.approx(8640, rel=1e-4)


@pytest.mark.slow
def test_the_cure_cycle():
    """The values are those of differences with an adaptive integrator, and SLSQP."""
    guesses = {"t_heat": 2300, "t_dwell": 3000, "t_rise": 900, "t_finish": 1800, "air": [20, 135, 135, 178, 178]}
    summary = solve("cure-cycle", {f"unknowns.{name}.initial": guess for name, guess in guesses.items()})
    assert summary["objective"] == pytest.approx(7989, rel=3e-3)
    assert summary["unknowns"]["air"][2:4] == pytest.approx([139.2, 179.8], rel=1e-2)


def lagging(**more):
    """The body follows an oven, which follows the fuel."""
    return {
        "mesh": {"box": [[0], [1]], "cells": 2},
        "time": {"end": 1, "steps": 4},
        "equation": {"source": "oven - state"},
        "states": {"oven": {"rate": "2 * (fuel - oven)"}},
        "unknowns": {"fuel": {"varies": "time"}},
        "cost": [{"of": "(state - 1)^2", "on": "domain"}, {"of": "0.01 * fuel^2"}],
        **more,
    }


@pytest.mark.parametrize("method", ["sqp", "newton", "interior-point", "blmvm", "bntr", "ssils"])
def test_every_method_finds_the_least_squares_of_a_lag(method):
    def decay(rate):
        return np.tril((1 + rate / 4) ** -(1.0 + np.subtract.outer(range(4), range(4)))) * rate / 4

    matrix = np.vstack([decay(1) @ decay(2), 0.1 * np.eye(4)])
    least = np.linalg.lstsq(matrix, [1, 1, 1, 1, 0, 0, 0, 0], rcond=None)[1][0] / 4
    summary = solve(lagging(), {"solver.method": method, "unknowns.fuel.upper": 50})
    assert summary["objective"] == pytest.approx(least, rel=1e-5)


@pytest.mark.parametrize("guess", [0.0, pytest.param(6.0, marks=pytest.mark.slow)])
def test_a_setpoint_is_found_from_deep_in_saturation(guess):
    """At either guess the output is on a limit throughout, so J has no slope there."""
    controller = {"sensor": "mean", "setpoint": "aim", "gain": 5, "lower": 0.2, "upper": 2}
    document = lagging(
        time={"end": 1, "steps": 8},
        states={},
        equation={"source": "power - state", "initial": 0.2},
        sensors={"mean": {"mean": "state"}},
        controllers={"power": controller},
        unknowns={"aim": {"initial": guess, "lower": 0, "upper": 6}},
        cost=[{"of": "(mean - 0.8)^2 + 0.01 * power"}],
    )

    def cost(aim):
        levels = [0.2]
        for _ in range(8):
            free = (8 * levels[-1] + 5 * aim) / 14
            levels.append(np.clip(free, (8 * levels[-1] + 0.2) / 9, (8 * levels[-1] + 2) / 9))
        powers = 8 * np.diff(levels) + levels[1:]
        return np.mean((np.array(levels[1:]) - 0.8) ** 2 + 0.01 * powers)

    best = minimize_scalar(cost, bounds=(0.5, 1.5), method="bounded", options={"xatol": 1e-9})
    summary = solve(document)
    assert summary["objective"] == pytest.approx(best.fun, rel=1e-4) and not summary["warnings"]


@pytest.mark.slow
def test_kinetics_are_recovered_from_a_thermocouple(shared_path):
    def slopes(time, values):
        rate = 1.5e5 * np.exp(-8000 / values[0]) * (1 - values[1])
        return 150 * rate + (380 + time / 40 - values[0]) / 200, rate

    times = np.linspace(20, 3000, 150)
    true = solve_ivp(slopes, (0, 3000), [380, 0], t_eval=times, rtol=1e-10, atol=1e-10).y[0]
    noisy = true + 0.3 * np.random.default_rng(0).standard_normal(len(times))
    log = saved(
        shared_path, "log.csv", "t,T\n" + "".join(f"{t},{value}\n" for t, value in zip(times, noisy, strict=True))
    )
    law = {"on": "domain", "rate": "A * exp(-E / state) * (1 - cure)", "heat": 150, "lower": 0, "upper": 1}
    document = {
        "mesh": {"box": [[0], [1]], "cells": 2},
        "time": {"end": 3000, "steps": 100, "scheme": "crank-nicolson"},
        "equation": {"source": "(380 + t / 40 - state) / 200", "initial": 380},
        "states": {"cure": law},
        "unknowns": {"A": {"initial": 1e4, "lower": 1}, "E": {"initial": 7300, "lower": 1000, "upper": 20000}},
        "sensors": {"core": {"at": [0.5], "measured": {"file": log}, "noise": 0.3}},
    }
    summary = solve(document)
    errors = summary["fit"]["standard_errors"]
    assert abs(summary["unknowns"]["E"] - 8000) < 3 * errors["E"] < 200
    assert abs(summary["unknowns"]["A"] - 1.5e5) < 3 * errors["A"] < 1e5


@pytest.mark.slow
def test_refinement_brings_a_cure_to_its_accuracy_and_the_report_shows_it(shared_path):
    document = lagging(mesh={"box": [[0], [1]], "cells": 4}, boundary=[{"on": "xmax", "flux": "-3 * state"}])
    document["states"]["cure"] = {
        "on": "domain",
        "rate": "4 * state^2 * (1 - cure)",
        "heat": 0.5,
        "upper": 1,
        "unit": "<b>",
    }
    document["sensors"] = {"cured": {"mean": "cure"}}
    document["unknowns"]["fuel"]["initial"] = 1
    folder = shared_path / "result"
    refined = tao_ocp.solve(document | {"accuracy": {"objective": 0.01}}, folder)
    fuel = {"data": {"best": {"result": str(folder), "unknown": "fuel"}}}
    fine = {"mesh.cells": 64, "time.steps": 400, "time.scheme": "crank-nicolson", "unknowns.fuel.initial": "best"}
    assert refined.objective == pytest.approx(
        tao_ocp.simulate(tao_ocp.load(document | fuel, fine)).objective, rel=0.015
    )
    assert json.loads((folder / "summary.json").read_text())["state_fields"] == ["cure"]
    assert (folder / "sensors.csv").read_text().startswith("time,cured,oven")
    if MPI.COMM_WORLD.rank == 0:
        page = write_report(folder).read_text()
        assert 'aria-label="State “cure” (&lt;b&gt;)"' in page
        assert "it sets free" in page


@pytest.mark.three_ranks
@pytest.mark.parametrize("space", ["P0", "P1", "variational"])
def test_a_control_field_acts_alike_through_a_state_that_only_scales_it(space):
    """A field that follows the temperature at once, and takes up heat, doubles the capacity."""
    document = {
        "mesh": {"box": [[0], [1]], "cells": 2},
        "time": {"end": 1, "steps": 3},
        "equation": {"lumped": True},
        "control": {"space": space, "upper": 3},
        "objective": {"target": "1 + x", "alpha": 0.01},
    }
    twin = {"states": {"copy": {"on": "domain", "rate": "diff(state, t)", "heat": -1}}}
    assert solve(document | twin)["objective"] == pytest.approx(
        solve(document, {"equation.capacity": 2})["objective"], rel=1e-5
    )


def test_a_steady_optimum_with_a_state():
    """The field settles at state², so the balance is state + state² = p."""
    document = {
        "mesh": {"box": [[0], [1]], "cells": 40},
        "equation": {"reaction": "state + square", "source": "p"},
        "states": {"square": {"on": "domain", "rate": "state^2 - square"}},
        "unknowns": {"p": {"initial": 1}},
        "cost": [{"of": "-p"}],
        "constraint": [{"of": "square", "on": "domain", "upper": 4}],
    }
    assert solve(document)["unknowns"]["p"] == pytest.approx(6, rel=1e-4)
