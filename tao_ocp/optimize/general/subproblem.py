"""The quadratic model of a problem at one choice, and the best step for it within a trust region.

Its gradient and its constraints' values are exact, so a zero step is the true optimum however poor the basis is.
Rank 0 solves it. Of a constraint with many rows it sees those that have been among a step's worst.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import numpy as np

from tao_ocp.objective.lagrangian import Lagrangian
from tao_ocp.objective.trial import Trial
from tao_ocp.optimize.general.quadratic_step import Bowl, Minimum, Region
from tao_ocp.optimize.general.scales import Scales
from tao_ocp.parallel import Array, anywhere, on_root, summed, total
from tao_ocp.reduced.condensed import Condensed, answer_basis

# All rows of a constraint are watched up to this many, or up to this work for an iteration of the subproblem.
_FEW_ROWS, _LITTLE_WORK = 300, 1e7
# The first price of a violation, beside what the objective can gain; and the factor by which it may rise.
_FIRST_PRICE, _PRICE_RISE, _MOST_RISES = 1e4, 1e3, 3


Aim = Literal["best", "convex", "tilted", "feasible"]
"""With all curvature, or none that is negative; off a saddle too; or for the least violation alone."""


@dataclass(frozen=True, eq=False)
class Step:
    change: Array
    length: float
    """Its largest value, in the unknowns' scales."""
    multipliers: Array
    excess: float
    """In the constraints' reaches. If it is not zero, the trust region holds no feasible step."""
    relief: float
    """By how much it then promises to lower the violation."""
    value: float
    gap: float
    slopes: Array
    """The Lagrangian's gradient after it."""
    changes: Array
    """Of this rank's rows."""


