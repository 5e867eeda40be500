"""[[enclosure]]: surfaces that exchange radiation."""

import math
from dataclasses import dataclass
from typing import Any

from tao_ocp.problem.formulas.expr import AXES, TIME, Expr, call
from tao_ocp.problem.formulas.slots import UNKNOWN, further_in, kind_of
from tao_ocp.problem.mesh_spec import Groups
from tao_ocp.problem.model import Formula
from tao_ocp.problem.schema import EnclosureTable, ProblemFile
from tao_ocp.problem.scope import FAULTY, FEEDBACK, MATERIAL, Scope

STEFAN_BOLTZMANN = 5.670374419e-8
_ABSOLUTE_ZERO = {"K": 0.0, "°C": -273.15, "℃": -273.15, "degC": -273.15, "C": -273.15}
_SI = {"length": "m", "time": "s"}
_MOST_PATCHES = 10**7


@dataclass(frozen=True)
class Enclosure:
    """Grey, diffuse surfaces round a space that is not meshed."""

    key: str
    on: Groups
    emissivity: Formula
    ambient: Formula | None
    """The temperature of black surroundings. Without it, the enclosure must be closed."""
    mirrors: tuple[tuple[int, float], ...]
    """The axis and the place of each plane of symmetry."""
    stefan_boltzmann: float
    absolute_zero: float
    patches: int | None
    """The most that there may be, if that is stated."""

    def emissive_power(self, temperature: Expr) -> Expr:
        """Of a black body. It keeps the sign, so that Newton's method finds no root below absolute zero."""
        absolute = temperature - self.absolute_zero
        return self.stefan_boltzmann * absolute * absolute * absolute * call("abs", absolute)


def read_enclosures(scope: Scope, file: ProblemFile) -> tuple[Enclosure, ...]:
    units = {name: (label or "").strip() for name, label in (file.units.model_dump() if file.units else {}).items()}
    tables = enumerate(scope.limited("enclosure", file.enclosure))
    return tuple(_enclosure(scope, f"enclosure[{index}]", table, units) for index, table in tables)


def _enclosure(scope: Scope, key: str, table: EnclosureTable, units: dict[str, str]) -> Enclosure:
    constant, zero = _scale(scope, key, table, units)
    ambient = scope.optional(f"{key}.ambient", table.ambient, TIME | UNKNOWN | FEEDBACK)
    if ambient is not None and (value := ambient.expr.constant) is not None and value < zero:
        scope.log.fault(ambient.key, f"{value:g} lies below absolute zero, {zero:g}", "check units.state")
    return Enclosure(
        key,
        scope.groups(f"{key}.on", table.on),
        _emissivity(scope, f"{key}.emissivity", table.emissivity),
        ambient,
        _mirrors(scope, f"{key}.mirrors", table.mirrors),
        constant,
        zero,
        None if table.patches is None else scope.count(f"{key}.patches", table.patches, 1, _MOST_PATCHES),
    )


def _scale(scope: Scope, key: str, table: EnclosureTable, units: dict[str, str]) -> tuple[float, float]:
    """The Stefan-Boltzmann constant, and the state at absolute zero."""
    label = units.get("state", "")
    if label not in _ABSOLUTE_ZERO and (table.stefan_boltzmann is None or table.absolute_zero is None):
        cause = f"{f'{label} is neither K nor °C' if label else 'is missing'}, and {key} needs absolute temperatures"
        hint = f'add state = "K" or "°C" to [units], or give {key} both stefan_boltzmann and absolute_zero'
        scope.log.fault("units.state", cause, hint)
        return math.nan, math.nan
    zero = _ABSOLUTE_ZERO.get(label, math.nan)
    if table.absolute_zero is not None:
        zero = scope.number(f"{key}.absolute_zero", table.absolute_zero)
    if table.stefan_boltzmann is not None:
        return scope.positive(f"{key}.stefan_boltzmann", table.stefan_boltzmann), zero
    for name, unit in _SI.items():
        if units.get(name, "") not in ("", unit):
            cause = f"is taken as {STEFAN_BOLTZMANN:.3g} W/(m² K⁴), but units.{name} is {units[name]}"
            scope.log.warn(f"{key}.stefan_boltzmann", cause, "nothing is converted, so give it in the problem's units")
    return STEFAN_BOLTZMANN, zero


def _emissivity(scope: Scope, key: str, value: Any) -> Formula:
    if value is None:
        scope.log.fault(key, "is missing", "give a value from 0 to 1, or a table with one for each group")
        return Formula(key, FAULTY)
    formula = scope.formula(key, value, MATERIAL | FEEDBACK)
    entries = {key: formula.expr}
    if isinstance(value, dict) and formula.expr is not FAULTY:
        entries = {f"{key}.{name}": scope.expression(key, entry) for name, entry in value.items()}
    for own, expr in entries.items():
        if expr.constant is not None and (expr.constant < 0 or expr.constant > 1):
            scope.log.fault(own, f"must lie between 0 and 1, not {expr.constant:g}", "it is a share, not a percentage")
    if all(expr.constant == 0 for expr in entries.values()):
        scope.log.fault(key, "is zero everywhere, so nothing radiates", "give some surface a positive one")
    if any(kind_of(name) == "a" for name in further_in(formula.expr)):
        hint = "it may use state, unknowns, sensors, and states that are one number"
        scope.log.fault(key, "cannot depend on one of the [states] that is a field", hint)
    return formula


def _mirrors(scope: Scope, key: str, stated: dict[str, Any]) -> tuple[tuple[int, float], ...]:
    found = []
    for axis, places in stated.items():
        places = places if isinstance(places, list) else [places]
        if axis not in AXES:
            scope.log.fault(
                f"{key}.{axis}", "is not an axis", "write a plane like { x = 0 }, or two like { x = [0, 1] }"
            )
        elif not 1 <= len(places) <= 2:
            scope.log.fault(f"{key}.{axis}", "must be one place or two", "a mirror may lie on each side of the body")
        else:
            found += [(AXES.index(axis), scope.number(f"{key}.{axis}", place)) for place in places]
    return tuple(found)
