"""Bounds on a formula over boxes, by interval arithmetic. They see a feature that all samples miss."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from tao_ocp.problem.formulas.courses import courses, with_courses
from tao_ocp.problem.formulas.evaluator import Evaluator
from tao_ocp.problem.formulas.expr import AXES, SPACE, TIME, Expr, constant
from tao_ocp.problem.formulas.operations import KERNELS, PIECEWISE_CONSTANT
from tao_ocp.problem.formulas.slots import with_variables
from tao_ocp.problem.formulas.traversal import walk

# These change on the scale 1 of their argument, and a box may span so much of it.
_SCALED = {"exp": 2, "expm1": 2, "sinh": 2, "cosh": 2, "tanh": 1, "erf": 1, "erfc": 1, "atan": 1, "sin": 4, "cos": 4}
_KINKS = ("abs", "min", "max", "curve")
_STEEP_RATIO = 8.0


class Range(NamedTuple):
    low: Any
    high: Any
    steep: Any = False
    """Whether it may jump in the box, or vary on a smaller scale."""
    kinked: Any = False


def sharp_parts(expr: Expr) -> set[Expr]:
    """The nodes through which it can have features of any narrowness in space."""
    placed: set[Expr] = set()

    def is_sharp(node: Expr) -> bool:
        args = [arg in placed for arg in node.args]
        if node.op == "data":
            return getattr(node.payload.source, "sites", None) is not None
        if node.op in ("/", "^"):
            return args[1] or (args[0] and node.op == "^" and not 0 <= (node.args[1].constant or 0) <= 8)
        return any(args) and node.op in (*_SCALED, *_KINKS, *PIECEWISE_CONSTANT, "mod")

    for node in (nodes := walk(expr)):
        if node.op in ("metric", "integral") and node.variables & SPACE:
            return set()
        if (node.op == "variable" and node.payload in SPACE) or not placed.isdisjoint(node.args):
            placed.add(node)
    return {node for node in nodes if node in placed and node.args and is_sharp(node)}


def outline(expr: Expr) -> Expr:
    """Its course in space, with arbitrary numbers for the solver's variables, and for time unless a feature moves."""
    if not any("t" in part.variables for part in sharp_parts(expr)):
        expr = with_courses(expr, {course: constant(1.1 + i / 7) for i, course in enumerate(courses(expr))})
    others = {name: constant(1.3 + i / 11) for i, name in enumerate(sorted(expr.variables - SPACE - TIME))}
    return with_variables(expr, others.get)


def enclose(expr: Expr, boxes: Sequence[tuple[Any, Any]], time: float, in_group: Callable[[str], Any]) -> Range:
    """`boxes` holds the lower and upper ends for each axis. The formula may depend on space and time alone."""
    axes = dict(zip(AXES, [*boxes, (0.0, 0.0), (0.0, 0.0)], strict=False))
    done: dict[Expr, Range] = {}
    with np.errstate(all="ignore"):
        for node in walk(expr, lambda node: node.args if node.variables & SPACE else ()):
            if not node.variables & SPACE:
                value = np.float64(Evaluator(node, ())(time) if node.constant is None else node.constant)
                done[node] = Range(value, value)
            elif node.op == "variable":
                done[node] = Range(*axes[node.payload])
            elif node.op == "table":
                chosen = [np.asarray(in_group(name)) for name in node.payload]
                done[node] = Range(
                    *(
                        np.select(chosen, list(parts), False)
                        for parts in zip(*map(done.__getitem__, node.args), strict=True)
                    )
                )
            elif node.op == "where":
                done[node] = _either(*map(done.__getitem__, node.args))
            else:
                args = [done[arg] for arg in node.args]
                own = _of_data(node, args, time) if node.op == "data" else _of_operation(node, args)
                varies = own.low != own.high
                steep, kinked = (
                    reduce(np.logical_or, flags) & varies for flags in list(zip(own, *args, strict=True))[2:]
                )
                done[node] = Range(own.low, own.high, steep, kinked)
    return done[expr]


def _hull(*values: Any) -> Range:
    return Range(reduce(np.fmin, values), reduce(np.fmax, values))


def _size(a: Range) -> Range:
    return Range(np.maximum(np.maximum(a.low, -a.high), 0.0), np.maximum(-a.low, a.high))


def _truth(a: Range) -> tuple[Any, Any]:
    """Whether it holds throughout, and whether it may hold."""
    return (a.low > 0) | (a.high < 0), (a.low != 0) | (a.high != 0)


