"""What holds for every problem, however it is written and whichever method solves it."""

import copy

import pytest
from mpi4py import MPI
from solving import problem_of, saved, simulate, solve
from solving import tao_ocp as program

import tao_ocp
from tao_ocp.checks.memory import estimate
from tao_ocp.runs.derivative_tests import smallest_eigenvalue_at
from tao_ocp.runs.execution import RunOptions, run
from tao_ocp.runs.model import Model

BODY = {
    "mesh": {"box": [[0, 0], [1, 1]], "cells": 6},
    "time": {"end": 1, "steps": 6},
    "boundary": [{"on": "xmin", "value": 0}],
}
TARGET = "x * (1 + y) / 2"
SHORT = BODY | {
    "control": {"space": "P1", "lower": 0, "upper": 3},
    "objective": {"target": TARGET, "alpha": 1e-2},
}
LONG = BODY | {
    "equation": {"source": "q"},
    "unknowns": {"q": {"varies": "both", "space": "P1", "lower": 0, "upper": 3}},
    "cost": [{"of": f"(state - {TARGET})^2 / 2", "on": "domain"}, {"of": "1e-2 / 2 * q^2", "on": "domain"}],
}
CAP = {"upper": 0.5, "tolerance": 1e-4}
TAO = ["blmvm", "bqnls", "bntr", "ssils", "asils"]


@pytest.mark.slow
@pytest.mark.mpi
@pytest.mark.parametrize("method", ["auto", "newton", "sqp", "interior-point", "bntr"])
def test_both_spellings_take_the_same_path(method):
    short = solve(SHORT | {"state_bounds": CAP}, {"solver.method": method})
    long = solve(LONG | {"constraint": [{"of": "state", "on": "domain"} | CAP]}, {"solver.method": method})
    for key in ("method", "iterations", "sweeps"):
        assert long[key] == short[key], key
    assert long["objective"] == pytest.approx(short["objective"], rel=1e-9)


@pytest.mark.mpi
@pytest.mark.parametrize(("alpha", "method"), [(1e-2, "auto"), (1e-2, "sqp"), (0, "auto")])
def test_an_l1_cost_is_solved_alike_in_both_spellings(alpha, method):
    short = solve(SHORT, {"objective.alpha": alpha, "objective.sparsity": 0.02, "solver.method": method})
    costs = [LONG["cost"][0], {"of": f"{alpha} / 2 * q^2 + 0.02 * abs(q)", "on": "domain"}]
    long = solve(LONG | {"cost": costs}, {"solver.method": method})
    assert (long["method"], long["iterations"]) == (short["method"], short["iterations"])
    assert long["objective"] == pytest.approx(short["objective"], rel=1e-9)


@pytest.mark.parametrize("document", [SHORT | {"objective": SHORT["objective"] | {"sparsity": 1}}, None])
def test_a_smooth_method_refuses_an_l1_cost_in_both_spellings(document):
    document = document or LONG | {"cost": [*LONG["cost"], {"of": "abs(q)", "on": "domain"}]}
    with pytest.raises(tao_ocp.InputError, match="bntr cannot handle a cost on an absolute value"):
        solve(document, {"solver.method": "bntr"})


@pytest.mark.mpi
@pytest.mark.parametrize("space", ["P0", "P1", "variational"])
def test_a_cost_of_zero_changes_nothing(space, shared_path):
    plain = solve(SHORT, {"control.space": space})
    beside = solve(
        SHORT | {"cost": [{"of": "0 * state", "on": "domain"}]}, {"control.space": space}, folder=shared_path
    )
    for key in ("method", "iterations", "sweeps", "objective"):
        assert beside[key] == plain[key], key


def test_a_cost_of_zero_does_not_change_what_is_simulated():
    beyond = {"control.initial": 5}
    plain = simulate(SHORT, beyond)
    assert simulate(SHORT | {"cost": [{"of": "0"}]}, beyond)["objective"] == pytest.approx(plain["objective"])
    assert plain["terms"]["control"] == pytest.approx(1e-2 / 2 * 5**2)


def test_a_variational_control_names_the_formula_that_needs_its_values():
    document = SHORT | {"constraint": [{"of": "control * state", "on": "domain", "upper": 1}]}
    with pytest.raises(tao_ocp.InputError, match=r"constraint\[0\]\.of needs its values"):
        problem_of(document, {"control.space": "variational"})


