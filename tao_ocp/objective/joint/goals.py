"""The costs and the constraints of all cases. A rank has the rows of its own cases, one case after the other."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from tao_ocp.objective.goals import Goals
from tao_ocp.objective.joint.team import Team
from tao_ocp.objective.joint.unknowns import JointUnknowns
from tao_ocp.objective.limits import Limit, Violation
from tao_ocp.objective.structure import Price


@dataclass(frozen=True)
class Goal:
    """A cost or a constraint, without its formulas, which cannot be sent to other ranks."""

    key: str
    name: str
    when: str
    penalty: float | None = None
    tolerance: float | None = None


class Readings(NamedTuple):
    """What a method needs to know of the misfits."""

    count: int  # type: ignore[assignment]


class _LimitOutline(NamedTuple):
    stated: Goal
    levels: int
    single: bool
    is_exponential: bool


class _Outline(NamedTuple):
    """Of one case's goals."""

    costs: list[Goal]
    limits: list[_LimitOutline]
    curvatures: list[float]
    readings: int
    is_quadratic: bool
    has_quadratics: bool
    names_penalty: bool


class JointLimit(Limit):
    """One constraint of one case. The ranks of other groups have none of its rows."""

    def __init__(self, where: Any, case: int, outline: _LimitOutline, own: Limit | None, first: int) -> None:
        self.case = case
        self._where = where
        self._own = own
        self.stated = outline.stated  # type: ignore[assignment]
        self.single = outline.single
        self.is_exponential = outline.is_exponential
        self.shape = own.shape if own else (outline.levels, 0)
        self.span = slice(first, first + self.shape[0] * self.shape[1])
        nothing = np.zeros(self.shape)
        self.measures = own.measures if own else nothing
        self.lower = own.lower if own else nothing
        self.upper = own.upper if own else nothing

    def located(self, row: int, amount: float, bound: str = "") -> Violation:
        assert self._own is not None
        return self._own.located(row, amount, bound)


class JointGoals(Goals):
    """Making them is collective."""

    limits: list[JointLimit]  # type: ignore[assignment]

    def __init__(self, team: Team, unknowns: JointUnknowns, own: dict[int, Goals]) -> None:
        self.where = unknowns.where
        self.comm = team.comm
        outlines = team.shared({case: _outline(goals) for case, goals in own.items()})
        self.costs = [cost for outline in outlines for cost in outline.costs]  # type: ignore[assignment]
        self.limits = []
        self.rows = 0
        self.spans: dict[int, slice] = {}
        """This rank's rows of each case."""
        for case, outline in enumerate(outlines):
            first = self.rows
            for index, limit in enumerate(outline.limits):
                known = own[case].limits[index] if case in own else None
                self.limits.append(JointLimit(self.where, case, limit, known, self.rows))
                self.rows = self.limits[-1].span.stop
            self.spans[case] = slice(first, self.rows)
        self.lower = self.joined({case: goals.lower for case, goals in own.items()})
        self.upper = self.joined({case: goals.upper for case, goals in own.items()})
        self.measures = self.joined({case: goals.measures for case, goals in own.items()})
        self.penalties = np.array([limit.stated.penalty or 0.0 for limit in self.limits])
        curvatures = dict.fromkeys(unknowns.each, 0.0)
        for members, outline in zip(unknowns.members, outlines, strict=True):
            for unknown, curvature in zip(members, outline.curvatures, strict=True):
                curvatures[unknown] += curvature
        # The cases charge the prices themselves. These only tell which unknowns have one.
        self.prices = {unknown: Price(curvature, 0.0) for unknown, curvature in curvatures.items()}
        readings = sum(outline.readings for outline in outlines)
        self.misfit = Readings(readings) if readings else None  # type: ignore[assignment]
        self.is_quadratic = all(outline.is_quadratic for outline in outlines)
        self.quadratics = [outline for outline in outlines if outline.has_quadratics]  # type: ignore[misc]
        self.names_penalty = any(outline.names_penalty for outline in outlines)

    def joined(self, rows: dict[int, Any]) -> Any:
        """This rank's rows, from those of each of its cases."""
        return np.concatenate([rows[case] for case in sorted(rows)])

    def numbers_of(self, case: int) -> Any:
        """Those of a case's constraints."""
        return np.flatnonzero([limit.case == case for limit in self.limits])


def _outline(goals: Goals) -> _Outline:
    limits = []
    for limit in goals.limits:
        stated = limit.stated
        goal = Goal(stated.key, stated.name, stated.when, stated.penalty, stated.tolerance)
        limits.append(_LimitOutline(goal, limit.shape[0], limit.single, limit.is_exponential))
    return _Outline(
        [Goal(cost.key, cost.name, cost.when) for cost in goals.costs],
        limits,
        [price.curvature for price in goals.prices.values()],
        goals.misfit.count if goals.misfit else 0,
        goals.is_quadratic,
        bool(goals.quadratics),
        goals.names_penalty,
    )
