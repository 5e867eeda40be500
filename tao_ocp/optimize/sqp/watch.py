"""The rows of the constraints that the subproblem sees. Of many, it takes those that have been among a step's worst."""

from typing import Any

import numpy as np

from tao_ocp.objective.trial import Functional
from tao_ocp.parallel import Array, anywhere, total

# All rows of a constraint are watched up to this work for an iteration, or up to so many for each unknown value.
_LITTLE_WORK = 1e7
_FEW_SITES = 4
# Beside the square of its width, a row costs about this much in the passes over the slacks and multipliers.
_WORK_OF_A_ROW = 4000
# The worst site moves from step to step, so it is watched on so many steps to either side as well.
_NEIGHBOURS = 2


class Watch:
    """Its `flags` are over this rank's rows, and only ever gain. All is collective."""

    def __init__(self, functional: Functional, width: float) -> None:
        """`width` is that of a row in the subproblem."""
        self._goals = goals = functional.goals
        self._comm = comm = functional.comm
        self._sites_a_step = values = sum(unknown.sites for unknown in functional.unknowns.each)
        self.flags = np.zeros(goals.rows, dtype=bool)
        self._first = sum(comm.allgather(goals.rows)[: comm.rank])
        for limit in goals.limits:
            count = total(comm, limit.measures.size)
            cheap = _LITTLE_WORK / (width**2 + _WORK_OF_A_ROW)
            self.flags[limit.span] = count <= max(cheap, _FEW_SITES * values * limit.shape[0])
        self.is_whole = not anywhere(comm, not self.flags.all())

    def add_worst(self, values: Array) -> None:
        """Each step's worst row, whether it passes its bound or not, and all that a fixed penalty acts on."""
        for limit in self._goals.limits if not self.is_whole else ():
            if limit.shape[1]:
                excess = limit.excesses(values).max(axis=0)
                limit.of(self.flags)[np.arange(len(excess)), excess.argmax(axis=1)] = True
                limit.of(self.flags)[excess > (0 if limit.stated.penalty else np.inf)] = True

    def add_passed(self, values: Array, allowed: Array, rounds: int) -> bool:
        """Each step's worst rows among those that pass their bounds by more than is allowed. Returns whether any do.

        It takes more of them after many `rounds` for one step, as each costs a solve.
        """
        added = False
        for limit, least in zip(self._goals.limits, allowed, strict=True):
            watched = limit.of(self.flags)
            excess = limit.excesses(values).max(axis=0)
            passed = (excess > least) & ~watched
            if not passed.any():
                continue
            added = True
            most = min(max(2, self._sites_a_step // 4, 2 ** (rounds // 2)), limit.shape[1])
            worst = np.argpartition(np.where(passed, -excess, np.inf), most - 1, axis=1)[:, :most]
            levels, columns = np.nonzero(np.take_along_axis(passed, worst, axis=1))
            sites = worst[levels, columns]
            watched[:, sites] = np.logical_or(watched[:, sites], passed[:, sites])
            for shift in range(-_NEIGHBOURS, _NEIGHBOURS + 1):
                watched[(levels + shift).clip(0, len(watched) - 1), sites] = True
        return anywhere(self._comm, added)

    def gathered(self, rows: Any) -> Any:
        """The watched entries of all ranks."""
        return np.concatenate(self._comm.allgather(rows[self.flags]))

    def names(self) -> Any:
        """A number for each watched row, which stays the same as more are added."""
        return np.concatenate(self._comm.allgather(self._first + np.flatnonzero(self.flags)))

    def own(self) -> slice:
        """This rank's among the gathered entries."""
        counts = self._comm.allgather(np.count_nonzero(self.flags))
        return slice(sum(counts[: self._comm.rank]), sum(counts[: self._comm.rank + 1]))
