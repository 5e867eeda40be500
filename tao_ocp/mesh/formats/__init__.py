"""The meshes of other programs, as the elements and groups of an MSH file."""

import warnings
from pathlib import Path

from tao_ocp.errors import input_error
from tao_ocp.mesh.formats.abaqus import read_abaqus
from tao_ocp.mesh.formats.exodus import read_exodus
from tao_ocp.mesh.formats.through_meshio import MODULES, read_with_meshio
from tao_ocp.mesh.msh_file import MshFile

READERS = {
    ".inp": read_abaqus,
    **dict.fromkeys((".e", ".exo", ".g"), read_exodus),
    **dict.fromkeys(MODULES, read_with_meshio),
}


def read_other(path: Path, key: str) -> MshFile:
    try:
        with warnings.catch_warnings(action="ignore"):
            return READERS[path.suffix.lower()](path)
    except MemoryError:
        raise
    except Exception as error:  # What a library raises depends on where the file is damaged.
        detail = f"its entry or type of cell {error} is missing or not supported" if type(error) is KeyError else error
        cause = f"{path.name} cannot be read: {str(detail) or 'it is damaged, or of another format'}"
        raise input_error(key, cause, "export it again, or convert it to .msh") from None
