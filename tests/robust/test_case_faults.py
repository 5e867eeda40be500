"""Bad cases and tolerances are named, on all ranks alike."""

import pytest
from solving import problem_of, solve
from variants import levels, two_loads, wall

from tao_ocp.errors import InputError, StateError

pytestmark = [pytest.mark.mpi, pytest.mark.three_ranks]


@pytest.mark.parametrize(
    ("settings", "key", "words"),
    [
        ({"cases.heavy.parameters.los": 2}, "cases.heavy.parameters.los", "no such parameter"),
        ({"cases.heavy.equation.reaction": "state"}, "cases.heavy.parameters.loss", "no formula uses"),
        ({"cases.heavy.time.ende": 2}, "cases.heavy.time.ende", "unknown key"),
        ({"cases.heavy.colour": 2}, "cases.heavy.colour", "unknown key"),
        ({"cases.heavy.time.end": -1}, "cases.heavy.time.end", "must be positive"),
        ({"time.end": -1}, "time.end", "must be positive"),
        ({"cases.heavy.solver.tolerance": 1e-3}, "cases.heavy.solver.tolerance", "cannot differ"),
        ({"cases.heavy.weight": -1}, "cases.heavy.weight", "zero or more"),
        ({"cases.heavy.weight": 0, "cases.light.weight": 0}, "cases", "all weights are zero"),
        ({"cases.heavy": 3}, "cases.heavy", "must be a table"),
        ({'cases."../up"': {}}, "cases.../up", "cannot be that of a folder"),
        ({"cases.Heavy": {}}, "cases.Heavy", "only in its capitals"),
        ({"constraint.0.cases": ["haevy"]}, "constraint[0].cases", "did you mean 'heavy'"),
        ({"cases": None, "constraint.0.cases": "heavy"}, "constraint[0].cases", "needs [cases]"),
        ({"solver.starts": 3}, "solver.starts", "cannot stand beside [cases]"),
        ({"solver.calm": 0.01}, "solver.calm", "cannot stand beside [cases]"),
        ({"accuracy.state": 0.01}, "accuracy", "cannot stand beside [cases]"),
        ({"solver.method": "newton"}, "solver.method", "cannot solve [cases]"),
        ({"cases.heavy.time.steps": 12}, "unknowns.u", "10 steps in the case light, and values on 12 steps in heavy"),
        ({"cases.heavy.unknowns.u.lower": 2, "cases.light.unknowns.u.upper": 1}, "unknowns.u", "leave no room"),
        ({"cases.heavy.sensors.load.on": "nowhere"}, "cases.heavy.sensors.load.on", "nowhere"),
    ],
)
def test_a_bad_case_is_named(settings, key, words):
    with pytest.raises(InputError) as caught:
        solve(two_loads(10), settings)
    (fault,) = caught.value.faults
    assert fault.key == key
    assert words in str(fault)


def test_a_shared_field_needs_one_mesh():
    settings = {"unknowns.q.varies": "space", "cases.b.mesh.box": [[0], [2]]}
    with pytest.raises(InputError, match=r"unknowns\.q: is shared, but lies on another mesh in the case b"):
        solve(levels(), settings)


def test_too_many_values_and_too_few_readings_are_refused():
    with pytest.raises(InputError, match="6,000 values of their unknowns are too many"):
        solve(levels(), {"unknowns.q.varies": "space", "unknowns.q.per_case": True, "mesh.cells": 3000})
    fit = {"cost": None, "sensors.level.measured": 1, "parameters.aim": None, "equation.source": "gain * q + r"}
    with pytest.raises(InputError, match="3 unknown values have only 2 readings in all"):
        solve(levels(), fit | {"unknowns.r.per_case": True})


def test_an_equation_that_fails_in_one_case_names_it():
    with pytest.raises(StateError, match="in the case heavy, "):
        solve(two_loads(10), {"cases.heavy.equation.reaction": "-loss * exp(50 * state)", "unknowns.u.initial": 5})


def test_cases_in_conflict_are_named():
    cases = {"a": {}, "b": {"parameters.gain": 3}, "between": {"parameters.gain": 2}}
    window = {"name": "window", "of": "level", "lower": 1, "upper": 2}
    reason = solve(levels(cases=cases, constraint=[window]), converges=False)["reason"]
    assert 'the lower bound of constraint[0] ("window") in the case a together with the upper' in reason
    assert "in the case b;" in reason
    assert "between" not in reason


@pytest.mark.parametrize(
    ("settings", "key", "words"),
    [
        ({"tolerances.h": [250, 400]}, "tolerances.h", "leaves out the value of parameters.h, 200"),
        ({"tolerances.h": [400, 100]}, "tolerances.h", "lies above"),
        ({"tolerances.h": 5}, "tolerances.h", "must be an interval"),
        ({"tolerances.hh": [1, 2]}, "tolerances.hh", "did you mean 'h'"),
        ({"parameters.h": "200 + x"}, "tolerances.h", "not one number"),
        ({"parameters.most": "50 * h", "unknowns.q.upper": "most"}, "tolerances.h", "would move unknowns.q.upper"),
        ({"equation.diffusion": 10}, "tolerances.k", "no formula uses"),
        ({"tolerances.h": {"result": "nowhere"}}, "tolerances.h", "holds no result"),
        ({"tolerances.h": {"results": "fit"}}, "tolerances.h", "did you mean 'result'"),
        ({"cases": {"a": {}, "b": {"parameters.h": 50}}}, "cases.b.tolerances.h", "leaves out"),
    ],
)
def test_a_bad_tolerance_is_named(settings, key, words):
    with pytest.raises(InputError) as caught:
        problem_of(wall(), settings)
    (fault,) = caught.value.faults
    assert fault.key == key
    assert words in str(fault)


def test_an_interval_that_reaches_a_senseless_value_names_the_point():
    with pytest.raises(InputError, match=r"^equation\.diffusion: must be positive.*with h = 100, k = -1"):
        solve(wall(), {"tolerances.k": [-1, 12]})
