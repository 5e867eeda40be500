"""The public face of a problem."""

from collections.abc import Mapping
from os import PathLike
from typing import TYPE_CHECKING, Any, TypeAlias

from tao_ocp import problem as internal
from tao_ocp.runs.loading import load_on_all_ranks, load_problem

if TYPE_CHECKING:
    from tao_ocp.parallel import Comm

ProblemSource: TypeAlias = "Problem | str | PathLike[str] | Mapping[str, Any]"


class Problem:
    """A checked problem, as `load` returns it. It never changes; `load(problem, settings)` makes a variant."""

    __slots__ = ("_stated",)
    _stated: internal.Problem

    def __init__(self) -> None:
        raise TypeError("make a problem with tao_ocp.load")

    @property
    def title(self) -> str:
        return self._stated.title

    def to_toml(self) -> str:
        """A problem file that repeats this problem from any directory. A Python function appears by name only."""
        return self._stated.to_toml()

    def __repr__(self) -> str:
        return f"<tao_ocp.Problem {self.title!r}>"


def load(source: ProblemSource, settings: Mapping[str, object] | None = None) -> Problem:
    """Check a problem file, a bundled example, a dict with a file's tables, or another problem.

    In a dict or a setting, a NumPy function of some of x, y, z and t may stand for a formula. `settings` replaces
    values by dotted key, as in `{"mesh.cells": 64}`; None removes a key. Raises InputError with every fault.
    """
    problem = object.__new__(Problem)
    if isinstance(source, Problem):
        problem._stated = source._stated.with_settings(settings) if settings else source._stated
    else:
        problem._stated = load_problem(source, settings or {})
    return problem


def stated(source: ProblemSource, comm: "Comm") -> internal.Problem:
    """Collective."""
    return source._stated if isinstance(source, Problem) else load_on_all_ranks(source, (), comm)
