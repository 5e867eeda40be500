"""Weighted sums of numbers and schedules within a formula, such as a ramp between knots or a wall made of zones."""

from functools import lru_cache

from tao_ocp.problem.formulas.expr import SPACE, TIME, Expr, rebuild, slot
from tao_ocp.problem.formulas.regularity import is_affine
from tao_ocp.problem.formulas.slots import TIMING, kind_of
from tao_ocp.problem.formulas.traversal import walk

_GIVEN = SPACE | TIME | frozenset(TIMING)
_FEWEST_MEMBERS = 2


@lru_cache(1024)
def with_blends_named(expr: Expr) -> tuple[Expr, dict[str, Expr]]:
    """The expression with a slot for each largest such sum, and the sums by their slots.

    The expression then has a few derivatives by the sums, in place of one for each pair of their members.
    """
    blends: dict[Expr, str] = {}

    def inside(node: Expr) -> tuple[Expr, ...]:
        if _is_blend(node):
            blends[node] = f"u{len(blends)}blend"
        return () if node in blends else node.args

    done: dict[Expr, Expr] = {}
    for node in walk(expr, inside):
        done[node] = slot(blends[node]) if node in blends else rebuild(node, tuple(done[arg] for arg in node.args))
    return done[expr], {name: node for node, name in blends.items()}


def _is_blend(node: Expr) -> bool:
    members = node.variables - _GIVEN
    are_scalars = len(members) >= _FEWEST_MEMBERS and all(kind_of(name) in ("n", "u") for name in members)
    reads_data = are_scalars and any(part.op == "data" and members & part.variables for part in walk(node))
    return are_scalars and not reads_data and is_affine(node, members)
