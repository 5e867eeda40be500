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

    print(f"{write_report(folder)}: open it in a browser")


def report_on_root(folder: Path, comm: "Comm", listener: "Listener") -> None:
    """Collective. The result is safe by now, so whatever goes wrong here is only a warning."""
    if comm.rank == 0:
        try:
            from tao_ocp.report import write_report

            write_report(folder)
        except Exception as error:
            cause = str(error) if isinstance(error, TaoOcpError) else f"{type(error).__name__}: {error}"
            hint = f"the result itself is stored; try again with: tao-ocp report {folder}"
            listener.warning(Fault("report.html", f"was not written: {cause}", hint))
    # A blocking barrier would keep the waiting ranks at full load.
    arrival = comm.Ibarrier()
    while not arrival.Test():
        time.sleep(_NAP_SECONDS)
