"""Formulas of the state as one C loop each, instead of one pass of NumPy for each operation.

Arithmetic, branches, curves and piecewise polynomial integrals are translated. The parts that do not depend on the
solver's variables, and functions such as exp, which NumPy vectorises better, are evaluated as ever and handed in.
Numbers are handed in too, so the user's text never reaches the compiler, and other values need no new compilation.
"""

from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import Any

import numpy as np

from tao_ocp.native.compiler import address, built, function
from tao_ocp.problem import Expr
from tao_ocp.problem.formulas.expr import SPACE
from tao_ocp.problem.formulas.speedups import quickened
from tao_ocp.problem.formulas.traversal import walk

Evaluate = Callable[..., Any]

_OPERATIONS = {
    **{op: f"{{0}} {op} {{1}}" for op in "+-*/"},
    **{op: f"{{0}} {op} {{1}} ? 1.0 : 0.0" for op in ("<", "<=", ">", ">=", "==", "!=")},
    "and": "({0} != 0) & ({1} != 0) ? 1.0 : 0.0",
    "or": "({0} != 0) | ({1} != 0) ? 1.0 : 0.0",
    "not": "{0} == 0 ? 1.0 : 0.0",
    "where": "{0} != 0 ? {1} : {2}",
    "min": "({0} < {1}) | ({0} != {0}) ? {0} : {1}",
    "max": "({0} > {1}) | ({0} != {0}) ? {0} : {1}",
    "sign": "{0} > 0 ? 1.0 : {0} < 0 ? -1.0 : {0}",
    "abs": "__builtin_fabs({0})",
    "sqrt": "__builtin_sqrt({0})",
}
_NO_FIELDS = SPACE | {"t", "step", "start", "end"}
_FEWEST_OPERATIONS, _MOST_OPERATIONS = 3, 2000
_PREAMBLE = """#include <stdint.h>
#include "vectorised.h"
/* How many knots lie below x. */
INLINE int below(const double *knots, int count, double x) {
    int first = 0;
    for (; count > 4; count -= count / 2) first += knots[first + count / 2] < x ? count / 2 : 0;
    int more = 0;
    for (int i = 0; i < count; i++) more += knots[first + i] < x;
    return first + more;
}
"""


def quickest_evaluator(expr: Expr, plain: Callable[[Expr], Evaluate]) -> Evaluate:
    """`plain` makes a NumPy evaluator. It stands in where C would gain nothing, or cannot be had."""
    inner = [node for node in _nodes(quickened(expr)) if _is_translated(node)]
    worth = len(inner) >= _FEWEST_OPERATIONS or any(node.op in ("curve", "integral") for node in inner)
    return _Loop(expr, plain) if worth and len(inner) <= _MOST_OPERATIONS else plain(expr)


def _is_translated(node: Expr) -> bool:
    if node.variables <= _NO_FIELDS:
        return False
    if node.op == "integral":
        parts = walk(quickened(node.payload.expr))
        return node.payload.is_plain and all(not part.args or _is_translated(part) for part in parts)
    return node.op in _OPERATIONS or node.op == "curve"


def _nodes(expr: Expr) -> list[Expr]:
    return walk(expr, lambda node: node.args if _is_translated(node) else ())


