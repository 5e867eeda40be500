"""The sensors and the heat balance, as charts and tables."""

from typing import Any

import numpy as np

from tao_ocp.report.chart import Series, over_time
from tao_ocp.report.details import Table
from tao_ocp.report.numerals import finite_range, number, percent, shortened
from tao_ocp.report.plots import Plots
from tao_ocp.results.stored import StoredResult
from tao_ocp.results.units import Units, headed

_LINES_A_CHART, _MOST_CHARTS = 6, 12
_WAYS = {"source": "Source", "control": "Control", "reaction": "Reaction", "flow": "Carried by the flow"}


def sensor_charts(result: StoredResult, problem: dict[str, Any]) -> Plots:
    """Sensors of the state itself share their charts; the others may have any unit."""
    names = result.summary.get("sensors", []) if result.summary["time"] else []
    plain = [name for name in names if reads_state(problem, name)]
    groups = [plain[first : first + _LINES_A_CHART] for first in range(0, len(plain), _LINES_A_CHART)]
    groups += [[name] for name in names if name not in plain]
    columns = dict(zip(names, result.curves["sensors"].T, strict=True)) if names else {}
    charts = [
        over_time(
            result.summary,
            f"{_kind(problem, group[0])} “{shortened(group[0])}”" if len(group) == 1 else "The state at the sensors",
            [
                Series(shortened(name) * (len(group) > 1), result.times, columns[name], f"kind{i}")
                for i, name in enumerate(group)
            ],
            Units(result.summary).of("sensors", group[0]),
        )
        for group in groups[:_MOST_CHARTS]
    ]
    return Plots(charts, "The other sensors are in sensors.csv." * (len(groups) > _MOST_CHARTS))


def _kind(problem: dict[str, Any], name: str) -> str:
    kinds = {"controllers": "Controller", "states": "State"}
    return next((word for table, word in kinds.items() if name in problem.get(table, {})), "Sensor")


def reads_state(problem: dict[str, Any], name: str) -> bool:
    """Whether a sensor's table asks for the state itself: at a point, as a mean, or at its extreme."""
    sensor = problem.get("sensors", {}).get(name, {})
    if "at" in sensor:
        return bool(sensor.get("of", "state") == "state")
    return any(sensor.get(kind) == "state" for kind in ("mean", "max", "min"))


def sensor_table(result: StoredResult, problem: dict[str, Any]) -> Table:
    if "sensors" not in result.summary:
        return []
    steady = result.summary["time"] is None
    rows = [["Sensor", *(["Value"] if steady else ["At the start", "Least", "Greatest", "At the end"])]]
    for name, values in zip(result.summary["sensors"], result.curves["sensors"].T, strict=True):
        figures = values if steady else [values[0], *(finite_range(values) or (np.nan, np.nan)), values[-1]]
        figures = np.where(np.abs(figures) < 1e-12 * np.abs(values).max(), 0.0, figures)
        label = headed(shortened(name), Units(result.summary).of("sensors", name))
        rows.append([f"{label}: {_reading(problem, name)}", *(number(v, 6) for v in figures)])
    return rows


def _reading(problem: dict[str, Any], name: str) -> str:
    if (sensor := problem.get("sensors", {}).get(name)) is None:
        return "a controller's output" if name in problem.get("controllers", {}) else "a state"
    if "at" in sensor:
        return shortened(f"{sensor.get('of', 'state')} at ({_joined(sensor['at'])})")
    if "heat_flow" in sensor:
        return shortened(f"heat that leaves through {_joined(sensor['heat_flow'])}")
    kind = next(kind for kind in ("mean", "integral", "max", "min", "range") if kind in sensor)
    return shortened(f"{kind} of {sensor[kind]} on {_joined(sensor.get('on', 'domain'))}")


def _joined(value: Any) -> str:
    return ", ".join(map(str, value)) if isinstance(value, list) else str(value)


def heat_table(summary: dict[str, Any], problem: dict[str, Any]) -> Table:
    """Each way on the side that its heat really takes; empty where there is none, or for a result without a balance."""
    balance = summary.get("heat_balance")
    if not balance or not (balance["in"] or balance["out"]):
        return []
    gains = [(_way(name, summary, problem), amount or 0.0) for name, amount in balance["in"].items()]
    gains += [(_way(name, summary, problem), -(amount or 0.0)) for name, amount in balance["out"].items()]
    if summary["time"] is not None:
        stored = balance["stored"] or 0.0
        gains.append(("Stored in the body" if stored >= 0 else "Given up by the body", -stored))
    totals = [sum(max(sign * gain, 0.0) for _, gain in gains) for sign in (1, -1)]
    rows = [
        [way, number(gain, 6) * (gain > 0), number(-gain, 6) * (gain <= 0), percent(abs(gain) / (max(totals) or 1))]
        for way, gain in sorted(gains, key=lambda pair: pair[1] <= 0)
    ]
    return [
        ["Heat" if summary["time"] else "Rate of heat", "In", "Out", "Share"],
        *rows,
        ["Total", *(number(t, 6) for t in totals), ""],
    ]


def _way(name: str, summary: dict[str, Any], problem: dict[str, Any]) -> str:
    table, _, index = name.removesuffix("]").partition("[")
    if name in summary.get("actuators", ()) or name.startswith("control."):
        return f"Actuator “{shortened(name.removeprefix('control.'))}”"
    if name.startswith("states."):
        return f"Change of “{shortened(name.removeprefix('states.'))}”"
    if table == "boundary":
        entry = problem[table][int(index)]
        return f"{'Fixed value' if 'value' in entry else 'Flux'} on {shortened(_joined(entry['on']))}"
    if table == "heater":
        return f"Heater on {shortened(_joined(problem[table][int(index)]['on']))}"
    if table == "enclosure":
        return f"Radiation on {shortened(name.partition('].')[2])}"
    if table == "point_source":
        return f"Point source at ({shortened(_joined(problem[table][int(index)]['at']))})"
    return _WAYS.get(name, name)
