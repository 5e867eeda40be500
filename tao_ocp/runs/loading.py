"""Reading a problem, with earlier results available as [data]."""

from collections.abc import Mapping, Sequence
from os import PathLike, fspath
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tao_ocp.errors import InputError, OutputError, input_error
from tao_ocp.problem import OpenResult, Problem, build_problem, read_problem

if TYPE_CHECKING:
    from tao_ocp.parallel import Comm
    from tao_ocp.results.cell_search import CellSearch
    from tao_ocp.results.field_source import FieldSource

Settings = Sequence[str] | Mapping[str, object]
Statement = str | PathLike[str] | Mapping[str, Any]


def open_result(folder: Path, field: str) -> "FieldSource":
    from tao_ocp.results.field_source import FieldSource
    from tao_ocp.results.stored import StoredResult

    try:
        stored = StoredResult(folder)
    except InputError:
        hint = "give a folder that solve or simulate wrote; a relative path starts at the problem file"
        raise input_error("result", f"{folder} holds no result", hint) from None
    except (OutputError, OSError) as error:
        raise input_error("result", str(error), "compute that result again") from None
    return FieldSource(stored, field)


def load_problem(source: Statement, settings: Settings = (), opener: OpenResult = open_result) -> Problem:
    if isinstance(source, str | PathLike):
        return read_problem(fspath(source), settings, open_result=opener)
    return build_problem(source, settings, open_result=opener)


def load_on_all_ranks(source: Statement, settings: Settings, comm: "Comm") -> Problem:
    """If one rank cannot read it, all fail alike."""
    from tao_ocp.parallel import together

    searches: list[CellSearch] = []

    def opener(folder: Path, field: str) -> "FieldSource":
        opened = open_result(folder, field)
        searches.append(opened.search)
        return opened

    problem = together(comm, lambda: load_problem(source, settings, opener))
    while searches:
        _outline_together(searches.pop(), comm)
    return problem


def _outline_together(search: "CellSearch", comm: "Comm") -> None:
    """Each rank looks through its share of a stored mesh, so that none has to read it all."""
    import numpy as np

    from tao_ocp.parallel import together

    share = np.array_split(search.pieces, comm.size)[comm.rank].tolist()
    search.outlines = np.vstack(comm.allgather(together(comm, lambda: search.outline(share))))
