"""A result's arrays, probes and plots."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from solving import sized

import tao_ocp


def ramp(dim, **more):
    """Its state is t + x + 2y + 3z, which the elements hold exactly."""
    state = "t + x + 2*y + 3*z"
    return {
        "mesh": {"box": [[0] * dim, [1] * dim], "cells": 3},
        "time": {"end": 2, "steps": 4},
        "equation": {"initial": "x + 2*y + 3*z"},
        "boundary": [{"on": "boundary", "value": state}],
        "control": {"initial": 1},
        **more,
    }


def axes():
    return Figure().subplots()


@pytest.mark.mpi
def test_arrays_and_probes_hold_the_solution_and_outlive_the_next_run(shared_path):
    result = tao_ocp.simulate(ramp(2), shared_path)
    opened = tao_ocp.Result(str(shared_path))
    tao_ocp.simulate(ramp(3), shared_path)
    for each in (result, opened):
        assert each.field("state") == pytest.approx(each.times[:, None] + each.points @ [1, 2], abs=1e-8)
        assert each.field("state", 0.7) == pytest.approx(0.7 + each.points @ [1, 2], abs=1e-8)
        assert each.field("control").shape == (5, len(each.cells)) == (5, 18)
        assert each.probe("state", [0.1, 0.45]) == pytest.approx(each.times + 1)
        assert each.probe("state", [[[0.1, 0.45], [4, 0]]], 0.3) == pytest.approx(
            np.array([[1.3, np.nan]]), nan_ok=True
        )


def test_a_steady_result_has_no_time_axis():
    result = tao_ocp.solve(tao_ocp.load("poisson", {"mesh.cells": 4}))
    assert (result.times.shape, result.field("state").shape) == ((0,), (25,))
    assert result.probe("adjoint", result.points) == pytest.approx(result.field("adjoint"))
    assert result.plot(ax=axes()).get_title() == "state"


def test_wrong_requests_are_explained():
    with tao_ocp.simulate(ramp(3)) as result:
        for request, message in [
            (lambda: result.field("contrl"), "did you mean 'control'"),
            (lambda: result.field("state", 2.5), "covers t = 0 to 2"),
            (lambda: result.probe("state", [0, 0]), "each needs 3 coordinates"),
            (lambda: result.plot(z=4), "from z = 0 to 1"),
        ]:
            with pytest.raises(tao_ocp.InputError, match=message):
                request()
    with pytest.raises(tao_ocp.OutputError, match="closed"):
        result.field("state")
    assert result.summary["mesh"]["nodes"] == 64


def test_plots_show_the_requested_values():
    flat = tao_ocp.simulate(tao_ocp.load(ramp(2), {"mesh.element": "Q1", "control.initial": "x + t"}))
    for name in ("state", "control"):
        values, ax = flat.field(name, 1), flat.plot(name, 1, ax=axes())
        assert ax.collections[0].get_clim() == (values.min(), values.max())
    cut = tao_ocp.simulate(ramp(3)).plot(z=0.25, ax=axes())
    assert cut.get_title() == "state at t = 2, z = 0.25"
    assert cut.images[0].get_array()[[0, 0, -1], [0, -1, 0]].tolist() == pytest.approx([2.75, 3.75, 4.75], abs=0.01)


def test_the_schedule_keeps_names_as_text():
    name = r"_$\nonsense$"
    result = tao_ocp.solve(tao_ocp.load("one-actuator", sized(4) | {"control.actuators.0.name": name}))
    ax = result.plot("actuators", ax=axes())
    ax.figure.draw_without_rendering()
    assert (ax.patches[0].get_data().values == result.actuators[name]).all()
    assert len(ax.get_legend().get_texts()) == 1
