"""Bad input in an enclosure is refused with its key, and `check` lists the view factors."""

import re

import numpy as np
import pytest
from enclosures import HERE, Simulated, model_of, oven
from solving import tao_ocp

from tao_ocp.errors import InputError
from tao_ocp.fem import enclosed


def fault_of(problem, settings=None):
    with pytest.raises(InputError) as raised:
        Simulated(problem, settings)
    return raised.value.faults[0]


def with_keys(door=0, **keys):
    problem = oven()
    problem["mesh"]["parameters"] = {"door": door}
    problem["enclosure"][0] |= keys
    return problem


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("keys", "key", "words"),
    [
        ({"emissivity": 80}, "emissivity", "between 0 and 1, not 80"),
        ({"emissivity": {"load": -0.1, "boundary": 0.5}}, "emissivity.load", "between 0 and 1"),
        ({"emissivity": "4 * x"}, "emissivity", "between 0 and 1, but is"),
        ({"emissivity": "state / 620"}, "emissivity", "for t = 300"),
        ({"emissivity": 0}, "emissivity", "zero everywhere"),
        ({"emissivity": {"load": 0.5}}, "emissivity", "leaves out"),
        ({"door": 1, "ambient": -20}, "ambient", "below absolute zero"),
        ({"door": 1, "ambient": "300 - t"}, "ambient", "absolute zero is 0"),
        ({"door": 1, "ambient": "300 + x"}, "ambient", "cannot depend on x"),
        ({"on": ["roof", "lining"]}, "ambient", "surfaces that are not in enclosure[0].on"),
        ({"on": "hearth"}, "on", "hearth"),
        ({"on": "blocks"}, "on", "blocks"),
        ({"mirrors": {"x": 0.2}}, "mirrors.x", "cuts through the body"),
        ({"mirrors": {"z": 0}}, "mirrors.z", "no axis z"),
        ({"mirrors": {"w": 0}}, "mirrors.w", "not an axis"),
        ({"mirrors": {"x": [1, 2]}}, "mirrors.x", "one side"),
        ({"stefan_boltzmann": -1}, "stefan_boltzmann", "positive"),
    ],
)
def test_a_bad_key_is_named(keys, key, words):
    fault = fault_of(with_keys(**keys))
    assert fault.key == f"enclosure[0].{key}"
    assert words in fault.cause


@pytest.mark.mpi
def test_a_leak_is_placed():
    fault = fault_of(with_keys(door=1))
    assert fault.key == "enclosure[0].ambient"
    x, y = map(float, re.search(r"through \((.*), (.*)\)", fault.cause).groups())
    assert x == pytest.approx(0.4)
    assert 0 < y < 0.3


@pytest.mark.mpi
def test_a_mirror_closes_the_opening():
    assert not Simulated(with_keys(door=1, mirrors={"x": 0.4})).model.findings.warnings


@pytest.mark.parametrize("units", [{}, {"state": "°F"}])
def test_the_temperature_scale_is_needed(units):
    assert fault_of(oven(units=units)).key == "units.state"


@pytest.mark.mpi
def test_temperatures_below_absolute_zero():
    assert fault_of(oven(), {"equation.initial": -20}).key == "equation.initial"
    fault = fault_of(oven(boundary=[{"on": "lining", "value": -20}]))
    assert fault.key == "boundary[0].value"
    assert "below absolute zero" in fault.cause


@pytest.mark.mpi
def test_too_many_patches(monkeypatch):
    monkeypatch.setattr(enclosed, "machine_memory", lambda: 10_000)
    fault = fault_of(oven())
    assert fault.key == "enclosure[0].patches"
    assert "GB" in fault.cause


@pytest.mark.mpi
def test_a_closed_enclosure_is_no_way_out_for_steady_heat():
    problem = oven(boundary=[])
    del problem["time"]
    assert "singular" in fault_of(problem).cause


def test_a_field_cannot_set_the_emissivity():
    problem = with_keys(emissivity="oxide") | {"states": {"oxide": {"on": "boundary", "rate": 1e-4, "initial": 0.3}}}
    assert fault_of(problem).key == "enclosure[0].emissivity"


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("problem", "key", "words"),
    [
        (with_keys(ambient=300), "enclosure[0].ambient", "no effect"),
        (with_keys(ambient=300, on=["roof", "load"]), "enclosure[0].on", "count as black"),
        (oven(units={"state": "K", "length": "mm"}), "enclosure[0].stefan_boltzmann", "mm"),
        (with_keys(door=1, ambient=300, on=["roof", "lining"]), "mesh", "lie apart"),
    ],
)
def test_what_is_doubtful_gets_a_warning(problem, key, words):
    assert any(found.key.startswith(key) and words in found.cause for found in model_of(problem).findings.warnings)


def test_check_lists_the_view_factors(tmp_path):
    done = tao_ocp("check", HERE / "core-in-shell.toml", "--no-picture", cwd=tmp_path)
    assert (done.returncode, done.stderr) == (0, "")
    rows = re.findall(r"^  (?:face|lining) +(\d\.\d{4}) +(\d\.\d{4})$", done.stdout, re.MULTILINE)
    assert np.array(rows, float) == pytest.approx(np.array([[0, 1], [0.5, 0.5]]), abs=1e-3)
    assert "rows summed to 1 within" in done.stdout
