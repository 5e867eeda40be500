"""Questions about an expression that decide how a solver treats it."""

from collections.abc import Collection

from tao_ocp.problem.formulas.expr import ONE, SPACE, Expr
from tao_ocp.problem.formulas.operations import PIECEWISE_CONSTANT
from tao_ocp.problem.formulas.traversal import rewrite, walk

_ROUGH = PIECEWISE_CONSTANT | {"mod", "table", "data"}


def has_gradient(expr: Expr) -> bool:
    """False if the expression may jump in space, or uses data that vary in space."""
    for node in walk(expr):
        switch = node.args[0] if node.op == "where" else node if node.op in _ROUGH or is_jumping_curve(node) else None
        if switch is not None and switch.variables & SPACE:
            return False
    return True


def tables(expr: Expr) -> list[tuple[str, ...]]:
    """The group names of each per-group table in the expression."""
    return [node.payload for node in walk(expr) if node.op == "table"]


def in_groups(expr: Expr, groups: Collection[str]) -> Expr:
    """The expression on cells that lie in just these groups. A table that leaves them out gives 1."""

    def chosen(node: Expr) -> Expr:
        if node.op != "table":
            return node
        return next((entry for name, entry in zip(node.payload, node.args, strict=True) if name in groups), ONE)

    return rewrite(expr, chosen)


def step_values(expr: Expr) -> bool:
    """True if the expression uses data or curves that jump in time, as they may at the ends of steps."""
    in_time = (node for node in walk(expr) if "t" in node.variables)
    return any(is_jumping_curve(node) or (node.op == "data" and node.payload.source.stepwise) for node in in_time)


def is_jumping_curve(node: Expr) -> bool:
    return node.op == "curve" and len(node.payload.jumps) > 0
