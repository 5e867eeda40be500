"""Fits whose standard errors would not cover the truth: they are mended, or the user is told."""

import shutil

import numpy as np
import pytest
from mpi4py import MPI
from pitfall_tools import CASES, outcome, told
from solving import saved

from tao_ocp.problem import Measurement
from tao_ocp.report import write_report
from tao_ocp.results.answers import answers
from tao_ocp.results.residuals import Noise, Series
from tao_ocp.runs.accuracy import budget
from tao_ocp.runs.accuracy.verify import stated_problem, verify
from tao_ocp.runs.listener import Listener

WORLD = MPI.COMM_WORLD
TIMES = np.linspace(0, 1, 121)[1:]
DESIGN = np.column_stack([TIMES, np.ones(len(TIMES))])


@pytest.fixture(autouse=True)
def _time_enough(monkeypatch):
    """So that what is replayed does not depend on how busy the machine is."""
    monkeypatch.setattr(budget, "_SECONDS", 1e3)


def log(folder, name="log.csv", **columns):
    rows = (",".join(map(repr, row)) for row in np.column_stack(list(columns.values())).tolist())
    return saved(folder, name, "\n".join([",".join(columns), *rows]))


def noise(size, count=120, seed=0, decay=0.0):
    """Autoregressive, with this standard deviation from the first value on."""
    values = np.random.default_rng(seed).standard_normal(count)
    for index in range(1, count):
        values[index] = decay * values[index - 1] + np.sqrt(1 - decay**2) * values[index]
    return size * values


def line(folder, **sensors):
    """Its state is start + rate · t everywhere, on any mesh and steps. A sensor is its readings and its keys."""
    file = log(folder, t=TIMES, **{name: values for name, (values, _) in sensors.items()})
    return {
        "mesh": {"box": [[0], [1]], "cells": 4},
        "time": {"end": 1, "steps": 2},
        "equation": {"source": "rate", "initial": "start"},
        "unknowns": {"rate": {}, "start": {}},
        "sensors": {
            name: ({} if "mean" in keys else {"at": [0.3]}) | {"measured": {"file": file, "column": name}} | keys
            for name, (_, keys) in sensors.items()
        },
    }


def plate(folder, size, seed, decay=0.0, count=30, end=900):
    """A thin plate that cools with h = 40, at the default scheme and with a step for each reading."""
    times = np.linspace(0, end, count + 1)[1:]
    values = 20 + 60 * np.exp(-40 * times / (2.4e6 * 0.005)) + noise(size, count, seed, decay)
    return {
        "mesh": {"box": [[0], [0.005]], "cells": 2},
        "time": {"end": end, "steps": count},
        "equation": {"capacity": 2.4e6, "diffusion": 2e4, "initial": 80},
        "boundary": [{"on": "xmax", "flux": "h * (20 - state)"}],
        "unknowns": {"h": {"lower": 1, "initial": 35}},
        "sensors": {"plate": {"at": [0], "measured": {"file": log(folder, t=times, T=values)}, "noise": size}},
    }


def fitted(source, settings=None, folder=None):
    return outcome(source, settings, folder, fit=True)


def errors(result):
    return result.summary["fit"]["standard_errors"]


def refined(result, name):
    return result.summary["unknowns"][name] + result.summary["accuracy"]["unknowns"][name]["total"]


def page(folder):
    return WORLD.bcast(WORLD.rank or write_report(folder).read_text())


@pytest.mark.slow
def test_the_steps_bias_a_film_coefficient():
    result = fitted("fit-step-bias-plate")
    assert "finer steps would move h by -0.3" in told(result) and "crank-nicolson" in told(result)
    assert refined(result, "h") == pytest.approx(40.010, abs=0.005)
    # Refined, J stays 70.61.
    assert abs(result.summary["accuracy"]["objective"]["total"]) < 0.1


@pytest.mark.mpi
@pytest.mark.slow
def test_the_remedy_for_the_steps_works(shared_path):
    document = plate(shared_path, 0.1, seed=1)
    coarse = fitted(document)
    mended = fitted(document, {"time.scheme": "crank-nicolson", "time.steps": 60})
    assert "finer steps would move h" in told(coarse) and not told(mended)
    bias = coarse.summary["unknowns"]["h"] - mended.summary["unknowns"]["h"]
    assert refined(coarse, "h") == pytest.approx(mended.summary["unknowns"]["h"], abs=0.1 * bias)


