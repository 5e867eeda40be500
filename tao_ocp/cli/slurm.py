"""Filling in the job scripts of slurm/, and submitting them."""

import math
import os
import re
import shlex
import subprocess
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from tao_ocp.cli import runtime
from tao_ocp.errors import TaoOcpError, input_error

# A job that exceeds its memory is killed, and the estimate is only that.
_MEMORY_MARGIN = 1.5
# The share of the time limit, and the least and the most seconds, by which the warning comes before it.
_WARNING = (0.1, 20, 600)
_ASKS_FOR_MEMORY = re.compile(r"#SBATCH[^#]*\s--mem(-per-[cg]pu)?[=\s]")
# What scripts/run sets for runs on one machine; a job that inherited it could not span several.
_ONE_MACHINE = {"OMPI_MCA_btl": "self,vader", "OMPI_MCA_pml": "ob1", "OMPI_MCA_ess_singleton_isolated": "1"}


@dataclass(frozen=True)
class Job:
    template: str
    name: str
    ranks: int
    seconds: float
    memory: float
    """The estimate for the largest rank, in bytes."""
    folder: Path
    arguments: Sequence[str]
    tasks: int = 1

    @property
    def megabytes(self) -> int:
        return 100 * math.ceil(_MEMORY_MARGIN * self.memory / 2**20 / 100)

    def script(self) -> str:
        site = site_text().splitlines()
        minutes = max(1, math.ceil(self.seconds / 60))
        values = {
            "NAME": re.sub(r"[^A-Za-z0-9_.]+", "-", self.name).strip("-.")[:60] or "tao_ocp",
            "RANKS": self.ranks,
            "LAST": self.tasks - 1,
            "MEGABYTES": self.megabytes,
            "MINUTES": minutes,
            "WARNING": round(min(max(_WARNING[0] * 60 * minutes, _WARNING[1]), _WARNING[2])),
            # sbatch reads options only above the first command.
            "SITE_OPTIONS": "\n".join(line for line in site if line.startswith("#SBATCH")),
            "SITE_COMMANDS": "\n".join(line for line in site if not line.startswith("#SBATCH")),
            "RESUMABLE": _template("resumable.sh").rstrip(),
            "DIRECTORY": shlex.quote(os.getcwd()),
            "PROGRAM": shlex.join(runtime.program()),
            "FOLDER": shlex.quote(str(self.folder.absolute())),
            "ARGUMENTS": shlex.join([*self.arguments, *runtime.petsc_arguments]),
        }
        template = _template(self.template)
        if any(map(_ASKS_FOR_MEMORY.match, site)):
            # The ways to ask for memory exclude each other, where other options override.
            template = "".join(line for line in template.splitlines(True) if not _ASKS_FOR_MEMORY.match(line))
        return re.sub(r"@([A-Z_]+)@", lambda match: str(values[match[1]]), template)


def site_path() -> Path:
    settings = Path(os.environ.get("XDG_CONFIG_HOME") or Path.home() / ".config")
    return Path(os.environ.get("TAO_OCP_SITE") or settings / "tao_ocp" / "site.sh")


def default_site() -> str:
    _, mpi = runtime.load_without_starting()
    return _template("site.sh").replace("@MPI@", "pmix" if mpi.get_vendor()[0] == "Open MPI" else "pmi2")


def site_text() -> str:
    """The default settings, and after them the user's, which therefore need not be complete."""
    defaults = [line for line in default_site().splitlines() if line and not line.startswith("#")]
    path = site_path()
    try:
        own = path.read_text(encoding="utf-8").splitlines() if path.exists() or os.environ.get("TAO_OCP_SITE") else []
    except (OSError, ValueError) as error:
        raise input_error("site file", f"cannot read {path}: {error}", "`tao-ocp job --site` prints one") from None
    return "\n".join([*(line for line in defaults if line not in own), *own])


def submit(script: Path, log: Path, after: Sequence[str] = ()) -> str:
    """Returns the job's number. It starts when the jobs `after` have ended."""
    environment = dict(os.environ)
    if _ONE_MACHINE.items() <= environment.items():
        environment = {name: value for name, value in environment.items() if name not in _ONE_MACHINE}
    options = [f"--output={str(log.absolute()).replace('%', '%%')}"]
    options += [f"--dependency=afterany:{':'.join(after)}"] if after else []
    try:
        answer = subprocess.run(
            ["sbatch", "--parsable", *options, script.absolute()], env=environment, capture_output=True, text=True
        )
    except OSError as error:
        raise input_error("--slurm", f"cannot start sbatch: {error.strerror}", "use a login node") from None
    if answer.returncode:
        raise TaoOcpError(f"{script} was refused: {answer.stderr.strip()}\n  Site details belong in {site_path()}.")
    return answer.stdout.split()[-1].partition(";")[0]


def _template(name: str) -> str:
    package = Path(__file__).resolve().parent.parent
    in_wheel = package / "_bundled" / "slurm"
    return ((in_wheel if in_wheel.is_dir() else package.parent / "slurm") / name).read_text(encoding="utf-8")
