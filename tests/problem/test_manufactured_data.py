"""Derived sources and targets, against the optimality system written out in SymPy."""

import numpy as np
import pytest
import sympy

from tao_ocp.errors import InputError
from tao_ocp.problem import Evaluator, build_problem

POINTS = np.random.default_rng(2).uniform(0, 1, (2, 40))
DOCUMENT = {
    "mesh": {"box": [[0, 0], [1, 1]], "cells": 2},
    "time": {"end": 1, "steps": 2},
    "equation": {
        "capacity": "2 + x * t",
        "diffusion": [["2 + y", "x * y"], ["t * x^2", 3]],
        "convection": ["x * y", "t + y^2"],
        "reaction": "x * state^3",
    },
    "control": {"gain": "1 + y", "lower": -1, "upper": "0.1 + x"},
    "objective": {"alpha": 0.25, "sparsity": 0.1, "weight": "1 + x"},
    "exact": {"state": "exp(t) * sin(x + 2*y)", "adjoint": "(1 - t) * cos(5*x) * y", "manufacture": True},
}


def test_every_term_is_derived():
    x, y, t = sympy.symbols("x y t")
    state, adjoint = sympy.exp(t) * sympy.sin(x + 2 * y), (1 - t) * sympy.cos(5 * x) * y
    capacity, diffusion = 2 + x * t, sympy.Matrix([[2 + y, x * y], [t * x**2, 3]])
    velocity = sympy.Matrix([x * y, t + y**2])

    def grad(field):
        return sympy.Matrix([field.diff(x), field.diff(y)])

    def div(vector):
        return vector[0].diff(x) + vector[1].diff(y)

    def at_points(field, time=0.3):
        return sympy.lambdify((x, y, t), field, [{"sin": np.sin, "cos": np.cos, "exp": np.exp}])(*POINTS, time)

    forward = capacity * state.diff(t) - div(diffusion * grad(state)) + velocity.dot(grad(state))
    backward = -(capacity * adjoint).diff(t) - div(diffusion.T * grad(adjoint) + velocity * adjoint)
    free = at_points(-(1 + y) * adjoint * 4)
    control = np.clip(np.sign(free) * np.maximum(abs(free) - 0.4, 0), -1, 0.1 + POINTS[0])
    assert (control == 0).any() and (control == -1).any() and (control == 0.1 + POINTS[0]).any()

    problem = build_problem(DOCUMENT)
    for formula, expected in [
        (problem.exact.control[0], control),
        (problem.equation.source, at_points(forward + x * state**3) - (1 + POINTS[1]) * control),
        (problem.targets[0].target, at_points(state - (backward + 3 * x * state**2 * adjoint) / (1 + x))),
        (problem.equation.initial, at_points(state, 0.0)),
    ]:
        np.testing.assert_allclose(Evaluator(formula.expr, POINTS)(0.3), expected, rtol=1e-11, atol=1e-13)


def test_a_mesh_file_may_have_three_dimensions_and_a_simulation_needs_no_adjoint(tmp_path):
    (tmp_path / "a.msh").touch()
    document = {
        "mesh": {"file": "a.msh"},
        "equation": {"initial": 5},
        "control": {"initial": 1},
        "exact": {"state": "x^2 + 2 * z^2", "manufacture": True},
    }
    equation = build_problem(document, directory=tmp_path).equation
    assert (equation.source.expr.constant, equation.initial.expr.constant) == (-7, 5)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"equation.source": 0}, "equation.source: is given"),
        ({"equation.initial": 0}, "equation.initial: is given"),
        ({"exact.adjoint": None}, "exact.adjoint: is missing"),
        ({"control": {"actuators": [{"name": "a"}]}}, "for actuators"),
        ({"control.constant_in_time": True}, "constant in time"),
        ({"objective.on": "xmin"}, "objective that is not on"),
        ({"equation.diffusion": lambda x: 1 + x}, "needs derivatives"),
    ],
)
def test_what_cannot_be_derived_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        build_problem(DOCUMENT, settings)
