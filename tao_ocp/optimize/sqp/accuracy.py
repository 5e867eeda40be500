"""How exactly SQP solves its sweeps: where they are dear, only as the gap needs."""

from tao_ocp.objective.joint.functional import traits_of
from tao_ocp.objective.trial import EXACT, Functional

# From so many nodes on, sweeps may be rough. Where the materials change with the state, each step iterates, and the
# nodes of all steps count.
_ROUGH_FROM = 4000
# Where sweeps are dear, the last ones of the state have this accuracy, unless their noise hides the wanted gap.
_FINE_ENOUGH = 1e-9
# The gap is quadratic in the gradient, so the adjoint then needs far fewer digits.
_FINE_ENOUGH_ADJOINT = 1e-4


class SweepAccuracy:
    """The accuracies of the sweeps after a step that promised some gap, and so leaves about its square."""

    def __init__(self, functional: Functional, *, own_tolerance: bool) -> None:
        """With `own_tolerance`, the user may ask for more than the usual gap."""
        traits = traits_of(functional)
        is_large = traits.nodes >= _ROUGH_FROM
        self._may_be_rough = is_large or (traits.is_quasilinear and traits.nodes * traits.steps >= _ROUGH_FROM)
        self.is_dear = is_large and functional.sweeps.forward.iterates
        self.finest = _FINE_ENOUGH if self.is_dear and not own_tolerance else EXACT
        """Of the last sweeps of the state."""

    def of_state(self, gap: float) -> float:
        return min(max(1e-5 * gap**2, self.finest), 1e-6) if self._may_be_rough else EXACT

    def of_adjoint(self, gap: float) -> float:
        finest = _FINE_ENOUGH_ADJOINT if self.finest > EXACT else 1e-6
        return min(max(1e-3 * gap, finest), 1e-3) if self._may_be_rough else 1e-10
