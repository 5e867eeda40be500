"""The quadratic model of a problem at one choice, and the best step for it within a trust region.

Its gradient and its constraints' values are those of the mesh, and only their derivatives are the small model's. So a
zero step marks the true optimum, however poor the basis is.
"""

import math
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Any

import numpy as np

from tao_ocp.events import logged
from tao_ocp.objective.joint.functional import traits_of
from tao_ocp.objective.lagrangian import Lagrangian
from tao_ocp.objective.trial import Trial
from tao_ocp.optimize.scales import Scales
from tao_ocp.optimize.sqp.linearisation import linearisation_at
from tao_ocp.optimize.sqp.programme import Point, Region
from tao_ocp.optimize.sqp.quadratic import Quadratic
from tao_ocp.optimize.sqp.quadratic_step import FORCING, QuadraticModel
from tao_ocp.optimize.sqp.watch import Watch
from tao_ocp.parallel import Array
from tao_ocp.reduced.variables import Gathering

# The first price of a violation, beside what the objective can gain; and the factor by which it may rise.
_FIRST_PRICE = 1e4
_PRICE_RISE = 1e3
_MOST_RISES = 3
# The gaps, relative to the objective, at which the rows that are not watched are looked at before the end.
_LOOKS = (1e-1, 1e-3, 1e-6)
# Where an iteration of the subproblem costs more than a sweep, this forcing will do. It does beyond so many cubed
# functions a node.
_ROUGH_FORCING = 1e-2
_DEARER_THAN_A_SWEEP = 1e3
# So many entries of the constraints' Jacobian are formed, to see how far the unknowns can move each.
_SAMPLED_ENTRIES = 1e6
# A violation that no unknown can move here counts as this share of a reach, so that it does not hide the others.
_SET_ASIDE = 1e-3


class Aim(Enum):
    """What a step is to minimise."""

    BEST = auto()
    CONVEX = auto()
    """The model without its negative curvature."""
    TILTED = auto()
    """The model, pushed off a saddle."""
    FEASIBLE = auto()
    """The violation alone."""
    CORRECTION = auto()
    """The model, but only if the region holds a feasible step."""


@dataclass(frozen=True, eq=False)
class Step:
    """A step, on this rank's values and rows."""

    change: Array
    length: float
    """Its largest value, in the unknowns' scales."""
    multipliers: Array
    excess: float
    """In the constraints' reaches. If it is not zero, the trust region holds no feasible step."""
    relief: float
    """The decrease of the violation that it then predicts."""
    value: float
    """The predicted change of the objective."""
    gap: float
    slopes: Array
    """The Lagrangian's gradient after it."""
    changes: Array
    """Of the rows."""
    levels: Array | None
    """The predicted change of the state."""


class _MoreRows(Exception):
    """The step would pass rows that the programme lacks."""


