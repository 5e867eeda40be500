"""solver.calm gives up a share of J for smaller and smoother schedules."""

import numpy as np
import pytest
from plant import bar
from solving import solve

import tao_ocp

pytestmark = pytest.mark.mpi


def flat():
    """Any powers that bring the same heat are best, and the first guess has it all on one side."""
    document = bar(
        time={"end": "duration", "steps": 6},
        equation={},
        cost=[{"of": 1}],
        constraint=[{"of": "heat", "when": "end", "lower": 2}, {"name": "supply", "of": "p + q", "upper": 4}],
    )
    document["sensors"] = {"heat": {"integral": "state"}}
    document["unknowns"]["p"]["initial"] = "4 * (sin(20 * t) > 0)"
    document["unknowns"]["q"]["initial"] = 0
    document["unknowns"]["duration"] = {"lower": 0.1, "initial": 1}
    return document


def test_twins_share_the_work_evenly():
    """The least time is 1/2. In 2% more, the smallest powers are equal and constant."""
    result = tao_ocp.solve(tao_ocp.load(flat(), {"solver.calm": 0.02}))
    assert result.converged and not result.summary["warnings"]
    assert 0.5099 < result.objective <= 0.51
    assert result.summary["calm"]["optimum"] == pytest.approx(0.5, rel=1e-5)
    assert np.array([result.unknowns["p"], result.unknowns["q"]]) == pytest.approx(1 / 0.51, rel=2e-3)
    # The price is that of the least time, 2 / supply.
    assert result.summary["constraints"]["constraint[0]"]["price"] == pytest.approx(1 / 4, rel=1e-3)


@pytest.mark.parametrize("method", ["auto", pytest.param("newton", marks=pytest.mark.slow)])
@pytest.mark.slow
def test_costs_of_every_kind_stay_within_the_budget(method):
    costs = [
        {"of": "(state - middle)^2 + (state - 0.5)^2", "on": "domain"},
        {"of": "(state - 1)^2", "on": "xmin", "when": "end"},
        {"of": "spread", "when": "peak", "weight": 0.1},
    ]
    document = bar(cost=costs, constraint=[{"of": "hottest", "upper": 0.9}], solver={"method": method})
    document["unknowns"]["q"]["knots"] = 3
    best = solve(document)
    calm = solve(document, {"solver.calm": 0.05})
    assert not calm["warnings"]
    assert calm["objective"] / best["objective"] == pytest.approx(1.05, abs=2e-3)
    assert calm["violation"] <= calm["constraints"]["constraint"]["tolerance"]
    assert calm["calm"]["roughness"] < 0.95 and list(calm["terms"]) == list(best["terms"])


def test_an_absolute_value_that_is_zero_at_the_optimum_may_grow():
    document = bar(cost=[{"of": "abs(middle - 1)", "when": "end"}, {"of": "(p + q) / 10"}], solver={"calm": 0.05})
    summary = solve(document)
    assert not summary["warnings"]
    assert summary["objective"] == pytest.approx(1.05 * summary["calm"]["optimum"], rel=1e-3)


def test_a_finished_run_is_calmed_without_solving_it_again(shared_path):
    best = tao_ocp.solve(flat(), shared_path)
    calm = tao_ocp.solve(tao_ocp.load(flat(), {"solver.calm": 0.02}), shared_path, resume=True)
    assert calm.summary["iterations"] <= best.summary["iterations"] + 1
    assert calm.objective == pytest.approx(1.02 * best.objective, rel=1e-4)
