"""[[cost]] and [[constraint]]: what is to be small, and what must hold."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from tao_ocp.problem.formulas.expr import ONE, SPACE, ZERO, Expr, constant, slot
from tao_ocp.problem.formulas.slots import DIFF, FURTHER, SENSOR, UNKNOWN, at_end, dependencies, kind_of, number_of
from tao_ocp.problem.hints import shown
from tao_ocp.problem.mesh_spec import Groups
from tao_ocp.problem.model import Constraint, Cost, Formula, Problem, When
from tao_ocp.problem.phases import Phase, indicator
from tao_ocp.problem.schema import ConstraintTable, CostTable
from tao_ocp.problem.scope import SPACE_TIME, WITH_STATE, Scope
from tao_ocp.problem.sections.time import named_phases

ANYTHING = WITH_STATE | UNKNOWN | SENSOR | DIFF | FURTHER
MISFIT = "misfit"


def read_costs(scope: Scope, tables: list[CostTable], problem: Problem, *, measured: bool) -> tuple[Cost, ...]:
    """`problem` has its time, unknowns and sensors."""
    costs = []
    for (key, name), table in zip(_names(scope, "cost", tables), tables, strict=False):
        automatic = table.weight == "auto" and "auto" not in scope.names
        of, weight = _formula(scope, key, table), 1.0 if automatic else scope.number(f"{key}.weight", table.weight)
        if automatic and not measured:
            scope.log.fault(f"{key}.weight", 'is "auto", but no sensor is measured', "give a number, or add readings")
        if measured and name == MISFIT:
            scope.log.fault(f"{key}.name", f"{MISFIT} is the name of the readings' own cost", "choose another")
        on = _region(scope, key, table, [of])
        when: When = "end" if table.when == "peak" and scope.steady else table.when
        expr = weight * of.expr * _share(when)
        during = _during(problem, _phases(scope, key, table, problem), when, [of])
        if when == "end" and during is not ONE:
            # The end of an earlier phase is a total of one term.
            expr = at_end(expr, "new")
            when = "total"
        costs.append(
            Cost(key, name, Formula(of.key, expr), on, when, weight, automatic, during=during, over=table.over)
        )
    return tuple(costs)


def read_constraints(
    scope: Scope, tables: list[ConstraintTable], problem: Problem, end: Expr
) -> tuple[Constraint, ...]:
    """`problem` has its time, unknowns and sensors."""
    constraints: list[Constraint] = []
    for (key, name), table in zip(_names(scope, "constraint", tables), tables, strict=False):
        if not table.model_fields_set & {"lower", "upper"} and scope.log.is_sound(key):
            scope.log.fault(key, "has neither lower nor upper", "add a bound, or remove the table")
        if table.cases is not None:
            scope.log.fault(f"{key}.cases", "needs [cases]", "add them, or remove this key")
        of = _formula(scope, key, table)
        lower, upper = scope.bounds(key, table.lower, table.upper, ANYTHING)
        for bound in (lower, upper) if table.when == "total" else ():
            if dependencies(bound.expr) & {"t", "state", "sensor"}:
                scope.log.fault(bound.key, "varies in time, but bounds a total", "give a number")
        tolerance = None if table.tolerance is None else scope.positive(f"{key}.tolerance", table.tolerance)
        on = _region(scope, key, table, [of, lower, upper])
        phases = _phases(scope, key, table, problem)
        during = _during(problem, phases, table.when, [of, lower, upper])
        when: When = "always" if table.when == "end" and during is not ONE else table.when
        stated = Constraint(key, name, of, on, when, lower, upper, tolerance, during=during)
        constraints += with_plain_bounds(
            stated, end, sum((phase.duration for phase in phases), ZERO) if phases else end
        )
    return tuple(constraints)


def with_plain_bounds(stated: Constraint, end: Expr, duration: Expr) -> Iterator[Constraint]:
    """A bound that depends on the choice is subtracted from `of`, and is then a constraint of its own.

    `duration` is that over which a total is taken.
    """
    sides = {"lower": (stated.lower, -math.inf), "upper": (stated.upper, math.inf)}
    # Where the end is unknown, so are the times of the levels.
    plain = SPACE_TIME if end.constant is not None else SPACE
    if all(dependencies(bound.expr) <= plain for bound, _ in sides.values()):
        yield replace(stated, of=Formula(stated.of.key, stated.of.expr * _share(stated.when)))
        return
    given = [side for side, (bound, absent) in sides.items() if bound.expr.constant != absent]
    for side in given:
        margin = stated.of.expr - sides[side][0].expr / (duration if stated.when == "total" else ONE)
        lower, upper = (Formula(b.key, ZERO if s == side else constant(absent)) for s, (b, absent) in sides.items())
        name = stated.name if len(given) == 1 else f"{stated.name} ({side})"
        yield replace(
            stated, name=name, of=Formula(stated.of.key, margin * _share(stated.when)), lower=lower, upper=upper
        )


def _phases(scope: Scope, key: str, table: CostTable | ConstraintTable, problem: Problem) -> list[Phase]:
    return [] if table.during is None else named_phases(scope, f"{key}.during", table.during, problem.time)


def _during(problem: Problem, phases: list[Phase], when: When, formulas: list[Formula]) -> Expr:
    """The steps on which, or at whose ends, a cost or a constraint counts."""
    if not phases or problem.time is None:
        return ONE
    levels = problem.time.points
    flags = np.any([phase.steps(levels) for phase in phases], axis=0)
    if when == "end":
        last = np.arange(len(flags)) == np.flatnonzero(flags)[-1]
        return ONE if last[-1] else indicator(levels, last)
    if when != "total" and not any(_leaps(formula.expr, problem) for formula in formulas):
        # A soak must be hot from its very start, which is the end of the step before.
        flags[:-1] |= flags[1:]
    return indicator(levels, flags)


def _leaps(expr: Expr, problem: Problem) -> bool:
    """Whether its value at a level belongs to the step that ends there, as that of a rate does."""
    for name in expr.variables:
        kind = kind_of(name)
        if kind == "s" and number_of(name) < len(problem.sensors):
            sensor = problem.sensors[number_of(name)]
            if sensor.kind == "heat_flow" or _leaps(sensor.of.expr, problem):
                return True
        elif kind in ("u", "g") and not any(u.knots and u.slot == name for u in problem.unknowns):
            return True
    return "step" in expr.variables


def _share(when: When) -> Expr:
    return slot("step") if when == "total" else ONE


def _names(scope: Scope, kind: str, tables: Sequence[CostTable | ConstraintTable]) -> Iterator[tuple[str, str]]:
    owners: dict[str, str] = {}
    for index, table in enumerate(scope.limited(kind, list(tables))):
        key = f"{kind}[{index}]"
        name = table.name if table.name and table.name.strip() else kind if len(tables) == 1 else key
        if owners.setdefault(name, key) != key:
            scope.log.fault(f"{key}.name", f"{shown(name)} is also the name of {owners[name]}", "choose another")
        yield key, name


def _formula(scope: Scope, key: str, table: CostTable | ConstraintTable) -> Formula:
    if table.of is None:
        scope.log.fault(f"{key}.of", "is missing", 'give a formula, such as of = "power^2"')
    return scope.formula(f"{key}.of", table.of, ANYTHING)


def _region(scope: Scope, key: str, table: CostTable | ConstraintTable, formulas: list[Formula]) -> Groups | None:
    if table.on is not None:
        return scope.groups(f"{key}.on", table.on)
    for formula in formulas:
        if dependencies(formula.expr) & (SPACE | {"state"}):
            hint = 'add on = "domain" or another group, or read the state through a sensor'
            scope.log.fault(formula.key, f"varies in space, but {key}.on is missing", hint)
    return None
