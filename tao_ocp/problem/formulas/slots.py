"""The variables that stand for unknowns, sensors and further states, and what `diff` makes of formulas with them.

A slot's name is a letter for its kind, a number, "old" or "new" for the value at a step's ends, and perhaps axes to
differentiate along: "f2_x", "s0old". The kinds are n for a number, u for a schedule, f for a field, g for a field
that varies in time, and s for a sensor; a for a further state that is a field, and w for one that is a number. The part
before the axes is the slot's *source*.
"""

import re
from collections.abc import Callable, Iterable
from functools import lru_cache

from tao_ocp.problem.formulas.derivative import NotDifferentiable, derivative
from tao_ocp.problem.formulas.expr import AXES, SPACE, Expr, rebuild, slot
from tao_ocp.problem.formulas.tokens import FormulaError
from tao_ocp.problem.formulas.traversal import rewrite, walk

UNKNOWN, SENSOR, DIFF, FURTHER = (frozenset({word}) for word in ("unknown", "sensor", "diff", "further"))
LEVELS = ("old", "state", "new")
"""The sources of the state: at a step's start, its stage, and at its end."""
TIMING = ("step", "start", "end")
"""A step's length, and the times of its two levels."""

_NUMBERED = re.compile(r"([nufgsaw])(\d+)")
_IMPLIED = {"n": UNKNOWN, "u": UNKNOWN | {"t"}, "f": UNKNOWN | SPACE, "g": UNKNOWN | SPACE | {"t"}, "s": SENSOR}
_IMPLIED |= {"a": SPACE | {"state"}, "w": SENSOR}


@lru_cache(4096)
def kind_of(name: str) -> str:
    """Empty for a variable that is no unknown, sensor or further state."""
    return found[1] if (found := _NUMBERED.match(name)) else ""


@lru_cache(4096)
def number_of(name: str) -> int:
    found = _NUMBERED.match(name)
    assert found is not None
    return int(found[2])


def source_of(name: str) -> str:
    return name.partition("_")[0]


def unknowns_in(*exprs: Expr) -> list[str]:
    return sorted({name for expr in exprs for name in expr.variables if kind_of(name) in ("n", "u", "f", "g")})


def further_in(*exprs: Expr) -> list[str]:
    """The slots of further states, and of signals."""
    return sorted({name for expr in exprs for name in expr.variables if kind_of(name) in ("a", "w")})


def given_in(*exprs: Expr) -> list[str]:
    """The slots that the heat equation is given: those of unknowns and of further states."""
    return unknowns_in(*exprs) + further_in(*exprs)


@lru_cache(4096)
def level_of(name: str) -> str:
    """Which of the `LEVELS` a slot of a sensor or of a further state is on."""
    return source_of(name)[1:].lstrip("0123456789") or "state"


def sensors_in(expr: Expr) -> list[str]:
    return sorted(name for name in expr.variables if kind_of(name) == "s")


def is_field(name: str) -> bool:
    return source_of(name) in LEVELS or kind_of(name) in ("f", "g", "a")


def along(name: str, axes: Iterable[str]) -> str:
    """The slot for a derivative of this one."""
    source, _, own = name.partition("_")
    return f"{source}_{''.join(sorted([*own, *axes]))}".rstrip("_")


def dependencies(expr: Expr) -> frozenset[str]:
    """What it depends on in the user's terms: x, y, z, t, state, and "unknown", "sensor" and "diff".

    A further state counts as the state if it is a field, and else as a sensor.
    """
    found: set[str] = set()
    for name in expr.variables:
        source = source_of(name)
        found |= _IMPLIED.get(kind_of(name), {"state" if source in LEVELS else "t" if source in TIMING else name})
        found |= DIFF if "_" in name or name in TIMING else set()
    return frozenset(found)


def with_variables(expr: Expr, replacement: Callable[[str], Expr | None]) -> Expr:
    """All are replaced at once; None keeps a variable."""
    return rewrite(expr, lambda node: (replacement(node.payload) or node) if node.op == "variable" else node)


def with_signals(expr: Expr, replacement: Callable[[Expr], Expr]) -> Expr:
    """With each largest part replaced that is free of space, and reads a sensor or a state that is one number."""

    def is_signal(node: Expr) -> bool:
        used = dependencies(node)
        return "sensor" in used and not used & {*SPACE, "state"}

    if "sensor" not in dependencies(expr):
        return expr
    done: dict[Expr, Expr] = {}
    for node in walk(expr, lambda node: () if is_signal(node) else node.args):
        done[node] = replacement(node) if is_signal(node) else rebuild(node, tuple(done[arg] for arg in node.args))
    return done[expr]


def at_level(expr: Expr, level: str) -> Expr:
    """A lowered formula of the stage, as one of another of the `LEVELS`. Its differences over the step stay."""

    def moved(name: str) -> Expr | None:
        source, mark, axes = name.partition("_")
        if source == "state":
            return slot(level + mark + axes)
        moving = {"old": ("u", "g", "a", "w"), "new": ("a", "w")}.get(level, ())
        return slot(source + level + mark + axes) if kind_of(name) in moving and source[1:].isdigit() else None

    return with_variables(expr, moved)


def diff(expr: Expr, by: Expr) -> Expr:
    """The total derivative along an axis, or the difference over a step divided by its length."""
    axis = by.payload if by.op == "variable" else None
    if axis == "t":
        if "step" in expr.variables:
            raise FormulaError("diff(..., t) cannot be taken twice", "a step has only two levels")
        return (at_end(expr, "new") - at_end(expr, "old")) / slot("step")
    if axis not in AXES:
        raise FormulaError("the second argument of diff must be x, y, z or t", "write it like diff(state, x)")
    if any("_" in name for name in expr.variables):
        raise FormulaError("diff cannot be taken twice in space", "first-order elements have no second derivative")
    try:
        fields = sorted(filter(is_field, expr.variables))
        return sum((derivative(expr, name) * slot(along(name, axis)) for name in fields), derivative(expr, axis))
    except NotDifferentiable as error:
        raise FormulaError(str(error), "use a formula or a curve") from None


def at_end(expr: Expr, level: str) -> Expr:
    """A formula at the "old" or the "new" end of a step. Its differences over the step stay."""

    def moved(name: str) -> Expr | None:
        source, mark, axes = name.partition("_")
        if name == "t":
            return slot("end" if level == "new" else "start")
        if source == "state":
            return slot(level + mark + axes)
        varies = kind_of(name) in ("u", "g", "s", "a", "w") and not source.endswith(("old", "new"))
        return slot(source + level + mark + axes) if varies else None

    return with_variables(expr, moved)
