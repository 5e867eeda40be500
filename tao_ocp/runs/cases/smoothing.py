"""Kinks rounded off in all cases together, each by the same share of its own range."""

from tao_ocp.objective.coordinates import Rows, rows_of
from tao_ocp.objective.joint.functional import JointFunctional
from tao_ocp.objective.trial import Functional, Trial
from tao_ocp.runs.cases.crew import Ensemble
from tao_ocp.runs.smoothing import Smoothing


class JointSmoothing(Smoothing):
    """It narrows the widths as for one problem, and leaves the rounding to each case's own. All is collective."""

    def __init__(self, ensemble: Ensemble, exact: JointFunctional) -> None:
        self._ensemble = ensemble
        self._exact = self._joint = exact
        team = ensemble.team
        self._cases = team.each(lambda case: Smoothing(ensemble.models[case], exact.cases[case], "sqp"))
        self._is_rough = team.shared({case: bool(own._kinks or own._leaps) for case, own in self._cases.items()})
        # Only whether there are any counts here.
        self._kinks = [case for case, is_rough in enumerate(self._is_rough) if is_rough]  # type: ignore[misc]
        self._leaps = []
        self._first = None

    def _functional(self, share: float) -> Functional:
        joint = self._joint

        def rounded(case: int) -> Functional:
            return self._cases[case]._functional(share) if self._is_rough[case] else joint.cases[case]

        functional = self._ensemble.joined(joint.unknowns, joint.team.each(rounded))
        functional.sweeps.on_step = joint.sweeps.on_step
        return functional

    def _at_first_guess(self, standing: Rows) -> Trial:
        joint = self._joint
        vector = joint.coordinates.vector(standing)
        vectors = joint.unknowns.of_cases(vector)

        def measure(case: int) -> None:
            own = self._cases[case]
            own._first = own._at_first_guess(rows_of(vectors[case])) if self._is_rough[case] else None

        joint.team.each(measure)
        return joint.at(vector)
