"""Gradients and Hessians through an enclosure, and optima that are known beforehand."""

import numpy as np
import pytest
from enclosures import Simulated, model_of, oven
from solving import saved, solve

from tao_ocp.objective.lagrangian import Lagrangian
from tao_ocp.runs.derivative_tests import taylor_test_at_first_guess

pytestmark = pytest.mark.mpi


def chosen(*features):
    """The oven with a schedule for its heater, and these features."""
    problem = oven(cost=[{"of": "(core - 800)^2"}])
    problem["heater"][0]["power"] = "power"
    unknowns = problem["unknowns"] = {"power": {"varies": "time", "lower": 0, "upper": 5e4, "initial": 2e4}}
    enclosure = problem["enclosure"][0]
    emissivity = enclosure["emissivity"]
    if "trapezoid" in features:
        problem["time"]["scheme"] = "crank-nicolson"
    if "steady" in features:
        del problem["time"], problem["equation"]["initial"]
        unknowns["power"] = {"lower": 0, "upper": 5e4, "initial": 1e4}
    if "varying" in features:
        emissivity["boundary"] = "0.1 + 0.6 * (state / 1500)^2"
    if "number" in features:
        unknowns["eps"] = {"lower": 0.1, "upper": 0.9, "initial": 0.4}
        emissivity["load"] = "eps * (0.5 + eps * state / 4000)"
    if "field" in features:
        unknowns["coat"] = {"varies": "space", "on": "load", "lower": 0.1, "upper": 0.9, "initial": 0.4}
        emissivity["load"] = "coat"
    if "ambient" in features:
        problem["mesh"]["parameters"] = {"door": 1}
        unknowns["room"] = {"varies": "time", "lower": 300, "upper": 1500, "initial": 900}
        enclosure["ambient"] = "room"
    if "fixed" in features:
        unknowns["zone"] = {"varies": "time", "lower": 300, "upper": 1500, "initial": 900}
        problem["boundary"].append({"on": "lining", "value": "zone"})
        problem["sensors"]["held"] = {"heat_flow": "lining"}
        problem["cost"].append({"of": "(held / 100)^2"})
    if "start" in features:
        unknowns["start"] = {"lower": 300, "upper": 1500, "initial": 600}
        problem["equation"]["initial"] = "start"
    if "flow" in features:
        problem["cost"].append({"of": "(taken / 20)^2"})
    if "duration" in features:
        unknowns["duration"] = {"lower": 100, "initial": 1200}
        problem["time"]["end"] = "duration"
    if "lag" in features:
        problem["mesh"]["parameters"] = {"door": 1}
        problem["states"] = {"door": {"rate": "(core + power / 40 + taken / 50 - door) / 300", "initial": 700}}
        enclosure["ambient"] = "door"
        emissivity["roof"] = "door / 3000"
        enclosure["emissivity"] = {name: emissivity[name] for name in ("roof", "load", "boundary")}
    if "cure" in features:
        problem["states"] = {"cure": {"on": "blocks", "rate": "(1 - cure) * state / 1e6", "heat": 1e8}}
    return problem


@pytest.mark.slow
@pytest.mark.parametrize(
    "features",
    [
        "plain",
        "varying trapezoid",
        "steady varying number flow",
        "number varying ambient flow trapezoid",
        "field flow",
        "fixed varying",
        "start number duration",
        "lag varying",
        "cure number",
    ],
)
def test_taylor_orders(features):
    test = taylor_test_at_first_guess(model_of(chosen(*features.split()), optimise=True))
    assert test.gradient_order == pytest.approx(2, abs=0.2)
    assert test.hessian_order > 2.8


@pytest.mark.slow
@pytest.mark.parametrize("features", ["varying", "number varying ambient flow", "fixed field", "lag varying"])
def test_the_hessian_is_the_slope_of_the_gradient(features):
    """Entry by entry, so that no unknown hides behind a larger one."""
    functional = model_of(chosen(*features.split()), optimise=True).functional()
    start = functional.unknowns.vector(functional.unknowns.initial.values)
    direction = start * np.cos(np.arange(len(start)))

    def at(length):
        return Lagrangian(functional.at(start + length * direction, None, 1e-13), np.zeros(0), 1e-13)

    slope = (at(1e-4).gradient - at(-1e-4).gradient) / 2e-4
    image = at(0).hessian(direction, 1e-13)
    assert start * image == pytest.approx(start * slope, rel=1e-5, abs=1e-8 * np.abs(start * slope).max(initial=0))


def test_an_emissivity_is_fitted(shared_path):
    readings = Simulated(oven()).history["core"]
    rows = "".join(f"{300 * level},{float(value)!r}\n" for level, value in enumerate(readings))
    problem = oven(unknowns={"eps": {"lower": 0.05, "upper": 1, "initial": 0.2}})
    problem["enclosure"][0]["emissivity"]["load"] = "eps"
    log = saved(shared_path, "log.csv", "t,core\n" + rows)
    problem["sensors"]["core"] |= {"measured": {"file": log}, "noise": 0.1}
    summary = solve(problem)
    assert summary["unknowns"]["eps"] == pytest.approx(0.6, rel=1e-5)
    assert 0 < summary["fit"]["standard_errors"]["eps"] < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("steady", [False, True])
@pytest.mark.parametrize("method", ["sqp", "newton", "interior-point", "bqnls"])
def test_every_method_finds_the_power_that_was_simulated(method, steady):
    problem = chosen("steady") if steady else chosen()
    problem["unknowns"]["power"] = {"lower": 0, "upper": 5e4, "initial": 8000}
    reached = Simulated(problem)["core"]
    problem["unknowns"]["power"]["initial"] = 5000
    problem["cost"] = [{"of": f"(core - {reached})^2"} | ({} if steady else {"when": "end"})]
    problem["cost"].append({"of": "1 + 1e-6 * (power - 8000)^2"})
    assert solve(problem, {"solver.method": method})["unknowns"]["power"] == pytest.approx(8000, rel=1e-4)
