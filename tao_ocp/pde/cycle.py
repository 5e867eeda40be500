"""The V-cycle of PETSc's multigrid, with a compiled smoother in place of its SOR.

PCMG or GAMG makes the levels and their matrices, and solves on the coarsest. Each rank smooths its own rows.
"""

from collections.abc import Iterator

from petsc4py import PETSc

from tao_ocp.fem.matrix import split_by_ranks
from tao_ocp.native.relaxation import Relaxation


class Cycle:
    """A preconditioner of type `python`, which stands in for the one that holds the `hierarchy`."""

    def __init__(self, hierarchy: PETSc.PC, omegas: dict[str, float]) -> None:
        """`omegas` has the factor of relaxation for each type of multigrid."""
        self.hierarchy = hierarchy
        self._omegas = omegas
        self._levels: list[_Level] = []

    def setUp(self, pc: PETSc.PC) -> None:
        self._levels.clear()
        self._levels.extend(self._descend(self.hierarchy))

    def _descend(self, pc: PETSc.PC) -> Iterator["_Level"]:
        """The levels from the finest. Those of geometric multigrid go on in the algebraic one below it."""
        while pc.getType() in self._omegas:
            pc.setUp()
            for level in range(pc.getMGLevels() - 1, 0, -1):
                _, matrix = pc.getMGSmoother(level).getOperators()
                yield _Level(matrix, pc.getMGInterpolation(level), self._omegas[pc.getType()])
            self._coarsest = pc.getMGCoarseSolve()
            pc = self._coarsest.getPC()

    def apply(self, pc: PETSc.PC, given: PETSc.Vec, solution: PETSc.Vec) -> None:
        self._cycle(0, given, solution)

    def _cycle(self, depth: int, load: PETSc.Vec, solution: PETSc.Vec) -> None:
        if depth == len(self._levels):
            self._coarsest.solve(load, solution)
            return
        level = self._levels[depth]
        level.descend(load, solution)
        self._cycle(depth + 1, level.coarse_load, level.coarse_solution)
        level.ascend(load, solution)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII("a compiled V-cycle with symmetric SOR, on the levels of:\n")
        self.hierarchy.view(viewer)


class _Level:
    """One level of the cycle, with the way to the next coarser one."""

    def __init__(self, matrix: PETSc.Mat, prolongation: PETSc.Mat, omega: float) -> None:
        own, self._between_ranks = split_by_ranks(matrix)
        self._smoother = Relaxation(own, omega)
        self._prolongation = prolongation
        self.coarse_load, self._work = prolongation.createVecs()
        self.coarse_solution = self.coarse_load.duplicate()

    def descend(self, load: PETSc.Vec, solution: PETSc.Vec) -> None:
        """Smooth, and restrict the residual. The `solution` serves as scratch."""
        self._smoother.set_load(load.array_r)
        self._smoother.start(self._work.array_w)
        if self._between_ranks is not None:
            self._smoother.write(solution.array_w)
            solution.scale(-1.0)
            self._between_ranks.multAdd(solution, self._work, self._work)
        self._prolongation.multTranspose(self._work, self.coarse_load)

    def ascend(self, load: PETSc.Vec, solution: PETSc.Vec) -> None:
        """Add the coarse correction, and smooth."""
        self._prolongation.mult(self.coarse_solution, self._work)
        self._smoother.correct(self._work.array_r)
        if self._between_ranks is not None:
            # It holds the negative of the first step's solution.
            solution.axpy(-1.0, self._work)
            self._between_ranks.multAdd(solution, load, self._work)
            self._smoother.set_load(self._work.array_r)
        self._smoother.finish()
        self._smoother.write(solution.array_w)
