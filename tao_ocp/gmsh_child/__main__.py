"""Takes a request as JSON. Writes MSH 4.1 to its `output`, and to its `report` what was noticed or went wrong."""

import ctypes
import json
import resource
import signal
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

from tao_ocp.gmsh_child.groups import measures, open_input, ungrouped
from tao_ocp.gmsh_child.joining import join
from tao_ocp.gmsh_child.meshing import TooLargeError, follow_sizes, generate_mesh, set_options

PR_SET_PDEATHSIG = 1
UNITS = {"m": "M", "cm": "CM", "mm": "MM", "um": "UM", "in": "INCH", "ft": "FT"}


def main(request: dict[str, Any]) -> dict[str, Any]:
    _limit_process(request["memory"])
    try:
        import gmsh
    except (ImportError, OSError) as error:
        return {"kind": "missing", "detail": str(error)}
    try:
        numbers = (word for name, value in request["parameters"] for word in ("-setnumber", name, repr(value)))
        gmsh.initialize(["gmsh", *numbers], False)
        set_options(gmsh, {"General.NoPopup": 1, "General.NumThreads": 1, "General.Verbosity": 2})
        if request["size"]:
            set_options(gmsh, {"Mesh.MeshSizeMax": request["size"]})
        if request["unit"]:
            gmsh.option.setString("Geometry.OCCTargetUnit", UNITS[request["unit"]])
        open_input(gmsh, request)
        dim, notes = gmsh.model.getDimension(), dict[str, Any](kind="meshed")
        if generate := request["generate"] and dim >= 1:
            notes |= {"dim": dim, "ungrouped": ungrouped(gmsh, dim)}
            notes |= join(gmsh, dim, request) if request["join"] else {}
            if request["sizes"]:
                follow_sizes(gmsh, dim, Path(request["sizes"]))
            generate_mesh(
                gmsh, None if request["sizes"] else request["size"], request["element"], request["most_cells"]
            )
        set_options(gmsh, {"Mesh.MshFileVersion": 4.1, "Mesh.Binary": 1, "Mesh.SaveAll": 1})
        gmsh.write(request["output"])
        return notes | ({"measures": measures(gmsh, dim)} if generate else {})
    except TooLargeError as error:
        return {"kind": "large", "detail": error.args[0]}
    except Exception as error:  # Gmsh raises nothing more specific.
        return {"kind": "error", "detail": str(error) or type(error).__name__}


def _limit_process(memory: int) -> None:
    """Fail rather than exhaust the machine, and end with the solver, however that ends."""
    for limit, value in ((resource.RLIMIT_DATA, memory), (resource.RLIMIT_CORE, 0)):
        with suppress(ValueError, OSError):
            resource.setrlimit(limit, (value, value))
    with suppress(AttributeError, OSError):
        ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, int(signal.SIGKILL))


if __name__ == "__main__":
    asked = json.loads(sys.argv[1])
    Path(asked["report"]).write_text(json.dumps(main(asked)))
