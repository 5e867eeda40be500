"""[cases]: what they share, how their costs count, and what their results hold."""

import json

import numpy as np
import pytest
from mpi4py import MPI
from scipy.optimize import curve_fit
from solving import problem_of, saved, simulate, solve
from variants import NOISE, OXYGEN, levels, oxygen, two_loads, two_loads_optimum

import tao_ocp
from tao_ocp.errors import Interrupted
from tao_ocp.objective.joint.team import plan_for
from tao_ocp.runs.cases.crew import Crew
from tao_ocp.runs.cases.members import members_of
from tao_ocp.runs.execution import RunOptions, run
from tao_ocp.runs.listener import Listener

pytestmark = [pytest.mark.mpi, pytest.mark.three_ranks]


def test_one_recipe_for_two_loads_and_a_result_for_each(shared_path):
    summary = solve(two_loads(), folder=shared_path)
    objective, light, heavy = two_loads_optimum()
    assert summary["objective"] == pytest.approx(3.461180, rel=1e-6)
    assert summary["objective"] == pytest.approx(objective, rel=2e-4)
    windows = {name: case["constraints"]["window"] for name, case in summary["cases"].items()}
    assert windows["light"]["upper"]["price"] == pytest.approx(light, rel=1e-3)
    assert windows["heavy"]["lower"]["price"] == pytest.approx(heavy, rel=1e-3)
    assert not windows["light"]["lower"]["active"]
    assert [summary["constraints"]["window"][side]["case"] for side in ("lower", "upper")] == ["heavy", "light"]
    with tao_ocp.Result(shared_path / "cases" / "heavy") as heavy, tao_ocp.Result(shared_path) as whole:
        assert heavy.sensors["load"][-1] == pytest.approx(0.9, abs=1e-5)
        assert heavy.unknowns["u"] == pytest.approx(whole.unknowns["u"])
    again = problem_of(shared_path / "problem.toml")
    assert [case.problem.document["parameters"]["loss"] for case in again.cases] == [1, 2]
    assert not problem_of(shared_path / "cases" / "heavy" / "problem.toml").cases


@pytest.mark.slow
def test_six_cases_of_one_reading_have_the_covariance_of_one_case_of_six(shared_path):
    cases = {}
    for time, value in OXYGEN:
        file = saved(shared_path, f"day{time}.csv", f"t,demand\n{time},{value}\n")
        cases[f"day{time}"] = {"time": {"end": time, "steps": 8 * time}, "sensors.demand.measured.file": file}
    whole = saved(shared_path, "all.csv", "t,demand\n" + "".join(f"{time},{value}\n" for time, value in OXYGEN))
    times, readings = np.transpose(OXYGEN)
    best, covariance = curve_fit(
        lambda t, a, r: a * (1 - np.exp(-r * t)), times, readings, (15, 0.5), [NOISE] * 6, absolute_sigma=True
    )
    assert covariance[np.triu_indices(2)] == pytest.approx([6.2296, -0.43227, 0.041242], rel=1e-3)
    found = []
    for summary in (solve(oxygen(whole, cases=cases), folder=shared_path / "six"), solve(oxygen(whole))):
        errors = summary["fit"]["standard_errors"]
        mixed = summary["fit"]["correlation"]["A"]["r"] * errors["A"] * errors["r"]
        found.append([*summary["unknowns"].values(), errors["A"] ** 2, mixed, errors["r"] ** 2])
        assert summary["fit"]["readings"] == 6
    assert found[0] == pytest.approx([*best, *covariance[np.triu_indices(2)]], rel=3e-3)
    assert found[0] == pytest.approx(found[1], rel=1e-4)
    one = json.loads((shared_path / "six" / "cases" / "day3" / "summary.json").read_text())
    assert one["fit"]["standard_errors"]["A"] ** 2 == pytest.approx(found[0][2])


def test_weights_set_the_shares_in_the_mean():
    summary = solve(levels(), {"cases.a.weight": 3})
    q = (3 * 1 + 3) / (3 * 1 + 9)
    assert summary["unknowns"]["q"] == pytest.approx(q, rel=1e-5)
    assert summary["cases"]["b"]["objective"] == pytest.approx((3 * q - 1) ** 2, rel=1e-4)
    assert summary["objective"] == pytest.approx(0.75 * (q - 1) ** 2 + 0.25 * (3 * q - 1) ** 2, rel=1e-6)


@pytest.mark.parametrize("when", [None, "total", "end", "peak"])
def test_the_worst_case_of_a_cost_is_least_where_two_cases_cost_the_same(when):
    timed = {"time": {"end": 2, "steps": 4}, "equation.capacity": 1e-9, "cost.0.when": when} if when else {}
    summary = solve(levels(), {"cost.0.over": "worst"} | timed)
    assert summary["unknowns"] == pytest.approx({"q": 0.5}, rel=1e-5)
    assert summary["objective"] == pytest.approx(0.5 if when == "total" else 0.25, rel=1e-5)


def test_an_unknown_per_case_and_a_constraint_in_one_case():
    cap = {"of": "level", "upper": 0.6, "cases": "b"}
    summary = solve(levels(constraint=[cap]), {"unknowns.q.per_case": True})
    assert summary["unknowns"] == {}
    own = [case["unknowns"]["q"] for case in summary["cases"].values()]
    assert own == pytest.approx([1.0, 0.2], rel=1e-4)


@pytest.mark.slow
def test_cases_may_differ_in_mesh_and_steps_if_the_schedule_has_knots():
    common = {"unknowns.u.knots": 5, "time.steps": 40}
    other = {"cases.heavy.mesh.cells": 7, "cases.heavy.time.steps": 60}
    assert solve(two_loads(), common | other)["objective"] == pytest.approx(two_loads_optimum()[0], rel=5e-3)


