"""The command `report`, and the page that is written with each result."""

import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from tao_ocp.errors import Fault, TaoOcpError

if TYPE_CHECKING:
    from tao_ocp.parallel import Comm
    from tao_ocp.runs.listener import Listener

_NAP_SECONDS = 0.01


def report(
    folder: Annotated[
        Path, typer.Argument(metavar="FOLDER", help="A folder that solve or simulate wrote.", show_default=False)
    ],
) -> None:
    """Write report.html from a result folder alone."""
    from tao_ocp.report import write_report

    for place in _cases_of(folder):
        write_report(place)
    print(f"{write_report(folder)}: open it in a browser")


def report_on_root(folder: Path, comm: "Comm", listener: "Listener") -> None:
    """Collective. The result is safe by now, so whatever goes wrong here is only a warning.

    Rank 0 writes the result's own page, and the ranks take turns at those of its cases.
    """
    places = comm.bcast([folder, *_cases_of(folder)] if comm.rank == 0 else None)
    warnings = [warning for place in places[comm.rank :: comm.size] if (warning := _written(place))]
    # A blocking barrier would keep the waiting ranks at full load.
    arrival = comm.Ibarrier()
    while not arrival.Test():
        time.sleep(_NAP_SECONDS)
    for own in comm.allgather(warnings):
        for warning in own:
            listener.warning(warning)


def _cases_of(folder: Path) -> list[Path]:
    from tao_ocp.results.stored import case_folders

    try:
        return case_folders(folder)
    except (TaoOcpError, OSError):
        # Its own page will tell of it.
        return []


def _written(folder: Path) -> Fault | None:
    """Returns a warning if the page could not be written."""
    try:
        from tao_ocp.report import write_report

        write_report(folder)
    except Exception as error:
        cause = str(error) if isinstance(error, TaoOcpError) else f"{type(error).__name__}: {error}"
        hint = f"the result itself is stored; try again with: tao-ocp report {folder}"
        return Fault("report.html", f"was not written: {cause}", hint)
    return None
