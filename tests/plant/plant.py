"""Small problems for the tests of recipes."""

import copy

from mpi4py import MPI
from solving import problem_of

from tao_ocp.runs.derivative_tests import taylor_test_at_first_guess
from tao_ocp.runs.model import Model


def phases(*rows):
    return [{"name": name, "duration": duration, "steps": steps} for name, duration, steps in rows]


def body(steps=12):
    """y' = (air - y) / 600 from 20. The air ramps at up to 0.1 K/s and then holds. The least time to 190."""
    air = {"varies": "time", "knots": "phases", "start": 20, "hold": "soak", "upper": 200, "initial": 190, "unit": "°C"}
    return {
        "units": {"time": "s", "state": "°C"},
        "mesh": {"box": [[0], [1]], "cells": 2},
        "time": {"scheme": "crank-nicolson", "phases": phases(("ramp", "t1", steps), ("soak", "t2", steps))},
        "equation": {"reaction": "(state - air) / 600", "initial": 20},
        "unknowns": {"air": air, "t1": {"lower": 0, "initial": 2000}, "t2": {"lower": 0, "initial": 1200}},
        "sensors": {"coldest": {"min": "state"}},
        "cost": [{"name": "cycle", "of": 1}],
        "constraint": [
            {"name": "rate", "of": "diff(air, t)", "upper": 0.1, "unit": "K/s"},
            {"name": "hot", "of": "coldest", "when": "end", "lower": 190},
        ],
    }


def bar(**tables):
    """A bar with a heater at each end, whose middle is to get warm."""
    return copy.deepcopy(
        {
            "mesh": {"box": [[0], [1]], "cells": 8},
            "time": {"end": 1, "steps": 6},
            "equation": {"reaction": "(1 + x) * state"},
            "heater": [{"on": "xmin", "power": "p"}, {"on": "xmax", "power": "q"}],
            "unknowns": {name: {"varies": "time", "lower": 0, "upper": 5, "initial": 1} for name in "pq"},
            "sensors": {
                "middle": {"at": [0.5]},
                "hottest": {"max": "state"},
                "coldest": {"min": "state"},
                "spread": {"range": "state"},
            },
        }
        | tables
    )


def assert_exact_derivatives(document):
    test = taylor_test_at_first_guess(Model(problem_of(document), MPI.COMM_WORLD, optimise=True))
    assert test.passed, test
    return test
