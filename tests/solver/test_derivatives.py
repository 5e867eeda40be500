import json
import random

import pytest
from cases import plate
from mpi4py import MPI
from solving import problem_of, saved

from tao_ocp.pde.linearisation import Linearisation
from tao_ocp.runs.derivative_tests import taylor_test_at_first_guess
from tao_ocp.runs.model import Model

pytestmark = [pytest.mark.mpi, pytest.mark.three_ranks]
UNEVEN = [0, 0.1, 0.15, 0.4, 0.45, 0.8]

PARTS = """SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 1, 0.5}; Rectangle(2) = {0, 0.5, 0, 1, 0.5}; Coherence;
Physical Surface("plate") = {1}; Physical Surface("chip") = {2};
Physical Curve("xmin") = Curve In BoundingBox{-1, -1, -1, 0.01, 2, 1};
Physical Curve("xmax") = Curve In BoundingBox{0.99, -1, -1, 2, 2, 1};
Physical Curve("ymin") = Curve In BoundingBox{-1, -1, -1, 2, 0.01, 1};
Physical Curve("ymax") = Curve In BoundingBox{-1, 0.99, -1, 2, 2, 1};
"""


def taylor(document):
    return taylor_test_at_first_guess(Model(problem_of(document), MPI.COMM_WORLD, optimise=True))


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["dg0", "crank-nicolson"])
@pytest.mark.parametrize("space", ["P0", "P1", "variational"])
def test_a_quadratic_objective_is_expanded_exactly_on_uneven_steps(scheme, space):
    result = taylor(plate(time={"points": UNEVEN, "scheme": scheme}, control={"space": space, "initial": "x - t"}))
    assert result.gradient_order == pytest.approx(2, abs=0.01)
    assert result.hessian_order == float("inf")


def random_problem(seed):
    """Every term is drawn on its own. The reaction is always nonlinear, so that order 3 can be seen."""
    draw = random.Random(seed)
    dim, steady = draw.choice([2, 2, 3]), draw.random() < 0.2
    t = "0.5" if steady else "t"

    def maybe(**choices):
        return {key: draw.choice(values) for key, values in choices.items() if draw.random() < 0.6}

    matrix = [[f"1 + x*{t}", 0.3, 0], [-0.1, 2, "y/4"], [0, 0.2, 1]]
    equation = maybe(
        diffusion=[0.5, "1 + x*y", f"1 + sin(x + {t})/2", [row[:dim] for row in matrix[:dim]]],
        convection=[[1, "x", -1][:dim], [f"y * {t}", -2, 0.5][:dim]],
        source=[f"cos(x * {t})", 2],
        initial=["x * y", "1 + x"],
    )
    equation["reaction"] = draw.choice(["state^3 + state^2", f"(1 + {t}) * exp(state)", "2 * (1 + x) * sin(state + 1)"])
    boundaries = [{"on": "xmin", "value": draw.choice([0, f"y * {t}"])}]
    boundaries += [{"on": "xmax", "flux": draw.choice(["1 - 2*state", f"{t} - (1 + state)^4 / 9", "y"])}]
    control = maybe(gain=[2, f"1 + {t}", f"exp(-x * {t})", f"(1 + y) * cos({t})"], on=["ymax"], initial=["x", 0.5])
    control["space"] = draw.choice(["P0", "P1", "variational"])
    if draw.random() < 0.25:
        control = {"actuators": [{"name": "a", "shape": "exp(-x)", "initial": 0.5}, {"name": "b", "on": "ymax"}]}
    objective = {"target": f"1 + x * {t}", "alpha": 0.01} | maybe(weight=["1 + x", f"1 + y * {t}"], on=["ymax"])
    document = {
        "mesh": {"box": [[0] * dim, [1] * dim], "cells": 6 - dim, "element": draw.choice(["P1", "Q1"])},
        "equation": equation,
        "boundary": boundaries,
        "control": control,
        "objective": objective,
    }
    if not steady:
        steps = draw.choice([{"points": UNEVEN}, {"end": 1, "steps": 3}])
        document["time"] = steps | {"scheme": draw.choice(["dg0", "crank-nicolson"])}
        equation |= maybe(capacity=[2, "1 + x", "1 + t * (1 + y)"])
        objective |= maybe(final_target=["y"])
        control |= {"constant_in_time": draw.random() < 0.25}
    return document


