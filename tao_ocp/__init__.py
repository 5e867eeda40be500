"""Optimal control of heat and convection-diffusion-reaction equations.

The names in `__all__` are the public interface. Each is imported on first use, so importing the package is instant.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from os import PathLike
    from pathlib import Path

    from tao_ocp._api.callbacks import Iteration, TaoOcpWarning
    from tao_ocp._api.reduced_functional import ReducedFunctional
    from tao_ocp._api.result import Result
    from tao_ocp._api.solving import simulate, solve
    from tao_ocp._api.statement import Problem, load
    from tao_ocp.errors import InputError, OutputError, StateError, TaoOcpError

__version__ = "0.1.0"
__all__ = [
    "InputError",
    "Iteration",
    "OutputError",
    "Problem",
    "ReducedFunctional",
    "Result",
    "StateError",
    "TaoOcpError",
    "TaoOcpWarning",
    "load",
    "simulate",
    "solve",
    "write_report",
]

_HOMES = {
    "_api.callbacks": ("Iteration", "TaoOcpWarning"),
    "_api.reduced_functional": ("ReducedFunctional",),
    "_api.result": ("Result",),
    "_api.solving": ("simulate", "solve"),
    "_api.statement": ("Problem", "load"),
    "errors": ("InputError", "OutputError", "StateError", "TaoOcpError"),
}


def write_report(folder: "str | PathLike[str]") -> "Path":
    """Write report.html into a result's folder, and return its path. Under MPI, call it on one rank."""
    from pathlib import Path

    return import_module("tao_ocp.report").write_report(Path(folder))


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


# Hidden from type checkers, which would otherwise accept any misspelt name.
if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        for home, names in _HOMES.items():
            if name in names:
                return getattr(import_module(f"{__name__}.{home}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
