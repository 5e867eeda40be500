"""Equalities, kinks, several starts, and what a run says when it ends."""

import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from solving import problem_of, solve
from solving import tao_ocp as program

import tao_ocp
from tao_ocp.errors import InputError
from tao_ocp.problem import Evaluator
from tao_ocp.problem.formulas.expr import constant
from tao_ocp.problem.formulas.integral import integral
from tao_ocp.problem.formulas.pieces import breaks, degree
from tao_ocp.problem.formulas.rounding import ramped
from tao_ocp.results.margins import margins
from tao_ocp.results.stored import StoredResult
from tao_ocp.results.units import Units

ROD = {"mesh": {"box": [[0], [1]], "cells": 8}, "time": {"end": 1, "steps": 4}, "sensors": {"heat": {"mean": "state"}}}


def heated(source, cost, **unknown):
    """The rod's heat at the end is the source."""
    tables = {"equation": {"source": source}, "unknowns": {"u": unknown}, "cost": [{"of": cost, "when": "end"}]}
    return ROD | tables


@pytest.mark.mpi
@pytest.mark.parametrize("method", ["sqp", "newton", "interior-point"])
@pytest.mark.parametrize(("level", "side"), [(1, "upper"), (5, "lower")])
def test_an_equality_has_one_price(level, side, method, shared_path):
    # J = (heat - 3)² has the slope 2 (level - 3).
    document = heated("u", "(heat - 3)^2") | {
        "constraint": [{"of": "heat", "when": "end", "lower": level, "upper": level}]
    }
    record = solve(document, {"solver.method": method}, folder=shared_path)["constraints"]["constraint"]
    assert record["equality"] and record["price"] == pytest.approx(4, rel=2e-3)
    assert record[side]["price"] == record["price"]
    stored = StoredResult(shared_path)
    (row,) = margins(stored, Units(stored.summary))
    assert row.allowed == f"= {level}" and ("more saves" if side == "upper" else "less saves") in row.gain


@pytest.mark.mpi
def test_equalities_need_not_be_independent():
    twice = [
        {"name": name, "of": of, "when": "end", "lower": 2, "upper": 2} for name, of in (("a", "heat"), ("b", "u"))
    ]
    assert solve(heated("u", "u^2") | {"constraint": twice})["objective"] == pytest.approx(4, rel=1e-6)


@pytest.mark.mpi
@pytest.mark.slow
def test_a_nonlinear_problem_is_tried_from_other_guesses_before_it_is_called_infeasible():
    # The heat has a low hill at u = -1, and a high one at u = 2.
    hills = heated("exp(-4 * (u + 1)^2) + 3 * exp(-(u - 2)^2)", "u^2", lower=-3, upper=4, initial=-1.2)
    summary = solve(hills | {"constraint": [{"of": "heat", "when": "end", "lower": 2}]})
    assert summary["unknowns"]["u"] == pytest.approx(2 - np.sqrt(np.log(1.5)), rel=1e-4)
    reason = solve(hills | {"constraint": [{"of": "heat", "when": "end", "lower": 4}]}, converges=False)["reason"]
    assert reason.startswith("not feasible") and "best of 4 first guesses" in reason
    assert "passes its lower bound by 1" in reason


@pytest.mark.mpi
@pytest.mark.parametrize("method", ["sqp", "newton"])
def test_an_absolute_misfit_over_the_body_finds_the_median(method):
    # The state is u, and the median of x² is 1/4. The kink moves through the quadrature points.
    document = heated("u", "0", initial=0.9) | {"cost": [{"of": "abs(state - x^2)", "on": "domain", "when": "end"}]}
    summary = solve(document, {"mesh.cells": 40, "solver.method": method})
    assert summary["unknowns"]["u"] == pytest.approx(0.25, abs=0.01)
    assert summary["objective"] == pytest.approx(0.25, rel=1e-3)
    assert summary["first_guess_terms"]["cost"] == pytest.approx(4 / 3 * 0.9**1.5 - 0.9 + 1 / 3, rel=1e-3)


@pytest.mark.mpi
@pytest.mark.slow
def test_a_minimum_on_the_kink_of_a_latent_heat_is_found():
    # Lumped, the uniform state follows the enthalpy, so J rises on both sides of the start of melting at u = 1.
    document = heated("u", "u - 2 * heat", lower=0, upper=5, initial=0.2)
    document["equation"] |= {"capacity": "1 + 50 * (1 < state < 1.5)", "lumped": True}
    summary = solve(document)
    assert summary["objective"] == pytest.approx(-1, abs=1e-5)


