"""Logs and workbooks, made up after public reports, give the right number or a message that names the cause."""

import numpy as np
import pytest
from pitfall_tools import CASES, outcome, told

import tao_ocp
from tao_ocp.errors import InputError

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize(
    ("case", "readings"),
    [
        ("log-column-x-cycler", 7),
        ("log-lvm", 7),
        ("log-lvm-two-clocks", 7),
        ("log-ms-column", 15),
        ("log-tilde-header", 7),
        ("log-units-row-as-header", 7),
        ("log-unnamed-time", 7),
    ],
)
def test_readings_of_an_even_rise_fit_it(case, readings):
    result = outcome(case)
    assert result.summary["fit"]["readings"] == readings
    assert result.summary["fit"]["chi_square"] == pytest.approx(0, abs=1e-12)
    assert not told(result)


@pytest.mark.parametrize(
    ("case", "values"),
    [
        ("log-year-first", [1, 1.5, 2, 2.5, 3]),
        ("xlsx-comma-note", [20, 20.125, 20.375, 20.625, 21]),
        ("xlsx-merged-dates", [0, 1, 2, 3, 4]),
        ("xlsx-past-midnight", [0, 1, 2, 3, 4]),
        ("xlsx-serial-dates", [0, 1, 2, 3, 4]),
    ],
)
def test_a_boundary_follows_its_data(case, values):
    result = outcome(case, {"equation.initial": "g"})
    np.testing.assert_allclose(result.sensors["s"], values)
    assert not told(result)


def test_the_row_of_an_event_is_no_gap():
    result = outcome("log-event-rows-in-data")
    assert result.sensors["seen"][-1] == pytest.approx(16)
    assert not told(result)


@pytest.mark.parametrize(
    ("case", "words"),
    [
        ("log-mark-in-data-9999", r"line 62: -9999 .*missing = \[-9999\]"),
        ("log-mmss-reflow", "minutes and seconds.*time_scale"),
        ("log-monthly", "day_first"),
        ("log-restart-in-data", "line 19: the clock runs backwards"),
        ("xlsx-stale-formulas", "line 2: column 'K' .* has not been calculated"),
    ],
)
def test_what_is_wrong_or_open_is_refused(case, words):
    with pytest.raises(InputError, match=f"(?s){words}"):
        outcome(case)


@pytest.mark.filterwarnings("ignore::tao_ocp.TaoOcpWarning")
@pytest.mark.slow
def test_the_hints_settle_it():
    assert outcome("log-mark-in-data-9999", {"data.oven.missing": [-9999]}).sensors["seen"][-1] == pytest.approx(206)
    assert outcome("log-mmss-reflow", {"data.oven.time_scale": "1 / 60"}).sensors["seen"][-1] == pytest.approx(217)
    # The least-squares slope of the months' numbers over their first days.
    share = (np.arange("2026-01", "2027-01", dtype="M8[M]") - np.datetime64("2026-01-01")).astype(float) / 334
    result = tao_ocp.solve(tao_ocp.load(CASES / "log-monthly/problem.toml", {"sensors.s.measured.day_first": True}))
    assert result.summary["unknowns"]["a"] == pytest.approx(share @ np.arange(12) / (share @ share), rel=1e-4)