def _either(condition: Range, first: Range, second: Range) -> Range:
    always, ever = _truth(condition)
    both = _hull(*first[:2], *second[:2])._replace(steep=True)
    return Range(*(np.where(always, a, np.where(ever, c, b)) for a, b, c in zip(first, second, both, strict=True)))


def _of_operation(node: Expr, args: list[Range]) -> Range:
    op, a, b = node.op, args[0], args[-1]
    kernel: Any = node.payload if op == "curve" else KERNELS[op]
    if op in ("+", "min", "max"):
        return Range(
            kernel(a.low, b.low), kernel(a.high, b.high), kinked=op != "+" and (a.low < b.high) & (b.low < a.high)
        )
    if op == "-":
        return Range(a.low - b.high, a.high - b.low)
    if op in ("and", "or", "not"):
        return _hull(*(kernel(*truths[: len(node.args)]) for truths in zip(_truth(a), _truth(b), strict=True)))
    if op in ("abs", "cosh", "hypot") or (op == "*" and node.args[0] is node.args[1]):
        sizes = list(map(_size, (a, b)[: len(node.args)]))
        ends = _hull(kernel(*(size.low for size in sizes)), kernel(*(size.high for size in sizes)))
        return ends._replace(
            steep=op == "cosh" and a.high - a.low > _SCALED[op], kinked=op == "abs" and a.low * a.high < 0
        )
    if op in ("sin", "cos"):
        middle, half = kernel((a.low + a.high) / 2), (a.high - a.low) / 2
        return Range(np.fmax(middle - half, -1), np.fmin(middle + half, 1), 2 * half > _SCALED[op])
    if op == "curve":
        first, last = kernel.knots.searchsorted(a.low), kernel.knots.searchsorted(a.high)
        several, one = last > first + 1, np.where(last > first, kernel.values.take(first, mode="clip"), np.nan)
        extremes = (np.where(several, extreme, np.nan) for extreme in (kernel.values.min(), kernel.values.max()))
        return _hull(kernel(a.low), kernel(a.high), one, *extremes)._replace(steep=several, kinked=last > first)
    if len(node.args) == 1:
        ends = _hull(kernel(a.low), kernel(a.high))
        return ends._replace(steep=op in PIECEWISE_CONSTANT or a.high - a.low > _SCALED.get(op, np.inf))
    return _of_pair(node, a, b)


def _of_pair(node: Expr, a: Range, b: Range) -> Range:
    op, kernel = node.op, KERNELS[node.op]
    if op == "^" and node.args[1].constant == 2:
        return Range(*map(np.square, _size(a)[:2]))
    firsts, seconds = (ends[: 1 if ends.low is ends.high else 2] for ends in (a, b))
    corners = [kernel(first, second) for first in firsts for second in seconds]
    if op == "/" and node.args[1].constant is not None:
        return _hull(*corners)
    if op == "^":
        ends = _hull(*corners, np.where(a.low * a.high < 0, kernel(0.0, b.low), np.nan))
        size = _size(ends)
        return ends._replace(
            steep=~((b.low == b.high) & (b.low >= 0) & (b.low <= 8)) & (size.high > _STEEP_RATIO * size.low)
        )
    if op == "/":
        pole, size = b.low * b.high <= 0, _size(b)
        ends = _hull(*corners, *(np.where(pole, end, np.nan) for end in (-np.inf, np.inf)))
        return ends._replace(steep=size.high > _STEEP_RATIO / 2 * size.low)
    if op == "mod":
        wraps = np.floor(a.low / b.high) != np.floor(a.high / b.low)
        return _hull(*corners, *(np.where(wraps, end, np.nan) for end in (0.0, b.high)))._replace(steep=wraps)
    return _hull(*corners)._replace(steep=op in PIECEWISE_CONSTANT)


def _of_data(node: Expr, args: list[Range], time: float) -> Range:
    """Measurements may do anything in a box that is wider than they are apart. Other data are taken as smooth."""
    source, middles = node.payload.source, np.broadcast_arrays(*((a.low + a.high) / 2 for a in args[:3]))
    values = source.bind(middles)(time)
    if (sites := getattr(source, "sites", None)) is None:
        return Range(values, values)
    wide = reduce(np.logical_or, (a.high - a.low > spacing for a, spacing in zip(args, sites.spacings, strict=False)))
    return Range(np.where(wide, source.values.min(), values), np.where(wide, source.values.max(), values), wide)
