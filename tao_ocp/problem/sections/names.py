"""[data] and [parameters]: the names that formulas may use."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from tao_ocp.errors import InputError, input_error
from tao_ocp.problem import limits
from tao_ocp.problem.data.measurements import measurements
from tao_ocp.problem.data.records import Files
from tao_ocp.problem.data.source import Data, OpenResult, Snapshot, Source, StoredField
from tao_ocp.problem.document import absolute
from tao_ocp.problem.formulas.expr import SPACE, TIME, Expr, constant, sampled
from tao_ocp.problem.formulas.parser import BUILT_IN
from tao_ocp.problem.formulas.tokens import KEYWORDS, NAME
from tao_ocp.problem.schema import DataTable
from tao_ocp.problem.scope import FAULTY, Scope, canonical

_RESULT_KEYS = {"result", "field", "unknown"}


def define_data(
    scope: Scope, tables: Mapping[str, DataTable], directory: Path, open_result: OpenResult, symmetry: str | None
) -> None:
    files = Files(scope, directory)
    for word, table in tables.items():
        key, name, given = f"data.{word}", canonical(word), table.model_fields_set
        if scope.log.is_sound(key) and is_free(scope, key, name):
            with scope.log.catching(key):
                if table.file is not None and not given & _RESULT_KEYS:
                    scope.names[name] = sampled(measurements(name, files.records(key, table, "possible")))
                elif table.result is not None and given <= _RESULT_KEYS | {"time"} and not given >= _RESULT_KEYS:
                    folder = absolute(table.result, directory)
                    scope.names[name] = _from_result(scope, word, table, folder, open_result, symmetry)
                else:
                    hint = 'write { file = "a.csv", column = "T" }, or { result = "folder" } with a field or an unknown'
                    raise input_error(name, "must name either a file or a result", hint)
        if name not in scope.names:
            scope.faulty.add(name)


def _opened(folder: Path, name: str, open_result: OpenResult) -> tuple[StoredField, float | Source | None]:
    """The field of this name; or else the state, and the column of sensors.csv that has the name."""
    try:
        return open_result(folder, name), None
    except InputError:
        opened = open_result(folder, "state")
        if (column := opened.column(name)) is None:
            raise
        return opened, column


def _from_result(
    scope: Scope, word: str, table: DataTable, folder: Path, open_result: OpenResult, symmetry: str | None
) -> Expr:
    key = f"data.{word}"
    variables = frozenset[str]()
    opened, column = _opened(folder, table.field, open_result)
    source = column if table.unknown is None else opened.unknown(table.unknown)
    if table.unknown is not None and not opened.converged:
        scope.log.warn(key, f"is taken from {folder.name}, a run that did not converge", "solve that one again first")
    if isinstance(source, float):
        return constant(source)
    if source is None:
        source, variables = opened if table.unknown is None else open_result(folder, table.unknown), SPACE
        if opened.symmetry not in (None, symmetry):
            cause = f"is the result of a {opened.symmetry} body, and is read at this mesh's x, y and z, not revolved"
            scope.log.warn(key, cause, "give this mesh the same symmetry")
    if table.unknown is not None and variables and source.times is not None and not source.stepwise:
        # A field that does not vary in time is stored at every level.
        source = Snapshot(source, source.times[-1])
    if table.time is not None and (times := source.times) is not None:
        time = times[-1] if table.time == "end" else scope.number(f"{key}.time", table.time)
        if time < times[0] or time > times[-1] * (1 + 1e-6):
            raise input_error(
                key, f"time is {time:g}, but the result covers t = 0 to {times[-1]:g}", 'the last is "end"'
            )
        source = Snapshot(source, time)
    variables = variables if source.times is None else variables | TIME
    return sampled(Data(canonical(word), variables, source, is_result=True))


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
        scope.log.fault(key, f"{name} is already defined", "each name can have only one meaning")
    elif not re.fullmatch(NAME, name):
        scope.log.fault(key, "a formula cannot use this name", "use letters, digits and _, a letter first")
    else:
        return True
    return False
