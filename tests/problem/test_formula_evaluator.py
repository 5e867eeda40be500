"""The evaluator: right values, no work repeated, no input touched."""

import tracemalloc

import numpy as np
import pytest

from tao_ocp.errors import InputError
from tao_ocp.problem import Evaluator, call, constant, substitute, variable
from tao_ocp.problem.data.function import function_data
from tao_ocp.problem.data.source import Data
from tao_ocp.problem.formulas.expr import sampled, table
from tao_ocp.problem.formulas.parser import parse


@pytest.fixture
def points():
    coordinates = np.random.default_rng(1).uniform(0.5, 1.5, (2, 5, 3))
    coordinates.flags.writeable = False
    return coordinates


def test_repeated_calls_leave_inputs_and_earlier_results_alone(points):
    x, y = points
    evaluator = Evaluator(parse("sin(t) * x * state^5 / y - exp(x * t) * (state + y)^-2 + (x * y)^0.5"), points)
    cases = [(0.3, x), (0.7, y[:, :1]), (1.1, 2.0), (1.3, points)]
    results = [evaluator(t, state) for t, state in cases]
    for (t, state), result in zip(cases, results, strict=True):
        expected = np.sin(t) * x * state**5 / y - np.exp(x * t) / (state + y) ** 2 + np.sqrt(x * y)
        np.testing.assert_allclose(result, expected, rtol=1e-12)


@pytest.mark.filterwarnings("error")
def test_bad_arithmetic_gives_nan_or_infinity():
    assert Evaluator(parse("1 / t"), ())(0) == np.inf
    assert Evaluator(parse("t^t"), ())(1e3) == np.inf
    assert np.isnan(Evaluator(parse("t^0.3"), ())(-1))


def test_the_first_matching_group_wins_and_uncovered_points_are_nan(points):
    groups = {"a": np.array([[1], [1], [0], [0], [0]]), "b": np.array([[0], [1], [1], [1], [0]])}
    values = Evaluator(table({"a": constant(7), "b": variable("t")}), points, groups.get)(2.0)
    np.testing.assert_array_equal(values[:, 0], [7, 7, 2, 2, np.nan])


def test_work_in_space_is_done_once(points):
    calls = []

    class Counting:
        times, stepwise = None, False

        def bind(self, where):
            calls.append("bind")
            return lambda t: where[0] * t

    def profile(y):
        calls.append("profile")
        return y

    expr = sampled(Data("a", frozenset("xt"), Counting())) * sampled(function_data("b", profile))
    evaluator = Evaluator(expr, points)
    for t in (1.0, 2.0):
        np.testing.assert_allclose(evaluator(t), points[0] * points[1] * t)
    assert sorted(calls) == ["bind", "profile"]


def test_temporaries_do_not_pile_up():
    x = np.linspace(0, 1, 50_000)
    expr = parse(" + ".join(f"sin({k} * x * state)" for k in range(1, 11)).replace("x * ", ""))
    evaluator = Evaluator(expr * parse(" + ".join(f"cos({k} * x)" for k in range(1, 11))), (x, x))
    tracemalloc.start()
    evaluator(0.0, x)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2.5 * x.nbytes


def test_functions_get_their_arguments_by_name_also_after_substitution(points):
    expr = sampled(function_data("source", lambda t, z, y, scale=2: scale * y * t + z))
    np.testing.assert_allclose(Evaluator(call("abs", expr), points)(3.0), 6 * points[1])
    np.testing.assert_allclose(Evaluator(substitute(expr, "t", constant(5)), points)(3.0), 10 * points[1])


def test_a_failing_function_is_named(points):
    with pytest.raises(InputError, match=r"equation\.source: the function failed"):
        Evaluator(sampled(function_data("equation.source", lambda x: x.ravel())), points)
