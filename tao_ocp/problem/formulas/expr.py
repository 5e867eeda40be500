"""The expression graph. Equal expressions are one object, so `is` compares them and sharing is free."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any
from weakref import WeakValueDictionary

import numpy as np

from tao_ocp.problem.formulas.operations import KERNELS
from tao_ocp.problem.formulas.printing import formula_text

if TYPE_CHECKING:
    from tao_ocp.problem.data.source import Data

AXES = ("x", "y", "z")
SPACE = frozenset(AXES)
TIME = frozenset({"t"})
VARIABLES = (*AXES, "t", "state")


class Expr:
    """An immutable node: an operation on `args`, or a constant, a variable, a per-group table or data.

    `payload` is a constant's value, a variable's name, a table's group names, the `Data`, a curve's or an
    integral's function, or the two axes of an entry of the cell's metric.
    """

    __slots__ = ("__weakref__", "args", "constant", "op", "payload", "variables")
    __array_ufunc__ = None  # so that a NumPy scalar on the left defers to the operators below

    op: str
    args: tuple[Expr, ...]
    payload: Any
    variables: frozenset[str]
    constant: float | None

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("an expression cannot be changed")

    def __reduce__(self) -> tuple[Any, ...]:
        return _intern, (self.op, self.args, self.payload)

    def __deepcopy__(self, memo: object) -> Expr:
        return self

    def __str__(self) -> str:
        return formula_text(self)

    def __repr__(self) -> str:
        return f"Expr({formula_text(self, 200)!r})"

    def __neg__(self) -> Expr:
        return call("*", -1.0, self)

    def __add__(self, other: Expr | float) -> Expr:
        return call("+", self, other)

    def __radd__(self, other: float) -> Expr:
        return call("+", other, self)

    def __sub__(self, other: Expr | float) -> Expr:
        return call("-", self, other)

    def __rsub__(self, other: float) -> Expr:
        return call("-", other, self)

    def __mul__(self, other: Expr | float) -> Expr:
        return call("*", self, other)

    def __rmul__(self, other: float) -> Expr:
        return call("*", other, self)

    def __truediv__(self, other: Expr | float) -> Expr:
        return call("/", self, other)

    def __rtruediv__(self, other: float) -> Expr:
        return call("/", other, self)

    def __pow__(self, other: Expr | float) -> Expr:
        return call("^", self, other)

    def __rpow__(self, other: float) -> Expr:
        return call("^", other, self)


_NODES: WeakValueDictionary[tuple[Any, ...], Expr] = WeakValueDictionary()


def _intern(op: str, args: tuple[Expr, ...] = (), payload: Any = None) -> Expr:
    # A node keeps its arguments alive, so their ids are safe in the key. `hex` makes NaN equal itself.
    key = (op, payload.hex() if op == "constant" else payload, *map(id, args))
    node = _NODES.get(key)
    if node is None:
        own = frozenset({payload}) if op == "variable" else SPACE if op in ("table", "metric") else frozenset()
        node = Expr()
        fill = object.__setattr__
        fill(node, "op", op)
        fill(node, "args", args)
        fill(node, "payload", payload)
        fill(node, "variables", own.union(*(arg.variables for arg in args)))
        fill(node, "constant", payload if op == "constant" else None)
        _NODES[key] = node
    return node


def constant(value: float) -> Expr:
    return _intern("constant", payload=float(value) + 0.0)  # the sum turns -0.0 into 0.0


ZERO, ONE = constant(0), constant(1)


def variable(name: str) -> Expr:
    if name not in VARIABLES:
        raise ValueError(f"{name!r} is not one of the variables {', '.join(VARIABLES)}")
    return _intern("variable", payload=name)


def slot(name: str) -> Expr:
    """A variable that the solver fills in, such as the state's gradient. No formula's text can name it."""
    return _intern("variable", payload=name)


def metric(row: int, column: int) -> Expr:
    """An entry of the cell's metric G: the cell's length along a unit vector e is 2 / √(e·G e)."""
    return _intern("metric", payload=(min(row, column), max(row, column)))


def applied(op: str, function: Any, *args: Expr) -> Expr:
    """A "curve" or an "integral" at these arguments."""
    if all(arg.constant is not None for arg in args):
        with np.errstate(all="ignore"):
            return constant(function(*(arg.constant for arg in args)))
    return _intern(op, args, function)


def table(entries: Mapping[str, Expr]) -> Expr:
    """An expression for each mesh group. The first that matches holds, and NaN where none does."""
    return _intern("table", tuple(entries.values()), tuple(entries))


def sampled(data: Data) -> Expr:
    """The value of `data`. The node's arguments are x, y, z and t, or zero for those it ignores."""
    args = tuple(variable(name) if name in data.variables else ZERO for name in (*AXES, "t"))
    return _intern("data", args, data)


def rebuild(node: Expr, args: tuple[Expr, ...]) -> Expr:
    """The same operation on other arguments."""
    if args == node.args:
        return node
    if node.op in ("curve", "integral"):
        return applied(node.op, node.payload, *args)
    return _intern(node.op, args, node.payload) if node.op in ("table", "data") else call(node.op, *args)


def call(name: str, *arguments: Expr | float) -> Expr:
    """Apply a function or an operator, folding constants and dropping neutral elements."""
    args = tuple(arg if isinstance(arg, Expr) else constant(arg) for arg in arguments)
    if name == "clip":
        value, lower, upper = args
        return call("min", call("max", value, lower), upper)
    kernel = KERNELS[name]
    if all(arg.constant is not None for arg in args):
        with np.errstate(all="ignore"):
            return constant(kernel(*(arg.constant for arg in args)))
    if name == "where":
        condition, chosen, otherwise = args
        if condition.constant is not None or chosen is otherwise:
            return otherwise if condition is ZERO else chosen
    elif len(args) == 2 and (simpler := _simplified(name, *args)) is not None:
        return simpler
    return _intern(name, args)


_NEUTRAL = {"+": 0.0, "-": 0.0, "*": 1.0, "/": 1.0, "^": 1.0, "min": math.inf, "max": -math.inf}


def _simplified(op: str, left: Expr, right: Expr) -> Expr | None:
    if op not in _NEUTRAL:
        return None
    if right.constant == _NEUTRAL[op]:
        return left
    if left.constant == _NEUTRAL[op] and op in ("+", "*", "min", "max"):
        return right
    if op == "-":
        return -right if left is ZERO else ZERO if left is right else None
    if op == "^" and right is ZERO:
        return ONE
    if op in ("*", "/") and left is ZERO:
        return ZERO
    if op == "*" and right.constant is not None:
        return right * left
    if op == "*" and left.constant is not None and right.op == "*" and right.args[0].constant is not None:
        return left.constant * right.args[0].constant * right.args[1]
    return None
