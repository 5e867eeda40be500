import shutil
from functools import partial

import numpy as np
import pytest
from solving import problem_of

from tao_ocp.native import formulas
from tao_ocp.native.formulas import quickest_evaluator
from tao_ocp.problem import Evaluator, derivative, variable
from tao_ocp.problem.formulas.expr import slot
from tao_ocp.problem.formulas.integral import integral

pytestmark = pytest.mark.skipif(shutil.which("cc") is None, reason="needs a C compiler")

CURVES = {"k": [[0, 1.5], [1, 0.7], [1, 2], [3, 0.5]], "long": [[i / 7 - 2, i % 3] for i in range(40)]}
RANDOM = np.random.default_rng(0)
POINTS = RANDOM.random((2, 50, 3))
STATES = np.append(RANDOM.uniform(-3, 4, 145), [0, 1, 3, -2, np.nan]).reshape(50, 3)


def expression(text):
    mesh = {"box": [[0, 0], [1, 1]], "cells": 2}
    used = {name: points for name, points in CURVES.items() if f"{name}(" in text}
    return problem_of({"mesh": mesh, "curves": used, "equation": {"reaction": text}}).equation.reaction.expr


def assert_same(expr, **slots):
    made = []

    def plain(part):
        made.append(part)
        return Evaluator(part, POINTS)

    found = quickest_evaluator(expr, plain)(0.3, **slots)
    np.testing.assert_allclose(found, Evaluator(expr, POINTS)(0.3, **slots), rtol=1e-12, atol=1e-13)
    return expr not in made


@pytest.mark.parametrize(
    "text",
    [
        "x * state^4 - y / (2 + state^2)",
        "where(state > 1 and not state >= 3, sqrt(state), -abs(state)) + (state == 0 or state != 1)",
        "min(state, x) * max(y, state) + sign(state) * clip(state, -1, 2) + (state <= 0) - (state < 1)",
        "exp(-state^2) * state^3 * sin(x) + state",
        "k(state) * long(2 * state + x)",
        "where(state >= 1, sqrt((0.3 * state)^2 - 0.3^2), 0)",
        "long(1 / state)",
    ],
)
def test_a_loop_gives_what_numpy_gives(text):
    expr = expression(text)
    assert assert_same(expr, state=STATES)
    assert_same(derivative(expr, "state"), state=STATES)


@pytest.mark.parametrize(
    ("text", "compiled"),
    [("k(state)", True), ("x * long(state) * state^2", True), ("abs(state - x)", False), ("exp(state)", False)],
)
def test_an_integral_between_a_cells_value_and_its_points(text, compiled):
    expr = integral(expression(text), slot("anchor"), variable("state"))
    assert (
        assert_same(expr, state=STATES[:-1].take(range(150), mode="wrap").reshape(50, 3), anchor=POINTS[0, :, :1])
        == compiled
    )


def test_without_a_compiler_numpy_takes_over(monkeypatch):
    monkeypatch.setattr(formulas, "built", lambda *_: None)
    expr = expression("k(state) * state^3")
    loop = quickest_evaluator(expr, partial(Evaluator, points=POINTS))
    np.testing.assert_allclose(loop(0.0, state=STATES), Evaluator(expr, POINTS)(0.0, STATES), rtol=1e-14)
