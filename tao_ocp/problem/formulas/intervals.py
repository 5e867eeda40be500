"""The range that a formula can take, given those of its variables. It may be too wide, and is never too narrow."""

import math
from collections.abc import Mapping

import numpy as np

from tao_ocp.problem.formulas.expr import Expr
from tao_ocp.problem.formulas.operations import KERNELS, LOGIC
from tao_ocp.problem.formulas.traversal import walk

Interval = tuple[float, float]
EVERYTHING = -math.inf, math.inf
POSITIVE = 0.0, math.inf
_RISING = ("exp", "expm1", "log", "log1p", "log2", "log10", "sqrt", "cbrt", "tanh", "atan", "erf", "floor", "ceil")


def interval(expr: Expr, known: Mapping[Expr, Interval]) -> Interval:
    """`known` holds the ranges of variables, or of any other parts. Other variables may take any value."""
    return intervals(expr, known)[expr]


def intervals(expr: Expr, known: Mapping[Expr, Interval]) -> dict[Expr, Interval]:
    """The same for each of its parts."""
    found: dict[Expr, Interval] = {}
    with np.errstate(all="ignore"):
        for node in walk(expr):
            low, high = known.get(node) or _of_node(node, [found[arg] for arg in node.args])
            found[node] = -math.inf if math.isnan(low) else low, math.inf if math.isnan(high) else high
    return found


def _of_node(node: Expr, args: list[Interval]) -> Interval:
    if node.constant is not None:
        return node.constant, node.constant
    match node.op, args:
        case "+" | "min" | "max", [a, b]:
            return KERNELS[node.op](a[0], b[0]), KERNELS[node.op](a[1], b[1])
        case "-", [a, b]:
            return a[0] - b[1], a[1] - b[0]
        case "*", [a, b]:
            return _product(a, b)
        case "/", [a, b] if b[0] >= 0 or b[1] < 0:
            return _product(a, (np.divide(1, b[1]), np.divide(1, b[0])))
        case "abs", [a]:
            return _size(a)
        case "^", [a, b] if a[0] >= 0 or (b[0] == b[1] and b[0] % 2 == 0):
            return _hull([np.power(base, power) for base in _size(a) for power in b])
        case "sin" | "cos" | "sign", _:
            return -1.0, 1.0
        case "curve", _:
            return _hull(node.payload.values)
        case "where" | "table", _:
            return _hull([end for branch in args[node.op == "where" :] for end in branch])
        case op, [a] if op in _RISING:
            return KERNELS[op](a[0]), KERNELS[op](a[1])
    return (0.0, 1.0) if node.op in LOGIC else EVERYTHING


def _product(a: Interval, b: Interval) -> Interval:
    return _hull([first * second if first and second else 0.0 for first in a for second in b])


def _size(a: Interval) -> Interval:
    return max(a[0], -a[1], 0.0), max(-a[0], a[1])


def _hull(values: list[float]) -> Interval:
    return float(np.min(values)), float(np.max(values))
