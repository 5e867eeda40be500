"""Statements on which an optimiser that goes by slopes and levels would go wrong unnoticed."""

import warnings

import numpy as np
import pytest
from solving import saved, simulate, solve

import tao_ocp
from tao_ocp.errors import StateError

pytestmark = pytest.mark.mpi

BAR = {"mesh": {"box": [[0], [1]], "cells": 4}, "sensors": {"heat": {"mean": "state"}}}
TISSUE = {
    "mesh": {"box": [[0], [0.02]], "cells": 10},
    "time": {"end": 600, "steps": 12},
    "equation": {"capacity": 4e6, "diffusion": 0.5, "initial": 37, "source": "q * exp(-x / 0.005)"},
    "sensors": {"tumour": {"at": [0.002]}},
}


def warned(summary):
    return {warning["key"]: warning["cause"] for warning in summary["warnings"]}


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["dg0", "crank-nicolson"])
@pytest.mark.parametrize("first", [1, 20])
@pytest.mark.parametrize("pulse", ["kick(t)", "where(2 < t < 2.1, 100, 0)", "100 * (t > 2) * (t < 2.1) * 2 * x"])
def test_a_pulse_keeps_its_heat_while_the_end_is_unknown(pulse, first, scheme):
    document = BAR | {
        "curves": {"kick": [[0, 0], [2, 0], [2.05, 200], [2.1, 0], [100, 0]]} if "kick" in pulse else {},
        "time": {"end": "duration", "steps": 5, "scheme": scheme},
        "equation": {"source": f"1 + {pulse}"},
        "unknowns": {"duration": {"initial": first, "lower": 0.1}},
        "cost": [{"of": "duration", "when": "end"}],
        "constraint": [{"of": "heat", "when": "end", "lower": 15}],
    }
    summary = solve(document)
    assert summary["unknowns"]["duration"] == pytest.approx(5, rel=1e-5)
    assert not summary["warnings"]


@pytest.mark.parametrize(
    ("cost", "source", "key"),
    [
        ("(u - 1)^2 + 10 * (heat > 0.5)", "u", "cost[0].of"),
        ("(u - 1)^2 + floor(u)", "u", "cost[0].of"),
        ("(u - 1)^2 + heat", "u + where(t < u, 5, 0)", "equation.source"),
        ("(u - 1)^2 + heat", "u", "equation.reaction"),
        ("(u - 1)^2 + (heat > 30) * (heat - 30)", "u", None),
        ("(u - 1)^2 + where(heat < 2, heat, 2 + (heat - 2)^2) + (t > 0.5)", "u * (x > 0.5)", None),
    ],
)
def test_a_jump_that_the_choice_can_throw_is_told(cost, source, key):
    document = BAR | {
        "time": {"end": 1, "steps": 4},
        "equation": {"source": source, "reaction": "where(state < 30, 0, 5)" if key == "equation.reaction" else 0},
        "unknowns": {"u": {"initial": 0.1}},
        "cost": [{"of": cost}],
    }
    with warnings.catch_warnings(action="ignore"):
        summary = tao_ocp.solve(document).summary
    assert [name for name, cause in warned(summary).items() if "jumps" in cause] == [key] * bool(key)


@pytest.mark.parametrize(
    ("knots", "initial", "of", "time"),
    [
        (5, [3, 1, 1, 1, 1], "u", "t = 0,"),
        ([0, 0.6, 1], [0, 1.1, 0], "u", "t = 0.6,"),
        ([0, 0.3, 0.35, 1], [0, 0, 0.2, 0.2], "diff(u, t)", "t = 0.35,"),
        ([0, 0.6, 1], [0, 0.5, 0], "diff(u, t)", None),
    ],
)
def test_ramps_that_pass_a_constraint_off_the_levels_are_told(knots, initial, of, time):
    document = BAR | {
        "time": {"end": 1, "steps": 4},
        "equation": {"source": "u"},
        "unknowns": {"u": {"varies": "time", "knots": knots, "initial": initial}},
        "constraint": [{"of": of, "upper": 1}],
    }
    told = warned(simulate(document))
    assert time in told["constraint[0]"] if time else not told


@pytest.mark.parametrize("first", [0, 1e6, 3e6])
@pytest.mark.slow
def test_an_exponential_dose_is_met_from_far_away(first):
    document = TISSUE | {
        "unknowns": {"q": {"lower": 0, "initial": first}},
        "cost": [{"of": "q"}],
        "constraint": [{"of": "3.1e98 * exp(-75535 / (tumour + 273.15))", "when": "total", "lower": 1}],
    }
    summary = solve(document, {"solver.max_iterations": 30})
    rise = tao_ocp.simulate(TISSUE | {"parameters": summary["unknowns"]}).sensors["tumour"][1:]
    assert 50 * np.sum(3.1e98 * np.exp(-75535 / (rise + 273.15))) == pytest.approx(1, rel=1e-3)


@pytest.mark.slow
def test_a_duration_that_nothing_needs_is_named():
    document = BAR | {
        "time": {"end": "duration", "steps": 4},
        "equation": {"source": 1},
        "unknowns": {"duration": {"initial": 1}},
        "cost": [{"of": "duration", "when": "end"}],
        "constraint": [{"of": "heat", "when": "end", "lower": -1}],
    }
    assert "time.end shrinks to zero" in solve(document, converges=False)["reason"]


@pytest.mark.slow
@pytest.mark.parametrize("mesh", [BAR["mesh"], *({"box": [[0, 0], [1, 1]], "cells": n} for n in (4, 30))])
def test_a_first_guess_that_insulates_a_steady_body_is_named(mesh):
    document = {
        "mesh": mesh,
        "equation": {"source": 1},
        "boundary": [{"on": "xmax", "flux": "-h * state"}],
        "unknowns": {"h": {"lower": 0}},
        "sensors": {"heat": {"mean": "state", "measured": 2}},
    }
    with pytest.raises(StateError, match=r"unknowns\.h\.initial"):
        solve(document)


def test_an_unknown_between_equal_bounds_is_certain(shared_path):
    document = BAR | {
        "time": {"end": 1, "steps": 2},
        "equation": {"source": "a + b"},
        "unknowns": {"a": {}, "b": {"lower": 1, "upper": 1}},
    }
    log = saved(shared_path, "log.csv", "t,T\n1,3\n")
    summary = solve(document, {"sensors.heat.measured": {"file": log}, "sensors.heat.noise": 0.5})
    assert summary["fit"]["standard_errors"] == pytest.approx({"a": 0.5, "b": 0})
    assert not summary["warnings"]