@pytest.mark.mpi
def test_a_fixed_value_outside_a_constraint_is_pointed_out():
    document = LONG | {"equation": {"source": "q", "initial": 0.2}}
    summary = solve(document | {"constraint": [{"of": "state", "on": "domain", "lower": 0.1}]}, converges=False)
    causes = [warning["cause"] for warning in summary["warnings"] if warning["key"] == "constraint[0]"]
    assert causes[0].startswith("a fixed boundary value lies 0.1 outside the bounds at")


@pytest.mark.mpi
@pytest.mark.parametrize("method", TAO)
@pytest.mark.slow
def test_taos_methods_find_a_coefficient_beside_a_field(method):
    document = copy.deepcopy(LONG)
    document["equation"]["diffusion"] = "k"
    document["unknowns"]["k"] = {"initial": 1, "lower": 0.1, "upper": 5}
    document["cost"].append({"of": "1e-2 * (k - 1)^2"})
    by_sqp = solve(document, {"solver.method": "sqp"})
    assert solve(document, {"solver.method": method})["objective"] == pytest.approx(by_sqp["objective"], rel=1e-5)


@pytest.mark.mpi
@pytest.mark.slow
def test_the_coarse_level_saves_bntr_most_of_its_sweeps():
    settings = {"mesh.cells": 24, "time.steps": 16, "solver.method": "bntr"}
    with_it, without = (solve("bench-heat", settings | {"solver.coarse": mode}) for mode in ("auto", "off"))
    assert with_it["objective"] == pytest.approx(without["objective"], rel=1e-9)
    assert with_it["sweeps"] < without["sweeps"] / 3


@pytest.mark.mpi
def test_an_absolute_value_may_hold_an_unknown_at_zero():
    # The mean of the insulated bar is ∫ g u. Only the first step, where g is largest, is worth its price.
    document = {
        "mesh": {"box": [[0], [1]], "cells": 4},
        "time": {"end": 1, "steps": 4},
        "equation": {"source": "where(t < 0.25, 2, 1) * u"},
        "sensors": {"heat": {"mean": "state"}},
        "unknowns": {"u": {"varies": "time", "initial": -1}},
        "cost": [{"of": "(heat - 1)^2", "when": "end"}, {"of": "abs(u)"}],
    }
    # With h for the heat, the cost is (h - 1)² + h / 2, which is least at h = 3/4.
    assert solve(document)["objective"] == pytest.approx(7 / 16, rel=1e-5)


@pytest.mark.mpi
@pytest.mark.parametrize("last", [2, 3, 4, 5])
def test_a_callback_stops_the_penalty_path_at_once(last):
    document = SHORT | {"state_bounds": CAP, "solver": {"method": "newton"}}
    seen = []
    result = tao_ocp.solve(document, callback=lambda it: seen.append(it.iteration) or it.iteration == last)
    assert seen[-1] == last
    assert not result.converged


@pytest.mark.mpi
def test_the_curvature_at_a_result_is_that_of_the_other_spelling(shared_path):
    found = []
    for name, document in (("short", SHORT), ("long", LONG)):
        solve(document, folder=shared_path / name)
        model = Model(problem_of(document), MPI.COMM_WORLD, optimise=True)
        found.append(smallest_eigenvalue_at(model, shared_path / name).smallest)
    assert found[0] > 0
    assert found[1] == pytest.approx(found[0], rel=1e-6)


@pytest.mark.mpi
@pytest.mark.three_ranks
def test_a_field_is_shared_out_among_the_ranks():
    comm = MPI.COMM_WORLD
    model = Model(problem_of(LONG, {"mesh.cells": 30}), comm, optimise=True)
    held = comm.allgather(len(model.unknowns.lower))
    assert sum(held) == 6 * 31**2
    assert max(held) <= 1.2 * sum(held) / comm.size


BAR = {"mesh": {"box": [[0], [1]], "cells": 8}, "boundary": [{"on": "xmin", "value": 0}]}
IN_TIME = {"time": {"end": 1, "steps": 4}}


