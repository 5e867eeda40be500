"""Curves, inline and from files, and integrals over the state."""

import math
import tomllib

import numpy as np
import pytest

from tao_ocp.errors import InputError
from tao_ocp.problem import Evaluator, build_problem, constant, derivative, variable
from tao_ocp.problem.formulas.integral import integral
from tao_ocp.problem.formulas.parser import parse

BAR = {"mesh": {"box": [[0], [1]], "cells": 2}}
STATES = np.array([-5, 0, 50, 100, 100.5, 150, 200, 900])


def conductivity(curve, directory=".", **tables):
    problem = build_problem(
        BAR | {"curves": {"k": curve}, "equation": {"diffusion": "k(state)"}} | tables, directory=directory
    )
    return build_problem(tomllib.loads(problem.to_toml())).equation.diffusion.expr


def values(expr, states=STATES):
    return Evaluator(expr, [np.full(len(states), 3.0)])(0.0, states)


def test_a_curve_is_linear_between_its_points_constant_beyond_and_may_jump():
    curve = conductivity([[0, 1], [100, 2], [100, 6], ["2 * hundred", 4]], parameters={"hundred": 100})
    assert values(curve) == pytest.approx([1, 1, 1.5, 2, 5.99, 5, 4, 4])
    assert values(derivative(curve, "state")) == pytest.approx([0, 0.01, 0.01, 0.01, -0.02, -0.02, -0.02, 0])


def test_a_value_may_vary_and_parameters_may_use_curves():
    curve = conductivity([[0, "a"], [100, "a * x"]], parameters={"a": 2, "unused": "k(50)"})
    assert values(curve)[:4] == pytest.approx([2, 2, 4, 6])


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("T,k\n0,1\n100,2.5\n", None),
        ("Steel S235\n\nT [°C];rho;k [W/(m K)]\n0;7850;1\n100;7850;2,5\n", ["T", "k"]),
        ("\ufeffk\ttemperature\r\n1\t0\r\n2.5\t100\r\n", ["Temperature", "k"]),
    ],
)
def test_a_curve_from_a_file(tmp_path, text, columns):
    (tmp_path / "k.csv").write_text(text, encoding="utf-8")
    assert values(conductivity({"file": "k.csv", "columns": columns}, tmp_path))[:4] == pytest.approx([1, 1, 1.75, 2.5])


@pytest.mark.parametrize(
    ("text", "columns", "message"),
    [
        ("T,k\n0,1\n100,2\n50,3\n", None, "curves.k: k.csv, line 4: 50 comes after 100"),
        ("T,k,c\n0,1,1\n100,2,2\n", None, "name the argument's and the value's"),
        ("T,k\n0,1\n100,\n", None, "line 3: column 'k' has no value"),
        ("T,k\n0,1\n100,2\n", ["T", "lambda"], "has no column 'lambda'"),
        ("0,1\n100,2\n", None, "has no header"),
    ],
)
def test_a_faulty_file_is_refused_once(tmp_path, text, columns, message):
    (tmp_path / "k.csv").write_text(text)
    with pytest.raises(InputError, match=message) as refusal:
        conductivity({"file": "k.csv", "columns": columns}, tmp_path)
    assert len(refusal.value.faults) == 1


@pytest.mark.parametrize(
    ("integrand", "primitive"),
    [
        ("x * state^3", lambda s: 0.75 * s**4),
        ("abs(state - 70)", lambda s: (s - 70) * abs(s - 70) / 2),
        ("1 / (1 + ((state - 20 * x) / 1e-3)^2)", lambda s: 1e-3 * math.atan((s - 60) / 1e-3)),
        ("1 + where(state^2 > 5000, 1, 0)", lambda s: s + max(s - 5000**0.5, 0)),
        ("exp(state / 40)", lambda s: 40 * math.exp(s / 40)),
    ],
)
def test_an_integral_over_the_state_is_exact_to_rounding(integrand, primitive):
    whole = integral(parse(integrand), constant(10), variable("state"))
    assert values(whole) == pytest.approx([primitive(state) - primitive(10) for state in STATES], rel=1e-11, abs=1e-14)
    assert values(derivative(whole, "state")) == pytest.approx(values(parse(integrand)))


def test_an_integral_has_a_derivative_by_what_else_it_holds():
    whole = integral(parse("sin(x * state / 100)"), constant(0), variable("state"))
    expected = derivative(parse("100 * (1 - cos(x * state / 100)) / x"), "x")
    assert values(derivative(whole, "x")) == pytest.approx(values(expected), abs=1e-9)
