"""[equation] and [[boundary]]: the state's equation."""

from typing import Any

from tao_ocp.problem.formulas.expr import ZERO
from tao_ocp.problem.hints import shown
from tao_ocp.problem.model import Boundary, Equation, Formula
from tao_ocp.problem.schema import BoundaryTable, EquationTable
from tao_ocp.problem.scope import FAULTY, WITH_STATE, Scope


def read_equation(scope: Scope, table: EquationTable, dimension: int | None) -> Equation:
    sizes = (2, 3) if dimension is None else (dimension,)
    capacity = scope.formula("equation.capacity", table.capacity)
    if not scope.steady:
        scope.check_sign(capacity)
    diffusion = _diffusion(scope, table.diffusion, sizes)
    if isinstance(diffusion, tuple):
        sizes = (len(diffusion),)
    return Equation(
        capacity=capacity,
        diffusion=diffusion,
        convection=_convection(scope, table.convection, sizes),
        reaction=scope.formula("equation.reaction", table.reaction, WITH_STATE),
        source=scope.formula("equation.source", table.source),
        initial=scope.formula("equation.initial", table.initial, at=0.0),
    )


def _row(scope: Scope, key: str, values: list[Any]) -> tuple[Formula, ...]:
    return tuple(scope.formula(f"{key}[{index}]", value) for index, value in enumerate(values))


def _diffusion(scope: Scope, value: Any, sizes: tuple[int, ...]) -> Formula | tuple[tuple[Formula, ...], ...]:
    key = "equation.diffusion"
    if not isinstance(value, list):
        scalar = scope.formula(key, value)
        scope.check_sign(scalar)
        return scalar
    if len(value) not in sizes or any(not isinstance(row, list) or len(row) != len(value) for row in value):
        cause = f"must be one formula, or a {' or '.join(f'{size} by {size}' for size in sizes)} matrix"
        scope.log.fault(key, cause, "give a row for each axis; in two dimensions, like [[2, 0], [0, 1]]")
        return Formula(key, FAULTY)
    return tuple(_row(scope, f"{key}[{index}]", row) for index, row in enumerate(value))


def _convection(scope: Scope, value: Any, sizes: tuple[int, ...]) -> tuple[Formula, ...]:
    key = "equation.convection"
    if isinstance(value, list) and len(value) in sizes:
        velocity = _row(scope, key, value)
        return () if all(component.expr is ZERO for component in velocity) else velocity
    if value != [] and (isinstance(value, list) or scope.expression(key, value) not in (ZERO, FAULTY)):
        cause = f"must be a list of {' or '.join(map(str, sizes))} formulas, not {shown(value)}"
        scope.log.fault(key, cause, "give the velocity along each axis of the mesh")
    return ()


def read_boundary(scope: Scope, key: str, table: BoundaryTable) -> Boundary:
    is_incomplete = table.value is None and table.flux is None and scope.log.is_sound(key)
    boundary = Boundary(
        key=key,
        on=scope.groups(f"{key}.on", table.on),
        value=scope.optional(f"{key}.value", table.value),
        flux=scope.optional(f"{key}.flux", table.flux, WITH_STATE),
    )
    if is_incomplete:
        scope.log.fault(key, "needs a value or a flux", "value fixes the state, and flux the inflow")
    elif boundary.value and boundary.flux:
        scope.log.fault(key, "has both a value and a flux", "keep one; a Robin flux may use state")
    return boundary
