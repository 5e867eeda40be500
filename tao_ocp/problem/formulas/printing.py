"""Expressions as formula text."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tao_ocp.problem.formulas.expr import Expr

_OR, _AND, _NOT, _COMPARISON, _SUM, _PRODUCT, _SIGN, _POWER, _ATOM = range(9)
_INFIX = {
    "or": _OR,
    "and": _AND,
    **dict.fromkeys(("<", "<=", ">", ">=", "==", "!="), _COMPARISON),
    "+": _SUM,
    "-": _SUM,
    "*": _PRODUCT,
    "/": _PRODUCT,
    "^": _POWER,
}
_NAMED = {3.141592653589793: "pi", 2.718281828459045: "e"}


def formula_text(expr: Expr, limit: int = 20_000) -> str:
    """The text, cut at `limit` characters: written out, shared parts can make it exponentially long."""
    pieces: list[str] = []
    length = 0
    pending: list[str | tuple[Expr, int]] = [(expr, _OR)]
    while pending:
        item = pending.pop()
        if isinstance(item, str):
            pieces.append(item)
            length += len(item)
            if length > limit:
                return "".join(pieces)[:limit] + " ..."
        else:
            node, needed = item
            binding, parts = _layout(node)
            pending.extend(reversed(parts if binding >= needed else ["(", *parts, ")"]))
    return "".join(pieces)


def _layout(node: Expr) -> tuple[int, list[str | tuple[Expr, int]]]:
    """How tightly the node binds, and its pieces: text, or an argument and the binding that it needs."""
    op, args = node.op, node.args
    if node.constant is not None:
        text = _NAMED.get(node.constant) or repr(node.constant).removesuffix(".0")
        return _SIGN if node.constant < 0 else _ATOM, [text]
    if op == "metric":
        return _ATOM, [f"metric{node.payload}"]
    if op in ("variable", "data"):
        return _ATOM, [node.payload if op == "variable" else node.payload.name]
    if op == "*" and args[0].constant == -1:
        return _SIGN, ["-", (args[1], _POWER)]
    if op == "not":
        return _NOT, ["not ", (args[0], _NOT)]
    if op in _INFIX:
        binding = _INFIX[op]
        left = binding + 1 if binding in (_POWER, _COMPARISON) else binding
        return binding, [(args[0], left), op if op == "^" else f" {op} ", (args[1], binding + 1)]
    name = node.payload.name if op in ("curve", "integral") else op
    parts: list[str | tuple[Expr, int]] = ["{ " if op == "table" else f"{name}("]
    for index, arg in enumerate(args):
        parts += [", " if index else "", f"{node.payload[index]} = " if op == "table" else "", (arg, _OR)]
    return _ATOM, [*parts, " }" if op == "table" else ")"]
