"""[tolerances]: the intervals of parameters, throughout which the constraints must hold."""

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from tao_ocp.errors import input_error
from tao_ocp.problem.document import absolute
from tao_ocp.problem.faults import FaultLog
from tao_ocp.problem.hints import shown, suggest
from tao_ocp.problem.model import Tolerance
from tao_ocp.problem.scope import Scope, canonical
from tao_ocp.problem.settings import is_mentioned

_MOST_TOLERANCES = 60
# So many standard errors to either side hold 95% of a fitted number's distribution.
_ERRORS = 2.0
_KEYS = ("result", "unknown", "errors")
_EXAMPLE = 'write it like [100, 400], or { result = "folder" } for the uncertainty of a fit'


def take_from_fits(document: dict[str, Any], directory: Path, log: FaultLog) -> None:
    """Put numbers in the place of each interval from a fit. A parameter that has no value gets the fitted one."""
    tolerances = document.get("tolerances")
    if not isinstance(tolerances, dict):
        return
    for name, table in list(tolerances.items()):
        if not isinstance(table, dict):
            continue
        del tolerances[name]
        # After a fault, the formulas that use it must not add their own.
        value = 1.0
        with log.catching(f"tolerances.{name}"):
            value, spread = _fitted(name, table, directory)
            tolerances[name] = [value - spread, value + spread]
        data = document.get("data")
        if isinstance(data, dict) and isinstance(data.get(name), dict) and "unknown" in data[name]:
            del data[name]
        parameters = document.get("parameters", {})
        if isinstance(parameters, dict) and name not in parameters:
            document["parameters"] = {name: value} | parameters


def _fitted(name: str, table: Mapping[str, Any], directory: Path) -> tuple[float, float]:
    """A fit's value of a number, and half the width of its interval."""
    for key in sorted(table.keys() - set(_KEYS)):
        raise input_error(name, f"has the unknown key {key}", suggest(key, _KEYS, "keys here"))
    if not isinstance(table.get("result"), str):
        raise input_error(name, "names no result", _EXAMPLE)
    errors = table.get("errors", _ERRORS)
    if isinstance(errors, bool) or not isinstance(errors, int | float) or not 0 < errors < 1e3:
        raise input_error(name, f"errors must be a positive number of standard errors, not {shown(errors)}")
    folder = absolute(table["result"], directory)
    try:
        summary = json.loads((folder / "summary.json").read_text(encoding="utf-8"))
        known = dict(summary.get("fit", {}).get("standard_errors", {}))
    except (OSError, ValueError, AttributeError, TypeError):
        hint = "give the folder of a fit; a relative path starts at the problem file"
        raise input_error(name, f"{folder} holds no result", hint) from None
    if not known:
        raise input_error(name, f"{folder} is no converged fit of numbers, and so has no standard errors", _EXAMPLE)
    unknown = str(table.get("unknown", name))
    if unknown not in known or unknown not in summary["unknowns"]:
        shared = [other for other in known if other in summary["unknowns"]]
        raise input_error(name, f"the fit has no number {shown(unknown)}", suggest(unknown, shared, "fitted numbers"))
    if not known[unknown]:
        cause = f"the fit gives {unknown} no standard error, as it is on a bound or not determined"
        raise input_error(name, cause, "state an interval")
    return float(summary["unknowns"][unknown]), errors * float(known[unknown])


def read_tolerances(scope: Scope, given: Mapping[str, Any], document: Mapping[str, Any]) -> tuple[Tolerance, ...]:
    """Those whose intervals are more than a point."""
    if len(given) > _MOST_TOLERANCES:
        scope.log.fault("tolerances", f"there are {len(given):,}, and the limit is {_MOST_TOLERANCES}")
        return ()
    found = (_tolerance(scope, name, interval, document) for name, interval in given.items())
    return tuple(tolerance for tolerance in found if tolerance is not None and tolerance.lower < tolerance.upper)


def _tolerance(scope: Scope, name: str, interval: Any, document: Mapping[str, Any]) -> Tolerance | None:
    key = f"tolerances.{name}"
    log = scope.log
    parameters = document.get("parameters", {})
    if not log.is_sound("parameters"):
        return None
    if name not in parameters:
        log.fault(key, "there is no such parameter", suggest(name, parameters, "parameters"))
        return None
    if not isinstance(interval, list) or len(interval) != 2:
        log.fault(key, f"must be an interval, not {shown(interval)}", _EXAMPLE)
        return None
    lower, upper = (scope.number(f"{key}[{index}]", end) for index, end in enumerate(interval))
    expr = scope.names.get(canonical(name))
    if expr is None or math.isnan(lower + upper):
        return None
    value = expr.constant
    if value is None:
        log.fault(key, f"parameters.{name} is not one number", "give it a factor of 1, and that factor the interval")
    elif lower > upper:
        log.fault(key, f"{lower:g} lies above {upper:g}", "swap them")
    elif not lower <= value <= upper:
        cause = f"the interval from {lower:g} to {upper:g} leaves out the value of parameters.{name}, {value:g}"
        log.fault(key, cause, "widen the interval, or change the parameter")
    elif not is_mentioned(name, {k: table for k, table in document.items() if k not in ("title", "tolerances")}):
        log.fault(key, "no formula uses this parameter", "use it in one, or remove its tolerance")
    elif bound := _bound_set_by(name, document):
        cause = f"would move {bound}, but one recipe has one range"
        log.fault(key, cause, "give that key a number of its own, or state it as a [[constraint]]")
    else:
        return Tolerance(name, value, lower, upper)
    return None


def _bound_set_by(name: str, document: Mapping[str, Any]) -> str | None:
    """The key of an unknown's bound or start that uses this parameter, perhaps by way of others."""
    names = [name]
    for other, formula in document["parameters"].items():
        names += [other] * any(is_mentioned(known, {other: formula}) for known in names)
    unknowns = document.get("unknowns")
    tables = {f"unknowns.{word}": table for word, table in unknowns.items()} if isinstance(unknowns, dict) else {}
    if isinstance(control := document.get("control"), dict):
        actuators = control.get("actuators")
        tables["control"] = control
        tables |= {f"control.actuators[{n}]": a for n, a in enumerate(actuators)} if isinstance(actuators, list) else {}
    for key, table in tables.items():
        for word in ("lower", "upper", "start") if isinstance(table, dict) else ():
            if any(is_mentioned(known, {word: table.get(word)}) for known in names):
                return f"{key}.{word}"
    return None
