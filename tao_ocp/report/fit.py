"""A fit: the readings over the model, their residuals, and the estimates with their intervals."""

from collections.abc import Iterator, Sequence
from contextlib import closing
from typing import Any

import numpy as np
from scipy.special import stdtrit

from tao_ocp.report.chart import Chart, Series, chart
from tao_ocp.report.details import Table
from tao_ocp.report.numerals import number, shortened
from tao_ocp.report.plots import Plots
from tao_ocp.results.robustness import stated_cases
from tao_ocp.results.stored import StoredResult
from tao_ocp.results.units import Units, headed

BAND = "95% band"
# Standard errors to either side, for 95%.
_WIDTH = 1.96
_MOST_CHARTS, _MOST_ROWS = 8, 200


def band(values: np.ndarray, errors: Sequence[float | None]) -> np.ndarray:
    return values[:, None] + _WIDTH * np.array(errors, dtype=float)[:, None] * (-1, 1)


def _sensors(result: StoredResult) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Each with its rows of time, reading and model, and its residuals in units of its noise."""
    sensors = result.summary["fit"]["sensors"]
    if "cases" in result.summary:
        for case in stated_cases(result.summary):
            with closing(result.case(case)) as own:
                for name, rows, residuals in _sensors(own) if "fit" in own.summary else ():
                    yield f"{name} ({case})", rows, residuals
        return
    parts = np.split(result.curves["readings"], np.cumsum([sensor["readings"] for sensor in sensors.values()]))
    for (name, sensor), rows in zip(sensors.items(), parts, strict=False):
        yield shortened(name), rows, (rows[:, 1] - rows[:, 2]) / _noise(sensor)


def _noise(sensor: dict[str, Any]) -> float:
    return float(sensor.get("estimated_noise") or sensor["noise"])


def charts(result: StoredResult) -> Plots:
    if "fit" not in result.summary:
        return Plots()
    drawn = [
        _curve(name, curve) for name, curve in list(result.summary["fit"].get("curves", {}).items())[:_MOST_CHARTS]
    ]
    sensors = list(_sensors(result))
    if result.summary["time"] is None:
        sensors = [("all sensors", *(np.concatenate([sensor[part] for sensor in sensors]) for part in (1, 2)))]  # type: ignore[list-item]
    pairs = []
    units = Units(result.summary)
    for name, rows, residuals in sorted(sensors, key=lambda sensor: -np.mean(sensor[2] ** 2))[:_MOST_CHARTS]:
        # Readings at many places share their times, and are then drawn one after the other.
        timed, order = len(np.unique(rows[:, 0])) > len(rows) / 2 + 0.5, np.argsort(rows[:, 0], kind="stable")
        x = rows[order, 0] / units.time_factor if timed else 1.0 + np.arange(len(rows))
        label = headed("time", units.shown_time) if timed else "reading"
        courses = [
            Series("readings", x, rows[order, 1], "second wide", dots=True),
            Series("model", x, rows[order, 2], dots=not timed),
        ]
        noise = [Series("twice the noise", x[[0, -1]], np.full(2, side), "limit") for side in (-2.0, 2.0)]
        left = Series("reading less model", x, residuals[order], "second", dots=True)
        pairs.append(
            chart(headed(f"Readings of “{name}”", units.of("sensors", name)), label, courses, counts=not timed)
        )
        pairs.append(chart(f"Residuals of “{name}”, in units of the noise", label, [left, *noise], counts=not timed))
    return Plots(pairs + drawn, f"The {_MOST_CHARTS} sensors that fit worst are drawn." * (len(sensors) > _MOST_CHARTS))


def _curve(name: str, curve: dict[str, Any]) -> Chart:
    x, values = np.array(curve["abscissae"]), np.array(curve["values"])
    series = [Series(BAND, x, band(values, curve["standard_errors"]), "second"), Series("estimate", x, values)]
    return chart(f"Curve “{shortened(name)}”", "its argument", series)


def tables(result: StoredResult) -> list[Table]:
    if "fit" not in result.summary:
        return []
    fit = result.summary["fit"]
    units = Units(result.summary)
    moves = (result.summary.get("accuracy") or {}).get("unknowns", {})
    estimates = [["Unknown", "Estimate", "Standard error", "95% interval", "Most correlated with"]]
    estimates[0] += ["Refining would move it by"] * bool(moves)
    # A noise that was estimated from few readings is itself unsure, which Student's t allows for.
    width = float(stdtrit(fit["freedom"], 0.975)) if "freedom" in fit else _WIDTH
    for name, error in list(fit.get("standard_errors", {}).items())[:_MOST_ROWS]:
        value = fit.get("estimates", result.summary["unknowns"])[name]
        others = {other: size for other, size in fit["correlation"][name].items() if other != name and size is not None}
        partner = max(others, key=lambda other: abs(others[other]), default=None)
        interval = (
            "not determined" if error is None else " to ".join(number(value + s * width * error, 5) for s in (-1, 1))
        )
        if side := fit.get("on_bounds", {}).get(name):
            error = None
            interval = f"on its {side} bound"
        closest = "" if partner is None else f"{shortened(partner)}, {number(others[partner], 3)}"
        label = headed(shortened(name), units.of("unknowns", name))
        estimates.append([label, number(value, 6), number(error, 2), interval, closest])
        estimates[-1] += [number(moves.get(name, {}).get("total"), 2)] * bool(moves)
    sensors = [["Sensor", "Readings", "Noise", "Mean residual", "Root mean square"]]
    for (name, rows, residuals), stated in zip(
        _sensors(result), list(fit["sensors"].values())[:_MOST_ROWS], strict=False
    ):
        figures = _noise(stated) * np.array([1, residuals.mean(), np.sqrt(np.mean(residuals**2))])
        sensors.append(
            [headed(name, units.of("sensors", name)), f"{len(rows):,}", *(number(figure, 3) for figure in figures)]
        )
        sensors[-1][2] += ", from the residuals" * ("estimated_noise" in stated)
    return [estimates] * (len(estimates) > 1) + [sensors]
