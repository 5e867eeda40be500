"""[solver]: the optimisation method and its resources."""

import math
import re
from collections.abc import Mapping
from typing import Any

from tao_ocp.problem import limits
from tao_ocp.problem.hints import shown
from tao_ocp.problem.schema import SolverTable
from tao_ocp.problem.scope import Scope
from tao_ocp.problem.solver_spec import Solver

_AMOUNT = re.compile(r"([0-9]{1,20}(?:\.[0-9]*)?) *(?:([kmgt])(i?)b?|b)", re.IGNORECASE)


def read_solver(scope: Scope, table: SolverTable) -> Solver:
    tolerance = iterations = None
    if table.tolerance is not None:
        tolerance = scope.positive("solver.tolerance", table.tolerance)
    if table.max_iterations is not None:
        iterations = scope.count("solver.max_iterations", table.max_iterations, 0, limits.ITERATIONS)
    memory = None if table.memory is None else _bytes(scope, table.memory)
    calm = scope.positive("solver.calm", table.calm, or_zero=True)
    if calm >= 1:
        scope.log.fault("solver.calm", f"is {calm:g}, but is a share of the objective", "write 1% as 0.01")
    starts = scope.count("solver.starts", table.starts, 1, limits.STARTS)
    options = _options(scope, table.petsc)
    return Solver(table.method, tolerance, iterations, options, table.coarse, memory, calm, starts)


def _bytes(scope: Scope, value: Any) -> int:
    if isinstance(value, str) and (amount := _AMOUNT.fullmatch(value.strip())):
        number, prefix, binary = amount.groups("")
        return int(float(number) * (1024 if binary else 1000) ** " kmgt".index(prefix.lower()))
    if isinstance(value, str) and re.fullmatch(r"[0-9.,]+ *[A-DF-Za-df-z]\w*", value.strip()):
        hint = 'write it like "500 MB" or "1.5 GiB"'
        scope.log.fault("solver.memory", f"{shown(value)} is not an amount of memory", hint)
    size = scope.positive("solver.memory", value, or_zero=True)
    return 0 if math.isnan(size) else int(size)


def _options(scope: Scope, table: Mapping[str, Any]) -> dict[str, str]:
    options = {}
    for word, value in table.items():
        key, name = f"solver.petsc.{word}", word.lstrip("-")
        if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_-]{0,200}", name):
            scope.log.fault(key, "is not the name of a PETSc option", 'write it like ksp_type = "cg"')
        elif isinstance(value, bool):
            options[name] = "" if value else "false"
        elif isinstance(value, str | float) or (isinstance(value, int) and abs(value) < 2**63):
            options[name] = str(value)
        else:
            hint = "true gives an option without a value"
            scope.log.fault(key, f"must be text, a number, true or false, not {shown(value)}", hint)
    return options
