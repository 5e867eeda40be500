"""Further states and controllers, simulated: against closed forms, published values and SciPy's integrator."""

import math
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from solving import order, problem_of, simulate

import tao_ocp

pytestmark = pytest.mark.mpi

PI_LOOP = str(Path(__file__).parent / "problems/pi-loop.toml")
SCHEMES = {"dg0": 1, "crank-nicolson": 2}


def bar(steps, scheme="crank-nicolson", end=1.0, cells=4, **tables):
    return {
        "mesh": {"box": [[0], [1]], "cells": cells},
        "time": {"end": end, "steps": steps, "scheme": scheme},
        **tables,
    }


def readings(document, settings=None):
    return tao_ocp.simulate(tao_ocp.load(document, settings or {})).sensors


def test_a_pi_loop_follows_its_laplace_transform():
    found = readings(PI_LOOP)
    assert found["far"][[50, 100, 200, 400]] == pytest.approx([0.418189, 1.172674, 1.251961, 1.033213], rel=3e-4)
    assert found["power"][0] == 4


def test_a_p_loop_turns_unstable_where_theory_says():
    """Feedback that lagged by a step would already swing up at the lower gain."""
    growths = []
    for gain in (17.7985 * 0.997, 17.7985 * 1.003):
        settings = {"controllers.power.integral_time": None, "controllers.power.gain": gain, "time.steps": 300}
        swing = readings(PI_LOOP, settings)["far"][75:] - 1
        first = np.flatnonzero((swing[:-1] < 0) & (swing[1:] >= 0))
        rises = (first + swing[first] / (swing[first] - swing[first + 1])) / 150
        assert np.diff(rises) == pytest.approx(0.561669, rel=3e-3)
        growths.append((swing[first[-1] + 1] - swing[first[-1]]) / (swing[first[0] + 1] - swing[first[0]]))
    assert growths[0] < 1 < growths[1]


def test_a_saturated_pid_controller_does_not_wind_up():
    """On a body without gradients, y' = output - y, so the derivative action can be solved for."""
    controller = {"sensor": "mean", "setpoint": 1, "gain": 8, "integral_time": 0.3, "derivative_time": 0.05}
    document = bar(200, end=2, sensors={"mean": {"mean": "state"}}, equation={"reaction": "state", "source": "power"})
    found = readings(document | {"controllers": {"power": controller | {"lower": 0, "upper": 1.6}}})

    def slopes(_, v):
        output = np.clip((8 * (1 - v[0] + 0.05 * v[0]) + v[1]) / 1.4, 0, 1.6)
        return output - v[0], (output - v[1]) / 0.3

    expected = solve_ivp(slopes, (0, 2), [0, 0], t_eval=np.linspace(0, 2, 201), rtol=1e-10, atol=1e-12).y[0]
    assert found["mean"] == pytest.approx(expected, abs=2e-4)
    assert found["power"].max() == 1.6 and found["power"][-1] < 1.05


@pytest.mark.parametrize(("upper", "expected"), [("inf", 3.0), (2, 2.0)])
def test_a_steady_pi_controller_leaves_no_error_unless_it_saturates(upper, expected):
    document = {
        "mesh": {"box": [[0], [1]], "cells": 4},
        "sensors": {"near": {"at": [0]}},
        "controllers": {"power": {"sensor": "near", "setpoint": 3, "gain": 50, "integral_time": 1, "upper": upper}},
        "boundary": [{"on": "xmin", "flux": "power"}, {"on": "xmax", "value": 0}],
    }
    found = readings(document)
    assert [found["near"][0], found["power"][0]] == pytest.approx([expected] * 2, rel=1e-9)


