"""The small models of several cases in the joint unknowns, and the linearised fit that they make together."""

from typing import Any

import numpy as np

from tao_ocp.objective.joint.functional import JointFunctional, JointTrial
from tao_ocp.parallel import Array, summed
from tao_ocp.reduced.linear_fit import LinearFit
from tao_ocp.reduced.variables import Gathering


def joint_order(functional: JointFunctional, case: int) -> Any:
    """For each variable of a case's small model, its place in the joint vector. Collective over the case's group."""
    own = functional.cases[case]
    gathering = Gathering(own.coordinates, own.unknowns.each)
    return gathering.gathered(1.0 * functional.unknowns.places[case]).astype(np.intp)


class JointFit(LinearFit):
    """The sums of the cases' matrices, which give one covariance. Making it is collective."""

    def __init__(self, trial: JointTrial, fits: dict[int, LinearFit]) -> None:
        """With the `fits` of this group's cases."""
        functional = trial.functional
        unknowns = functional.unknowns
        team = functional.team
        self._trial = trial
        self._lower = unknowns.whole(unknowns.lower)
        self._upper = unknowns.whole(unknowns.upper)
        matrices = np.zeros((3, unknowns.count, unknowns.count))

        def add(case: int) -> Array:
            """Returns the derivatives of its equalities."""
            fit = fits[case]
            order = joint_order(functional, case)
            for matrix, own in zip(matrices, (fit.misfit, fit.automatic, fit.others), strict=True):
                matrix[np.ix_(order, order)] += own * (team.group.rank == 0)
            slopes = fit._equalities()
            rows = np.zeros((len(slopes), unknowns.count))
            rows[:, order] = slopes
            return rows

        self._rows = np.vstack(team.gathered(add))
        self.misfit, self.automatic, self.others = team.comm.bcast(summed(team.comm, matrices))

    def _equalities(self) -> Array:
        return self._rows
