"""Names and keys of a problem file that end up without effect, as far as the file alone can tell."""

import re
from collections.abc import Iterator
from typing import Any

from tao_ocp.problem.faults import FaultLog
from tao_ocp.problem.formulas.tokens import NAME
from tao_ocp.problem.model import Problem
from tao_ocp.problem.scope import canonical
from tao_ocp.problem.sections.objective import Objective

# Keys whose text is no formula.
_PLAIN = ("title", "on", "file", "column", "result", "field", "unknown", "unit", "units", "during", "hold")


def warn_of_idle_keys(problem: Problem, objective: Objective | None, log: FaultLog) -> None:
    document, equation = problem.document, problem.equation
    used = set(_words(document))
    for kind in ("data", "curves"):
        for word in document.get(kind, {}):
            if canonical(word) not in used:
                log.warn(f"{kind}.{word}", "is used in no formula", "use it by its name, or remove it")
    if equation.stabilise and not equation.flow():
        log.warn("equation.stabilise", "has no effect without velocity or convection", "add one, or remove it")
    for key in {"capacity", "enthalpy"} & document.get("equation", {}).keys():
        if problem.time is None and not equation.velocity:
            log.warn(
                f"equation.{key}", "has no effect in a steady problem without velocity", "add [time], or remove it"
            )
    if objective is None:
        return
    others = problem.corridor or problem.unknowns or problem.costs or problem.constraints or problem.measurements
    if not (objective.target or objective.final_target or others):
        log.warn("objective", "has no target, so the smallest control is best", "add target or final_target")
    for weight, target in (("weight", "target"), ("final_weight", "final_target")):
        if weight in document["objective"] and getattr(objective, target) is None:
            log.warn(f"objective.{weight}", f"has no effect without {target}", f"add {target}, or remove it")


def _words(value: Any, *, named_by_user: bool = False) -> Iterator[str]:
    if isinstance(value, str):
        yield from re.findall(NAME, canonical(value))
    for key, part in value.items() if isinstance(value, dict) else enumerate(value) if isinstance(value, list) else ():
        if named_by_user or key not in _PLAIN:
            yield from _words(part, named_by_user=named_by_user or key == "parameters")
