"""[exact]: a known solution."""

from typing import Any

from tao_ocp.problem.formulas.expr import TIME
from tao_ocp.problem.model import Exact, Formula
from tao_ocp.problem.schema import ExactTable
from tao_ocp.problem.scope import Scope
from tao_ocp.problem.shorthand_model import Control


def read_exact(scope: Scope, table: ExactTable, control: Control | None) -> Exact:
    return Exact(
        state=scope.optional("exact.state", table.state),
        adjoint=scope.optional("exact.adjoint", table.adjoint),
        control=() if table.control is None else _control(scope, table.control, control),
        manufacture=table.manufacture,
    )


def _control(scope: Scope, value: Any, control: Control | None) -> tuple[Formula, ...]:
    key = "exact.control"
    entries = {f"{key}[{i}]": v for i, v in enumerate(value)} if isinstance(value, list) else {key: value}
    actuators = len(control.actuators) if control else 0
    if not scope.log.is_sound("control.actuators"):
        return ()
    if len(entries) != max(actuators, 1):
        hint = f"give one formula for each of the {actuators} actuators" if actuators else "give one formula"
        scope.log.fault(key, f"has {len(entries)} entr{'y' if len(entries) == 1 else 'ies'}", hint)
    if actuators:
        return tuple(scope.formula(place, entry, TIME) for place, entry in entries.items())
    return tuple(scope.formula(place, entry) for place, entry in entries.items())
