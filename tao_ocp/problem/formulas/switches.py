"""Whether an expression really jumps where one of its switches is thrown."""

from collections.abc import Iterator

import numpy as np

from tao_ocp.problem.formulas.evaluator import Evaluator
from tao_ocp.problem.formulas.expr import ONE, ZERO, Expr, constant, slot
from tao_ocp.problem.formulas.operations import COMPARISONS
from tao_ocp.problem.formulas.properties import is_jumping_curve
from tao_ocp.problem.formulas.slots import with_variables
from tao_ocp.problem.formulas.traversal import rewrite, walk

# Published formulas in pieces are rounded, so their pieces may miss each other by this share.
_ROUNDED = 1e-2
_DRAWS, _MOST_SWITCHES = 40, 50
_MAGNITUDES = np.geomspace(1e-9, 1e12, 85)


def jumping(expr: Expr, moving: frozenset[str]) -> Iterator[frozenset[str]]:
    """For each switch across which the value jumps, or may, those of the `moving` variables that throw it."""
    if not moving & expr.variables:
        return
    expr = rewrite(expr, lambda n: sum(n.args, ZERO) if n.op == "table" else slot("data") if n.op == "data" else n)
    nodes = [node for node in walk(expr) if moving & node.variables]
    for node in nodes:
        if node.op in ("floor", "ceil", "mod") or is_jumping_curve(node):
            yield moving & node.variables
    for node in [node for node in nodes if node.op in (*COMPARISONS, "sign")][:_MOST_SWITCHES]:
        if not _is_continuous(expr, node, min(moving & node.variables)):
            yield moving & node.variables


def _is_continuous(expr: Expr, switch: Expr, variable: str) -> bool:
    """Whether it does not matter how the switch stands, at random points on its threshold."""
    names = {name: f"p{index}" for index, name in enumerate(sorted(expr.variables))}

    def evaluator(part: Expr) -> Evaluator:
        return Evaluator(with_variables(part, lambda name: slot(names[name])), ())

    def standing(value: Expr) -> Evaluator:
        return evaluator(rewrite(expr, lambda node: value if node is switch else node))

    margin = evaluator(switch.args[0] if switch.op == "sign" else switch.args[0] - switch.args[1])
    random, moved = np.random.default_rng(0), names[variable]
    given = {name: 10 ** random.uniform(-3, 4, (_DRAWS, 1)) for name in names.values()}

    def sides(values: np.ndarray) -> np.ndarray:
        return np.broadcast_to(margin(0.0, **given | {moved: values}), (_DRAWS, values.shape[1])) > 0

    grid = np.concatenate([-_MAGNITUDES[::-1], _MAGNITUDES])
    flips = np.diff(sides(grid[None]), axis=1)
    last = len(grid) - 2 - flips[:, ::-1].argmax(axis=1)[:, None]
    low, high = grid[last], grid[last + 1]
    side = sides(low)
    for _ in range(60):
        below = sides(middle := (low + high) / 2) == side
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    off, on = standing(constant(-1) if switch.op == "sign" else ZERO), standing(ONE)
    at, beside = given | {moved: low}, given | {moved: low + 1e-4 * np.abs(low) + 1e-9}
    with np.errstate(all="ignore"):
        first, second = off(0.0, **at), on(0.0, **at)
        slack = _ROUNDED * np.maximum(np.abs(first), np.abs(second))
        slack = slack + np.abs(off(0.0, **beside) - first) + np.abs(on(0.0, **beside) - second)
        found, apart = flips.any(axis=1)[:, None], np.abs(first - second)
    return bool(found.any()) and not (found & (apart > slack)).any()
