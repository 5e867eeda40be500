"""Faults that only the mesh can show."""

import pytest
from cases import GEOMETRIES, plate
from solving import solve

from tao_ocp.errors import InputError

pytestmark = [pytest.mark.mpi, pytest.mark.three_ranks]
MODE = "sin(pi*x) * sin(pi*y)"


def faults(document, settings=None):
    with pytest.raises(InputError) as caught:
        solve(document, settings)
    assert all(fault.hint for fault in caught.value.faults)
    return {fault.key: fault.cause for fault in caught.value.faults}


def test_all_faults_come_at_once_even_if_one_rank_alone_sees_them():
    found = faults(
        plate(),
        {
            "equation.source": "sqrt(0.05 - (1 - x) * 0 - x * y / 19 * (x > 0.9))",
            "equation.diffusion": "x - 0.1",
            "boundary.0.on": "left",
            "control.lower": "4 * y",
            "objective.weight": "x - 0.5",
        },
    )
    assert "NaN at (0.9" in found["equation.source"]
    assert "not positive at (0.0" in found["equation.diffusion"]
    assert "left" in found["boundary[0].on"]
    assert "above the upper bound at (" in found["control.lower"]
    assert "negative" in found["objective.weight"]


@pytest.mark.parametrize(
    ("settings", "key", "cause"),
    [
        ({"time": None, "boundary": None, "objective.target": 1}, "boundary", "singular"),
        ({"equation.diffusion": [[1, 2], [2, "1 + x"]]}, "equation.diffusion", "not positive definite"),
        ({"equation.capacity": "0.5 - t"}, "equation.capacity", "not positive"),
        ({"objective.target": "log(0.5 - t)"}, "objective.target", "for t = 0.5"),
        ({"equation.source": {"steel": 1}}, "equation.source", "no group 'steel'"),
        ({"control.on": "lid"}, "control.on", "lid"),
        ({"objective.on": "lid"}, "objective.on", "lid"),
        ({"state_bounds": {"on": "lid", "upper": 1}}, "state_bounds.on", "lid"),
        ({"control": {"actuators": [{"name": "a", "on": "lid"}]}}, "control.actuators[0].on", "lid"),
        ({"boundary": [{"on": "boundary", "flux": {"xmin": 1}}]}, "boundary[0].flux", "leaves out"),
        ({"time.steps": 10**6, "mesh.cells": 300}, "time.steps", "GB"),
    ],
)
def test_a_fault_names_its_key_and_cause(settings, key, cause):
    assert cause in faults(plate(), settings)[key]


def test_a_list_must_fit_the_dimension_of_a_mesh_file():
    document = plate(mesh={"file": str(GEOMETRIES / "hexagon.geo"), "size": 0.5}, boundary=None)
    assert "2 dimensions" in faults(document, {"equation.convection": [1, 0, 0]})["equation.convection"]


@pytest.mark.parametrize(
    ("settings", "key", "cause"),
    [
        ({"exact.state": f"1 + {MODE}"}, "exact.state", "boundary value"),
        ({"exact.adjoint": "(1 - t) * x"}, "exact.adjoint", "zero"),
        ({"exact.adjoint": MODE}, "exact.adjoint", "final condition"),
        ({"boundary.0.on": ["xmin", "xmax"]}, "exact.state", "flux condition"),
    ],
)
def test_a_manufactured_solution_must_meet_its_conditions(settings, key, cause):
    assert cause in faults("heat-smooth", settings | {"mesh.cells": 4})[key]


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"control.on": "xmin"}, "has no effect"),
        ({"equation.convection": [100, 0]}, "Péclet number reaches 8.33"),
        ({"time.scheme": "crank-nicolson", "equation.initial": "x > 0.5"}, "will ring"),
        ({"time.scheme": "crank-nicolson", "equation.initial": 1}, "will ring; nothing can take it above 1"),
    ],
)
def test_warnings(settings, words):
    for warning, own in zip(solve(plate(), settings)["warnings"], words.split("; "), strict=True):
        assert own in warning["cause"]
