"""link.py STACK [--without-checkout]: show this environment the checkout, and a stack from probe.py."""

import json
import shlex
import sys
import sysconfig
from pathlib import Path


def link(path: Path, target: Path) -> None:
    path.unlink(missing_ok=True)
    path.symlink_to(target)


def main() -> None:
    stack = json.loads(sys.argv[1])
    environment, site = Path(sys.prefix), Path(sysconfig.get_path("purelib"))
    (environment / "stack.json").write_text(sys.argv[1])
    link(environment / "petsc4py", Path(stack["petsc4py"]))

    # These alone, so that nothing else of the system's leaks in. With their metadata, pip counts them.
    petsc4py = Path(stack["petsc4py"])
    for package in filter(Path.exists, (petsc4py, petsc4py.with_name("petsc"), Path(stack["mpi4py"]))):
        for target in (package, *package.parent.glob(f"{package.name}-*-info")):
            link(site / target.name, target)

    # A wheel of mpi4py looks for MPI in the running environment, and would settle for the system's.
    for library in Path(stack["python"]).parents[1].glob("lib/libmpi.so.[0-9][0-9]"):
        hook = f"import os; os.environ.setdefault('MPI4PY_LIBMPI', {str(library)!r})\n"
        (site / "mpi_library.pth").write_text(hook)

    if "--without-checkout" not in sys.argv:
        (site / "tao_ocp.pth").write_text(f"{Path(__file__).parents[2]}\n")
        command = environment / "bin" / "tao-ocp"
        command.write_text(f'#!/bin/sh\nexec {shlex.quote(sys.executable)} -P -m tao_ocp "$@"\n')
        command.chmod(0o755)


if __name__ == "__main__":
    main()
