"""Temperatures and heat flows in enclosures, against closed forms and against other statements of the same problem."""

import numpy as np
import pytest
from enclosures import HERE, SIGMA, Simulated, oven

from tao_ocp.petsc_options import default_options

pytestmark = pytest.mark.mpi


def test_a_core_in_a_shell():
    found = Simulated(str(HERE / "core-in-shell.toml"))
    assert [found[name] for name in ("centre", "face", "lining")] == pytest.approx([1041.20, 1009.95, 720.08], abs=0.5)
    assert found["loss"] == pytest.approx(7853.98, rel=1e-10)
    radiated = {name: found.balance["out"][f"enclosure[0].{name}"] for name in ("face", "lining")}
    assert radiated == pytest.approx({"face": 7853.98, "lining": -7853.98}, rel=1e-10)
    assert found.balance["residual"] < 1e-10
    assert not found.model.findings.warnings


def test_a_triangle_of_isothermal_sides():
    found = Simulated(
        {
            "units": {"state": "K"},
            "mesh": {"file": str(HERE / "triangle.geo"), "size": 0.1, "join": False},
            "equation": {"diffusion": 1e8},
            "boundary": [{"on": "four", "value": 300}, {"on": "three", "flux": 2000}, {"on": "five", "flux": 1000}],
            "enclosure": [{"on": ["four", "three", "five"], "emissivity": {"four": 0.4, "three": 0.6, "five": 0.8}}],
            "sensors": {name: {"mean": "state", "on": name} for name in ("three", "five")},
        }
    )
    assert [found["three"], found["five"]] == pytest.approx([642.64, 599.61], abs=0.1)


@pytest.mark.parametrize(("symmetry", "power"), [(None, 0), ("cylindrical", 1), ("spherical", 2)])
def test_plates_tubes_and_spheres_in_one_dimension(symmetry, power):
    found = Simulated(
        {
            "units": {"state": "°C"},
            "mesh": {"file": str(HERE / "layers.geo"), "size": 0.02} | ({"symmetry": symmetry} if symmetry else {}),
            "heater": [{"on": "face", "power": 5000}],
            "boundary": [{"on": "lining", "value": 100}],
            "enclosure": [{"on": ["face", "lining"], "emissivity": {"face": 0.7, "lining": 0.2}}],
            "sensors": {"face": {"mean": "state", "on": "face"}},
        }
    )
    resistance = (1 / 0.7 + 0.5**power * (1 / 0.2 - 1)) / (1, 0.2 * np.pi, 0.04 * np.pi)[power]
    assert found["face"] + 273.15 == pytest.approx((373.15**4 + 5000 * resistance / SIGMA) ** 0.25, rel=1e-10)


def billet(solid):
    mesh = {"file": str(HERE / "billet.geo"), "size": 0.012 if solid else 0.004, "parameters": {"solid": solid}}
    mirrors = {"x": 0, "y": 0, "z": 0} if solid else {"y": 0}
    return {
        "units": {"state": "K"},
        "mesh": mesh | ({} if solid else {"symmetry": "cylindrical"}),
        "equation": {"diffusion": 20},
        "heater": [{"on": "billet", "power": 250 if solid else 1000}],
        "boundary": [{"on": "lid", "value": 400}],
        "enclosure": [{"on": ["face", "lining"], "emissivity": {"face": 0.8, "lining": 0.4}, "mirrors": mirrors}],
        "sensors": {
            "mean": {"mean": "state", "on": "billet"},
            "centre": {"at": [0, 0, 0][: 2 + solid]},
            "rim": {"at": [0.05, 0.06, 0][: 2 + solid]},
        },
    }


@pytest.mark.slow
def test_a_round_body_agrees_with_the_same_in_three_dimensions():
    section, solid = Simulated(billet(0)), Simulated(billet(1))
    for name in section.history:
        assert solid[name] - 400 == pytest.approx(section[name] - 400, rel=3e-3)


@pytest.mark.parametrize("door", [0, 1])
@pytest.mark.parametrize(("scale", "temperature"), [("K", 1200), ("°C", 0)])
def test_walls_at_one_temperature_exchange_nothing(door, scale, temperature):
    problem = oven(heater=[], boundary=[], units={"state": scale})
    problem["mesh"]["parameters"] = {"door": door}
    problem["enclosure"][0] |= {"ambient": temperature} if door else {}
    found = Simulated(problem, {"equation.initial": temperature})
    absolute = temperature + 273.15 * (scale == "°C")
    assert np.abs(found.levels - temperature).max() < 1e-10 * absolute
    assert np.abs(found.history["taken"]).max() < 1e-10 * SIGMA * absolute**4


@pytest.mark.parametrize("scheme", ["dg0", "crank-nicolson"])
def test_the_heat_balance_closes_surface_by_surface(scheme):
    problem = oven()
    problem["enclosure"][0]["emissivity"]["load"] = "0.2 + state / 2000"
    problem["sensors"]["heat"] = {"integral": "1e6 * (state - 600)", "on": "blocks"}
    found = Simulated(problem, {"time.scheme": scheme})
    radiated = {name: found.balance["out"][f"enclosure[0].{name}"] for name in ("roof", "lining", "load")}
    assert found.balance["residual"] < 1e-10
    assert abs(sum(radiated.values())) < 1e-10 * radiated["roof"]
    assert -radiated["load"] == pytest.approx(found["heat"], rel=1e-10)
    assert 300 * found.history["taken"][1:].sum() == pytest.approx(radiated["load"], rel=1e-10)


@pytest.mark.parametrize("lumped", [False, True])
def test_a_convex_body_sees_only_its_surroundings(lumped):
    body = {
        "units": {"state": "K"},
        "mesh": {"box": [[0, 0, 0], [0.1, 0.2, 0.1]], "cells": 2, "element": "Q1"},
        "time": {"end": 600, "steps": 4},
        "equation": {"capacity": 2e6, "diffusion": 10, "initial": 300, "lumped": lumped},
    }
    enclosed = Simulated(body | {"enclosure": [{"on": "boundary", "emissivity": "0.5 + x", "ambient": "900 + t"}]})
    flux = f"(0.5 + x) * {SIGMA} * ((900 + t)^4 - state^4)"
    given = Simulated(body | {"boundary": [{"on": "boundary", "flux": flux}]})
    assert enclosed.levels == pytest.approx(given.levels, rel=1e-9)


def test_other_units_give_the_same_temperatures():
    problem = oven(units={"state": "°F"})
    problem["equation"] = {"capacity": 1e6 / 1.8, "diffusion": {"wall": 2 / 1.8, "domain": 20 / 1.8}, "initial": 620.33}
    problem["boundary"][0]["flux"] = "20 / 1.8 * (80.33 - state)"
    problem["enclosure"][0] |= {"stefan_boltzmann": SIGMA / 1.8**4, "absolute_zero": -459.67}
    assert (Simulated(problem).levels + 459.67) / 1.8 == pytest.approx(Simulated(oven()).levels, rel=1e-9)


@pytest.mark.parametrize("preconditioner", ["gamg", "mg", "bjacobi"])
def test_any_preconditioner_serves(preconditioner):
    expected = Simulated(oven(), {"mesh.refine": 1}).levels
    with default_options("state_", {"pc_type": preconditioner}):
        assert Simulated(oven(), {"mesh.refine": 1}).levels == pytest.approx(expected, rel=1e-9)
