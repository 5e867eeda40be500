"""Derivatives against SymPy, and separation against plain evaluation."""

import numpy as np
import pytest
import sympy

from tao_ocp.problem import Evaluator, NotDifferentiable, constant, derivative, separate
from tao_ocp.problem.data.function import function_data
from tao_ocp.problem.formulas.expr import sampled, table
from tao_ocp.problem.formulas.operations import FUNCTIONS, PIECEWISE_CONSTANT
from tao_ocp.problem.formulas.parser import parse

POINTS = np.random.default_rng(0).uniform(0.1, 0.9, (2, 12))
X, Y = sympy.symbols("x y", positive=True)
SYMPY_FORMS = {
    "expm1": lambda a: sympy.exp(a) - 1,
    "log1p": lambda a: sympy.log(1 + a),
    "log2": lambda a: sympy.log(a, 2),
    "log10": lambda a: sympy.log(a, 10),
    "hypot": lambda a, b: sympy.sqrt(a**2 + b**2),
}
SMOOTH = [
    f"{name}({'1 + ' * (name == 'acosh')}x^2 * y)"
    for name, count in FUNCTIONS.items()
    if count == 1 and name not in PIECEWISE_CONSTANT
] + ["atan2(x * y, 1 - x)", "hypot(x^2, x + y)", "x^(x * y)", "2^x / (x + y)", "(x - 2)^3 - x^-2"]


@pytest.mark.parametrize("text", SMOOTH)
def test_two_derivatives_agree_with_sympy(text):
    expr, oracle = parse(text), sympy.sympify(text, {"x": X, "y": Y, **SYMPY_FORMS})
    for _ in range(2):
        expr, oracle = derivative(expr, "x"), oracle.diff(X)
        expected = list(map(sympy.lambdify((X, Y), oracle, "math"), *POINTS))
        np.testing.assert_allclose(Evaluator(expr, POINTS)(), expected, rtol=1e-10, atol=1e-13)


@pytest.mark.parametrize(
    "text",
    [
        "clip(x^2, 0.2, y)",
        "max(0.5, x) * min(x, y)",
        "where(x > y, x^3, -x)",
        "abs(x - 0.5)",
        "mod(3*x, x^2)",
    ],
)
def test_kinks_are_differentiated_piece_by_piece(text):
    expr, shift = parse(text), np.array([[1e-7], [0]])
    difference = (Evaluator(expr, POINTS + shift)() - Evaluator(expr, POINTS - shift)()) / 2e-7
    np.testing.assert_allclose(Evaluator(derivative(expr, "x"), POINTS)(), difference, atol=1e-6)


def test_a_power_of_a_positive_part_has_finite_curvature():
    curvature = derivative(derivative(parse("max(state, 0)^1.25"), "state"), "state")
    assert Evaluator(curvature, ())(state=np.array([-1.0, 0.0, 1.0])).tolist() == [0, 0, 0.3125]


def test_data_block_only_the_derivatives_that_need_them():
    data = sampled(function_data("source", lambda x: x))
    assert derivative(data * parse("state"), "state") is data
    with pytest.raises(NotDifferentiable, match="source"):
        derivative(data * parse("state"), "x")


@pytest.mark.parametrize(
    ("expr", "count"),
    [
        (parse("sin(t) * x * exp(t) * y / (3 * t * x^2)"), 1),
        (parse("2 * t * x * y - y * x * t + y * t^2 * x"), 1),
        (parse("t * x + t * y"), 1),
        (parse("(t + x)^2"), 3),
        (parse("(1 + t * x) * (y - t) - abs(-t * x)"), 4),
        (parse("where(t < 0.5 and x < 0.5, y, t)"), 3),
        (table({"left": parse("t * x"), "all": constant(2)}), 2),
    ],
    ids=str,
)
def test_separation_keeps_the_value(expr, count):
    def value(part, t):
        return Evaluator(part, POINTS, {"left": POINTS[0] < 0.5, "all": True}.get)(t)

    terms = separate(expr)
    assert len(terms) == count
    assert all(g.variables <= {"t"} and "t" not in f.variables for g, f in terms)
    for t in (0.3, 0.8):
        np.testing.assert_allclose(sum(value(g, t) * value(f, t) for g, f in terms), value(expr, t))


def test_separation_of_special_cases():
    assert separate(parse("0 * t")) == []
    assert separate(parse("2 * x")) == [(constant(1), parse("2 * x"))]
    assert separate(parse("2 * t")) == [(parse("2 * t"), constant(1))]
    assert separate(parse("sin(x * t)")) is None
    waves = [f"sin({k} * t) * sin({k} * x)" for k in range(1, 18)]
    assert len(separate(parse("+".join(waves[:16])))) == 16
    assert separate(parse("+".join(waves))) is None
