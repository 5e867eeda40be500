"""[data] and [parameters]: the names that formulas may use."""

import re
from collections.abc import Callable, Mapping
from functools import cache, partial
from pathlib import Path
from typing import Any

from tao_ocp.errors import input_error
from tao_ocp.problem import limits
from tao_ocp.problem.data.measurements import measurements
from tao_ocp.problem.data.sheet import Sheet, read_sheet
from tao_ocp.problem.data.source import Data, OpenResult, StoredField
from tao_ocp.problem.document import absolute
from tao_ocp.problem.formulas.expr import SPACE, TIME, sampled
from tao_ocp.problem.formulas.parser import BUILT_IN
from tao_ocp.problem.formulas.tokens import KEYWORDS, NAME
from tao_ocp.problem.schema import DataTable
from tao_ocp.problem.scope import FAULTY, Scope, canonical


def define_data(
    scope: Scope, tables: Mapping[str, DataTable], directory: Path, open_result: OpenResult | None, symmetry: str | None
) -> None:
    open_sheet = cache(read_sheet)  # a schedule is one file for all actuators

    def open_field(key: str, folder: Path, field: str) -> StoredField:
        if open_result is None:
            raise input_error(key, "results cannot be opened here", "load the problem with tao_ocp.load")
        opened = open_result(folder, field)
        if opened.symmetry not in (None, symmetry):
            cause = f"is the result of a {opened.symmetry} body, and is read at this mesh's x, y and z, not revolved"
            scope.log.warn(key, cause, "give this mesh the same symmetry")
        return opened

    for word, table in tables.items():
        key, name = f"data.{word}", canonical(word)
        if scope.log.is_sound(key) and is_free(scope, key, name):
            with scope.log.catching(key):
                scope.names[name] = sampled(_open(name, table, directory, open_sheet, partial(open_field, key)))
        if name not in scope.names:
            scope.faulty.add(name)


def _open(
    name: str,
    table: DataTable,
    directory: Path,
    open_sheet: Callable[[Path], Sheet],
    open_result: OpenResult,
) -> Data:
    given = table.model_fields_set
    if table.file is not None and not given & {"result", "field"}:
        return measurements(name, open_sheet(absolute(table.file, directory)), table.column, table.decimal)
    if table.result is None or given - {"result", "field"}:
        hint = 'write { file = "a.csv", column = "T" } or { result = "folder", field = "state" }'
        raise input_error(name, "must name either a file or a result", hint)
    source = open_result(absolute(table.result, directory), table.field)
    return Data(name, SPACE if source.times is None else SPACE | TIME, source)


def define_parameters(scope: Scope, parameters: Mapping[str, Any]) -> None:
    if len(parameters) > limits.PARAMETERS:
        cause = f"there are {len(parameters)} parameters, and the limit is {limits.PARAMETERS}"
        scope.log.fault("parameters", cause, "put long series of values in a file, as [data]")
        scope.faulty.update(map(canonical, parameters))
        return
    scope.later = set(map(canonical, parameters))
    depths: dict[str, int] = {}
    for word, value in parameters.items():
        key, name = f"parameters.{word}", canonical(word)
        expr = scope.expression(key, value) if is_free(scope, key, name) else FAULTY
        scope.later.discard(name)
        if expr is not FAULTY:
            depths[name] = 1 + max((depths.get(used, 0) for used in _words(value)), default=0)
            if depths[name] <= limits.PARAMETER_NESTING:
                scope.names[name] = expr
                continue
            cause = f"parameters build on each other more than {limits.PARAMETER_NESTING} deep"
            scope.log.fault(key, cause, "write several steps as one formula")
        scope.faulty.add(name)


def _words(value: Any) -> list[str]:
    if isinstance(value, dict):
        return [word for entry in value.values() for word in _words(entry)]
    return re.findall(NAME, canonical(value)) if isinstance(value, str) else []


def is_free(scope: Scope, key: str, name: str) -> bool:
    if name in BUILT_IN or name in KEYWORDS:
        scope.log.fault(key, f"{name} already has a meaning in formulas", "choose another name")
    elif name in scope.names or name in scope.curves:
        scope.log.fault(
            key, f"{name} is already defined", "data, curves, parameters, unknowns and sensors need different names"
        )
    elif not re.fullmatch(NAME, name):
        scope.log.fault(key, "a formula cannot use this name", "use letters, digits and _, a letter first")
    else:
        return True
    return False
