"""From a formula's text to its expression. The text is parsed, never executed."""

import ast
import math
from collections.abc import Callable, Mapping
from functools import reduce

from tao_ocp.problem.formulas.expr import VARIABLES, Expr, call, constant, variable
from tao_ocp.problem.formulas.operations import ALIASES, FUNCTIONS
from tao_ocp.problem.formulas.slots import diff
from tao_ocp.problem.formulas.tokens import FormulaError, python_source
from tao_ocp.problem.hints import shown, suggest

BUILT_IN = {
    **{name: variable(name) for name in VARIABLES},
    "pi": constant(math.pi),
    "e": constant(math.e),
    "inf": constant(math.inf),
}

_OPERATORS: dict[type, str] = {
    ast.Add: "+",
    ast.Sub: "-",
    ast.Mult: "*",
    ast.Div: "/",
    ast.Pow: "^",
    ast.Mod: "mod",
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
    ast.Eq: "==",
    ast.NotEq: "!=",
    ast.And: "and",
    ast.Or: "or",
}
_SYNTAX_HINT = "look for an operator with nothing on one side of it"


class UnknownName(FormulaError):
    def __init__(self, name: str, hint: str) -> None:
        super().__init__(f"unknown name {shown(name)}", hint)
        self.name = name


Curves = Mapping[str, Callable[[Expr], Expr]]


def parse(text: str, names: Mapping[str, Expr] = BUILT_IN, curves: Curves | None = None) -> Expr:
    """The expression that `text` states, in terms of `names` and `curves`. Raises FormulaError."""
    curves = curves or {}
    source, atoms = python_source(text)
    try:
        tree = ast.parse(source, mode="eval").body
    except SyntaxError:
        raise FormulaError(f"{shown(text)} is not a complete formula", _SYNTAX_HINT) from None
    except (RecursionError, MemoryError):
        raise FormulaError("the formula is nested too deeply", "name parts of it in [parameters]") from None

    # A long sum is a deep tree, so this keeps a stack of its own.
    order, pending = [], [tree]
    while pending:
        order.append(node := pending.pop())
        pending += _operands(node, text)
    built: dict[ast.expr, Expr] = {}
    for node in reversed(order):
        if isinstance(node, ast.Name):
            built[node] = _atom(atoms[node.id], names, curves)
            continue
        args = [built[operand] for operand in _operands(node, text)]
        built[node] = result = _apply(node, args, atoms, names, curves)
        overflowed = result.constant is not None and math.isinf(result.constant)
        if overflowed and all(arg.constant is not None and math.isfinite(arg.constant) for arg in args):
            hint = "look for a division by zero, log(0), or a power beyond 1.8e308"
            raise FormulaError(f"a part of {shown(text)} is infinite", hint)
    return built[tree]


def _operands(node: ast.expr, text: str) -> list[ast.expr]:
    match node:
        case ast.Name():
            return []
        case ast.BinOp() if type(node.op) in _OPERATORS:
            return [node.left, node.right]
        case ast.UnaryOp():
            return [node.operand]
        case ast.BoolOp():
            return node.values
        case ast.Compare():
            return [node.left, *node.comparators]
        case ast.Call(func=ast.Name(), keywords=[]):
            return node.args
        case ast.Call(keywords=[]):
            raise FormulaError("an operator is missing before a '('", "write * for a product")
        case ast.Tuple(elts=[_, *_]):
            raise FormulaError(f"{shown(text)} has a stray comma", "write decimals with a point, as in 0.5")
    raise FormulaError(f"{shown(text)} is not a complete formula", _SYNTAX_HINT)


def _atom(atom: str | float, names: Mapping[str, Expr], curves: Curves) -> Expr:
    if not isinstance(atom, str):
        return constant(atom)
    if atom in names:
        return names[atom]
    if atom in curves:
        raise FormulaError(f"the curve {shown(atom)} has no argument", f"write {atom}(state) or {atom}(t)")
    if atom in FUNCTIONS:
        raise UnknownName(atom, f"{atom} is a function: write {atom}(...)")
    raise UnknownName(atom, suggest(atom, names, "known names"))


def _apply(
    node: ast.expr, args: list[Expr], atoms: Mapping[str, str | float], names: Mapping[str, Expr], curves: Curves
) -> Expr:
    match node:
        case ast.UnaryOp(op=ast.Not()):
            return call("not", *args)
        case ast.UnaryOp():
            return -args[0] if isinstance(node.op, ast.USub) else args[0]
        case ast.BinOp() | ast.BoolOp():
            return _fold(_OPERATORS[type(node.op)], args)
        case ast.Compare():
            pairs = zip(node.ops, args, args[1:], strict=False)
            return _fold("and", [call(_OPERATORS[type(op)], left, right) for op, left, right in pairs])
    assert isinstance(node, ast.Call) and isinstance(node.func, ast.Name)
    return _function(atoms[node.func.id], args, names, curves)


def _fold(op: str, args: list[Expr]) -> Expr:
    return reduce(lambda left, right: call(op, left, right), args)


def _function(word: str | float, args: list[Expr], names: Mapping[str, Expr], curves: Curves) -> Expr:
    if not isinstance(word, str):
        raise FormulaError(f"an operator is missing between {word:g} and '('", "write * for a product")
    name = ALIASES.get(word, word)
    if word == "diff" and word not in curves:
        if len(args) != 2:
            raise FormulaError(f"diff takes 2 arguments, not {len(args)}", "write it like diff(state, x)")
        return diff(*args)
    if name not in FUNCTIONS and word not in curves:
        if word in names:
            raise FormulaError(f"{shown(word)} is not a function", "use it without arguments, or write *")
        raise FormulaError(f"unknown function {shown(word)}", suggest(word, [*curves, *FUNCTIONS], "functions"))
    if name in ("min", "max") and len(args) >= 2:
        return _fold(name, args)
    if len(args) != (count := FUNCTIONS.get(name, 1)):
        cause = f"{word} takes {count} argument{'s' * (count > 1)}, not {len(args)}"
        raise FormulaError(cause, "commas separate arguments, and decimals have a point")
    return curves[word](*args) if word in curves else call(name, *args)
