"""requirements.py run|test: print what the running environment needs on top of its PETSc stack."""

import json
import sys
import tomllib
from pathlib import Path


def main() -> None:
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    wanted = project["dependencies"] + project["optional-dependencies"].get(sys.argv[1], [])
    provided = ("petsc4py", "mpi4py")
    print(*(line for line in wanted if not line.startswith(provided)), sep="\n")
    # petsc4py is compiled against the stack's NumPy, and may fail to load with another.
    stack = json.loads(Path(sys.prefix, "stack.json").read_text())
    print("numpy==" + stack["numpy"].partition("+")[0])


if __name__ == "__main__":
    main()