@pytest.mark.mpi
@pytest.mark.parametrize("space", ["P0", "P1"])
@pytest.mark.parametrize("time", [None, {"end": 1, "steps": 3}])
@pytest.mark.slow
def test_barriers_take_a_field_without_a_price(space, time):
    document = {
        "mesh": {"box": [[0, 0], [1, 1]], "cells": 3},
        "boundary": [{"on": "xmin", "value": 0}],
        "equation": {"reaction": "state^3"},
        "control": {"space": space, "lower": 0, "upper": 4},
        "objective": {"target": "x * (1 + y)", "alpha": 0},
        "state_bounds": {"upper": 0.9, "tolerance": 1e-6},
    } | ({"time": time} if time else {})
    barriers, sqp = (solve(document, {"solver.method": method}) for method in ("interior-point", "sqp"))
    assert barriers["objective"] == pytest.approx(sqp["objective"], rel=2e-5)


@pytest.mark.slow
def test_a_stall_names_the_kink_that_there_is():
    document = heated("kinked(u)", "heat", lower=-5, upper=5, initial=2) | {
        "curves": {"kinked": [[-9, 4], [0.3, 1], [9, 7]]}
    }
    reason = solve(document, converges=False)["reason"]
    assert reason.startswith("stalled") and "the curve kinked in equation.source" in reason


@pytest.mark.slow
def test_a_stall_blames_no_kink_where_the_equation_fails():
    document = heated("sqrt(u - 1) + u", "heat", initial=3) | {"cost": [{"of": "heat + 0 * u", "when": "end"}]}
    summary = solve(document, converges=False)
    assert "kink" not in summary["reason"] and "fails just beyond" in summary["reason"]


def test_switches_within_switches_have_their_breaks():
    problem = problem_of(ROD | {"equation": {"capacity": "1 + 9 * (abs(state - 2) < 0.5) + clip(state - 4, 0, 1)"}})
    capacity = problem.equation.capacity.expr
    assert {1.5, 2.5, 4, 5} <= set(breaks(capacity).fixed) and degree(capacity, piecewise=True) == 1


@pytest.mark.parametrize("width", [0.01, 2])
def test_a_ramp_keeps_the_latent_heat(width):
    capacity = problem_of(ROD | {"equation": {"capacity": "1 + 9 * (1.5 < state < 2.5)"}}).equation.capacity.expr
    smooth = ramped(capacity, width, is_enthalpy=False)
    assert integral(smooth, constant(-1), constant(6)).constant == pytest.approx(7 + 9)
    values = Evaluator(smooth, ())(0.0, np.linspace(1, 3, 4001))
    assert np.abs(np.diff(values)).max() <= 9 / (2 * width) * 5.1e-4


WAVY = "sin(3 * u) + (u - 1)^2 / 8"
VALLEYS = heated(WAVY, "heat + 2", lower=-3, upper=4, initial=-2.5)


def valley(near):
    return minimize_scalar(
        lambda u: np.sin(3 * u) + (u - 1) ** 2 / 8 + 2, bounds=(near - 0.7, near + 0.7), method="bounded"
    )


@pytest.mark.mpi
@pytest.mark.slow
def test_several_starts_report_the_distinct_optima(shared_path):
    assert solve(VALLEYS)["objective"] == pytest.approx(valley(-2.5).fun)
    summary = solve(VALLEYS, {"solver.starts": 8}, folder=shared_path)
    known = sorted(valley(near).fun for near in (-2.5, -0.5, 1.5, 3.6))
    assert [optimum["objective"] for optimum in summary["optima"]] == pytest.approx(known)
    assert sorted(start for optimum in summary["optima"] for start in optimum["starts"]) == list(range(8))
    assert summary["objective"] == pytest.approx(known[0])
    assert sum(summary["first_guess_terms"].values()) == pytest.approx(np.sin(-7.5) + 3.5**2 / 8 + 2)
    assert not (shared_path / ".starts").exists()
    assert (
        tao_ocp.solve(VALLEYS | {"solver": {"starts": 8}}, shared_path, resume=True).summary["optima"]
        == summary["optima"]
    )


@pytest.mark.mpi
def test_starts_at_which_the_equation_fails_are_passed_over():
    summary = solve(heated("sqrt(u)", "(heat - 1)^2 + 1", lower=-30, upper=4, initial=2), {"solver.starts": 4})
    assert summary["unknowns"]["u"] == pytest.approx(1, rel=1e-3)


@pytest.mark.parametrize("starts", [0, 2.5, 10**6, "many"])
def test_a_bad_number_of_starts_is_refused(starts):
    with pytest.raises(InputError, match=r"solver\.starts"):
        problem_of(VALLEYS, {"solver.starts": starts})


@pytest.mark.slow
def test_the_terminal_tells_of_the_optima(tmp_path):
    (tmp_path / "valleys.toml").write_text(problem_of(VALLEYS, {"solver.starts": 8}).to_toml())
    done = program("solve", "valleys.toml", cwd=tmp_path, ranks=2, timeout=60)
    assert done.returncode == 0, done.stderr
    assert "8 first guesses lead to 4 distinct optima" in " ".join(done.stdout.split())
