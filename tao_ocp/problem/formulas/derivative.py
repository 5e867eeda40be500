"""Symbolic derivatives. Kinks and jumps are differentiated piece by piece."""

import math
from collections.abc import Callable

from tao_ocp.errors import TaoOcpError
from tao_ocp.problem.formulas.expr import ONE, ZERO, Expr, applied, call, rebuild
from tao_ocp.problem.formulas.operations import PIECEWISE_CONSTANT
from tao_ocp.problem.formulas.traversal import walk


class NotDifferentiable(TaoOcpError):
    """A derivative of measured data or of a Python function was asked for."""


# The partial derivative by each argument, from the node f and its arguments.
_PARTIALS: dict[str, tuple[Callable[..., Expr], ...]] = {
    "*": (lambda f, a, b: b, lambda f, a, b: a),
    "/": (lambda f, a, b: 1 / b, lambda f, a, b: -f / b),
    "^": (lambda f, a, b: b * a ** (b - 1), lambda f, a, b: f * call("log", a)),
    "atan2": (lambda f, a, b: b / (a**2 + b**2), lambda f, a, b: -a / (a**2 + b**2)),
    "hypot": (lambda f, a, b: a / f, lambda f, a, b: b / f),
    "mod": (lambda f, a, b: ONE, lambda f, a, b: -call("floor", a / b)),
    "sin": (lambda f, a: call("cos", a),),
    "cos": (lambda f, a: -call("sin", a),),
    "tan": (lambda f, a: 1 + f**2,),
    "asin": (lambda f, a: 1 / call("sqrt", 1 - a**2),),
    "acos": (lambda f, a: -1 / call("sqrt", 1 - a**2),),
    "atan": (lambda f, a: 1 / (1 + a**2),),
    "sinh": (lambda f, a: call("cosh", a),),
    "cosh": (lambda f, a: call("sinh", a),),
    "tanh": (lambda f, a: 1 - f**2,),
    "asinh": (lambda f, a: 1 / call("sqrt", a**2 + 1),),
    "acosh": (lambda f, a: 1 / call("sqrt", a**2 - 1),),
    "atanh": (lambda f, a: 1 / (1 - a**2),),
    "exp": (lambda f, a: f,),
    "expm1": (lambda f, a: call("exp", a),),
    "log": (lambda f, a: 1 / a,),
    "log1p": (lambda f, a: 1 / (1 + a),),
    "log2": (lambda f, a: 1 / math.log(2) / a,),
    "log10": (lambda f, a: 1 / math.log(10) / a,),
    "sqrt": (lambda f, a: 0.5 / f,),
    "cbrt": (lambda f, a: 1 / 3 / f**2,),
    "abs": (lambda f, a: call("sign", a),),
    "erf": (lambda f, a: 2 / math.sqrt(math.pi) * call("exp", -(a**2)),),
    "erfc": (lambda f, a: -2 / math.sqrt(math.pi) * call("exp", -(a**2)),),
}


def derivative(expr: Expr, name: str) -> Expr:
    """The partial derivative by the variable `name`."""

    def needed(node: Expr) -> tuple[Expr, ...]:
        if name not in node.variables or node.op in PIECEWISE_CONSTANT:
            return ()
        return node.args[1:] if node.op == "where" else node.args

    slopes: dict[Expr, Expr] = {}
    for node in walk(expr, needed):
        inner = tuple(slopes[arg] for arg in needed(node))
        if node.op == "variable":
            slopes[node] = ONE if node.payload == name else ZERO
        elif all(slope is ZERO for slope in inner):
            slopes[node] = ZERO
        elif node.op == "data":
            raise NotDifferentiable(f"{node.payload.name} is not a formula, and has no derivative in {name}")
        else:
            slopes[node] = _chain_rule(node, inner)
    return slopes[expr]


def _chain_rule(node: Expr, inner: tuple[Expr, ...]) -> Expr:
    if node.op in ("+", "-", "table"):
        return rebuild(node, inner)
    if node.op == "where":
        return call("where", node.args[0], *inner)
    if node.op in ("min", "max"):
        # A tie goes to the flat side, where every power of the node has finite derivatives.
        first, second = (1, 0) if inner[0] is ZERO else (0, 1)
        wins = call("<" if node.op == "min" else ">", node.args[first], node.args[second])
        return call("where", wins, inner[first], inner[second])
    total = ZERO
    for index, slope in enumerate(inner):
        if slope is not ZERO:
            total = total + _times(_partial(node, index), slope)
    return total


def _partial(node: Expr, index: int) -> Expr:
    if node.op == "curve":
        return ZERO if node.payload.slope is None else applied("curve", node.payload.slope, *node.args)
    if node.op == "integral":
        return node.payload.partial(node, index)  # type: ignore[no-any-return]
    return _PARTIALS[node.op][index](node, *node.args)


def _times(outer: Expr, slope: Expr) -> Expr:
    # Where the inner function is flat the product is zero, even if the outer slope is infinite there.
    if slope.op == "where" and ZERO in slope.args[1:]:
        return call("where", slope.args[0], outer * slope.args[1], outer * slope.args[2])
    return outer * slope
