"""A step's matrix with the irradiation that its surfaces absorb, as a PETSc matrix of type `python`."""

import weakref
from collections.abc import Sequence
from typing import Any

import numpy as np
from petsc4py import PETSc

from tao_ocp.fem.detours import Detour
from tao_ocp.mesh import Numbering

_KRYLOV = {
    "ksp_type": "fgmres",
    "ksp_gmres_restart": "60",
    "ksp_norm_type": "unpreconditioned",
    "ksp_max_it": "1000",
    # Multigrid must make its levels from the sparse matrix alone.
    "pc_use_amat": "false",
}
_RECYCLING = {"ksp_guess_type": "fischer", "ksp_guess_fischer_model": "1,50"}


class RadiatingMatrix:
    """The sparse matrix has each surface's own emission, 4 ε σ T³, and so makes a good preconditioner."""

    def __init__(self, sparse: PETSc.Mat, nodes: Numbering) -> None:
        self._context = _Context(sparse, nodes)
        self.petsc = PETSc.Mat().createPython(sparse.getSizes(), self._context, comm=sparse.getComm())
        self.petsc.setUp()
        # PETSc may free its matrices only after Python has ended, and would crash on one that is Python's.
        weakref.finalize(self, self.petsc.setType, "shell")

    def renew(self, detours: Sequence[Detour], fixed: Any) -> None:
        """With these beside the sparse matrix, but not in the rows and columns of the `fixed` nodes."""
        self._context.detours = detours
        self._context.fixed = fixed
        self.petsc.assemble()


def with_krylov_method(options: dict[str, str], *, recycles: bool) -> dict[str, str]:
    """From the options of a solver for the sparse matrix to those for the whole one, which is not symmetric.

    The few smooth patterns that the preconditioner misjudges recur in every solve, so it pays if it `recycles` them.
    """
    if options["ksp_type"] == "gmres":
        return options
    kept = {name: value for name, value in options.items() if not name.startswith("ksp_guess")}
    return kept | _KRYLOV | (_RECYCLING if recycles else {})


class _Context:
    def __init__(self, sparse: PETSc.Mat, nodes: Numbering) -> None:
        self._sparse = sparse
        self._nodes = nodes
        self.detours: Sequence[Detour] = ()
        self.fixed = np.zeros(0, np.intp)

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._sparse.mult(x, y)
        free = np.array(x.array_r)
        free[self.fixed] = 0
        local = self._nodes.expand(free)
        image = np.zeros(len(local))
        for detour in self.detours:
            detour.add_product(local, image)
        image = self._nodes.reduce(image)
        image[self.fixed] = 0
        y.array[:] += image
