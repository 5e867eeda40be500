"""Bad input for recipes names its key and its cause."""

import pytest
from plant import bar, body, phases
from solving import problem_of, saved, simulate, solve

from tao_ocp import InputError

SCRIPT = """
DefineConstant[ width = 1, idle = 2 ];
height = 1; // depth is only a word here
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, width, height};
"""


def told(run, *arguments):
    with pytest.raises(InputError) as raised:
        run(*arguments)
    (fault,) = raised.value.faults
    return f"{fault.key}: {fault.cause} ({fault.hint})"


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"cost.0.during": "sook"}, "cost[0].during: there is no phase 'sook' (did you mean 'soak'?)"),
        ({"constraint.0.during": ["ramp", "ramp"]}, "constraint[0].during: names the phase 'ramp' twice"),
        ({"unknowns.air.hold": ["soak", 3]}, "unknowns.air.hold: there is no phase 3"),
        ({"time.phases.1.name": "ramp"}, "time.phases[1].name: 'ramp' is also the name of time.phases[0]"),
        ({"time.phases.1.name": None}, "time.phases[1].name: is missing"),
        ({"time.phases.1.steps": 0}, "time.phases[1].steps: 0 is out of range"),
        ({"unknowns.t2.lower": None}, "time.phases[1].duration: can turn negative within the bounds of unknowns.t2"),
        ({"time.phases.1.duration": "t2 - 100"}, "time.phases[1].duration: can turn negative, down to -100,"),
        ({"time.phases.1.duration": "t2 * t"}, "time.phases[1].duration: must be one number"),
        ({"unknowns.t2.initial": 0}, "unknowns.t2.initial: makes time.phases[1].duration 0"),
        ({"time.end": 5}, "time.end: cannot stand beside time.phases"),
        ({"time.phases": []}, "time.phases: is empty"),
        ({"unknowns.air.knots": 3}, 'unknowns.air.hold: needs time.phases and knots = "phases"'),
        ({"unknowns.air.start": 300}, "unknowns.air.start: 300 lies beyond unknowns.air.upper, 200"),
        ({"unknowns.t1.start": 3}, "unknowns.t1.start: needs knots"),
        ({"unknowns.air.initial": [20, 100]}, "unknowns.air.initial: has 2 values for 3 knots"),
        ({"heater": [{"on": "domain", "power": "x"}]}, "heater[0].power: is a total, and cannot vary in space"),
        (
            {"heater": [{"on": "domain", "power": 1, "shape": "t1"}]},
            "heater[0].shape: can depend only on space and time",
        ),
        ({"heater": [{"on": "domain"}]}, "heater[0].power: is missing"),
        ({"sensors.coldest.max": "state"}, "sensors.coldest: needs exactly one of"),
        ({"solver.calm": 5}, "solver.calm: is 5, but is a share"),
        ({"units.state": "a\nb"}, "units.state: must be a label"),
        ({"mesh.parameters.a": 1}, "mesh.parameters: apply only to a .geo script"),
    ],
    ids=str,
)
def test_faults_of_the_file(settings, words):
    assert words in told(problem_of, body(), settings)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"unknowns.p.hold": "soak"}, 'unknowns.p.hold: needs time.phases and knots = "phases"'),
        ({"unknowns.p.knots": "phases"}, 'unknowns.p.knots: is "phases", but there is no time.phases'),
        ({"cost": [{"of": "p", "during": "soak"}]}, "cost[0].during: needs time.phases"),
    ],
    ids=str,
)
def test_keys_that_need_phases(settings, words):
    assert words in told(problem_of, bar(), settings)


def test_a_duration_may_be_what_is_left_of_a_total():
    settings = {"time.phases.1.duration": "4000 - t1", "unknowns.t1.upper": 3900, "unknowns.t2": None}
    assert problem_of(body(), settings).time.points[-1] == 4000


def test_a_parameter_named_phases_keeps_its_meaning():
    problem = problem_of(bar(parameters={"phases": 3}), {"unknowns.p.knots": "phases"})
    assert problem.unknowns[0].knots == (0, 0.5, 1)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("shape", "words"),
    [
        (0, "domain, so"),
        ("x - 0.5", "domain, so"),
        ("x > 2", "domain, so"),
        ("x < 0.5 - t", "domain in time step 4 of 6"),
    ],
)
def test_a_shape_without_an_integral(shape, words):
    document = bar(heater=[{"on": "domain", "power": "p + q", "shape": shape}])
    assert f"heater[0].shape: has no integral on {words}" in told(simulate, document)


@pytest.mark.mpi
def test_faults_that_need_the_mesh():
    assert "heater[1].on: " in told(simulate, bar(), {"heater.1.on": "lid"})
    assert "sensors.lost.heat_flow: " in told(simulate, bar(), {"sensors.lost.heat_flow": "domain"})
    assert "sensors.hottest.on: " in told(simulate, bar(), {"sensors.hottest.on": "lid"})
    fit = {"mesh": {"box": [[0], [1]], "cells": 2}, "time": {"phases": phases(("a", 1, 2))}, "solver": {"calm": 0.01}}
    fit |= {"unknowns": {"u": {"varies": "time"}}, "cost": [{"of": "u", "when": "peak", "weight": -1}]}
    assert "solver.calm: cannot keep cost[0] within a budget" in told(solve, fit)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("widht", "part.geo does not use widht (did you mean 'width'?)"),
        ("depth", "part.geo does not use depth"),
        ("idle", "part.geo does not use idle"),
        ("height", "has no effect, as part.geo sets height itself"),
    ],
)
def test_a_mesh_parameter_without_effect(name, words, shared_path):
    mesh = {"file": saved(shared_path, "part.geo", SCRIPT), "parameters": {name: 2}}
    assert f"mesh.parameters.{name}: {words}" in told(problem_of, {"mesh": mesh})