@pytest.mark.mpi
@pytest.mark.slow
def test_the_mesh_biases_a_fit_to_a_flux_meter(shared_path):
    result = fitted("fit-flux-meter", folder=shared_path)
    assert "a finer mesh would move q by -5" in told(result)
    assert refined(result, "q") == pytest.approx(10000, abs=30)
    assert "Refining would move it by" in page(shared_path)
    mended = fitted("fit-flux-meter", {"accuracy.state": 0.01})
    assert mended.converged and not told(mended)
    assert mended.summary["unknowns"]["q"] == pytest.approx(10000, abs=errors(mended)["q"])


@pytest.mark.mpi
def test_verify_finds_a_bias_for_which_the_solve_had_no_time(shared_path, monkeypatch):
    monkeypatch.setattr(budget, "_SECONDS", 0)
    monkeypatch.setattr(budget, "_SHARE", 0)
    # The state is exp(-m x), and the readings are those of m = 4.
    sensors = {f"at{n}": {"at": [n / 4], "measured": float(np.exp(-n)), "noise": 1e-4} for n in (1, 2)}
    fin = {
        "mesh": {"box": [[0], [4]], "cells": 32},
        "equation": {"reaction": "m^2 * state"},
        "boundary": [{"on": "xmin", "value": 1}],
        "unknowns": {"m": {"initial": 3}},
        "sensors": sensors,
    }
    first = fitted(fin, folder=shared_path).summary
    assert not first["warnings"] and "The standard errors leave out that of the mesh" in page(shared_path)
    for _ in range(2):
        summary = verify(stated_problem(shared_path, WORLD), shared_path, WORLD, Listener(), allow_commands=False)
    assert [warning["cause"][:27] for warning in summary["warnings"]] == ["a finer mesh would move m b"]
    assert summary["accuracy"]["unknowns"]["m"]["total"] == pytest.approx(4 - first["unknowns"]["m"], rel=0.1)


@pytest.mark.mpi
@pytest.mark.slow
def test_a_number_beside_a_schedule_moves_as_it_does_in_a_finer_fit(shared_path):
    document = plate(shared_path, 0.1, seed=2, count=16)
    document["equation"]["source"] = "2e4 * drift"
    document["unknowns"]["drift"] = {"varies": "time", "knots": 14}
    document["cost"] = [{"of": "drift^2", "weight": 1}]
    coarse = fitted(document)
    fine = fitted(document, {"time.scheme": "crank-nicolson", "time.steps": 64})
    move = fine.summary["unknowns"]["h"] - coarse.summary["unknowns"]["h"]
    assert coarse.summary["accuracy"]["unknowns"]["h"]["total"] == pytest.approx(move, rel=0.2)


@pytest.mark.slow
def test_the_error_of_j_allows_for_what_a_schedule_makes_up(tmp_path):
    document = plate(tmp_path, 0.1, seed=2, count=16) | {"parameters": {"h": 40}}
    document["equation"]["source"] = "2e4 * drift"
    document["unknowns"] = {"drift": {"varies": "time", "knots": 17}}
    document["cost"] = [{"of": "drift^2", "weight": 1e-2}]
    coarse = fitted(document, {"time.steps": 128})
    change = fitted(document, {"time.scheme": "crank-nicolson", "time.steps": 128}).objective - coarse.objective
    # This J is nearly a parabola in the step, whose tangent gives twice the change.
    assert coarse.summary["accuracy"]["objective"]["total"] == pytest.approx(2 * change, rel=0.25)


@pytest.mark.slow
def test_accuracy_refines_the_steps_for_a_fitted_number(tmp_path):
    document = plate(tmp_path, 0.6, seed=3)
    exact = fitted(document, {"time.scheme": "crank-nicolson", "time.steps": 120}).summary["unknowns"]["h"]
    result = fitted(document, {"accuracy.state": 10})
    assert result.converged and not told(result) and len(result.times) > 100
    assert result.summary["unknowns"]["h"] == pytest.approx(exact, abs=errors(result)["h"])
    stopped = fitted(document, {"accuracy": {"state": 10, "max_steps": 31}})
    assert "the error of the fitted number h is" in stopped.summary["reason"]


