"""The Hessian as a PETSc matrix of type `python`."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from tao_ocp.fem.sampler import Values
from tao_ocp.parallel import Array


class HessianShell:
    """diag(left) H diag(right) + diag(added), because TAO's semismooth methods rescale their matrix in place."""

    def __init__(self, action: Callable[[Array], Array]) -> None:
        self._action = action
        self.reset()

    def reset(self) -> None:
        self._left: Values = 1.0
        self._right: Values = 1.0
        self._added: Values = 0.0

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = self._left * self._action(self._right * x.array_r) + self._added * x.array_r

    def multTranspose(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = self._right * self._action(self._left * x.array_r) + self._added * x.array_r

    def diagonalScale(self, matrix: PETSc.Mat, left: PETSc.Vec | None, right: PETSc.Vec | None) -> None:
        if left:
            self._left, self._added = self._left * left.array_r, self._added * left.array_r
        if right:
            self._right, self._added = self._right * right.array_r, self._added * right.array_r

    def setDiagonal(self, matrix: PETSc.Mat, diagonal: PETSc.Vec, mode: object) -> None:
        """TAO only ever adds."""
        self._added = self._added + np.array(diagonal.array_r)

    def shift(self, matrix: PETSc.Mat, amount: float) -> None:
        self._added = self._added + amount

    def norm(self, matrix: PETSc.Mat, kind: object) -> float:
        """TAO uses it only to size its guess of the active set; this is the norm of the identity part."""
        return 1.0