@pytest.mark.slow
def test_long_schedules_go_stage_by_stage_though_the_cases_differ_in_their_steps():
    """The cases share nothing, so each must find what it finds alone."""
    ramp = {"of": "diff(u, t)", "lower": -1.5, "upper": 1.5}
    energy = {"of": "u", "when": "total", "upper": 1.9}
    common = {"unknowns.u.per_case": True, "constraint.1": ramp, "constraint.2": energy}
    summary = solve(two_loads(160), common | {"cases.heavy.time.steps": 190})
    for name, loss, steps in (("light", 1, 160), ("heavy", 2, 190)):
        alone = solve(two_loads(steps, cases={}), common | {"parameters.loss": loss})
        assert summary["cases"][name]["objective"] == pytest.approx(alone["objective"], rel=1e-6)


@pytest.mark.parametrize("space", ["P0", "P1"])
def test_a_shared_field_is_that_for_the_mean_of_the_targets(space, shared_path):
    def tracking(aim, **more):
        return {
            "parameters": {"aim": aim},
            "mesh": {"box": [[0, 0], [1, 1]], "cells": 4},
            "boundary": [{"on": "xmin", "value": 0}],
            "control": {"space": space, "upper": 6},
            "objective": {"target": "aim * x * (1 + y)", "alpha": 1e-2},
        } | more

    cases = {"low": {}, "high": {"parameters.aim": 3}}
    solve(tracking(1, cases=cases), folder=shared_path / "both")
    solve(tracking(2), folder=shared_path / "mean")
    points = np.random.default_rng(0).random((20, 2))
    both, mean = (tao_ocp.Result(shared_path / name).probe("control", points) for name in ("both", "mean"))
    assert both == pytest.approx(mean, abs=5e-3)


def test_maxima_and_kinks_are_met_in_each_case():
    cost = [{"of": "abs(state - aim)", "on": "domain"}, {"of": "0.1 * top"}]
    summary = solve(levels(cost=cost, sensors={"top": {"max": "state"}}))
    assert summary["unknowns"]["q"] == pytest.approx(1 / 3, rel=1e-4)
    assert summary["objective"] == pytest.approx(1 / 3 + 0.1 * 2 / 3, rel=1e-4)


def test_cases_on_one_mesh_share_it_and_the_matrices_that_are_the_same():
    members = members_of(problem_of(two_loads(4)))
    light, heavy = Crew(MPI.COMM_SELF, RunOptions()).ensemble(members, optimise=True).models.values()
    assert light.where.space is heavy.where.space
    assert light.equation.mass.terms(0)[0][1] is heavy.equation.mass.terms(0)[0][1]
    assert light.equation.stiffness.terms(0)[0][1] is not heavy.equation.stiffness.terms(0)[0][1]


def test_simulate_runs_each_case():
    summary = simulate(levels())
    assert [case["objective"] for case in summary["cases"].values()] == pytest.approx([1, 25])
    assert summary["objective"] == pytest.approx(13)


class Stopping(Listener):
    def __init__(self, after):
        self.after = after
        self.seen = []

    def iteration(self, record):
        self.seen.append(record.iteration)
        if record.iteration == self.after:
            raise Interrupted("stopped by the test")
        return False


def test_a_checkpoint_resumes_on_another_number_of_ranks(shared_path):
    problem = problem_of(two_loads(20))
    if MPI.COMM_WORLD.rank == 0:
        with pytest.raises(Interrupted, match="checkpoint is saved"):
            run(problem, MPI.COMM_SELF, RunOptions(shared_path, listener=Stopping(2)), optimise=True)
    MPI.COMM_WORLD.barrier()
    listener = Stopping(-1)
    resumed = run(problem, MPI.COMM_WORLD, RunOptions(shared_path, resume=True, listener=listener), optimise=True)
    assert listener.seen[0] == 3
    assert resumed["objective"] == pytest.approx(solve(two_loads(20), comm=MPI.COMM_SELF)["objective"], rel=1e-7)


def test_a_later_result_replaces_the_cases_but_never_a_folder_of_the_users(shared_path):
    simulate(levels(), folder=shared_path / "ours")
    simulate(levels(cases={}), folder=shared_path / "ours")
    assert not (shared_path / "ours" / "cases").exists()
    MPI.COMM_WORLD.barrier()
    if MPI.COMM_WORLD.rank == 0:
        (shared_path / "ours" / "cases").mkdir()
    MPI.COMM_WORLD.barrier()
    simulate(levels(cases={}), folder=shared_path / "ours")
    with pytest.raises(tao_ocp.InputError, match="cases that is not from an earlier run"):
        simulate(levels(), folder=shared_path / "ours")
    assert (shared_path / "ours" / "cases").is_dir()


@pytest.mark.parametrize(
    ("nodes", "ranks", "sizes", "groups"),
    [
        ([1e5] * 4, 2, (1, 1), (0, 1, 0, 1)),
        ([3e6, 1e6], 8, (6, 2), (0, 1)),
        ([1e5, 1e5, 2e5], 2, (1, 1), (1, 1, 0)),
        ([1e6, 1e3], 2, (2,), (0, 0)),
        ([10, 10], 3, (2, 1), (0, 1)),
    ],
)
def test_ranks_are_shared_out_by_the_work(nodes, ranks, sizes, groups):
    plan = plan_for(nodes, [10] * len(nodes), ranks)
    assert (plan.ranks, plan.groups) == (sizes, groups)
