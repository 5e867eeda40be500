"""Problems on which optimisers go wrong. Their values are from other solvers, other formulations or closed forms."""

from pathlib import Path

import numpy as np
import pytest
from solving import simulate, solve

pytestmark = pytest.mark.mpi

PROBLEMS = Path(__file__).parent / "problems"
SLOW = pytest.mark.slow
FULL = pytest.mark.full


def hard(name, settings=None):
    return solve(str(PROBLEMS / name / "problem.toml"), settings)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "objective", "tolerance"),
    [
        ("lag-as-equality", 2.5238e-3, 1e-4),
        ("cavity-as-equalities", 31.38, 1e-3),
        ("reflow", 230.75, 1e-4),
        pytest.param("quadrants", 0.08354, 1e-4, marks=SLOW),
        pytest.param("melt-with-abs", 24054.76, 1e-5, marks=FULL),
        pytest.param("bang-bang-field", 0.0610, 1e-3, marks=FULL),
    ],
)
def test_the_optimum_is_reached(name, objective, tolerance):
    assert hard(name)["objective"] == pytest.approx(objective, rel=tolerance)


@FULL
@pytest.mark.parametrize(
    ("name", "most"),
    [
        ("quench-poor-optimum", 433.9),
        ("melt-creeps", 1.9695e8),
        ("melt-stalls", 0.34848),
        ("spot-weld", np.inf),
        ("dual-phase", np.inf),
        ("radiating-ramps", np.inf),
        ("advected-cubic", np.inf),
        ("topology", np.inf),
    ],
)
def test_it_converges_at_least_as_far(name, most):
    assert hard(name)["objective"] <= most


@pytest.mark.slow
@pytest.mark.parametrize("steps", [10, 200])
def test_a_feasible_linear_problem_is_not_called_infeasible(steps):
    assert hard("lag-as-equality", {"parameters.steps": steps})["constraints"]["lag"]["violation"] < 1e-6


@SLOW
def test_a_step_that_curves_away_from_a_binding_dose_is_brought_back():
    summary = hard("cure-dose")
    assert summary["objective"] == pytest.approx(0.85240, rel=1e-4)
    assert summary["iterations"] <= 20


@SLOW
def test_a_basis_that_is_blind_to_a_lamps_fine_patterns_is_widened():
    summary = hard("lamp-gradient")
    assert summary["objective"] == pytest.approx(0.054885, rel=1e-4)
    assert summary["iterations"] <= 18


def test_an_infinite_slope_is_not_taken_for_zero():
    # The heat is u + 2 √(1 - u), which is 2 at u = 0.
    summary = hard("infinite-slope")
    assert summary["objective"] < 1e-12 and summary["unknowns"]["u"] < 1e-2


def test_a_fit_keeps_an_equality_and_gives_the_other_error():
    summary = hard("fit-with-equality")
    x = np.loadtxt(PROBLEMS / "fit-with-equality" / "r30_0p01.csv", delimiter=",", skiprows=1)[:, 0]
    # With k = 2, the state's slope by q is x / 2.
    assert summary["unknowns"]["k"] == pytest.approx(2, abs=1e-6)
    assert summary["fit"]["standard_errors"] == pytest.approx({"k": 0, "q": 0.01 / np.linalg.norm(x / 2)}, rel=1e-3)
    assert summary["iterations"] <= 5


@SLOW
def test_a_factor_that_spans_decades_is_fitted():
    summary = hard("arrhenius")
    assert summary["unknowns"] == pytest.approx({"A": 2.12e17, "E": 12024}, rel=1e-3)
    assert summary["fit"]["chi_square"] == pytest.approx(114.8, rel=5e-3)
    assert summary["iterations"] <= 20


@SLOW
def test_an_l1_cost_alone_is_the_limit_of_a_vanishing_alpha():
    pure = hard("pure-l1")["objective"]
    first, second = (
        hard("pure-l1", {"objective.alpha": alpha, "solver.method": "interior-point"}) for alpha in (1e-9, 1e-11)
    )
    assert first["objective"] == pytest.approx(1.4787e-3, rel=1e-4)
    assert pure <= second["objective"] - second["terms"]["control"] + 1e-9 <= pure * (1 + 1e-4)


@SLOW
def test_a_flow_with_a_cubic_reaction_converges_by_newtons_method():
    summary = hard("advected-cubic", {"mesh.cells": [30, 10], "time.steps": 25, "solver.method": "newton"})
    assert summary["objective"] == pytest.approx(1.923727e-3, rel=1e-6)


@SLOW
def test_a_conductor_is_laid_out_better_than_straight_fins():
    settings = {"mesh.cells": 40}
    summary = hard("topology", settings)
    # Four nodes in ten conduct, as the limit on the volume allows.
    fins = "1.0 * (mod(x + y + 0.0125, 0.25) < 0.1)"
    by_hand = simulate(str(PROBLEMS / "topology" / "problem.toml"), settings | {"unknowns.a.initial": fins})
    assert summary["objective"] < by_hand["objective"] and summary["iterations"] <= 120


def test_a_switch_with_abs_is_the_same_material_as_one_with_a_range():
    body = {"mesh": {"box": [[0], [1]], "cells": 8}, "time": {"end": 1, "steps": 6}, "sensors": {"T": {"at": [1]}}}
    body |= {"boundary": [{"on": "xmin", "flux": 6}], "unknowns": {"a": {}}, "cost": [{"of": "T + a^2"}]}
    first, second = (
        simulate(body | {"equation": {"capacity": f"1 + 20 * ({inside})"}})["objective"]
        for inside in ("abs(state - 2) < 0.1", "1.9 < state < 2.1")
    )
    assert first == pytest.approx(second, rel=1e-12)