@pytest.mark.mpi
def test_ranks_agree_on_the_slopes_that_they_keep(monkeypatch):
    # Only the right half has slopes, so a rank that went by its own count would keep what the other makes anew.
    monkeypatch.setattr("tao_ocp.objective.trial._KEPT_BYTES", 1)
    monkeypatch.setattr("tao_ocp.objective.trial._FEW_ENTRIES", 20)
    document = IN_TIME | {
        "mesh": {"box": [[0], [1]], "cells": 200},
        "boundary": [{"on": "xmin", "flux": "q"}],
        "unknowns": {"q": {"varies": "time"}},
        "cost": [{"of": "where(x > 0.5, (state - 1)^4, 0)", "on": "domain"}, {"of": "1e-2 * q^2"}],
    }
    assert solve(document)["objective"] == pytest.approx(solve(document, comm=MPI.COMM_SELF)["objective"], rel=1e-6)


@pytest.mark.mpi
def test_newton_fits_a_field_that_has_a_price(shared_path):
    log = saved(shared_path, "log.csv", "t,T\n0.25,0.1\n0.5,0.2\n1,0.25\n")
    document = (BAR | IN_TIME) | {
        "equation": {"source": "f"},
        "unknowns": {"f": {"varies": "both", "space": "P0"}},
        "sensors": {"s": {"at": [0.6], "measured": {"file": str(log), "time": "t", "column": "T"}, "noise": 0.01}},
        "cost": [{"of": "f^2", "on": "domain"}],
    }
    by_newton, by_sqp = (solve(document, {"solver.method": method})["objective"] for method in ("newton", "sqp"))
    assert by_newton == pytest.approx(by_sqp, rel=1e-6)


@pytest.mark.mpi
def test_an_l1_problem_without_alpha_resumes_at_its_optimum(shared_path):
    document = BAR | {
        "control": {"lower": -30, "upper": 30},
        "objective": {"target": "sin(2*pi*x) / 6", "alpha": 0, "sparsity": 1e-3},
        "solver": {"method": "newton"},
    }
    first = solve(document, folder=shared_path)
    again = run(problem_of(document), MPI.COMM_WORLD, RunOptions(shared_path, resume=True), optimise=True)
    assert again["objective"] == pytest.approx(first["objective"], rel=1e-7)
    assert again["iterations"] <= first["iterations"] + 2


def test_a_bound_need_not_be_a_number_at_the_start():
    document = (BAR | IN_TIME) | {
        "equation": {"source": "q"},
        "unknowns": {"q": {"varies": "time"}},
        "cost": [{"of": "(state - 1)^2 + 1e-2 * q^2", "on": "domain"}],
        "constraint": [{"of": "state", "on": "domain", "upper": "0.5 * sin(t) / t"}],
    }
    assert not [warning for warning in solve(document)["warnings"] if warning["key"].startswith("constraint")]


@pytest.mark.mpi
def test_a_total_over_a_schedule_that_leaves_the_state_alone():
    document = {
        "mesh": {"box": [[0], [1]], "cells": 160},
        "time": {"end": 1, "steps": 160},
        "unknowns": {"q": {"varies": "time", "lower": 0, "upper": 2}},
        "cost": [{"of": "(q - t)^2"}],
        "constraint": [{"of": "q", "when": "total", "upper": 0.125}],
    }
    # The optimum is q = max(t - 1/2, 0).
    assert solve(document)["objective"] == pytest.approx(1 / 24 + 1 / 8, rel=1e-4)


def test_the_estimate_of_memory_counts_the_unknowns():
    nodes = 401**2
    one_number = problem_of(LONG | {"unknowns": {"q": {}}}, {"time.steps": 500})
    field = problem_of(LONG, {"time.steps": 500})
    small, large = (estimate(problem, 2, nodes, 2 * nodes, 1) for problem in (one_number, field))
    # At the least a point, a gradient and a direction.
    assert large - small >= 3 * 8 * 500 * nodes


SHORT_OF_MEMORY = """
from mpi4py import MPI
import tao_ocp
from tao_ocp.reduced.chain import Chain

def fail(*_):
    raise MemoryError

if MPI.COMM_WORLD.rank == 0:
    Chain.__init__ = fail
tao_ocp.solve(tao_ocp.load("furnace-energy", {"time.steps": 6}))
"""


@pytest.mark.slow
def test_a_rank_that_fails_alone_ends_the_others(tmp_path):
    script = tmp_path / "program.py"
    script.write_text(SHORT_OF_MEMORY)
    ended = program(cwd=tmp_path, ranks=2, script=script, timeout=120)
    assert ended.returncode != 0
    assert "rank 0 of 2 failed alone" in ended.stderr
    assert "MemoryError" in ended.stderr
