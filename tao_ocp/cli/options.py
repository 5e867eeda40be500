"""Arguments that several commands share."""

import re
from pathlib import Path
from typing import Annotated

import typer

ProblemName = Annotated[
    str,
    typer.Argument(metavar="PROBLEM", help="A problem file, or the name of a bundled example.", show_default=False),
]
Folder = Annotated[
    Path | None,
    typer.Option("-o", "--output", metavar="FOLDER", help="Where the result goes. [default: NAME-result]"),
]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a key of the problem, as in --set mesh.cells=64."),
]
NoReport = Annotated[bool, typer.Option("--no-report", help="Do not write report.html.")]
AllowCommands = Annotated[
    bool, typer.Option("--allow-geo-commands", help="Let a .geo file start programs and write files.")
]

_UNITS = {"s": 1, "m": 60, "h": 3600, "d": 86400}


def duration(text: str) -> float:
    """Seconds, from `90s`, `30m`, `2h`, `1d`, `HH:MM:SS` or `D-HH:MM:SS`. A bare number is ambiguous."""
    if match := re.fullmatch(r"(\d+\.?\d*)\s*([smhd])", text.strip()):
        return float(match[1]) * _UNITS[match[2]]
    if match := re.fullmatch(r"(?:(\d+)-)?(\d+):(\d\d):(\d\d)", text.strip()):
        return float(sum(int(part or 0) * _UNITS[unit] for part, unit in zip(match.groups(), "dhms", strict=True)))
    raise typer.BadParameter(f"{text!r} is not a duration; write it like 90s, 30m, 2h or 01:30:00")
