"""SNES's convergence test for a step, which also says when the matrix is to be renewed."""

import math

from petsc4py import PETSc

OVERFLOW = -4
"""SNES's reason for a residual that is not finite; its name differs between PETSc versions."""

_SLOW_CONTRACTION = 0.3
_USUAL_ITERATIONS = 4
# A foreseen residual is never checked, so this bounds by how much a misjudged one can miss its target.
_MOST_FORESEEN_GAIN = 300.0
_SAFETY = 2.0
_MOST_STEPS_UNMEASURED = 8
_LEAST_REDUCTION = 1e-4
_MOST_REDUCTION = 2e-2
# The least and the most where Krylov's iterations are dear beside Newton's.
_LOOSE_REDUCTIONS = (3e-2, 1e-1)
_Reason = PETSc.SNES.ConvergedReason


class StepJudge:
    def __init__(self, nodes: int, *, gradual: bool, patience: int, loose: bool = False) -> None:
        """Only for a `gradual` equation does the contraction in earlier steps tell that in the next.

        A `loose` one asks for rougher linear solves, at the price of a few more of them.
        """
        self._loose = loose
        self._patience = patience
        self.target = 0.0
        self.renew, self.overflow = True, False
        self.foresees_success = False
        """Whether the iteration under way will meet the target, so that its residual need not be evaluated."""
        self._gradual, self._careful, self._nonlinear = gradual, False, False
        # A new factorisation costs about this many iterations, so it is made once as many were lost to an old one.
        self._renewal_cost, self._lost_solves = min(40, 10 + nodes // 400), 0
        self._previous_norm, self._contraction, self._steps_unmeasured = 0.0, math.inf, 0

    @property
    def wants_new_matrix(self) -> bool:
        return self.renew or self._careful

    @property
    def linear_reduction(self) -> float:
        """Solving with an old matrix much more exactly than that matrix is right would be wasted."""
        if self._loose and not self._careful:
            least, most = _LOOSE_REDUCTIONS
            return min(max(self._contraction / 2, least), most) if math.isfinite(self._contraction) else least
        if self._careful or not math.isfinite(self._contraction):
            return _LEAST_REDUCTION
        return min(max(self._contraction / 4, _LEAST_REDUCTION), _MOST_REDUCTION)

    def begin(self, *, careful: bool, nonlinear: bool) -> None:
        self._careful, self._nonlinear = careful, nonlinear
        self.overflow = self.foresees_success = False
        self._steps_unmeasured += 1

    def forget_contraction(self) -> None:
        self._contraction, self.foresees_success = math.inf, False

    def matrix_renewed(self) -> None:
        self.renew, self._lost_solves = False, 0
        self.forget_contraction()

    def verdict(self, iteration: int, norm: float) -> int:
        if not math.isfinite(norm + self.target) or self.overflow:
            return OVERFLOW
        contraction = norm / self._previous_norm if iteration else 0.0
        if iteration and not self.foresees_success:
            slowest = self._contraction if math.isfinite(self._contraction) else 0.0
            self._contraction, self._steps_unmeasured = max(contraction, 0.7 * slowest), 0
        if norm <= self.target:
            return int(_Reason.CONVERGED_FNORM_ABS)
        if iteration > 0:
            if contraction > _SLOW_CONTRACTION and norm <= 100 * self.target:
                # Rounding inside the user's formulas can keep the residual a little above the target.
                return int(_Reason.CONVERGED_SNORM_RELATIVE)
            if not self._careful and (iteration > 40 or (contraction > 1 and self._nonlinear)):
                return int(_Reason.DIVERGED_DTOL)
            self._lost_solves += iteration >= _USUAL_ITERATIONS
            self.renew = contraction > _SLOW_CONTRACTION or self._lost_solves > self._renewal_cost
        self._previous_norm = norm
        if self._gradual and not self._careful and self._steps_unmeasured <= _MOST_STEPS_UNMEASURED:
            self.foresees_success = norm * max(_SAFETY * self._contraction, 1 / _MOST_FORESEEN_GAIN) <= self.target
        return int(_Reason.DIVERGED_MAX_IT) if iteration >= self._patience else 0
