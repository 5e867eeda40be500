"""Taylor orders on random problems that mix further states, feedback, unknowns and materials."""

import numpy as np
import pytest
from mpi4py import MPI
from solving import problem_of

from tao_ocp.runs.derivative_tests import taylor_test_at_first_guess
from tao_ocp.runs.model import Model

pytestmark = pytest.mark.mpi


def random_problem(seed):
    random = np.random.default_rng(seed)

    def pick(*choices):
        return choices[random.integers(len(choices))]

    steady = seed % 6 == 5
    dim = pick(1, 2)
    drive = "p" if steady else "u"
    document = {
        "mesh": {"box": [[0] * dim, [1] * dim], "cells": 5 if dim == 1 else 3},
        "unknowns": {"p": {"initial": 0.7, "lower": 0.2, "upper": 2}, "q": {"initial": 1.2, "lower": 0.5, "upper": 2}},
        "sensors": {
            "probe": {"at": [0.7] * dim},
            "level": {"mean": pick("state", "state * cure", "cure^2 + lag * state")},
            "loss": {"heat_flow": "xmax"},
        },
        "states": {
            "cure": {
                "on": "domain",
                "rate": pick("q * exp(state / 2) * (1 - cure)", "(1 + lag^2 + state^2) * (1 - cure)^1.5", "1 - cure")
                + pick(" - 0.5 * cure", " - cure * (1 + 0.2 * sin(probe))", " - cure * p"),
                "heat": pick(0, 0.4, "0.3 + 0.2 * x", "0.3 * q", "0.2 * (1 + 0.3 * state)"),
                "initial": pick(0.1, "0.1 + 0.2 * x", "0.2 * p"),
                "lower": 0,
                "upper": 1,
            },
            "skin": {"on": "xmin", "rate": "cure * state - skin * (1 + skin^2)", "heat": pick(0, 0.3), "initial": 0.2},
            "lag": {
                "rate": f"{drive}^2 - lag * q" + pick("", " - 0.3 * level", " + 0.1 * loss"),
                "initial": pick(0.1, "p^2"),
            },
        },
        "controllers": {
            "power": {
                "sensor": "probe",
                "setpoint": pick(drive, "1 + 0.2 * q"),
                "gain": pick(1.5, "q"),
                **pick({}, {"integral_time": "p"}, {"integral_time": 2, "derivative_time": "0.05 * q", "initial": "p"}),
            }
        },
        "equation": {
            "diffusion": pick(
                1, "1 + 0.3 * state^2", "1 + cure * q", "exp(0.2 * state) * (1 + cure)", "1 + 0.2 * level^2"
            ),
            "source": pick(0, "0.3 * cure * x", "lag * sin(state)", "p * probe - state"),
            "initial": pick(0.3, "0.3 * q * x"),
            "lumped": pick(False, True),
        },
        "heater": [{"on": pick("domain", "xmin"), "power": "power"}],
        "boundary": [
            {"on": "xmin", "flux": pick("lag - state", "skin * (lag^2 - state)", "-q * state")},
            {"on": "xmax", **pick({"flux": "-2 * state"}, {"value": 0.3}, {"value": "0.3 * p"})},
        ],
        "cost": [
            {"of": "(state - 1)^2 + cure^2 * state", "on": "domain"},
            {"of": "power^2 + lag * level"},
            {"of": "skin^2", "on": "xmin", "when": "end"},
        ],
        "constraint": [{"of": "cure", "on": "domain", "upper": 2}, {"of": "lag * probe", "upper": 9}],
    }
    if not steady:
        document["time"] = {"end": pick(0.5, "0.5 * q"), "steps": 4, "scheme": pick("dg0", "crank-nicolson")}
        document["unknowns"]["u"] = {"varies": "time", "initial": 0.8, "lower": 0, "upper": 2, **pick({}, {"knots": 3})}
        document["equation"] |= pick({}, {"capacity": "1 + cure * state^2"}, {"enthalpy": "state * (1 + cure) - cure"})
    if pick(False, True):
        document["point_source"] = [{"at": [0.4] * dim, "power": "0.2 * lag * probe"}]
    return document


def orders(document):
    return taylor_test_at_first_guess(Model(problem_of(document), MPI.COMM_WORLD, optimise=True))


@pytest.mark.slow
@pytest.mark.parametrize("seed", [*range(6), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(6, 18))])
def test_taylor_orders(seed):
    result = orders(random_problem(seed))
    assert result.passed, str(result)


@pytest.mark.slow
def test_taylor_orders_with_a_value_that_follows_a_state():
    document = random_problem(0)
    document["boundary"][1] = {"on": "xmax", "value": "lag * (1 + 0.1 * probe) + t * p"}
    document["states"]["lag"]["rate"] = "u^2 - lag * q"
    assert orders(document).passed
