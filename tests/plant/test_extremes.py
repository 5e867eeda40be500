"""Maxima, minima, ranges, peaks and absolute values, against linear programmes that SciPy solves."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI
from plant import bar
from scipy.optimize import linprog
from solving import problem_of, simulate, solve

import tao_ocp
from tao_ocp.problem.helpers import held_exactly

pytestmark = pytest.mark.mpi

STEPS = 6
WARM = {"name": "warm", "of": "coldest", "when": "end", "lower": 1}


@pytest.fixture(scope="module")
def response():
    """The bar's state as (levels after the first, nodes, values of p and then q), by dG(0) with dense matrices."""
    nodes = np.linspace(0, 1, 9)
    mass, stiffness = np.zeros((2, 9, 9))
    for cell in range(8):
        pair = np.ix_([cell, cell + 1], [cell, cell + 1])
        a, b = 1 + nodes[cell : cell + 2]
        mass[pair] += np.array([[2, 1], [1, 2]]) / 48
        stiffness[pair] += 8 * np.array([[1, -1], [-1, 1]]) + np.array([[3 * a + b, a + b], [a + b, a + 3 * b]]) / 96
    levels = [np.zeros((9, 2 * STEPS))]
    for step in range(STEPS):
        load = np.zeros((9, 2 * STEPS))
        load[0, step] = load[-1, STEPS + step] = 1
        levels.append(np.linalg.solve(STEPS * mass + stiffness, STEPS * mass @ levels[-1] + load))
    return np.array(levels[1:])


def least(costs, rows, bounds):
    """The first variables are the powers, and the others are free."""
    free = len(costs) - 2 * STEPS
    found = linprog(
        costs, np.vstack(rows), np.concatenate(bounds), bounds=[(0, 5)] * (2 * STEPS) + [(None, None)] * free
    )
    assert found.success
    return found.fun


def with_column(matrix, column):
    return np.column_stack([matrix, np.broadcast_to(column, len(matrix))])


def differences(response):
    """Of all pairs of nodes, on all levels."""
    return (response[:, :, None] - response[:, None, :]).reshape(-1, 2 * STEPS)


def test_the_sensors_read_the_extremes_of_the_field():
    result = tao_ocp.simulate(bar())
    state = result.field("state")
    assert result.sensors["hottest"] == pytest.approx(state.max(axis=1))
    assert result.sensors["coldest"] == pytest.approx(state.min(axis=1))
    assert result.sensors["spread"] == pytest.approx(np.ptp(state, axis=1))


def test_a_limit_on_a_range_is_exact_and_has_its_price(response, shared_path):
    def optimum(limit):
        pairs = differences(response)
        return least(np.full(2 * STEPS, 1 / STEPS), [-response[-1], pairs], [-np.ones(9), np.full(len(pairs), limit)])

    document = bar(
        cost=[{"of": "p + q"}], constraint=[WARM, {"name": "even", "of": "spread", "lower": 0, "upper": 0.4}]
    )
    summary = solve(document, folder=shared_path)
    even = summary["constraints"]["even"]
    assert summary["objective"] == pytest.approx(optimum(0.4), rel=1e-5)
    assert even["price"] == pytest.approx((optimum(0.399) - optimum(0.401)) / 0.002, rel=1e-2)
    assert even["range"][1] == pytest.approx(0.4, abs=1e-5) and not summary["warnings"]
    assert list(summary["constraints"]) == ["warm", "even"]
    assert (summary["schedules"], list(summary["bounds"]), summary["unknowns"]) == (["p", "q"], ["p", "q"], {})
    assert (shared_path / "controls.csv").read_text().startswith("start,end,p,q\n")


@pytest.mark.parametrize("sensor", ["hottest", "spread"])
def test_a_peak_is_exact(response, sensor):
    values = response.reshape(-1, 2 * STEPS) if sensor == "hottest" else differences(response)
    rows = [with_column(-response[-1], 0), with_column(values, -1)]
    expected = least(np.eye(2 * STEPS + 1)[-1], rows, [-np.ones(9), np.zeros(len(values))])
    document = bar(cost=[{"of": sensor, "when": "peak", "weight": 3}], constraint=[WARM])
    summary = solve(document)
    assert summary["objective"] == pytest.approx(3 * expected, rel=1e-5) and not summary["warnings"]
    assert summary["first_guess_terms"] == pytest.approx(simulate(document)["terms"], rel=1e-6)


def test_abs_and_max_in_a_total_are_exact(response):
    """|middle - 0.8| + max(p, q) / 10 + |p - p before| / 20, with a variable for each on each step."""
    one, none = np.eye(STEPS), np.zeros((STEPS, STEPS))
    p, q, middle = np.hstack([one, none]), np.hstack([none, one]), response[:, 4]
    change = np.diff(p, axis=0, prepend=p[:1])
    rows = [np.hstack([sign * middle, -one, none, none]) for sign in (1, -1)]
    rows += [np.hstack([power, none, -one, none]) for power in (p, q)]
    rows += [np.hstack([sign * change, none, none, -one]) for sign in (1, -1)]
    bounds = [np.full(STEPS, 0.8), np.full(STEPS, -0.8), np.zeros(4 * STEPS)]
    expected = least(np.repeat([0, 0, 1 / STEPS, 0.1 / STEPS, 0.05], STEPS), rows, bounds)
    summary = solve(bar(cost=[{"of": "abs(middle - 0.8) + max(p, q) / 10"}, {"of": "abs(diff(p, t))", "weight": 0.05}]))
    assert summary["objective"] == pytest.approx(expected, rel=1e-5) and not summary["warnings"]


