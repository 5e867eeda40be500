"""Questions about an expression that decide how a solver treats it."""

from tao_ocp.problem.formulas.expr import SPACE, Expr
from tao_ocp.problem.formulas.operations import PIECEWISE_CONSTANT
from tao_ocp.problem.formulas.traversal import walk

_ROUGH = PIECEWISE_CONSTANT | {"mod", "table", "data"}


def has_gradient(expr: Expr) -> bool:
    """False if the expression may jump in space, or uses data that vary in space."""
    for node in walk(expr):
        switch = node.args[0] if node.op == "where" else node if node.op in _ROUGH else None
        if switch is not None and switch.variables & SPACE:
            return False
    return True


def tables(expr: Expr) -> list[tuple[str, ...]]:
    """The group names of each per-group table in the expression."""
    return [node.payload for node in walk(expr) if node.op == "table"]


def step_values(expr: Expr) -> bool:
    """True if the expression uses data that are constant on time steps, and so jump at their ends."""
    return any(node.op == "data" and node.payload.source.stepwise and "t" in node.variables for node in walk(expr))
