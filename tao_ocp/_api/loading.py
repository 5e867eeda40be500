"""Reading a problem, with earlier results available as [data]."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from tao_ocp.problem import Problem, read_problem

if TYPE_CHECKING:
    from tao_ocp.parallel import Comm

Settings = Sequence[str] | Mapping[str, object]


def load_problem(source: str | Path, settings: Settings = ()) -> Problem:
    return read_problem(source, settings)


def load_on_all_ranks(source: str | Path, settings: Settings, comm: "Comm") -> Problem:
    """If one rank cannot read it, all fail alike."""
    from tao_ocp.parallel import together

    return together(comm, lambda: load_problem(source, settings))