@pytest.mark.mpi
def test_without_noise_the_residuals_give_it(shared_path):
    result = fitted("fit-noise-unset", folder=shared_path)
    assert errors(result)["k"] == pytest.approx(0.026, abs=5e-4) and not told(result)
    assert "from the residuals: 0.0084" in dict(answers(result.summary))["fit"]
    # Student's t for 28 degrees of freedom is 2.048.
    assert f"{result.summary['unknowns']['k'] + 2.0484 * errors(result)['k']:.4f}" in page(shared_path)


@pytest.mark.mpi
@pytest.mark.parametrize(("size", "keys"), [(30, {}), (1e-3, {"mean": "state"})])
def test_errors_without_noise_are_those_of_numpys_polyfit(size, keys, shared_path):
    values = 2 + 3 * TIMES + noise(size)
    result = fitted(line(shared_path, probe=(values, keys)))
    covariance = np.polyfit(TIMES, values, 1, cov=True)[1]
    assert list(errors(result).values()) == pytest.approx(np.sqrt(covariance.diagonal()), rel=1e-4)
    assert not told(result)


def test_a_sensor_without_noise_stands_beside_one_with_it(tmp_path):
    sensors = {"good": (TIMES + noise(0.5), {"noise": 0.5}), "poor": (TIMES + noise(3, seed=1), {})}
    result = fitted(line(tmp_path, **sensors))
    found = result.summary["fit"]["sensors"]["poor"]["estimated_noise"]
    assert found == pytest.approx(np.std(noise(3, seed=1)), rel=0.02)
    # The weights are 4 and 1, and the variances of the weighted readings 4 and found².
    variances = (4 + found**2) / 25 * np.linalg.inv(DESIGN.T @ DESIGN).diagonal()
    assert list(errors(result).values()) == pytest.approx(np.sqrt(variances), rel=1e-5)


def test_without_noise_or_a_spare_reading_the_errors_are_said_to_be_guessed():
    result = fitted("fit-flux-meter", {"sensors.meter.measured": 1000, "sensors.meter.noise": None})
    assert "sensors.meter.noise: is not given, and no readings are left over" in told(result)


@pytest.mark.mpi
def test_a_number_on_its_bound_is_held_there(shared_path):
    result = fitted("fit-at-bound", folder=shared_path)
    assert "k is on this bound" in told(result) and "on its upper bound</td>" in page(shared_path)
    assert dict(answers(result.summary))["k"].startswith("1.95, on its upper bound.")
    assert errors(result)["q"] == pytest.approx(0.006, abs=5e-4)


@pytest.mark.parametrize(
    ("name", "side", "other", "column"), [("start", "lower", "rate", 0), ("rate", "upper", "start", 1)]
)
def test_the_other_errors_are_those_of_a_regression_without_it(name, side, other, column, tmp_path):
    values = 3 * TIMES + noise(1)
    bound = np.polyfit(TIMES, values, 1)[1 - column] + (0.1 if side == "lower" else -0.1)
    result = fitted(line(tmp_path, probe=(values, {"noise": 1})), {f"unknowns.{name}.{side}": float(bound)})
    assert result.summary["fit"]["on_bounds"] == {name: side}
    assert errors(result) == pytest.approx({name: 0, other: 1 / np.linalg.norm(DESIGN[:, column])})


@pytest.mark.slow
def test_a_failed_read_is_named_and_the_model_is_not_blamed(tmp_path):
    result = fitted("fit-outlier-127")
    assert "log.csv, line 62: -127 is a wild reading" in told(result) and "does not explain" not in told(result)
    settings = {"sensors.plate.measured.missing": [-127], "unknowns.h.initial": 40}
    mended = fitted(shutil.copytree(CASES / "fit-outlier-127", tmp_path / "case") / "problem.toml", settings)
    assert mended.summary["unknowns"]["h"] == pytest.approx(40.01, abs=0.005) and not told(mended)


@pytest.mark.mpi
@pytest.mark.parametrize("keys", [{"noise": 0.05}, {}])
@pytest.mark.parametrize(
    ("rows", "wrong", "words"),
    [
        ([0], 85.0, "line 2: 85 is a wild"),
        ([70], 23.0, "line 72: 23 is"),
        ([40, 41, 119], 0.0, "see also lines 42 and 43"),
    ],
)
def test_wild_readings_are_named_by_their_lines(rows, wrong, words, keys, shared_path):
    values = 20 + 3 * TIMES + noise(0.05)
    values[rows] = wrong
    (warning,) = fitted(line(shared_path, probe=(values, keys))).summary["warnings"]
    assert words in warning["cause"]


