"""A geometry's mesh, kept between `check`, `simulate`, `solve` and the runs of a study."""

import importlib.util
from collections.abc import Callable
from pathlib import Path
from typing import Any

from tao_ocp import gmsh_child
from tao_ocp.cache import Entry, digest
from tao_ocp.mesh.script_guard import files_read

_MOST_BYTES = 1e9
# A STEP assembly names its parts' own files with this.
_EXTERNAL_PARTS = b"DOCUMENT_FILE"


def kept_mesh(
    source: Path | str, request: dict[str, Any], field: bytes, make: Callable[[], bytes], patience: float
) -> bytes:
    """What `make` gives for this geometry, request and field of sizes; from an earlier run, if there was one."""
    geometry = [source.encode()] if isinstance(source, str) else _contents(source)
    gmsh = importlib.util.find_spec("gmsh")
    if geometry is None or gmsh is None or gmsh.origin is None:
        return make()
    # Gmsh's module holds its version. Importing it would load its libraries into the solver.
    programs = [Path(gmsh.origin), *sorted(Path(gmsh_child.__file__).parent.glob("*.py"))]
    inputs = [*geometry, repr(request).encode(), field, *(program.read_bytes() for program in programs)]
    entry = Entry("meshes", digest(" ".join(map(digest, inputs)).encode()), ".mesh")
    _, answer = entry.obtain(make, patience)
    entry.make_room(_MOST_BYTES)
    return answer


def _contents(path: Path) -> list[bytes] | None:
    """The name and the contents of each file that Gmsh reads. None if they do not settle the mesh."""
    files = files_read(path)
    if files is None or not all(file.is_file() for file in files):
        return None
    contents = [part for file in files for part in (bytes(Path(file.name)), file.read_bytes())]
    return None if any(_EXTERNAL_PARTS in part for part in contents) else contents
