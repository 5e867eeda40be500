"""A Python function in place of a formula."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from tao_ocp.errors import input_error
from tao_ocp.problem.data.source import Data

_ARGUMENTS = ("x", "y", "z", "t")
_HINT = "name its arguments x, y, z or t, as in lambda x, t: np.sin(x) * t"


def function_data(key: str, function: Callable[..., Any]) -> Data:
    source = _Function(key, function)
    return Data(f"<Python function for {key}>", frozenset(p.name for p in source.parameters), source)


class _Function:
    times = None
    stepwise = False

    def __init__(self, key: str, function: Callable[..., Any]) -> None:
        self._key, self._function = key, function
        try:
            parameters = inspect.signature(function).parameters.values()
        except (TypeError, ValueError):
            raise input_error(key, "the function does not tell its arguments' names", _HINT) from None
        named = [p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
        for parameter in named:
            if parameter.name not in _ARGUMENTS and parameter.default is parameter.empty:
                hint = "what depends on the state must be a formula" if parameter.name == "state" else _HINT
                raise input_error(key, f"the function has an argument called {parameter.name!r}", hint)
        if parameters and not named:
            raise input_error(key, "the function does not tell its arguments' names", _HINT)
        self.parameters = [parameter for parameter in named if parameter.name in _ARGUMENTS]

    def bind(self, points: Sequence[np.ndarray]) -> Callable[[float], Any]:
        shape = points[0].shape if points else ()
        zero = np.broadcast_to(0.0, shape)
        coordinates = dict(zip("xyz", [*points, zero, zero, zero], strict=False))

        def at_time(t: float) -> np.ndarray:
            given = {**coordinates, "t": t}
            by_place = [given[p.name] for p in self.parameters if p.kind is p.POSITIONAL_ONLY]
            by_name = {p.name: given[p.name] for p in self.parameters if p.kind is not p.POSITIONAL_ONLY}
            try:
                return np.broadcast_to(np.asarray(self._function(*by_place, **by_name), dtype=float), shape)
            except Exception as error:
                cause = f"the function failed with {type(error).__name__}: {error}"
                hint = "it gets NumPy arrays, and must return a number or an array of their shape"
                raise input_error(self._key, cause, hint) from error

        return at_time