class Subproblem:
    def __init__(self, trial: Trial, scales: Scales) -> None:
        functional, self._scales = trial.functional, scales
        self._goals, self._unknowns, self._comm = functional.goals, functional.unknowns, functional.where.comm
        sizes = [scales.at(trial.vector)]
        for unknown in scales.missing:
            sizes.append(np.zeros(len(trial.vector)))
            sizes[-1][unknown.span] = 1
        self.basis = answer_basis(trial, [size for size in sizes if size.any()])
        self._owners, self._watched = np.zeros(self._goals.rows, np.intp), np.zeros(self._goals.rows, dtype=bool)
        for index, limit in enumerate(self._goals.limits):
            count = total(self._comm, limit.measures.size)
            self._owners[limit.span] = index
            self._watched[limit.span] = count <= max(_FEW_ROWS, _LITTLE_WORK / self._unknowns.size**2)
        self._all_watched = not anywhere(self._comm, not self._watched.all())
        self.iterations, self._price, self.reaches = 0, 0.0, np.zeros(len(self._goals.limits))

    def linearise(self, lagrangian: Lagrangian, *, restoring: bool, curved: bool) -> None:
        """While `restoring` feasibility, price and reaches stay as they are, so that the violation has one measure.

        Unless `curved`, only the costs' own curvature counts, as in Gauss and Newton's method.
        """
        self._trial, self._restoring = lagrangian.trial, restoring
        curvature = lagrangian.curvature if curved else partial(self._trial.direct_curvature, self._trial.weights)
        self._model = Condensed(self._trial, self.basis, curvature)
        (self._hessian,) = self._model.hessians
        self._watch(self._trial.values, np.full(len(self.reaches), -np.inf))
        self._fetch()
        own = lagrangian.multipliers[self._watched] @ self._jacobian[self._own]
        self._gradient = lagrangian.gradient - summed(self._comm, own)
        self._tell_scales()
        self.scales = scales = self._scales.at(self._trial.vector)
        reaches = np.zeros(len(self.reaches))
        np.maximum.at(reaches, self._gathered(self._owners), np.abs(self._jacobian) @ scales)
        reaches = np.where(reaches > 0, reaches, np.where(self._trial.violations > 0, self._trial.violations, 1.0))
        self.reaches = self.reaches if restoring else reaches
        gradient, hessian = self._gradient * scales, self._hessian * scales * scales[:, None]
        self.size = max(self._trial.size, 1e-6 * np.abs(gradient).sum()) or 1e-9 * np.abs(hessian).sum() or 1.0
        self._bowl = Bowl(gradient, hessian, self.size)
        self.reach = self._bowl.reach(1.0)
        if not restoring:
            self._price = _FIRST_PRICE * self.reach

    def _tell_scales(self) -> None:
        """For each unknown, the changes that would mend a constraint, matter to the cost, or reach a constraint."""
        values, size = self._gathered(self._trial.values), self._trial.size
        lower, upper = self._gathered(self._goals.lower), self._gathered(self._goals.upper)
        excess, owners = np.maximum(lower - values, values - upper), self._gathered(self._owners)
        for unknown in self._unknowns.each:
            own = unknown.span
            effects = np.abs(self._jacobian[:, own]).sum(axis=1)
            slope, bend = np.abs(self._gradient[own]).sum(), np.abs(self._hessian[own, own]).sum()
            rows = [
                (excess[owners == c].max(initial=-np.inf), effects[owners == c].max(initial=0)) for c in set(owners)
            ]
            by_cost = [(size, max(slope, np.sqrt(size * bend))) if size else (slope, bend)]
            self._scales.learn(unknown, [*rows, *by_cost, *((-passed, effect) for passed, effect in rows)])

    def solve(self, values: Array, allowances: Array, radius: float, expected: float, aim: Aim = "best") -> Step:
        """For these values of the constraints, each of which may be passed by its allowance."""
        while True:
            region, sides = self._region(values, allowances, radius)
            found, self._price = on_root(self._comm, partial(self._minimum, region, expected, aim))
            self.iterations += found.iterations
            self._trial.functional.sweeps.on_step("subproblem", self.iterations, 0)
            change = found.step * self.scales
            changes = self._jacobian[self._own] @ change if self._all_watched else self._model.changes(change)
            if not self._watch(values + changes, 2 * allowances + found.excess * self.reaches):
                break
            self._fetch()
        by_side, multipliers = np.zeros(sides.shape), np.zeros(len(values))
        by_side[sides] = found.multipliers
        forces = (by_side[1] - by_side[0]) / self.reaches[self._gathered(self._owners)]
        multipliers[self._watched] = forces[self._own]
        slopes = self._gradient + self._hessian @ change + forces @ self._jacobian
        length = float(np.abs(found.step).max())
        relief = -region.room.min(initial=0) - found.excess - found.value / self._price * self._restoring
        return Step(change, length, multipliers, found.excess, relief, found.value, found.gap, slopes, changes)

    def _region(self, values: Array, allowances: Array, radius: float) -> tuple[Region, Any]:
        owners, unknowns, vector = self._gathered(self._owners), self._unknowns, self._trial.vector
        room = np.array([self._gathered(values - self._goals.lower), self._gathered(self._goals.upper - values)])
        room, sides = (room + allowances[owners]) / self.reaches[owners], np.isfinite(room)
        scaled = self._jacobian * self.scales / self.reaches[owners, None]
        lower, upper = (
            np.clip((bound - vector) / self.scales, -radius, radius) for bound in (unknowns.lower, unknowns.upper)
        )
        return Region(lower, upper, np.vstack([-scaled[sides[0]], scaled[sides[1]]]), room[sides], radius), sides

    def _minimum(self, region: Region, expected: float, aim: Aim) -> tuple[Minimum, float]:
        """A violation's price rises until little more is bought than must be (Byrd, Nocedal and Waltz, 2008)."""
        price, before, count = self._price, -region.room.min(initial=0), len(region.lower)
        if aim != "feasible":
            found = self._bowl.convex_minimum(region, price, expected)
        if aim == "feasible" or found.excess:
            least = Bowl(np.zeros(count), np.zeros((count, count)), 1.0).convex_minimum(region, 1.0, 1e-6)
            if aim == "feasible":
                return least, price
            if self._restoring and least.excess:
                return self._bowl.improved(found, region, price, expected, tilt=False), price
            enough = least.excess and least.excess + 0.3 * (before - least.excess)
            for _ in range(_MOST_RISES):
                if found.excess > enough:
                    found = self._bowl.convex_minimum(region, price := _PRICE_RISE * price, expected)
        if aim == "convex" or found.excess:
            return found, price
        return self._bowl.improved(found, region, price, expected, tilt=aim == "tilted"), price

    def _watch(self, values: Array, allowed: Array) -> bool:
        """Watch each step's worst rows among those that pass their bounds by more. Returns whether any do."""
        if self._all_watched:
            return False
        added = False
        for limit, least in zip(self._goals.limits, allowed, strict=True):
            watched, excess = limit.of(self._watched), limit.excesses(values).max(axis=0)
            most = 1 if least == -np.inf else max(2, self._unknowns.size // limit.shape[0] // 4)
            if least > -np.inf:
                excess[(watched > 0) | (excess <= least)] = -np.inf
            if (most := min(most, limit.shape[1])) and excess.max() > -np.inf:
                worst = np.argpartition(-excess, most - 1, axis=1)[:, :most]
                levels, columns = np.nonzero(np.take_along_axis(excess, worst, axis=1) > -np.inf)
                watched[levels, worst[levels, columns]], added = True, True
        return anywhere(self._comm, added)

    def _fetch(self) -> None:
        parts = self._comm.allgather(self._model.jacobian(self._watched))
        first = sum(map(len, parts[: self._comm.rank]))
        self._jacobian, self._own = np.vstack(parts), slice(first, first + len(parts[self._comm.rank]))

    def _gathered(self, rows: Any) -> Any:
        return np.concatenate(self._comm.allgather(rows[self._watched]))
