"""What formulas mean, and what is said about those that mean nothing."""

import gc
import math
import pickle
import weakref

import numpy as np
import pytest

from tao_ocp.problem import Evaluator, constant, has_gradient, limits, substitute, tables, variable
from tao_ocp.problem.formulas.expr import table
from tao_ocp.problem.formulas.parser import BUILT_IN, parse
from tao_ocp.problem.formulas.tokens import FormulaError

MEANINGS = {
    "-x^2": -4,
    "x^y^2": 512,
    "x**-1": 0.5,
    "(x^y)^2": 64,
    "12 / x / y": 2,
    "x - (y - 1)": 0,
    "1 + x^2 * y": 13,
    "1 < x < y": 1,
    "1 < y < x": 0,
    "(x > 1) + (y > 1) - (x > y)": 2,
    "x > 5 or not y > 5 and x == 2": 1,
    "min(y, 7, x) + max(x, y)": 5,
    "clip(x, 2.5, inf) + clip(y, -inf, 1)": 3.5,
    "where(x > y, log(-x), 007)": 7,
    "ln(e^x) + 7 % y": 3,
    "atan2(x, -x)": 0.75 * math.pi,
    "x +\n  .5e1 + z": 7,
}


@pytest.mark.parametrize(("text", "value"), MEANINGS.items())
def test_meaning_and_printed_form(text, value):
    expr = parse(text)
    assert Evaluator(expr, (np.array([2.0]), np.array([3.0])))() == pytest.approx(value)
    assert parse(str(expr)) is expr


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("sinn(x)", "did you mean 'sin'"),
        ("stat + 1", "did you mean 'state'"),
        ("2x", "write * for a product"),
        ("2(x + 1)", "write * for a product"),
        ("0,5", "decimals with a point"),
        ("1 − x", "typographic minus"),
        ("x²", "^2"),
        ("sin(x", "')' is missing"),
        ("x +", "not a complete formula"),
        ("x // 2", "not a complete formula"),
        ("max(*x)", "not a complete formula"),
        ("np.sin(x)", "no prefix"),
        ("1 if x else 2", "where("),
        ("clip(x, 1)", "takes 3 arguments"),
        ("__import__('os')", "cannot stand in a formula"),
        ("9^9^9", "infinite"),
        ("1e999", "too large"),
        (" ", "empty"),
        ("(" * 51 + "x" + ")" * 51, "nested more than 50"),
        ("x+" * 2000 + "x", "limit is 4000"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_formula_is_explained(text, message):
    with pytest.raises(FormulaError) as caught:
        parse(text)
    assert message in f"{caught.value.cause} {caught.value.hint}"


def test_python_keywords_and_function_names_may_be_parameters():
    names = BUILT_IN | {"lambda": constant(2), "sin": constant(3), "µ": constant(5)}
    assert parse("lambda * sin + sin(0) + µ", names).constant == 11


def test_the_longest_sum_needs_no_recursion():
    terms = limits.FORMULA_CHARACTERS // 2
    expr = substitute(parse("+".join("x" * terms)), "x", variable("t"))
    assert Evaluator(expr, ())(2.0) == 2 * terms
    assert str(expr).count("t") == terms


def test_repeated_squares_stay_small():
    expr = parse("x * t")
    for _ in range(200):
        expr = expr * expr
    assert len(str(expr)) < 21_000
    assert Evaluator(expr, (np.array([1.0, 0.5]),) * 2)(1.0).tolist() == [1, 0]


def test_equal_expressions_are_one_object_and_die_when_unused():
    expr = parse("sin(x) * 12.375")
    assert parse("12.375 * sin(x + 0)") is expr is pickle.loads(pickle.dumps(expr))
    assert np.float64(12.375) * parse("sin(x)") is expr
    reference = weakref.ref(expr)
    del expr
    gc.collect()
    assert reference() is None


@pytest.mark.parametrize(
    ("text", "expected"),
    [("abs(x) + max(y, 0)", True), ("where(t > 1, x, y)", True), ("x > 0", False), ("floor(x + t)", False)],
)
def test_has_gradient(text, expected):
    assert has_gradient(parse(text)) is expected


def test_a_table_counts_as_space_and_may_jump():
    expr = 2 * table({"steel": constant(1), "glass": variable("t")})
    assert expr.variables == {"x", "y", "z", "t"}
    assert tables(expr) == [("steel", "glass")]
    assert not has_gradient(expr)