@pytest.mark.slow
def test_as4_8552_on_invar():
    """The temperatures are those of the finite elements in the ResFNO repository."""
    air = [[0, 293], [22, 392], [75, 392], [127, 495], [178, 495], [222, 293]]
    rate = "1.528e5 * exp(-66500 / (8.314 * state)) * a^0.8129 * (1 - a)^2.736"
    rate += " / (1 + exp(43.09 * (a + 1.684 - 0.005475 * state)))"
    document = {
        "mesh": {"file": str(Path(__file__).parent / "problems/tool-and-laminate.geo"), "size": 0.001},
        "time": {"end": 222 * 60, "steps": 222, "scheme": "crank-nicolson"},
        "curves": {"air": air},
        "equation": {
            "diffusion": {"tool": 13, "laminate": 0.67302},
            "capacity": {"tool": 8150 * 510, "laminate": 1.74533e6},
            "initial": 293,
        },
        "states": {"a": {"on": "laminate", "rate": rate, "initial": 0.05, "heat": 2.99052e8, "lower": 0, "upper": 1}},
        "boundary": [
            {"on": "below", "flux": "70 * (air(t / 60) - state)"},
            {"on": "above", "flux": "120 * (air(t / 60) - state)"},
        ],
        "sensors": {"bottom": {"at": [0]}, "middle": {"at": [0.035], "of": "a"}, "edge": {"at": [0.02], "of": "a"}},
    }
    found = readings(document)
    published = [325.21, 365.45, 390.64, 454.12, 488.11, 494.80, 456.69]
    assert found["bottom"][[20, 40, 80, 120, 140, 160, 200]] == pytest.approx(published, abs=1.2)
    assert found["middle"][-1] == pytest.approx(0.9293, rel=3e-3)
    assert found["edge"][0] == pytest.approx(0.05)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("steps", [1, 3, 20])
@pytest.mark.parametrize("exponent", [0.5, 1.5])
def test_an_insulated_body_keeps_the_heat_of_its_cure_with_any_step(scheme, steps, exponent):
    rate = f"1.53e5 * exp(-8000 / (state + 273.15)) * (cure + 0.01)^0.8 * (1 - cure)^{exponent}"
    document = bar(
        steps,
        scheme,
        end=20000,
        cells=8,
        equation={"capacity": 1.7e6, "diffusion": 100, "initial": "110 + 30 * x"},
        states={"cure": {"on": "domain", "rate": rate, "heat": 2.8e8, "lower": 0, "upper": 1}},
        sensors={
            "heat": {"integral": "1.7e6 * state - 2.8e8 * cure"},
            "most": {"max": "cure"},
            "least": {"min": "cure"},
        },
    )
    result = tao_ocp.simulate(document)
    assert result.summary["heat_balance"]["residual"] < 1e-8
    assert result.sensors["heat"] == pytest.approx(1.7e6 * 125, rel=1e-8)
    assert 0.9 < result.sensors["least"][-1] <= result.sensors["most"].max() <= 1


@pytest.mark.slow
@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_manufactured_solution_shows_the_order_of_the_scheme(scheme):
    """The state is exp(-t) (1 + x), a = sin(t) (1 + x) and the number is cos(t). The mesh holds these exactly."""
    state, a = "exp(-t) * (1 + x)", "sin(t) * (1 + x)"
    tables = {
        "equation": {
            "initial": "1 + x",
            "source": f"-{state} - 0.5 * cos(t) * (1 + x) + lag * far - 2 * cos(t) * exp(-t)",
            "lumped": True,
        },
        "boundary": [{"on": "xmin", "value": "exp(-t) + lag - cos(t)"}, {"on": "xmax", "value": state}],
        "states": {
            "a": {"on": "domain", "rate": f"cos(t) * (1 + x) + a * state - {a} * {state}", "heat": 0.5},
            "lag": {"rate": "-sin(t) + middle - 1.5 * sin(t) - lag^2 + cos(t)^2", "initial": 1},
        },
        "sensors": {"far": {"at": [1]}, "middle": {"at": [0.5], "of": "a"}, "inside": {"at": [0.5]}},
    }
    counts = [8, 16, 32]
    ends = [readings(bar(steps, scheme, **tables)) for steps in counts]
    for name, exact in (("inside", 1.5 / math.e), ("middle", 1.5 * math.sin(1)), ("lag", math.cos(1))):
        errors = [abs(found[name][-1] - exact) for found in ends]
        assert -order(counts, errors) == pytest.approx(SCHEMES[scheme], abs=0.2), name


def test_two_stiff_fields_settle_on_their_balance():
    states = {
        "a": {"on": "domain", "rate": "1e8 * (b - 3 * a^2)", "initial": 1, "lower": 0, "upper": 1},
        "b": {"on": "domain", "rate": "1e8 * (3 * a^2 - b)", "lower": 0, "upper": 1},
    }
    found = readings(bar(2, "dg0", states=states, sensors={"left": {"mean": "a"}, "sum": {"mean": "a + b"}}))
    assert found["left"][-1] == pytest.approx((math.sqrt(13) - 1) / 6, rel=1e-7)
    assert found["sum"] == pytest.approx(1, rel=1e-7)