def test_a_minimum_that_is_to_be_large_is_exact(response):
    rows = [with_column(-response[-1], 1), with_column(response.reshape(-1, 2 * STEPS), 0)]
    expected = least(-np.eye(2 * STEPS + 1)[-1], rows, [np.zeros(9), np.full(9 * STEPS, 1.5)])
    summary = solve(bar(cost=[{"of": "-coldest", "when": "end"}], constraint=[{"of": "hottest", "upper": 1.5}]))
    assert summary["objective"] == pytest.approx(expected, rel=1e-5) and not summary["warnings"]


@pytest.mark.parametrize("scheme", ["dg0", "crank-nicolson"])
def test_the_solver_minimises_the_cost_that_is_reported(scheme):
    """The helpers sample each step as the cost itself does, so the history ends at the result's J."""
    costs = [{"of": "abs(middle - t) + max(hottest - 0.7, 0)^2 + spread / 10"}, {"of": "(p^2 + q^2) / 100"}]
    costs.append({"of": "(state - middle)^2", "on": "domain", "when": "peak"})
    costs.append({"of": "exp(ahead)"})
    document = bar(time={"end": 1, "steps": 3, "scheme": scheme}, cost=costs)
    document["sensors"]["ahead"] = {"max": "state - t"}
    result = tao_ocp.solve(document)
    assert result.converged
    assert result.history["objective"][-1] == pytest.approx(result.objective, rel=1e-4)


@pytest.mark.parametrize(
    ("tables", "key"),
    [
        ({"cost": [{"of": "-hottest"}]}, "cost[0].of"),
        ({"cost": [{"of": "(hottest - 1)^2"}]}, "cost[0].of"),
        ({"cost": [{"of": "-abs(middle - 1)"}]}, "cost[0].of"),
        ({"cost": [{"of": "middle", "when": "peak", "weight": -1}]}, "cost[0].of"),
        ({"cost": [{"of": "p"}], "constraint": [{"of": "hottest", "lower": 1, "upper": 2}]}, "constraint[0].of"),
        ({"cost": [{"of": "max(middle - 1, 0)^2 + exp(hottest) + spread^2 - min(p, q)"}]}, None),
    ],
    ids=str,
)
def test_only_other_uses_keep_a_kink(tables, key):
    assert list(held_exactly(problem_of(bar(**tables))).kinks) == [key] * bool(key)


def test_a_kink_that_is_left_is_told_and_followed():
    """The hottest point is to reach 1, which the cheaper end does alone."""
    summary = solve(bar(cost=[{"of": "p^2 + q^2"}], constraint=[{"of": "hottest", "when": "end", "lower": 1}]))
    (warning,) = summary["warnings"]
    assert warning["key"] == "constraint[0].of" and "kink" in warning["cause"]
    by_point = bar(cost=[{"of": "p^2 + q^2"}], constraint=[{"of": "state", "on": "xmin", "when": "end", "lower": 1}])
    assert summary["objective"] == pytest.approx(solve(by_point)["objective"], rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["newton", pytest.param("bntr", marks=pytest.mark.slow), "interior-point"])
def test_other_methods_hold_them_too(method):
    limit = {"of": "spread", "upper": 0.4}
    document = bar(cost=[{"of": "p^2 + q^2"}], constraint=[WARM, limit])
    summary = solve(document, {"solver.method": method})
    assert summary["objective"] == pytest.approx(solve(document)["objective"], rel=1e-3) and not summary["warnings"]


def test_a_run_with_helpers_resumes(shared_path):
    document = bar(cost=[{"of": "spread", "when": "peak"}, {"of": "p^4 + q^4", "weight": 1e-3}], constraint=[WARM])
    tao_ocp.solve(document, shared_path, callback=lambda iteration: iteration.iteration == 1)
    seen = []
    resumed = tao_ocp.solve(document, shared_path, resume=True, callback=seen.append)
    assert seen[0].iteration >= 1
    assert resumed.objective == pytest.approx(solve(document)["objective"], rel=1e-5)


def test_a_checkpoint_of_a_release_without_helpers_resumes(shared_path):
    stored = Path(__file__).parents[1] / "formats" / "without-helpers"
    if MPI.COMM_WORLD.rank == 0:
        shutil.copy(stored / "iterate.h5", shared_path / "checkpoint.h5")
    seen = []
    resumed = tao_ocp.solve(stored / "problem.toml", shared_path, resume=True, callback=seen.append)
    assert seen[0].iteration >= 2
    assert resumed.objective == pytest.approx(solve(stored / "problem.toml")["objective"], rel=1e-5)


def test_the_reduced_functional_has_no_helpers():
    document = bar(cost=[{"of": "hottest", "when": "peak"}])
    with tao_ocp.ReducedFunctional(document) as functional:
        assert list(functional.unknowns) == ["p", "q"]
        start = functional.initial
        assert functional.value(start) == pytest.approx(simulate(document)["objective"])
        # The bar is linear, so its peak is proportional to the powers.
        assert functional.gradient(start) @ start == pytest.approx(functional.value(start))