@pytest.mark.parametrize("seed", [*range(10), *(pytest.param(seed, marks=pytest.mark.full) for seed in range(10, 80))])
def test_random_problems_have_orders_two_and_three(seed):
    result = taylor(random_problem(seed))
    assert result.gradient_order == pytest.approx(2, abs=0.1)
    assert 2.8 < result.hessian_order < 4.2


def random_material_problem(seed, folder):
    """The terms of `random_problem`, in a body of any kind and with materials that depend on the state."""
    draw, document = random.Random(-seed), random_problem(seed)
    equation, steady = document["equation"], "time" not in document
    t = "0.5" if steady else "t"
    dim = len(document["mesh"]["box"][0])
    if dim == 2 and draw.random() < 0.3:
        document["mesh"] = {
            "file": saved(folder, "parts.geo", PARTS),
            "size": 0.4,
            "element": document["mesh"]["element"],
        }
        document["contact"] = [{"between": ["chip", "plate"], "conductance": f"3 + x * {t}"}]
    elif draw.random() < 0.35:
        dim, document = 1, json.loads(json.dumps(document).replace("ymax", "xmax"))
        document["mesh"], equation = {"box": [[0], [1]], "cells": 7}, document["equation"]
        equation.pop("convection", None)
    if dim < 3 and draw.random() < 0.5:
        document["mesh"]["symmetry"] = draw.choice(["cylindrical", "spherical"][: 3 - dim])
        document["boundary"][0] = {"on": "xmax" if dim == 1 else "ymin", "flux": "2 * (1 - state)"}
    document["curves"] = {"k": [[-40, 1], [40, 9]]}
    scalars = ["1 + state^2 / 4", f"exp(state / 3) * (1 + x * {t})", "k(state) / 3", "2 + x"]
    matrix = [["2 + sin(state)", "0.2 * cos(state)", 0], [0.1, "1 + state^2", 0], [0, 0.3, "k(state)"]]
    equation["diffusion"] = draw.choice([*scalars, [row[:dim] for row in matrix[:dim]]])
    if "contact" in document and draw.random() < 0.5:
        equation["diffusion"] = {"chip": draw.choice(scalars[:3]), "plate": 2}
    equation.pop("capacity", None)
    equation |= draw.choice(
        [
            {"capacity": "1 + x + state^2"},
            {"capacity": f"2 + exp(-(state - x)^2) * (1 + {t})"},
            {"capacity": "k(state) * k(2 * state) / 9"},
            {"enthalpy": f"(2 + {t}) * state + tanh(state)"},
            {"capacity": f"1 + x * {t}"},
        ]
    )
    if draw.random() < 0.6:
        equation["velocity"] = draw.choice([["3 * x", 1, -2], [f"x * (1 + {t})", "-y", 1]])[:dim]
    equation |= {"stabilise": draw.random() < 0.6, "lumped": draw.random() < 0.3}
    if draw.random() < 0.4:
        document["point_source"] = [{"at": [f"0.3 + {t} / 2", 0.4, 0.7][:dim], "power": f"1 + {t}"}]
    return document


@pytest.mark.parametrize("seed", [*range(16), *(pytest.param(seed, marks=pytest.mark.full) for seed in range(16, 120))])
@pytest.mark.slow
def test_random_materials_and_bodies_have_orders_two_and_three(seed, shared_path):
    result = taylor(random_material_problem(seed, shared_path))
    assert result.gradient_order == pytest.approx(2, abs=0.1)
    assert 2.8 < result.hessian_order < 4.2


def test_a_wrong_hessian_is_caught(monkeypatch):
    monkeypatch.setattr(Linearisation, "curvature", lambda self, adjoint, old, stage: (0 * stage, None))
    result = taylor(plate(equation={"reaction": "exp(state)"}))
    assert not result.passed
    assert result.hessian_order == pytest.approx(2, abs=0.2)
