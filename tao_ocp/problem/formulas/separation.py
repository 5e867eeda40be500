"""Expressions as sums of products g(t) f(x), so that each f needs assembling only once."""

import math
from collections.abc import Iterable

from tao_ocp.problem.formulas.expr import ONE, SPACE, TIME, ZERO, Expr, call, rebuild
from tao_ocp.problem.formulas.traversal import factors, walk

MAX_TERMS = 16
# Higher powers of a sum lose too many digits to cancellation when they are multiplied out.
_MAX_EXPANDED_POWER = 4

Terms = list[tuple[Expr, Expr]]


def separate(expr: Expr) -> Terms | None:
    """Pairs (factor of t, factor of space) whose products sum to `expr`; None if none are found."""
    if expr.variables - SPACE - TIME:
        return None
    merger = _Merger()
    done: dict[Expr, Terms] = {}
    for node in walk(expr, lambda node: node.args if _is_mixed(node) else ()):
        if not _is_mixed(node):
            done[node] = [] if node is ZERO else [(node, ONE) if "t" in node.variables else (ONE, node)]
            continue
        terms = _expand(node, [done[arg] for arg in node.args], merger)
        if terms is None or len(terms := merger.merge(terms)) > MAX_TERMS:
            return None
        done[node] = terms
    return done[expr]


def _is_mixed(node: Expr) -> bool:
    return node.variables > TIME


def _product(left: Terms, right: Terms) -> Terms:
    return [(g * h, f * k) for g, f in left for h, k in right]


def _expand(node: Expr, args: list[Terms], merger: "_Merger") -> Terms | None:
    match node.op, args:
        case "+", [left, right]:
            return left + right
        case "-", [left, right]:
            return left + [(-g, f) for g, f in right]
        case "*", [left, right]:
            return _product(left, right)
        case "/", [left, [(h, k)]]:
            return [(g / h, f / k) for g, f in left]
        case "abs", [[(g, f)]]:
            return [(call("abs", g), call("abs", f))]
        case "and", [[(g, f)], [(h, k)]]:
            return [(call("and", g, h), call("and", f, k))]
        case "^", [base, _]:
            return _power(base, node.args[1].constant, merger)
        case "where", [[(h, k)], chosen, otherwise]:
            # The condition h k fails where h does, and where h holds but k does not.
            return [
                *((call("where", h, g, 0), call("where", k, f, 0)) for g, f in chosen),
                *((call("where", h, 0, g), f) for g, f in otherwise),
                *((call("where", h, g, 0), call("where", k, 0, f)) for g, f in otherwise),
            ]
        case "table", _ if len(args) <= 4 * MAX_TERMS:
            return [
                (g, rebuild(node, tuple(f if other == index else ZERO for other in range(len(args)))))
                for index, entry in enumerate(args)
                for g, f in entry
            ]
    return None


def _power(base: Terms, exponent: float | None, merger: "_Merger") -> Terms | None:
    if exponent is None or not exponent.is_integer():
        return None
    if len(base) == 1:
        return [(g**exponent, f**exponent) for g, f in base]
    if not 0 < exponent <= _MAX_EXPANDED_POWER:
        return None
    terms = base
    for _ in range(int(exponent) - 1):
        terms = merger.merge(_product(terms, base))
        if len(terms) > MAX_TERMS:
            return None
    return terms


class _Merger:
    """Joins terms with a common factor, whatever its constant and the order of its own factors."""

    def __init__(self) -> None:
        self._first_seen: dict[Expr, int] = {}
        self._split: dict[Expr, tuple[float, Expr]] = {}

    def merge(self, terms: Terms) -> Terms:
        by_space = self._collect((f, g) for g, f in terms)
        return self._collect((g, f) for f, g in by_space)

    def _collect(self, pairs: Iterable[tuple[Expr, Expr]]) -> Terms:
        sums: dict[Expr, Expr] = {}
        for common, other in pairs:
            scale, shape = self._scale_and_shape(common)
            if scale != 0:
                sums[shape] = sums.get(shape, ZERO) + scale * other
        return [(shape, total) for shape, total in sums.items() if total is not ZERO]

    def _scale_and_shape(self, expr: Expr) -> tuple[float, Expr]:
        if expr not in self._split:
            parts = factors(expr, lambda node: True)
            for part in parts:
                self._first_seen.setdefault(part, len(self._first_seen))
            varying = sorted((p for p in parts if p.constant is None), key=self._first_seen.__getitem__)
            scale = math.prod(part.constant for part in parts if part.constant is not None)
            shape = ONE
            for part in varying:
                shape = shape * part
            self._split[expr] = scale, shape
        return self._split[expr]
