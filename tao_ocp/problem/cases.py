"""[cases]: variants of one document, each of which is a problem of its own."""

import math
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

from tao_ocp.errors import Fault
from tao_ocp.problem.document import copied
from tao_ocp.problem.faults import FaultLog
from tao_ocp.problem.hints import shown, suggest
from tao_ocp.problem.model import Case, Problem
from tao_ocp.problem.settings import apply_settings, is_mentioned, keys_of_case

NOMINAL = "nominal"
"""The one case of a file that has tolerances, but no cases."""

Document = dict[str, Any]
Interpreter = Callable[[Document, FaultLog], Problem]

_MOST_CASES = 1_000
# A case's name is also that of a folder.
_NAME = re.compile(r"\w([\w .+-]{0,58}\w)?")
_OF_ALL_CASES = ("cases", "solver", "accuracy")


def has_cases(document: Mapping[str, Any]) -> bool:
    return any(document.get(key, {}) != {} for key in ("cases", "tolerances"))


def with_cases(document: Document, interpret: Interpreter, log: FaultLog) -> Problem | None:
    """The problem of the first case, with the whole document and all `cases`. None after a fault."""
    tables = _tables(document, log)
    common = {key: value for key, value in document.items() if key != "cases"}
    cases = []
    logs = {name: FaultLog() for name in tables}
    for name, table in tables.items():
        weight = _weight(name, table, log)
        own = _document_of(name, table, common, list(tables), logs[name])
        problem = interpret(own, logs[name])
        plain = {key: value for key, value in problem.document.items() if key != "tolerances"}
        title = f"{problem.title}: {name}" if own.get("title") == common.get("title") else problem.title
        problem = replace(problem, title=title, document=plain | {"title": title}, warnings=tuple(logs[name].warnings))
        cases.append(Case(name, weight, problem))
    for fault in merged({name: own.faults for name, own in logs.items()}):
        log.fault(fault.key, fault.cause, fault.hint)
    if cases and not any(case.weight for case in cases):
        log.fault("cases", "all weights are zero", "give at least one case a positive weight")
    if log.faults:
        return None
    _refuse_what_needs_one_case(cases, log)
    log.warnings += merged({name: own.warnings for name, own in logs.items()})
    first = cases[0].problem
    title = common["title"] if isinstance(common.get("title"), str) else first.name
    return replace(first, title=title, document=document, cases=tuple(cases))


def merged(faults: Mapping[str, list[Fault]]) -> Iterator[Fault]:
    """The faults or warnings of each case. One that all have comes once, and any other names its case."""
    first, *others = faults.values() or [[]]
    common = [fault for fault in first if all(fault in own for own in others)]
    yield from common
    for name, own in faults.items():
        yield from (in_case(name, fault) for fault in own if fault not in common)


def in_case(name: str, fault: Fault) -> Fault:
    return fault if fault.key.startswith("cases.") else replace(fault, key=f"cases.{name}.{fault.key}")


def _tables(document: Document, log: FaultLog) -> dict[str, Document]:
    """Those of the cases whose names will do."""
    given = document.get("cases", {})
    if not isinstance(given, dict):
        log.fault("cases", f"must be a table, not {shown(given)}", "begin each case with [cases.NAME]")
        return {}
    if len(given) > _MOST_CASES:
        log.fault("cases", f"there are {len(given):,} cases, and the limit is {_MOST_CASES:,}")
        return {}
    tables = {}
    owners: dict[str, str] = {}
    for name, table in (given or {NOMINAL: {}}).items():
        key = f"cases.{name}"
        if not _NAME.fullmatch(name):
            hint = "use up to 60 letters and digits, with blanks, _, ., + or - between them"
            log.fault(key, "this name cannot be that of a folder", hint)
        elif (owner := owners.setdefault(name.casefold(), name)) != name:
            log.fault(key, f"differs from cases.{owner} only in its capitals, which some disks ignore", "rename it")
        elif not isinstance(table, dict):
            log.fault(key, f"must be a table, not {shown(table)}", f"write its keys under [{key}]")
        else:
            tables[name] = table
    return tables


def _weight(name: str, table: Document, log: FaultLog) -> float:
    weight = table.get("weight", 1)
    if isinstance(weight, bool) or not isinstance(weight, int | float) or not 0 <= weight < 1e300:
        log.fault(f"cases.{name}.weight", f"must be a number, zero or more, not {shown(weight)}")
        return math.nan
    return float(weight)


def _document_of(name: str, table: Document, common: Document, names: list[str], log: FaultLog) -> Document:
    """The file as one case has it."""
    own: Document = copied(common)
    settings = {key: value for key, value in keys_of_case(table, common) if key != "weight"}
    for key in [key for key in settings if key.partition(".")[0] in _OF_ALL_CASES]:
        log.fault(f"cases.{name}.{key}", "cannot differ between cases", "set it outside [cases]")
        del settings[key]
    apply_settings(own, settings, log, f"cases.{name}.")
    formulas = {key: value for key, value in own.items() if key not in ("title", "tolerances")}
    for key in settings:
        kind, _, parameter = key.partition(".")
        if kind == "parameters" and parameter.isidentifier() and not is_mentioned(parameter, formulas):
            log.fault(f"cases.{name}.{key}", "no formula uses this parameter", "use it in one, or remove it")
    constraints = own.get("constraint")
    for index, constraint in enumerate(constraints if isinstance(constraints, list) else ()):
        if isinstance(constraint, dict) and not _holds_in(name, constraint, f"constraint[{index}].cases", names, log):
            # It stays without bounds, so that the keys and the names of the others are the same in all cases.
            constraint.update(lower="-inf", upper="inf")
    return own


def _holds_in(name: str, constraint: Document, key: str, names: list[str], log: FaultLog) -> bool:
    """It takes the key `cases` out of the constraint."""
    given = constraint.pop("cases", names)
    chosen = given if isinstance(given, list) else [given]
    if not chosen:
        log.fault(key, "is empty", suggest("", names, "cases"))
    for other in chosen:
        if other not in names:
            log.fault(key, f"there is no case {shown(other)}", suggest(str(other), names, "cases"))
    return name in chosen


def _refuse_what_needs_one_case(cases: list[Case], log: FaultLog) -> None:
    first = cases[0].problem
    beside = "cannot stand beside [cases] or [tolerances]"
    if first.accuracy is not None:
        log.fault("accuracy", beside, "refine one case alone and use its mesh, or run verify on the result")
    if first.solver.starts > 1:
        log.fault("solver.starts", beside, "try other first guesses with the unknowns' key initial")
    if first.solver.calm:
        log.fault("solver.calm", beside, "add a small cost on diff(..., t)^2 of the schedules")
    for case in cases:
        for cost in case.problem.costs:
            if cost.automatic:
                log.fault(f"{cost.key}.weight", f'"auto" {beside}', "give a number, such as that of one case alone")