def test_a_source_may_read_the_state():
    summary = simulate(bar(4, equation={"source": "-2 * state", "initial": 1}))
    assert summary["heat_balance"]["in"]["source"] == pytest.approx(0.6**4 - 1)


def test_a_later_run_starts_from_the_states_of_an_earlier_one(shared_path):
    def document(end, steps, initial):
        states = {
            "cure": {"on": "domain", "rate": "(1 + x + state) * (1 - cure)", "heat": 1, "upper": 1},
            "oven": {"rate": "2 - oven"},
        }
        for name, table in states.items():
            table["initial"] = initial(name)
        equation = {"initial": initial("state"), "source": "oven", "lumped": True}
        return bar(
            steps, "dg0", end, states=states, equation=equation, sensors={"all": {"mean": "state * cure * oven"}}
        )

    simulate(document(0.5, 4, lambda _: 0), folder=shared_path / "first")
    data = {
        f"old_{name}": {"result": str(shared_path / "first"), "field": name, "time": "end"}
        for name in ("state", "cure", "oven")
    }
    later = readings(document(0.5, 4, lambda name: f"old_{name}") | {"data": data})
    assert later["all"] == pytest.approx(readings(document(1, 8, lambda _: 0))["all"][4:], rel=1e-6)


CURE = {"on": "domain", "rate": "1 - cure"}
PROBE = {"sensors": {"probe": {"at": [0.5]}}}
PID = {"sensor": "probe", "setpoint": 1, "gain": 1}


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"states": {"cure": {"on": "domain"}}}, "states.cure.rate: is missing"),
        ({"states": {"cure": CURE | {"uper": 1}}}, "did you mean 'upper'"),
        ({"states": {"time": {"rate": 1}}}, "states.time: time has another meaning"),
        ({"states": {"oven": {"rate": "state"}}}, "states.oven.rate: must be free of space"),
        ({"states": {"oven": {"rate": 1, "heat": 2}}}, "states.oven.heat: needs on"),
        ({"states": {"cure": CURE | {"rate": "diff(state, x)"}}}, "cannot use a gradient"),
        ({"states": {"cure": CURE | {"lower": 0.1}}}, "states.cure.initial: 0 lies outside the range"),
        ({"states": {"cure": CURE | {"initial": "2 * x", "upper": 1}}}, "states.cure.initial: is 1.5 at (0.75)"),
        ({"states": {"cure": CURE}, "equation": {"initial": "cure"}}, "equation.initial: cannot depend on one of"),
        ({"states": {"cure": CURE | {"on": "xmin"}}, "equation": {"source": "cure"}}, "outside states.cure.on"),
        (
            {"states": {"cure": CURE | {"rate": "sqrt(0.6 - t * x)"}}},
            ".rate: is not a finite number at (1) in time step 3",
        ),
        ({"states": {"cure": CURE | {"rate": "x", "upper": 0.6}}}, "upper bound of 0.6 at (1) in time step 3 of 4"),
        ({"states": {"oven": {"rate": -1, "lower": 0}}}, "states.oven.rate: drives oven beyond its lower bound"),
        ({"states": {"oven": {"rate": "oven^2", "initial": 2}}}, "states.oven.rate: runs away in time step 2 of 4"),
        ({"states": {"cure": CURE | {"rate": "exp(state)", "heat": 2}}}, "states.cure: runs away at"),
        (
            PROBE | {"equation": {"source": "probe < 0.3"}},
            "equation.source: has feedback without a solution in time step",
        ),
        (PROBE | {"controllers": {"power": {"sensor": "probe"}}}, "controllers.power.gain: is missing"),
        (PROBE | {"controllers": {"power": PID | {"sensor": 3}}}, "controllers.power.sensor: reads no sensor"),
        (PROBE | {"controllers": {"power": PID | {"setpoint": "power"}}}, "uses this controller"),
        (PROBE | {"controllers": {"power": PID | {"integral_time": 0}}}, "controllers.power.integral_time"),
    ],
)
def test_bad_input_is_named(tables, words):
    with pytest.raises(tao_ocp.InputError) as caught:
        simulate(bar(4, **tables))
    assert words in str(caught.value)


def test_a_law_that_never_starts_gets_a_warning():
    (warning,) = problem_of(bar(4, states={"cure": CURE | {"rate": "exp(state) * cure^0.8 * (1 - cure)"}})).warnings
    assert warning.key == "states.cure.rate" and "never starts" in warning.cause
