"""[equation], [[boundary]], [[contact]], [[point_source]] and [[heater]]: the state's equation."""

from typing import Any

from tao_ocp.problem.formulas.derivative import derivative
from tao_ocp.problem.formulas.expr import AXES, ONE, TIME, ZERO, Expr
from tao_ocp.problem.formulas.separation import separate
from tao_ocp.problem.formulas.slots import UNKNOWN
from tao_ocp.problem.formulas.traversal import walk
from tao_ocp.problem.hints import shown
from tao_ocp.problem.model import Boundary, Contact, Equation, Formula, Heater, PointSource
from tao_ocp.problem.schema import BoundaryTable, ContactTable, EquationTable, HeaterTable, PointSourceTable
from tao_ocp.problem.scope import CHOSEN, FAULTY, FEEDBACK, MATERIAL, Scope

_MATERIAL = MATERIAL | FEEDBACK
_DATA = CHOSEN | FEEDBACK
_POWER = TIME | UNKNOWN | FEEDBACK


def read_equation(scope: Scope, table: EquationTable, dimension: int | None) -> Equation:
    sizes = (1, 2, 3) if dimension is None else (dimension,)
    diffusion = _diffusion(scope, table.diffusion, sizes)
    if isinstance(diffusion, tuple):
        sizes = (len(diffusion),)
    velocity = _vector(scope, "equation.velocity", table.velocity, sizes)
    capacity, enthalpy = _storage(scope, table)
    if velocity or not scope.steady:
        scope.check_sign(capacity)
    _warn_of_earlier_start(scope, table.initial)
    return Equation(
        capacity=capacity,
        enthalpy=enthalpy,
        diffusion=diffusion,
        convection=_vector(scope, "equation.convection", table.convection, sizes),
        velocity=velocity,
        reaction=scope.formula("equation.reaction", table.reaction, _MATERIAL),
        source=scope.formula("equation.source", table.source, _MATERIAL),
        initial=scope.formula("equation.initial", table.initial, CHOSEN, at=0.0),
        stabilise=table.stabilise,
        lumped=table.lumped,
    )


def _warn_of_earlier_start(scope: Scope, initial: Any) -> None:
    for data in (node.payload for node in walk(scope.expression("equation.initial", initial)) if node.op == "data"):
        if hasattr(data.source, "converged") and "t" in data.variables:
            scope.log.warn(
                f"data.{data.name}",
                "is a result in time, so equation.initial takes that run's start and not its end",
                'add time = "end" to go on from it, or time = 0 to start as it did',
            )


def _storage(scope: Scope, table: EquationTable) -> tuple[Formula, Formula | None]:
    """The capacity, and the enthalpy if that was given."""
    if table.enthalpy is None:
        return scope.formula("equation.capacity", table.capacity, _MATERIAL), None
    key = "equation.enthalpy"
    if "capacity" in table.model_fields_set:
        scope.log.fault(key, "cannot stand beside equation.capacity", "keep one: capacity is the enthalpy's slope")
    enthalpy = scope.formula(key, table.enthalpy, _MATERIAL)
    if enthalpy.expr is not FAULTY and "state" not in enthalpy.expr.variables:
        scope.log.fault(key, "does not depend on state", 'it is the heat in a unit of volume, such as "4e6 * state"')
    capacity = derivative(enthalpy.expr, "state")
    if capacity.constant is not None and capacity.constant <= 0 and enthalpy.expr is not FAULTY:
        scope.log.fault(key, f"must rise with state, but its slope is {capacity.constant:g}", "check its sign")
    return Formula(key, FAULTY if enthalpy.expr is FAULTY else capacity), enthalpy


def _row(scope: Scope, key: str, values: list[Any], allowed: frozenset[str]) -> tuple[Formula, ...]:
    return tuple(scope.formula(f"{key}[{index}]", value, allowed) for index, value in enumerate(values))


def _diffusion(scope: Scope, value: Any, sizes: tuple[int, ...]) -> Formula | tuple[tuple[Formula, ...], ...]:
    key = "equation.diffusion"
    if not isinstance(value, list):
        scalar = scope.formula(key, value, _MATERIAL)
        scope.check_sign(scalar)
        return scalar
    if len(value) not in sizes or any(not isinstance(row, list) or len(row) != len(value) for row in value):
        cause = f"must be one formula, or a {' or '.join(f'{size} by {size}' for size in sizes)} matrix"
        scope.log.fault(key, cause, "give a row for each axis; in two dimensions, like [[2, 0], [0, 1]]")
        return Formula(key, FAULTY)
    return tuple(_row(scope, f"{key}[{index}]", row, _MATERIAL) for index, row in enumerate(value))


def _vector(scope: Scope, key: str, value: Any, sizes: tuple[int, ...]) -> tuple[Formula, ...]:
    value = [value] if sizes == (1,) and not isinstance(value, list) else value
    if isinstance(value, list) and len(value) in sizes:
        velocity = _row(scope, key, value, _DATA)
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
        value=scope.optional(f"{key}.value", table.value, _DATA),
        flux=scope.optional(f"{key}.flux", table.flux, _MATERIAL),
    )
    if is_incomplete:
        scope.log.fault(key, "needs a value or a flux", "value fixes the state, and flux the inflow")
    elif boundary.value and boundary.flux:
        scope.log.fault(key, "has both a value and a flux", "keep one; a Robin flux may use state")
    return boundary


def read_contact(scope: Scope, key: str, table: ContactTable) -> Contact:
    sides = table.between if isinstance(table.between, list) and len(table.between) == 2 else None
    if sides is None:
        cause = "is missing" if table.between is None else f"must be two groups of cells, not {shown(table.between)}"
        scope.log.fault(f"{key}.between", cause, 'write it like between = ["chip", "plate"]')
    first, second = (scope.groups(f"{key}.between", side) for side in sides) if sides else ((), ())
    if table.conductance is None:
        scope.log.fault(f"{key}.conductance", "is missing", "give the flux for each unit of the jump")
    conductance = scope.formula(f"{key}.conductance", table.conductance, _DATA)
    scope.check_sign(conductance, or_zero=True)
    return Contact(key, (first, second), conductance)


def read_point_source(scope: Scope, key: str, table: PointSourceTable, dimension: int | None) -> PointSource:
    at = scope.position(f"{key}.at", table.at, dimension or len(AXES), dimension or 1)
    if table.power is None:
        scope.log.fault(f"{key}.power", "is missing", "give a number, or a formula of t")
    return PointSource(key, at, scope.formula(f"{key}.power", table.power, _POWER))


def read_heater(scope: Scope, key: str, table: HeaterTable, end: Expr) -> Heater:
    if table.power is None:
        scope.log.fault(f"{key}.power", "is missing", "give a number, or a formula of t and unknowns")
    power = scope.formula(f"{key}.power", table.power, _POWER)
    shape = scope.formula(f"{key}.shape", table.shape)
    products = separate(shape.expr)
    if products is None and end.constant is None:
        cause = "moves with t, so it cannot be scaled while a duration is unknown"
        scope.log.fault(shape.key, cause, "write it as a sum of products of t and space, or use equation.source")
    products = products or [(ONE, shape.expr)]
    if len(products) == 1:
        # The scaling would cancel this factor, and it may be zero at times.
        products = [(ONE, products[0][1])]
    parts = tuple((Formula(shape.key, in_time), Formula(shape.key, in_space)) for in_time, in_space in products)
    return Heater(key, key, power, scope.groups(f"{key}.on", table.on), parts)
