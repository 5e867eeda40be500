"""Enclosures in whole runs: the example, cases, controllers, error estimates and refinement."""

import re
import tomllib

import numpy as np
import pytest
from enclosures import HERE, SIGMA, Simulated, model_of, oven
from solving import saved, solve

import tao_ocp
from tao_ocp.fem import enclosed
from tao_ocp.fem.view_factors import kept

ROOT = HERE.parents[1]


def core_held_at(target, **tables):
    """The power that holds the core's face at a temperature. The cost is that power."""
    problem = tomllib.loads((HERE / "core-in-shell.toml").read_text())
    problem["mesh"] = {"file": str(HERE / "core-in-shell.geo"), "size": 0.012}
    problem["heater"][0]["power"] = "power"
    problem["unknowns"] = {"power": {"lower": 0, "initial": 5000}}
    problem["cost"] = [{"of": "power"}]
    problem["constraint"] = [{"name": "hot", "of": "face", "lower": target, "tolerance": 1e-3}]
    return problem | tables


def face_temperature(power, lining_emissivity=0.5):
    lining = 300 + power * (1 / (50 * 0.3 * np.pi) + np.log(1.5) / (4 * np.pi))
    return (lining**4 + power / (0.1 * np.pi * SIGMA) * (1 / 0.8 + 0.5 * (1 / lining_emissivity - 1))) ** 0.25


@pytest.mark.mpi
@pytest.mark.slow
def test_the_worst_case_sets_the_power():
    cases = {name: {"parameters": {"finish": value}} for name, value in (("dull", 0.9), ("bright", 0.2))}
    problem = core_held_at(1000, parameters={"finish": 0.5}, cases=cases)
    problem["enclosure"][0]["emissivity"]["lining"] = "finish"
    assert face_temperature(solve(problem)["unknowns"]["power"], 0.9) == pytest.approx(1000, abs=1)


@pytest.mark.mpi
@pytest.mark.slow
def test_refinement_moves_towards_the_closed_form():
    coarse = {"mesh.size": 0.03}
    misses = [
        abs(face_temperature(tao_ocp.solve(tao_ocp.load(core_held_at(1000, **tables), coarse)).objective) - 1000)
        for tables in ({}, {"accuracy": {"objective": 3e-3}})
    ]
    assert misses[1] < misses[0] / 2


@pytest.mark.mpi
def test_a_controller_reads_the_heat_that_the_load_takes():
    controller = {"sensor": "-taken", "setpoint": 9000, "gain": 4, "lower": 0}
    problem = oven(controllers={"supply": controller})
    problem["heater"][0]["power"] = "supply"
    found = Simulated(problem)
    supplied = 300 * 4 * (9000 + found.history["taken"][1:]).sum()
    assert found.balance["in"]["heater[0]"] == pytest.approx(supplied, rel=1e-8)
    assert found.balance["residual"] < 1e-10


@pytest.mark.mpi
def test_two_enclosures_are_a_radiation_shield(shared_path):
    points = "".join(f"Point({n + 1}) = {{{n}, 0, 0}}; Physical Point({n + 1}) = {{{n + 1}}};\n" for n in range(6))
    lines = "Line(1) = {1, 2}; Line(2) = {3, 4}; Line(3) = {5, 6}; Physical Curve(9) = {1:3};"
    found = Simulated(
        {
            "units": {"state": "K"},
            "mesh": {"file": saved(shared_path, "shield.geo", points + lines), "size": 0.5},
            "equation": {"diffusion": 1e9},
            "boundary": [{"on": 1, "value": 1000}, {"on": 6, "value": 400}],
            "enclosure": [{"on": [2, 3], "emissivity": 0.5}, {"on": [4, 5], "emissivity": 0.5}],
            "sensors": {"passed": {"heat_flow": 4}},
        }
    )
    assert found["passed"] == pytest.approx(SIGMA * (1000**4 - 400**4) / 6, rel=1e-6)
    assert not found.model.findings.warnings


@pytest.mark.mpi
def test_the_error_of_the_patches_falls_with_their_number():
    few, more, each = (Simulated(oven(), {"mesh.size": 0.015, "enclosure.0.patches": n}) for n in (20, 80, 1000))
    assert [found.model.equation.enclosures[0].count for found in (few, more)] == [20, 80]
    assert abs(more["core"] - each["core"]) < abs(few["core"] - each["core"]) / 8
    assert few.balance["residual"] < 1e-10


@pytest.mark.mpi
def test_view_factors_are_computed_once_for_a_mesh(monkeypatch):
    first = model_of(oven()).equation.enclosures[0].factors()
    monkeypatch.setattr(kept, "_kept", {})
    monkeypatch.setattr(enclosed, "view_factors", lambda *_, **__: pytest.fail("they were computed again"))
    again = model_of(oven(), {"equation.initial": 700}).equation.enclosures[0].factors()
    assert np.array_equal(first.exchange, again.exchange)


@pytest.mark.mpi
@pytest.mark.full
def test_the_vacuum_furnace_keeps_its_parts_in_their_window():
    best = tao_ocp.solve("vacuum-furnace")
    assert best.converged, best.summary["reason"]
    assert not best.summary["warnings"]
    x, y, z = best.points.T
    load = best.field("state")[:, (x < 0.25) & (y < 0.2) & (z > 0.1) & (z < 0.4)]
    assert load[-5:].min() == pytest.approx(1010, abs=0.02)
    assert load.max() == pytest.approx(1030, abs=0.02)
    (stated,) = re.findall(r"cycle takes ([\d.]+) h", (ROOT / "docs/radiation.md").read_text())
    assert best.objective / 3600 == pytest.approx(float(stated), rel=0.01)
