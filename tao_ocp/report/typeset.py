"""A value of the problem file as mathematics in plain HTML, which needs no special font and can wrap."""

import ast
import unicodedata
from typing import Any

from markupsafe import Markup, escape

from tao_ocp.problem.formulas.tokens import FormulaError, python_source
from tao_ocp.report.numerals import number, shortened

_LONGEST = 600
_MOST_ENTRIES = 30
_OR, _AND, _NOT, _COMPARISON, _SUM, _PRODUCT, _SIGN, _POWER, _ATOM = range(9)
_INFIX: dict[type, tuple[str, int]] = {
    ast.Or: (" or ", _OR),
    ast.And: (" and ", _AND),
    ast.Add: (" + ", _SUM),
    ast.Sub: (" − ", _SUM),
    ast.Mult: ("\u2009·\u2009", _PRODUCT),
    ast.Div: ("\u2009/\u2009", _PRODUCT),
    ast.Mod: (" mod ", _PRODUCT),
}
_RELATIONS: dict[type, str] = {ast.Lt: "<", ast.LtE: "≤", ast.Gt: ">", ast.GtE: "≥", ast.Eq: "=", ast.NotEq: "≠"}
_GREEK = {
    unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda"): letter
    for letter in "αβγδεζηθκλμνξπρστφχψω"
}


def symbol(name: str) -> Markup:
    return Markup("∞") if name == "inf" else Markup("<i>{}</i>").format(_GREEK.get(name, shortened(name)))


def typeset(value: Any) -> Markup:
    """A number, a formula, a list of them or a table by group."""
    if isinstance(value, dict):
        return _listed("{{ {} }}", [Markup("{} in {}").format(typeset(v), shortened(k)) for k, v in value.items()])
    if isinstance(value, list):
        return _listed("({})", [typeset(item) for item in value])
    if not isinstance(value, str):
        return escape(number(value, 15))
    if len(value) <= _LONGEST:
        try:
            source, atoms = python_source(value)
            return _within(ast.parse(source, mode="eval").body, _OR, atoms)
        except (FormulaError, SyntaxError, RecursionError, KeyError):
            pass  # Not a formula, such as the stand-in for a Python function.
    return Markup("<code>{}</code>").format(shortened(value, _LONGEST))


def _listed(brackets: str, entries: list[Markup]) -> Markup:
    shown = entries[:_MOST_ENTRIES] + [Markup("…")] * (len(entries) > _MOST_ENTRIES)
    return Markup(brackets).format(Markup(", ").join(shown))


def _within(node: ast.expr, needed: int, atoms: dict[str, str | float]) -> Markup:
    binding, text = _written(node, atoms)
    return text if binding >= needed else Markup("({})").format(text)


def _written(node: ast.expr, atoms: dict[str, str | float]) -> tuple[int, Markup]:
    """How tightly the node binds, and its markup."""
    match node:
        case ast.Name():
            atom = atoms[node.id]
            if isinstance(atom, str):
                return _ATOM, symbol(atom)
            text = number(atom, 15)
            return _ATOM if text.replace(".", "").isdecimal() else _PRODUCT, escape(text)
        case ast.BinOp(op=ast.Pow()):
            base, exponent = _within(node.left, _ATOM, atoms), _within(node.right, _OR, atoms)
            return _POWER, Markup("{}<sup>{}</sup>").format(base, exponent)
        case ast.BinOp():
            sign, binding = _INFIX[type(node.op)]
            return binding, _within(node.left, binding, atoms) + sign + _within(node.right, binding + 1, atoms)
        case ast.BoolOp():
            word, binding = _INFIX[type(node.op)]
            return binding, Markup(word).join(_within(part, binding + 1, atoms) for part in node.values)
        case ast.UnaryOp(op=ast.Not()):
            return _NOT, "not " + _within(node.operand, _NOT, atoms)
        case ast.UnaryOp():
            return _SIGN, ("−" if isinstance(node.op, ast.USub) else "+") + _within(node.operand, _POWER, atoms)
        case ast.Compare():
            chain = _within(node.left, _SUM, atoms)
            for relation, part in zip(node.ops, node.comparators, strict=True):
                chain += f" {_RELATIONS[type(relation)]} " + _within(part, _SUM, atoms)
            return _COMPARISON, chain
        case ast.Call(func=ast.Name(id=name)):
            inner = Markup(", ").join(_within(part, _OR, atoms) for part in node.args)
            form = {"abs": "|{1}|", "sqrt": "√({1})"}.get(str(atoms[name]), "{0}({1})")
            return _ATOM, Markup(form).format(atoms[name], inner)
    raise SyntaxError
