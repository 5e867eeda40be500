"""The worked examples converge, meet bounds that bind, and beat their naive schedules."""

import numpy as np
import pytest

import tao_ocp


def sizes(coarse):
    shipped = pytest.param({}, id="shipped", marks=pytest.mark.full)
    return pytest.mark.parametrize("settings", [pytest.param(coarse, id="coarse"), shipped])


def naive_and_best(name, settings):
    problem = tao_ocp.load(name, settings)
    naive, best = tao_ocp.simulate(problem), tao_ocp.solve(problem)
    assert best.converged, best.summary["reason"]
    # The coarse meshes are too coarse for the round parts.
    assert not [warning for warning in best.summary["warnings"] if not settings or "curves" not in warning["key"]]
    return naive, best


def power_range(result):
    powers = np.array(list(result.actuators.values()))
    return powers.min(), powers.max()


@pytest.mark.mpi
@sizes({"mesh.size": 0.06, "time.steps": 12})
@pytest.mark.slow
def test_the_furnace_with_conductivities_that_depend_on_temperature(settings):
    curves = {"steel": [[20, 50], [800, 27], [1200, 27]], "brick": [[20, 0.4], [1000, 0.7]]}
    varying = {
        "steel": "steel(state)",
        "brick": "brick(state)",
        "insulation": "0.06 + 1.2e-4 * state",
        "chamber": "2 + 8 * ((state + 273) / 1100)^3",
    }
    changes = {"curves": curves} | {f"equation.diffusion.{name}": formula for name, formula in varying.items()}
    naive, best = naive_and_best("furnace", settings | changes)
    assert best.summary["terms"]["final"] < 0.2 * naive.summary["terms"]["final"]
    assert best.summary["violation"] <= 0.5
    assert best.summary["heat_balance"]["residual"] < 1e-8
    constant = tao_ocp.simulate(tao_ocp.load("furnace", settings))
    assert np.abs(naive.field("state") - constant.field("state")).max() > 20


# Regions and bounds are restated from coordinates, so that a wrong group in a geometry shows.


@pytest.mark.mpi
@sizes({"mesh.size": 0.08, "time.steps": 6})
@pytest.mark.slow
def test_furnace(settings):
    naive, best = naive_and_best("furnace", settings)
    x, y = best.points.T
    roof_heaters = (abs(y - 0.475) < 0.0151) & (abs(x) < 0.371)
    assert naive.field("state")[:, roof_heaters].max() > 1050
    assert best.field("state")[:, roof_heaters].max() == pytest.approx(1000, abs=0.5)
    assert power_range(best) == pytest.approx((0, 10e3))

    along_die, profile = [[-0.2, 0.275], [0, 0.275], [0.2, 0.275]], [833.3, 800, 766.7]
    assert best.probe("state", along_die, 14400) == pytest.approx(profile, abs=20)
    assert best.summary["terms"]["final"] < naive.summary["terms"]["final"] / 20


# So few steps follow the curve only at second order.
@sizes({"mesh.size": 0.02, "time.steps": 6, "time.scheme": "crank-nicolson", "state_bounds.tolerance": 1})
@pytest.mark.slow
def test_glass_annealing(settings):
    naive, best = naive_and_best("glass-annealing", settings)
    curve = np.interp(best.times, [0, 1200, 4800, 7200], [560, 560, 500, 440])
    leeway = np.interp(best.times, [4800, 7200], [5, 9])

    def outside_corridor(result):
        return (abs(result.field("state").T - curve) - leeway).max()

    assert outside_corridor(naive) > 5
    assert 0 <= outside_corridor(best) <= settings.get("state_bounds.tolerance", 0.1)
    assert best.summary["terms"]["tracking"] < naive.summary["terms"]["tracking"] / 3
    cooling = best.times[1:] > 1800
    assert (best.actuators["top, thick side"] < best.actuators["top, thin side"])[cooling].all()


@sizes({"mesh.size": 0.01, "time.steps": 8})
@pytest.mark.slow
def test_hyperthermia(settings):
    naive, best = naive_and_best("hyperthermia", settings)
    healthy = np.hypot(*((best.points - [0.004, 0.036]) / [0.027, 0.022]).T) > 0.999
    assert naive.field("state")[:, healthy].max() > 42.5
    assert best.field("state")[:, healthy].max() == pytest.approx(42, abs=0.02)
    assert power_range(best) == pytest.approx((0, 60e3))

    assert best.probe("state", [0.004, 0.036])[best.times >= 900].min() > 43
    assert best.summary["terms"]["tracking"] < naive.summary["terms"]["tracking"] / 2


@pytest.mark.parametrize("name", ["platen", "platen-nonlinear"])
@pytest.mark.slow
def test_a_coarse_platen(name):
    # Gmsh fails on the heaters from a size of 0.02.
    problem = tao_ocp.load(name, {"mesh.size": 0.016, "time.steps": 4})
    best = tao_ocp.solve(problem)
    powers = np.array(list(best.unknowns.values()))
    assert best.converged, best.summary["reason"]
    assert best.objective < tao_ocp.simulate(problem).objective / 4
    assert powers.shape == (6, 4)
    assert powers.max() == pytest.approx(1200)
    assert powers.sum(axis=0).max() == pytest.approx(4200)


@pytest.mark.mpi
@pytest.mark.slow
def test_the_platens_recipe_keeps_its_limits_on_the_face():
    settings = {"mesh.size": 0.016, "time.phases.0.steps": 6, "time.phases.1.steps": 2}
    best = tao_ocp.solve(tao_ocp.load("platen-recipe", settings))
    assert best.converged, best.summary["reason"]
    face = best.field("state")[6:, best.points[:, 2] > 0.06 - 1e-9]
    assert face.min() == pytest.approx(180, abs=0.02)
    assert np.ptp(face, axis=1).max() == pytest.approx(15, abs=0.02)
    assert list(best.unknowns) == ["outer", "middle", "inner", "ramp_time", "soak_time"]


@pytest.mark.mpi
@pytest.mark.full
@pytest.mark.parametrize(("name", "optimum"), [("platen", 5700.627), ("platen-nonlinear", 5569.242)])
def test_a_platen_reaches_its_optimum(name, optimum):
    best = tao_ocp.solve(name)
    assert best.converged, best.summary["reason"]
    assert best.objective == pytest.approx(optimum, rel=1e-3)
    assert all(record["violation"] <= record["tolerance"] for record in best.summary["constraints"].values())