class _Source:
    def __init__(self) -> None:
        self.numbers: list[float] = []
        self.functions: list[str] = []

    def stored(self, values: Iterable[float]) -> str:
        first = len(self.numbers)
        self.numbers.extend(values)
        return f"(k + {first})"

    def statements(self, expr: Expr, leaves: dict[Expr, str]) -> tuple[str, str]:
        """C that computes the expression, and the name of the result."""
        names, lines = dict(leaves), list[str]()
        for node in (node for node in _nodes(expr) if node not in leaves):
            given = [names[arg] for arg in node.args]
            if node.constant is not None:
                value = "*" + self.stored([node.constant])
            elif node.op in ("curve", "integral"):
                define = self._curve if node.op == "curve" else self._integral
                value = f"{define(node.payload, len(given))}(k, {', '.join(given)})"
            else:
                value = _OPERATIONS[node.op].format(*given)
            names[node] = f"v{len(lines)}"
            lines.append(f"double {names[node]} = {value};")
        return "\n".join(lines), names[expr]

    def _function(self, arguments: list[str], body: str) -> str:
        name, listed = f"f{len(self.functions)}", "".join(f", double {argument}" for argument in arguments)
        self.functions.append(f"INLINE double {name}(const double *k{listed}) {{\n{body}\n}}\n")
        return name

    def _curve(self, curve: Any, _: int) -> str:
        starts, levels, slopes = map(self.stored, curve.pieces)
        rise = f"{slopes}[i] * (x - {starts}[i])"
        find = f"int i = below({self.stored(curve.knots)}, {len(curve.knots)}, x);"
        return self._function(["x"], f"{find} return {levels}[i] + (__builtin_isinf(x) ? 0 : {rise});")

    def _integral(self, integrand: Any, count: int) -> str:
        expr, parameters = quickened(integrand.expr), [f"p{index}" for index in range(count - 2)]
        lines, result = self.statements(expr, {node: node.payload for node in walk(expr) if node.op == "variable"})
        value = self._function(["state", *parameters], f"{lines}\nreturn {result};")
        knots, (nodes, weights) = self.stored([*integrand.fixed_breaks, np.inf]), map(self.stored, integrand.gauss)
        body = f"""double start = b < a ? b : a, last = b < a ? a : b, total = 0;
for (int i = below({knots}, {len(integrand.fixed_breaks)}, start);; i++) {{
    double end = {knots}[i] < last ? {knots}[i] : last, middle = (start + end) / 2, half = (end - start) / 2;
    for (int g = 0; g < {len(integrand.gauss[0])}; g++)
        total += half * {weights}[g] * {value}({", ".join(["k", f"middle + {nodes}[g] * half", *parameters])});
    if (!(end < last)) return b < a ? -total : total;
    start = end;
}}"""
        return self._function(["a", "b", *parameters], body)


class _Loop:
    def __init__(self, expr: Expr, plain: Callable[[Expr], Evaluate]) -> None:
        self._expr, self._plain = quickened(expr), plain
        self._leaves = [node for node in _nodes(self._expr) if not _is_translated(node) and node.constant is None]
        self._inputs = [_input(leaf, plain) for leaf in self._leaves]
        self._loops: dict[tuple[Any, ...], tuple[Any, np.ndarray] | None] = {}
        self._fallback: Evaluate | None = None

    def __call__(self, t: float = 0.0, **slots: Any) -> Any:
        inputs = [np.asarray(get(t, **slots), float, order="C") for get in self._inputs]
        shapes = tuple(values.shape for values in inputs)
        if shapes not in self._loops:
            self._loops[shapes] = self._compiled(shapes)
        if (loop := self._loops[shapes]) is None:
            self._fallback = self._fallback or self._plain(self._expr)
            return self._fallback(t, **slots)
        result = np.empty(max(shapes))
        loop[0](result.size, address(loop[1]), address(result), *map(address, inputs))
        return result

    def _compiled(self, shapes: tuple[tuple[int, ...], ...]) -> tuple[Any, np.ndarray] | None:
        """Each input is one number, or has a value for each cell, or one for each point of each cell."""
        whole = max(shapes)
        if len(whole) != 2 or not set(shapes) <= {(), whole, (whole[0], 1)}:
            return None
        width = whole[1] if (whole[0], 1) in shapes else 1
        places = {(): "0", (whole[0], 1): "c", whole: f"c * {width} + q"}
        source = _Source()
        given = {leaf: f"a{i}[{places[shapes[i]]}]" for i, leaf in enumerate(self._leaves)}
        reads = "".join(f"double x{i} = {text};" for i, text in enumerate(given.values()))
        lines, result = source.statements(self._expr, {leaf: f"x{i}" for i, leaf in enumerate(given)})
        arguments = "".join(f", const double *restrict a{i}" for i in range(len(shapes)))
        text = f"""{_PREAMBLE}{"".join(source.functions)}
VECTORISED void run(intptr_t size, const double *restrict k, double *restrict out{arguments}) {{
for (int64_t c = 0; c < size / {width}; c++) for (int q = 0; q < {width}; q++) {{
{reads}
{lines}
out[c * {width} + q] = {result};
}}
}}
"""
        # It must round as NumPy does: a fused x² - a² can be negative at x = a, where its root may be taken.
        code = built("formula", text, "-ffp-contract=off")
        return None if code is None else (function(code, "run", 3 + len(shapes)), np.array(source.numbers, float))


def _input(leaf: Expr, plain: Callable[[Expr], Evaluate]) -> Evaluate:
    if leaf.op == "variable" and leaf.payload not in SPACE | {"t"}:
        return lambda t, **slots: slots[leaf.payload]
    if leaf.variables == {"t"}:
        # Every iteration of a step asks for the same few times.
        at = lru_cache(8)(plain(leaf))
        return lambda t, **_: at(t)
    return plain(leaf)
