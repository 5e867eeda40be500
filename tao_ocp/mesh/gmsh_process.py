"""Run Gmsh in a child process, where it can neither hang nor crash the solver."""

import json
import os
import signal
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from tao_ocp.errors import InputError, input_error
from tao_ocp.mesh.capacity import GMSH_BYTES_PER_CELL
from tao_ocp.mesh.kept import kept_mesh

TIME_LIMIT_VARIABLE = "TAO_OCP_GMSH_SECONDS"
DEFAULT_SECONDS = 1800
# With these, a Gmsh that was built with MPI would try to join the solver's job.
MPI_PREFIXES = ("OMPI_", "OPAL_", "ORTE_", "PRTE_", "PMI", "HYDRA_", "MPI", "I_MPI_", "PALS_", "SLURM_")
INSTALL_HINT = (
    "install it with `pip install gmsh`, and the libraries that it loads (Debian, Ubuntu: `apt install "
    "libglu1-mesa libgl1 libxcursor1 libxft2 libxinerama1 libxrender1 libgomp1`), or on Arm with "
    "`apt install python3-gmsh`; or make a .msh file "
    "elsewhere, since versions 2.2 and 4.1 are read without Gmsh"
)
COARSER_HINT = "use a larger mesh.size, and mesh.refine to make it finer in parallel"


def run_gmsh(
    source: Path | str,
    key: str,
    *,
    size: float | None,
    element: str | None,
    memory: int,
    generate: bool = True,
    unit: str | None = None,
    join: bool = False,
    sizes: tuple[Any, Any] | None = None,
    parameters: tuple[tuple[str, float], ...] = (),
) -> tuple[bytes, dict[str, Any]]:
    """Mesh a file or the text of a script, or just convert a mesh. Returns it as MSH 4.1, and what was noticed.

    The answer is kept for later runs that ask the same.
    """
    request = {
        "unit": unit,
        "parameters": parameters,
        "join": join,
        "name_bodies": generate and isinstance(source, Path) and source.suffix.lower() not in (".geo", ".msh"),
        "generate": generate,
        "size": size,
        "element": element,
    }
    field = b"" if sizes is None else _size_field(*sizes)
    answer = kept_mesh(source, request, field, lambda: _answer(source, key, request, field, memory), _time_limit())
    notes, _, mesh = answer.partition(b"\n")
    return mesh, json.loads(notes)


def _size_field(corners: Any, values: Any) -> bytes:
    """For each simplex, its corners by axis and then their sizes."""
    axes = np.pad(corners, ((0, 0), (0, 0), (0, 3 - corners.shape[2]))).swapaxes(1, 2)
    return np.hstack([axes.reshape(len(values), -1), values]).tobytes()


def _answer(source: Path | str, key: str, request: dict[str, Any], field: bytes, memory: int) -> bytes:
    """Gmsh's notes on one line, and then the mesh."""
    with tempfile.TemporaryDirectory(prefix="tao_ocp_gmsh_") as name:
        folder = Path(name)
        if isinstance(source, str):
            (folder / "shape.geo").write_text(source)
            source = folder / "shape.geo"
        elif source.suffix.lower() == ".geo":
            source = _with_last_line(source, folder / "script")
        output, report, log = folder / "mesh.msh", folder / "report.json", folder / "log"
        if field:
            (folder / "sizes").write_bytes(field)
        # Whatever shapes the mesh belongs in `request`, by which it is found again.
        circumstances = {
            "sizes": str(folder / "sizes") if field else None,
            "input": str(source),
            "output": str(output),
            "report": str(report),
            "memory": memory,
            "most_cells": memory / GMSH_BYTES_PER_CELL,
        }
        status = _run(request | circumstances, source.parent, log, key)
        notes = json.loads(report.read_text()) if report.exists() else {}
        if "detail" in notes:
            raise _explained(notes, key, memory)
        if status != 0 or not notes:
            how = f"crashed ({signal.strsignal(-status)})" if status < 0 else "stopped without making a mesh"
            last_words = log.read_text(errors="replace").strip().splitlines()[-1:]
            hint = "open the geometry in Gmsh to see why; a script must not call Exit"
            raise input_error(key, ": ".join([f"Gmsh {how}", *last_words]), hint)
        return b"\n".join([report.read_bytes(), output.read_bytes()])


def _with_last_line(script: Path, folder: Path) -> Path:
    """Gmsh runs only the first statement of a last line without a line break. A copy gets one, beside links."""
    text = script.read_bytes()
    if b";" not in text.rpartition(b"\n")[2].rstrip().removesuffix(b";"):
        return script
    folder.mkdir()
    for neighbour in script.absolute().parent.iterdir():
        if neighbour.name != script.name:
            (folder / neighbour.name).symlink_to(neighbour)
    (folder / script.name).write_bytes(text + b"\n")
    return folder / script.name


def _run(request: dict[str, Any], folder: Path, log: Path, key: str) -> int:
    seconds = _time_limit()
    environment = {name: value for name, value in os.environ.items() if not name.startswith(MPI_PREFIXES)}
    # The child starts in the geometry's folder, and must not import anything from there.
    entries = (*filter(None, sys.path), str(Path(__file__).parents[2]))
    environment["PYTHONPATH"] = os.pathsep.join(map(os.path.abspath, entries))
    environment |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, "-P", "-m", "tao_ocp.gmsh_child", json.dumps(request)]
    with log.open("wb") as output:
        child = subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            cwd=folder,
            env=environment,
            start_new_session=True,
        )
    try:
        return child.wait(seconds)
    except subprocess.TimeoutExpired:
        hint = f"{COARSER_HINT}; or set {TIME_LIMIT_VARIABLE} to allow more time"
        raise input_error(key, f"Gmsh did not finish within {seconds:g} s", hint) from None
    finally:
        if child.poll() is None:
            os.killpg(child.pid, signal.SIGKILL)
            child.wait()


def _time_limit() -> float:
    text = os.environ.get(TIME_LIMIT_VARIABLE) or str(DEFAULT_SECONDS)
    try:
        return float(text)
    except ValueError:
        raise input_error(TIME_LIMIT_VARIABLE, f"'{text}' is not a number of seconds") from None


def _explained(failure: dict[str, Any], key: str, memory: int) -> InputError:
    detail = failure["detail"]
    if failure["kind"] == "missing":
        return input_error(key, f"this mesh needs Gmsh, which cannot be loaded: {detail}", INSTALL_HINT)
    if failure["kind"] == "large":
        cause = (
            f"Gmsh would make about {detail:.2g} cells and need {detail * GMSH_BYTES_PER_CELL / 1e9:.3g} GB "
            f"of memory, and there are {memory / 1e9:.3g} GB"
        )
        return input_error("mesh.size", cause, COARSER_HINT + "; mesh.size is in the geometry's own units")
    return input_error(key, f"Gmsh failed: {detail}", "open the geometry in Gmsh to see more")
