"""[sensors]: functions of time that are read off the state."""

from collections.abc import Mapping
from typing import get_args

from tao_ocp.problem.formulas.expr import AXES, slot, variable
from tao_ocp.problem.formulas.slots import DIFF, FURTHER
from tao_ocp.problem.model import Formula, Reading, Sensor
from tao_ocp.problem.schema import SensorTable
from tao_ocp.problem.scope import MATERIAL, Scope, canonical
from tao_ocp.problem.sections.names import is_free

_FORMS = 'write { at = [0.1, 0] }, { mean = "state", on = "domain" }, { max = "state" } or { heat_flow = "boundary" }'


def _named(tables: Mapping[str, SensorTable]) -> dict[str, SensorTable]:
    """A file of measured points is no function of time."""
    return {name: table for name, table in tables.items() if table.file is None}


def declare_sensors(scope: Scope, tables: Mapping[str, SensorTable]) -> int:
    """Make their names known before the parameters are read, as each may use the other. Returns their number."""
    for index, name in enumerate(scope.limited("sensors", list(_named(tables)))):
        if is_free(scope, f"sensors.{name}", canonical(name)):
            scope.names[canonical(name)] = slot(f"s{index}")
    return len(_named(tables))


def read_sensors(scope: Scope, tables: Mapping[str, SensorTable], dimension: int | None) -> tuple[Sensor, ...]:
    sensors = []
    for name, table in scope.limited("sensors", list(_named(tables).items())):
        key = f"sensors.{name}"
        kinds = [kind for kind in get_args(Reading) if getattr(table, kind) is not None]
        if name == "time":
            scope.log.fault(key, "time is the first column of sensors.csv", "choose another name")
        if len(kinds) == 1:
            sensors.append(_sensor(scope, name, table, kinds[0], dimension))
        elif scope.log.is_sound(key):
            scope.log.fault(key, "needs exactly one of at, mean, integral, max, min, range and heat_flow", _FORMS)
    return tuple(sensors)


def _sensor(scope: Scope, name: str, table: SensorTable, kind: Reading, dimension: int | None) -> Sensor:
    key = f"sensors.{name}"
    for extra in sorted(table.model_fields_set & {"at": {"on"}, "heat_flow": {"on", "of"}}.get(kind, {"of"})):
        scope.log.fault(f"{key}.{extra}", f"cannot stand beside {kind}", _FORMS)
    if kind == "heat_flow":
        on = scope.groups(f"{key}.{kind}", table.heat_flow)
        return Sensor(key, name, Formula(f"{key}.{kind}", variable("state")), on=on, kind=kind)
    source = "of" if kind == "at" else kind
    of = scope.formula(f"{key}.{source}", getattr(table, source), MATERIAL | DIFF | FURTHER)
    if kind == "at":
        return Sensor(key, name, of, at=scope.position(f"{key}.at", table.at, dimension or len(AXES), dimension or 1))
    return Sensor(key, name, of, on=scope.groups(f"{key}.on", table.on), kind=kind)
