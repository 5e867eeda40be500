"""[sensors]: functions of time that are read off the state."""

from collections.abc import Mapping

from tao_ocp.problem.formulas.expr import AXES, slot
from tao_ocp.problem.formulas.slots import DIFF
from tao_ocp.problem.model import Sensor
from tao_ocp.problem.schema import SensorTable
from tao_ocp.problem.scope import MATERIAL, Scope, canonical
from tao_ocp.problem.sections.names import is_free

_FORMS = 'write { at = [0.1, 0] }, { mean = "state", on = "domain" } or { integral = "state", on = "boundary" }'


def _named(tables: Mapping[str, SensorTable]) -> dict[str, SensorTable]:
    """A file of measured points is no function of time."""
    return {name: table for name, table in tables.items() if table.file is None}


def declare_sensors(scope: Scope, tables: Mapping[str, SensorTable]) -> None:
    """Make their names known before the parameters are read, as each may use the other."""
    for index, name in enumerate(scope.limited("sensors", list(_named(tables)))):
        if is_free(scope, f"sensors.{name}", canonical(name)):
            scope.names[canonical(name)] = slot(f"s{index}")


def read_sensors(scope: Scope, tables: Mapping[str, SensorTable], dimension: int | None) -> tuple[Sensor, ...]:
    sensors = []
    for name, table in scope.limited("sensors", list(_named(tables).items())):
        key, kinds = f"sensors.{name}", [k for k in ("at", "mean", "integral") if getattr(table, k) is not None]
        if name == "time":
            scope.log.fault(key, "time is the first column of sensors.csv", "choose another name")
        if len(kinds) != 1:
            if scope.log.is_sound(key):
                scope.log.fault(key, "needs exactly one of at, mean and integral", _FORMS)
            continue
        if (extra := "on" if kinds == ["at"] else "of") in table.model_fields_set:
            scope.log.fault(f"{key}.{extra}", f"cannot stand beside {kinds[0]}", _FORMS)
        source = "of" if kinds == ["at"] else kinds[0]
        of = scope.formula(f"{key}.{source}", getattr(table, source), MATERIAL | DIFF)
        if kinds == ["at"]:
            at = scope.position(f"{key}.at", table.at, dimension or len(AXES), dimension or 1)
            sensors.append(Sensor(key, name, of, at=at))
        else:
            sensors.append(Sensor(key, name, of, on=scope.groups(f"{key}.on", table.on), mean=kinds == ["mean"]))
    return tuple(sensors)
