"""The public `solve` and `simulate`."""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

from tao_ocp._api.callbacks import Callback, Caller
from tao_ocp._api.embedding import as_guest, joined
from tao_ocp._api.lone_failures import aborting_if_alone
from tao_ocp._api.result import Result
from tao_ocp._api.statement import ProblemSource, stated
from tao_ocp.errors import Fault, OutputError, input_error

if TYPE_CHECKING:
    from tao_ocp.parallel import Comm


def solve(
    problem: ProblemSource,
    folder: str | PathLike[str] | None = None,
    *,
    comm: "Comm | None" = None,
    callback: Callback | None = None,
    resume: bool = False,
    allow_geo_commands: bool = False,
) -> Result:
    """Find the best control. Collective over `comm`, which is COMM_WORLD by default.

    `problem` is anything that `load` takes. The result is kept in `folder` if one is given, and `resume` goes on
    from what that holds. `callback` gets each Iteration on every rank; a true value from any ends the solve.
    A solve that does not converge warns, and returns its best control.
    """
    if resume and folder is None:
        raise input_error("resume", "there is no folder to resume from", "give the folder of the earlier solve")
    if callback is not None and not callable(callback):
        raise input_error("callback", "is not a function", "pass one that takes an Iteration, such as print")
    return _compute(problem, folder, comm, allow_geo_commands, optimise=True, callback=callback, resume=resume)


def simulate(
    problem: ProblemSource,
    folder: str | PathLike[str] | None = None,
    *,
    comm: "Comm | None" = None,
    allow_geo_commands: bool = False,
) -> Result:
    """Compute the state for `control.initial`, without optimising. The arguments are those of `solve`."""
    return _compute(problem, folder, comm, allow_geo_commands, optimise=False)


def _compute(
    source: ProblemSource,
    folder: str | PathLike[str] | None,
    given: "Comm | None",
    allow_commands: bool,
    *,
    optimise: bool,
    callback: Callback | None = None,
    resume: bool = False,
) -> Result:
    comm = joined(given)
    from tao_ocp.parallel import together
    from tao_ocp.runs.execution import RunOptions, run

    problem = stated(source, comm)
    with as_guest(), _place(folder, comm) as path, Caller(comm, callback) as caller:
        options = RunOptions(folder=path, resume=resume, allow_commands=allow_commands, listener=caller)
        with aborting_if_alone(comm):
            summary = run(problem, comm, options, optimise=optimise)
        if not (summary["converged"] or caller.stopped):
            caller.warning(Fault("not converged", summary["reason"]))
        result = together(comm, lambda: Result(path))
    if folder is None:
        result.folder = None
    return result


@contextmanager
def _place(folder: str | PathLike[str] | None, comm: "Comm") -> Iterator[Path]:
    """Rank 0's folder, or a temporary one. That is removed at once: a result reads from its open file."""
    from tao_ocp.parallel import anywhere, on_root

    if (named := comm.bcast(folder and Path(folder).expanduser().absolute())) is not None:
        yield Path(named)
        return
    try:
        path = Path(on_root(comm, lambda: tempfile.mkdtemp(prefix="tao_ocp-")))
    except OSError as error:
        raise OutputError(f"could not make a temporary folder: {error}. Give a folder.") from error
    try:
        if anywhere(comm, not path.is_dir()):
            raise input_error("folder", "is needed for ranks on several machines", "give one that all of them see")
        yield path
    finally:
        if comm.rank == 0:
            shutil.rmtree(path, ignore_errors=True)