def test_a_wild_reading_is_named_in_a_list():
    result = fitted("fit-flux-meter", {"sensors.meter.measured": [1000, 1001, 1090, 999]})
    assert "reading 3: 1090 is a wild reading" in told(result)


@pytest.mark.slow
def test_correlated_residuals_widen_the_error():
    result = fitted("fit-residual-correlated")
    assert "the residuals of plate are correlated" in told(result)
    assert abs(result.summary["unknowns"]["h"] - 40) < 1.96 * errors(result)["h"] < 1


@pytest.mark.mpi
@pytest.mark.parametrize(("decay", "keys"), [(0.8, {"noise": 0.1}), (0.85, {})])
def test_widened_errors_are_near_those_of_the_true_covariance(decay, keys, shared_path):
    result = fitted(line(shared_path, probe=(TIMES + noise(0.1, decay=decay), keys)))
    lags = np.abs(np.subtract.outer(range(120), range(120)))
    inverse = np.linalg.pinv(DESIGN)
    true = np.sqrt((inverse @ (0.1**2 * decay**lags) @ inverse.T).diagonal())
    assert "are correlated" in told(result)
    # Taken as independent, they would be a third of the true ones. One log tells its correlation only roughly.
    assert np.abs(np.log2(list(errors(result).values()) / true)).max() < 1


@pytest.mark.parametrize(("decay", "jitter"), [(0, 0), (0.5, 0), (0.8, 0), (0.8, 0.5)])
def test_widened_intervals_hold_the_truth(decay, jitter):
    weights = np.linalg.pinv(DESIGN)[0]
    covered = 0
    for seed in range(300):
        values = noise(1, seed=seed, decay=decay) + noise(jitter, seed=1000 + seed)
        measurement = Measurement("", "", 0, np.zeros((120, 0)), TIMES, values, 1.0, states_noise=False)
        series = Series(measurement, DESIGN @ np.linalg.lstsq(DESIGN, values, rcond=None)[0])
        found = series.noise(series.residuals @ series.residuals / 118, 2, 1)
        covered += abs(weights @ values) < 1.96 * np.sqrt(weights @ found.covariance_times(weights))
    assert 0.9 < covered / 300 < 0.99


def test_the_noises_covariance_is_the_dense_one():
    lags = np.abs(np.subtract.outer(range(120), range(120)))
    dense = 0.3 * np.eye(120) + 2 * 0.9**lags
    assert Noise(0.3, 2, 0.9).covariance_times(DESIGN) == pytest.approx(dense @ DESIGN)


@pytest.mark.parametrize("count", [12, 40, 1000])
@pytest.mark.parametrize("stated", [True, False])
@pytest.mark.parametrize("digits", [0, 6])
def test_independent_noise_seldom_raises_an_alarm(count, stated, digits):
    """The rate is one in a hundred, so 200 logs give more than six once in 200 tries."""
    alarms = 0
    for seed in range(200):
        values = noise(1.0, count, seed).round(digits)
        measurement = Measurement("", "", 0, np.zeros((count, 0)), np.arange(count), values, 1.0, stated)
        series = Series(measurement, np.full(count, values.mean()))
        alarms += bool(series.wild.any() or series.noise(values.var(), 1, 1).lasting)
    assert alarms <= 6


@pytest.mark.full
@pytest.mark.parametrize("decay", [0.0, 0.8])
def test_of_100_fits_90_cover_the_truth_or_warn(decay, tmp_path):
    """The sizes of the noise put the steps' bias between a tenth of a standard error and five."""
    outcomes = []
    for seed, size in enumerate(np.geomspace(0.066, 3.3, 100)):
        result = fitted(plate(tmp_path, size, seed, decay, count=40, end=120))
        covers = abs(result.summary["unknowns"]["h"] - 40) <= 1.96 * errors(result)["h"]
        outcomes.append((covers, bool(told(result))))
    covers, warns = np.array(outcomes).T
    print(f"{covers.sum()} cover, {warns.sum()} warn, {(covers | warns).sum()} do either")
    assert (covers | warns).sum() >= 90
    # Warning of everything would pass too.
    assert decay or warns.sum() < 60
