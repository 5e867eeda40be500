"""The readings of sensors, and the misfit that they add to the costs."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from tao_ocp.errors import input_error
from tao_ocp.problem.data.records import Files, Records
from tao_ocp.problem.data.sheet import Sheet
from tao_ocp.problem.formulas.expr import AXES, Expr
from tao_ocp.problem.hints import shown, suggest
from tao_ocp.problem.model import Measurement
from tao_ocp.problem.schema import ReadingsTable, SensorTable
from tao_ocp.problem.scope import Scope

_FORM = 'write measured = { file = "log.csv", time = "Timestamp", column = "T1" }'


def is_measured(table: SensorTable) -> bool:
    return table.measured is not None or table.file is not None


def read_measurements(
    scope: Scope, tables: Mapping[str, SensorTable], directory: Path, end: Expr
) -> tuple[Measurement, ...]:
    files, found = Files(scope, directory), []
    numbers = {name: number for number, name in enumerate(name for name in tables if tables[name].file is None)}
    for name, table in scope.limited("sensors", list(tables.items())):
        key = f"sensors.{name}"
        own = {*ReadingsTable.model_fields, "noise"}
        for stray in sorted(
            table.model_fields_set - own if table.file else table.model_fields_set & ReadingsTable.model_fields.keys()
        ):
            scope.log.fault(
                f"{key}.{stray}", "cannot stand beside file" if table.file else "belongs inside measured", _FORM
            )
        if "noise" in table.model_fields_set and not is_measured(table):
            scope.log.warn(f"{key}.noise", "has no effect without measured", _FORM)
        noise = scope.positive(f"{key}.noise", table.noise)
        if is_measured(table) and scope.log.is_sound(key, "time"):
            inner = key if table.file else f"{key}.measured"
            with scope.log.catching(inner):
                times, places, values, sheet = _readings(scope, inner, table, files, end)
                stated = "noise" in table.model_fields_set
                origin = (sheet.name, np.array(sheet.lines)) if sheet else ("", None)
                found.append(Measurement(key, name, numbers.get(name), places, times, values, noise, stated, *origin))
    return tuple(found)


def _readings(
    scope: Scope, key: str, sensor: SensorTable, files: Files, end: Expr
) -> tuple[np.ndarray, np.ndarray, np.ndarray, Sheet | None]:
    """Times, places as (readings, axes), values, and their rows of a file."""
    if end.constant is None:
        cause = "has readings at fixed times, but time.end is unknown, or a phase's duration"
        raise input_error(key, cause, "fit first, and then control")
    if sensor.file is None and not isinstance(sensor.measured, dict):
        if not scope.steady:
            raise input_error(key, "is one number, but the problem has a [time]", _FORM)
        values = sensor.measured if isinstance(sensor.measured, list) and sensor.measured else [sensor.measured]
        return (
            np.zeros(len(values)),
            np.zeros((len(values), 0)),
            np.array([scope.number(key, value) for value in values]),
            None,
        )
    table = sensor if sensor.file else _validated(key, sensor.measured)
    records = files.records(key, table, "needed" if sensor.file else "unwanted")
    given, name = records.arguments, records.sheet.name
    axes = [axis for axis in AXES if axis in given]
    if sensor.file and (not axes or axes != list(AXES[: len(axes)])):
        raise input_error(
            key,
            f"{name} needs a column for each of the mesh's axes: x, then y, then z",
            f"for one point, give at, and {_FORM}",
        )
    if axes and not sensor.file:
        raise input_error(
            key,
            f"{name} has the coordinate {axes[0]}, but the sensor has a place",
            "give the file as the sensor itself: { file = ..., noise = ... }",
        )
    if "t" not in given and not scope.steady:
        raise input_error(key, f"{name} has no column of times", 'name it with time = "..."')
    times = np.zeros(len(records.values)) if scope.steady else given["t"]
    kept = np.ones(len(times), dtype=bool) if scope.steady else _within(records, scope.end, crop=table.crop)
    places = np.array([given[axis] for axis in axes]).reshape(len(axes), len(times)).T
    return times[kept], places[kept], records.values[kept], records.sheet.only(np.flatnonzero(kept))


def _validated(key: str, measured: dict[str, Any]) -> ReadingsTable:
    for word in measured.keys() - ReadingsTable.model_fields.keys():
        hint = (
            "it stands beside measured" if word == "noise" else suggest(word, ReadingsTable.model_fields, "keys here")
        )
        raise input_error(key, f"has the unknown key {shown(word)}", hint)
    try:
        table = ReadingsTable.model_validate(measured)
    except ValidationError as failure:
        error = failure.errors()[0]
        raise input_error(key, f"{error['loc'][0]} cannot be {shown(error['input'])}", error["msg"].lower()) from None
    if table.file is None:
        raise input_error(key, "needs a file", _FORM)
    return table


def _within(records: Records, end: float, *, crop: bool) -> np.ndarray:
    # Times in a file are rounded, often to six or seven digits.
    times = records.arguments["t"]
    inside = (times >= -1e-6 * end) & (times <= (1 + 1e-6) * end)
    if not inside.any() or not (crop or inside.all()):
        row = int(np.argmin(inside))
        cause = f"the reading at t = {times[row]:.7g} is outside the time span, 0 to {end:g}"
        cause += f"; the file covers t = {times.min():.7g} to {times.max():.7g}"
        raise records.sheet.error(
            row, cause, "change time.end, time_scale or time_shift, or leave such readings out with crop = true"
        )
    return inside