class Subproblem:
    """Its vectors are gathered from all ranks, and all is collective."""

    def __init__(self, trial: Trial, scales: Scales, basis: Any) -> None:
        """It goes on with the `basis` of an earlier one's model, if that is given."""
        self._functional = functional = trial.functional
        self._goals = functional.goals
        self._comm = functional.comm
        self._scales = scales
        self.model = linearisation_at(trial, scales.probes(trial.vector), basis)
        self._gathering = gathering = Gathering(functional.coordinates, functional.unknowns.each)
        self._lower = gathering.gathered(functional.unknowns.lower)
        self._upper = gathering.gathered(functional.unknowns.upper)
        self._least_curvatures = gathering.gathered(self.model.least_curvatures)
        self._watch = Watch(functional, self.model.row_width)
        self._path: list[Any] = []
        self._infeasible = False
        self.iterations = 0
        self.reaches = np.zeros(len(self._goals.limits))
        """How far a step of one scale can move each constraint."""
        self.is_excused = np.zeros(len(self._goals.limits), dtype=bool)
        """Flags for the constraints that no choice keeps exactly, and whose allowance is more than rounding."""

    def linearise(self, lagrangian: Lagrangian, *, curved: bool) -> None:
        """Unless `curved`, only the costs give curvature, as in Gauss and Newton's method."""
        self._trial = trial = lagrangian.trial
        self._hessian = self.model.renew(lagrangian, curved=curved)
        self._watch.flags |= lagrangian.multipliers != 0
        self._watch.add_worst(trial.values)
        self._fetch_rows()
        forces = self._rows.pull(self._watch.gathered(lagrangian.multipliers))
        self._gradient = self._gathering.gathered(lagrangian.gradient) - forces
        self._origin = self._gathering.gathered(trial.vector)
        sample, jacobian = self._sampled_jacobian()
        bends = self._bends()
        self._tell_scales(sample, jacobian, np.diagonal(bends))
        each = self._scales.each(trial.vector)
        self.scales = self._scales.spread(each)
        """Of this rank's values."""
        self._sizes = sizes = self._gathering.gathered(self.scales)
        reaches = np.zeros(len(self.reaches))
        np.maximum.at(reaches, self._owners[sample], np.abs(jacobian) @ sizes)
        reaches = np.where(reaches > 0, reaches, np.where(trial.violations > 0, trial.violations / _SET_ASIDE, 1.0))
        self.reaches = self._comm.bcast(reaches)
        bend = float(each @ bends @ each)
        size = max(trial.size + trial.fixed_penalty, 1e-6 * np.abs(self._gradient) @ sizes) or 1e-9 * bend or 1.0
        self.size: float = self._comm.bcast(size)
        """Of the objective."""
        traits = traits_of(self._functional)
        is_dear = self.model.size**3 > _DEARER_THAN_A_SWEEP * traits.nodes
        forcing = _ROUGH_FORCING if is_dear and self._functional.is_regular else FORCING
        is_faithful = not traits.is_nonlinear
        terms = self._gradient, self._hessian, sizes, self._least_curvatures
        self._quadratic = QuadraticModel(self._comm, *terms, self.size, bend, forcing, is_faithful, self._path)
        self.reach: float = self._comm.bcast(self._quadratic.reach(1.0))
        """The most that a step of one scale can change the objective by."""
        self._price = _FIRST_PRICE * self.reach
        self.is_convex = self._quadratic.is_convex

    @logged("OcpSmallModel")
    def solve(self, values: Array, allowances: Array, radius: float, expected: float, aim: Aim = Aim.BEST) -> Step:
        """For these values of the constraints, each of which may be passed by its allowance."""
        self._values = values
        self._allowances = allowances
        self._rounds = 0
        while True:
            region = replace(self._region(radius), is_optional=aim is Aim.CORRECTION)
            self._looks = list(_LOOKS)
            try:
                found = self._minimum(region, expected, aim)
                break
            except _MoreRows:
                self._rounds += 1
                self._fetch_rows()
        forces = found.multipliers / self.reaches[self._owners]
        multipliers = np.zeros(len(values))
        multipliers[self._watch.flags] = forces[self._watch.own()]
        slopes = self._gradient + self._hessian.product(found.values) + self._rows.pull(forces)
        changes, levels = self.model.predicted(found.values)
        length = float(np.abs(found.values / self._sizes).max())
        value = found.value - self._trial.fixed_penalty
        relief = region.violation - found.excess
        change, slopes = map(self._gathering.scattered, (found.values, slopes))
        return Step(change, length, multipliers, found.excess, relief, value, found.gap, slopes, changes, levels)

    def _fetch_rows(self) -> None:
        """Gather the derivatives of the watched rows, stage by stage."""
        watch = self._watch
        numbers = np.cumsum(watch.flags) - 1 + watch.own().start
        own = [(numbers[rows], matrix) for rows, matrix in self.model.rows(watch.flags)]
        by_stage = zip(*self._comm.allgather(own), strict=True)
        self._parts = [(np.concatenate([n for n, _ in ranks]), np.vstack([m for _, m in ranks])) for ranks in by_stage]
        self._owners = watch.gathered(self._goals.spread(np.arange(len(self.reaches))))
        self._totals = np.isin(self._owners, [n for n, c in enumerate(self._goals.limits) if c.stated.when == "total"])
        self._rows = Quadratic(self._hessian, 0.0, self._parts, self._totals)

    def _sampled_jacobian(self) -> tuple[Any, Array]:
        """The numbers of some watched rows of each constraint, and their derivatives by all values."""
        most = max(8, int(_SAMPLED_ENTRIES / max(self._gathering.size, len(self._owners)) / max(len(self.reaches), 1)))
        owned = (np.flatnonzero(self._owners == index) for index in range(len(self.reaches)))
        sample = np.concatenate([np.zeros(0, np.intp), *(own[:: -(len(own) // most + 1)] for own in owned)])
        units = np.zeros((len(self._owners), len(sample)))
        units[sample, np.arange(len(sample))] = 1
        return sample, self._rows.pull(units).T if len(sample) else np.zeros((0, self._gathering.size))

    def _bends(self) -> Array:
        """For each pair of unknowns, about the sum of the Hessian's absolute entries."""
        spans = [self._gathering.spans[unknown] for unknown in self._functional.unknowns.each]
        members = np.zeros((self._gathering.size, len(spans)))
        for number, span in enumerate(spans):
            members[span, number] = 1
        stages = self._hessian.stages
        if len(stages) == 1:
            return members.T @ np.abs(stages[0].hessian) @ members  # type: ignore[no-any-return]
        # Smooth changes find the state's response, and alternating ones a cost on differences.
        alternating = members * (-1.0) ** np.arange(len(members))[:, None]
        images = (np.abs(self._hessian.product(probes)) for probes in (members, alternating))
        return members.T @ np.maximum(*images)  # type: ignore[no-any-return]

    def _tell_scales(self, sample: Any, jacobian: Array, bends: Array) -> None:
        """For each unknown, the changes that would mend a constraint, matter to the cost, or reach a constraint."""
        excess = self._watch.gathered(self._goals.excesses(self._trial.values))
        limits = np.unique(self._owners)
        worst = [excess[self._owners == index].max() for index in limits]
        size = self._trial.size
        for number, unknown in enumerate(self._functional.unknowns.each):
            own = self._gathering.spans[unknown]
            effects = np.abs(jacobian[:, own]).sum(axis=1)
            rows = [(passed, effects[self._owners[sample] == c].max()) for c, passed in zip(limits, worst, strict=True)]
            slope = np.abs(self._gradient[own]).sum()
            by_cost = (size, max(slope, np.sqrt(size * bends[number]))) if size else (slope, bends[number])
            to_reach = [(-passed, effect) for passed, effect in rows]
            self._scales.learn(number, self._comm.bcast([*rows, by_cost, *to_reach]))

    def _region(self, radius: float) -> Region:
        watch = self._watch
        goals = self._goals
        units = self.reaches[self._owners]
        allowed = self._allowances[self._owners]
        weights = goals.penalties[self._owners] * watch.gathered(goals.measures) * units**2
        values = watch.gathered(self._values)
        is_exponential = np.array([limit.is_exponential for limit in goals.limits], dtype=bool)[self._owners]

        def room(bounds: Array, allowance: Array) -> Array:
            """Far from its bound, an exponential is linearised by its logarithm. Else a step would gain a factor e."""
            with np.errstate(all="ignore"):
                logs = np.nan_to_num(np.log(bounds / values), posinf=0, neginf=0) * is_exponential
            return np.where(np.abs(logs) > 1, values * logs, bounds + allowance - values) / units

        lower = watch.gathered(goals.lower)
        upper = watch.gathered(goals.upper)
        return Region(
            lower=np.maximum(self._lower - self._origin, -radius * self._sizes),
            upper=np.minimum(self._upper - self._origin, radius * self._sizes),
            below=room(lower, -allowed),
            above=room(upper, allowed),
            softness=np.divide(1, weights, out=np.zeros(len(units)), where=weights > 0),
            is_equality=(lower == upper) & (weights == 0) & ~self.is_excused[self._owners],
            radius=radius,
            origin=self._origin,
            names=watch.names(),
            units=units,
            rows=([(rows, matrix / units[rows, None]) for rows, matrix in self._parts], self._totals),
            observe=self._observe,
        )

    def _minimum(self, region: Region, expected: float, aim: Aim) -> Point:
        """A violation's price rises until little more is bought than must be (Byrd, Nocedal and Waltz, 2008)."""
        model = self._quadratic
        if aim is Aim.FEASIBLE:
            return self._least_violation(region)
        infeasible = region.violation > 0 and (self._infeasible or math.isfinite(region.radius))
        least = None
        if region.is_equality.any() and region.violation > 0:
            # An equality cannot give way. If the region holds no step that meets them, each becomes two limits.
            least = self._least_violation(region)
            infeasible = least.excess > 0
            region = region.relaxed() if infeasible else region
        found = model.convex_minimum(region, self._price, expected, infeasible)
        if found.excess and region.is_optional:
            return found
        if found.excess:
            least = least or self._least_violation(region)
            enough = least.excess and least.excess + 0.3 * (region.violation - least.excess)
            for _ in range(_MOST_RISES):
                if found.excess > enough:
                    self._price *= _PRICE_RISE
                    found = model.convex_minimum(region, self._price, expected, True)
        self._infeasible = bool(found.excess)
        if aim is Aim.CONVEX or found.excess:
            return found
        return model.improved(found, region, self._price, expected, tilt=aim is Aim.TILTED)

    def _least_violation(self, region: Region) -> Point:
        # A box keeps this programme bounded.
        boxed = region if math.isfinite(region.radius) else self._region(1e6)
        boxed = replace(boxed.relaxed(), radius=min(region.radius, 1e3))
        return self._quadratic.flat.convex_minimum(boxed, 1.0, 1e-6, True)

    def _observe(self, point: Point, gap: float) -> None:
        """Let the caller see progress, and now and then look whether the point passes rows that are not watched."""
        self.iterations += 1
        self._functional.sweeps.on_step("subproblem", self.iterations, 0)
        if self._watch.is_whole or (gap and not (self._looks and gap < self._looks[0])):
            return
        self._looks = [look for look in self._looks if look < gap]
        early = 0.1 * math.sqrt(gap * self.size / self.reach)
        allowed = 2 * self._allowances + (point.excess + early) * self.reaches
        if self._watch.add_passed(self._values + self.model.predicted(point.values)[0], allowed, self._rounds):
            raise _MoreRows
