"""Steps that leap over a peak of capacity keep their heat."""

import pytest
from bodies import bar, ends, run

pytestmark = pytest.mark.mpi
CURVES = {
    "tent": [[49.99, 0], [50, 30_000], [50.01, 0]],
    "box": [[49, 0], [49, 150], [51, 150], [51, 0]],
    "melted": [[49.5, 0], [50.5, 1]],
    "sharp": [[50, 0], [50, 1]],
}
# Each has the capacity 2, and 300 of latent heat near 50.
STORAGE = [
    {"capacity": "2 + tent(state)"},
    {"capacity": "2 + box(state)"},
    {"capacity": "2 + 300 / (0.003 * sqrt(pi)) * exp(-((state - 50) / 0.003)^2)"},
    {"capacity": "2 + 300 / (0.003 * sqrt(pi)) * exp(-((state - 45 - 10 * x) / 0.003)^2)"},
    {"capacity": "2 + where(abs(state - 50) < 0.5, 300, 0)"},
    {"capacity": "2 + 1500 / cosh(10 * (state + 273 - 323))^2"},
    {"enthalpy": "2 * state + 300 * melted(state)"},
    {"enthalpy": "2 * state + 300 * sharp(state)"},
    {"enthalpy": "2 * state + 300 * (state >= 50)"},
]


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["dg0", "crank-nicolson"])
@pytest.mark.parametrize("storage", STORAGE, ids=lambda storage: next(iter(storage.values()))[:40])
def test_an_insulated_body_ends_where_its_heat_says(storage, scheme):
    equation = storage | {"initial": 20, "source": 460, "diffusion": 1e3}
    document = bar(cells=4, curves=CURVES, time={"end": 1, "steps": 3, "scheme": scheme}, equation=equation)
    result = run(document, {"sensors.average.mean": "state"}, warns=warned(storage))
    assert result.summary["heat_balance"]["stored"] == pytest.approx(460, rel=1e-9)
    assert result.sensors["average"][-1] == pytest.approx(100, abs=1e-6)


def warned(storage):
    return [f"curves.{name}" for name in CURVES if name in str(storage)]


@pytest.mark.parametrize("lumped", [False, True])
def test_a_front_crosses_many_cells_of_a_plate_in_one_step(lumped):
    document = {
        "curves": {"k": [[0, 2.2], [0, 0.6]]},
        "mesh": {"box": [[0, 0], [0.1, 0.1]], "cells": 24},
        "time": {"end": 6000, "steps": 2},
        "equation": {"enthalpy": "2e6 * state + 3e8 * (state >= 0)", "diffusion": "k(state)", "lumped": lumped},
        "boundary": [{"on": "xmin", "value": -20}],
        "sensors": {"ice": {"integral": "(state < -0.05) / 0.1"}},
    }
    # Neumann's front for water at its melting point is at 2 λ √(k t / c), with λ = 0.2528.
    result = run(document, warns=["equation.initial (melting)", "curves.k"])
    assert result.sensors["ice"][-1] == pytest.approx(2 * 0.2528 * (2.2 * 6000 / 2e6) ** 0.5, rel=0.08)


@pytest.mark.slow
def test_newton_steps_that_undo_each_other_are_damped():
    equation = {"capacity": "3e6 + 2.4e10 / sqrt(pi) * exp(-(100 * state)^2)", "diffusion": "k(state)", "initial": -80}
    document = bar(0.1, 400, curves={"k": [[-0.005, 2.2], [0.005, 0.6]]}, time={"end": 463.6364, "steps": 6})
    document |= {"equation": equation, "boundary": [{"on": "xmin", "flux": "220 * (600 - state)"}]}
    assert run(document, warns=["curves.k"]).summary["linear_solver"]["solves"] < 200


def test_a_moving_strand_carries_its_latent_heat():
    equation = {"capacity": "2 + tent(state)", "velocity": [3], "diffusion": 1e-3, "source": 1380, "stabilise": True}
    result = run(
        bar(cells=30, curves=CURVES, equation=equation | {"initial": 20}, boundary=ends(20, 0)[:1]),
        warns=["curves.tent"],
    )
    assert result.probe("state", 0.9) == pytest.approx(20 + (0.9 * 460 - 300) / 2, abs=0.01)


def test_a_conductivity_that_jumps_gives_the_exact_flux():
    result = run(bar(cells=7, equation={"diffusion": "where(state < 30, 1, 10)"}, boundary=ends(0, 100)))
    assert result.summary["heat_balance"]["out"] == pytest.approx({"boundary[0]": 730, "boundary[1]": -730})
