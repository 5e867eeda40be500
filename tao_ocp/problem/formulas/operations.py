"""The operations that an expression can hold, and the NumPy function behind each."""

from collections.abc import Callable
from typing import Any

import numpy as np

Kernel = Callable[..., Any]


def _as_number(test: Kernel) -> Kernel:
    # Truth is 1.0 or 0.0, since NumPy's booleans do not add or subtract as numbers do.
    return lambda *values: test(*values).astype(float)


def _special(name: str) -> Kernel:
    def kernel(value: Any) -> Any:
        import scipy.special  # slow to import, and seldom needed

        return getattr(scipy.special, name)(value)

    return kernel


ARITHMETIC: dict[str, Kernel] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
}

COMPARISONS: dict[str, Kernel] = {
    "<": _as_number(np.less),
    "<=": _as_number(np.less_equal),
    ">": _as_number(np.greater),
    ">=": _as_number(np.greater_equal),
    "==": _as_number(np.equal),
    "!=": _as_number(np.not_equal),
}

LOGIC: dict[str, Kernel] = {
    **COMPARISONS,
    "and": _as_number(np.logical_and),
    "or": _as_number(np.logical_or),
    "not": _as_number(np.logical_not),
}

_UNARY: dict[str, Kernel] = {
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "sinh": np.sinh,
    "cosh": np.cosh,
    "tanh": np.tanh,
    "asinh": np.arcsinh,
    "acosh": np.arccosh,
    "atanh": np.arctanh,
    "exp": np.exp,
    "expm1": np.expm1,
    "log": np.log,
    "log1p": np.log1p,
    "log2": np.log2,
    "log10": np.log10,
    "sqrt": np.sqrt,
    "cbrt": np.cbrt,
    "abs": np.abs,
    "sign": np.sign,
    "floor": np.floor,
    "ceil": np.ceil,
    "erf": _special("erf"),
    "erfc": _special("erfc"),
}

_BINARY: dict[str, Kernel] = {
    "atan2": np.arctan2,
    "hypot": np.hypot,
    "mod": np.mod,
    "min": np.minimum,
    "max": np.maximum,
}

KERNELS: dict[str, Kernel] = {**ARITHMETIC, **LOGIC, **_UNARY, **_BINARY, "where": np.where}

# The functions that a formula may call, with their numbers of arguments.
FUNCTIONS = {**dict.fromkeys(_UNARY, 1), **dict.fromkeys(_BINARY, 2), "clip": 3, "where": 3}

ALIASES = {
    "ln": "log",
    "arcsin": "asin",
    "arccos": "acos",
    "arctan": "atan",
    "arctan2": "atan2",
    "minimum": "min",
    "maximum": "max",
}

PIECEWISE_CONSTANT = frozenset({*LOGIC, "sign", "floor", "ceil"})
