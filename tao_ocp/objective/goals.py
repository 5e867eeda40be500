"""The costs and the constraints, step by step.

A step first takes the readings of the sensors that its formulas use, and these follow its other variables. Its
*outputs* are then its share of each cost, and of each constraint at each site.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from tao_ocp.fem.integrands import Moment, Piece, Sample, values_of
from tao_ocp.fem.reference import DATA_DEGREE
from tao_ocp.fem.region import Region
from tao_ocp.fem.sites import NodeSites, PatchSites, Sites
from tao_ocp.fem.traces import each, entry
from tao_ocp.fem.unknowns import Choice, Unknowns
from tao_ocp.objective.limits import Limit
from tao_ocp.objective.misfit import Misfit
from tao_ocp.objective.sensors import Sensors
from tao_ocp.parallel import Array, summed
from tao_ocp.problem import Constraint, Cost, Expr, Formula, Problem
from tao_ocp.problem.formulas.slots import at_level, number_of, sensors_in
from tao_ocp.problem.model import When


class _Reading(NamedTuple):
    sensor: int
    level: str
    time: float


@dataclass(frozen=True, eq=False)
class _Goal:
    when: When
    of: Expr
    pieces: list[Piece]
    timing: Expr


class Taken(NamedTuple):
    """What a step's sensors and outputs are summed from."""

    sensors: list[Sample]
    outputs: list[Sample]


class Goals:
    def __init__(self, unknowns: Unknowns, problem: Problem, sensors: Sensors) -> None:
        self._unknowns, self._where, self._sensors = unknowns, unknowns.where, sensors
        self.costs, self.rows, self.outputs = problem.costs, 0, len(problem.costs)
        """`rows` counts this rank's rows of all constraints, and `outputs` those of a step."""
        self.limits: list[Limit] = []
        self.misfit = Misfit(unknowns, problem) if problem.measurements else None
        self.stated: list[Cost | Constraint] = [*problem.costs, *problem.constraints]
        self._goals = [self._goal(cost, self._sites(cost), index) for index, cost in enumerate(self.costs)]
        for stated in problem.constraints:
            self.limits.append(limit := Limit(unknowns, stated, self.rows))
            self._goals.append(self._goal(stated, limit.sites, self.outputs))
            self.rows, self.outputs = limit.span.stop, self.outputs + limit.shape[1]
        self.lower = np.concatenate([np.zeros(0), *(limit.lower.ravel() for limit in self.limits)])
        self.upper = np.concatenate([np.zeros(0), *(limit.upper.ravel() for limit in self.limits)])
        moments: dict[tuple[int, str], list[Moment]] = {}
        self.readings = 0
        """The most that a step takes."""
        for step in range(self._where.grid.steps):
            readings = {reading for *_, links in self._uses(step, everything=True) for reading in links.values()}
            self.readings = max(self.readings, len(readings))
            for reading in sorted(readings):
                moments.setdefault(reading[:2], []).append(Moment(step, reading.time))
        self._readers = {key: sensors.integrand(*key, some) for key, some in moments.items()}
        self.variables = unknowns.variables + self.readings

    def _sites(self, cost: Cost) -> list[Sites]:
        if cost.on is None:
            return [Sites()] * (self._where.comm.rank == 0)
        region = Region(self._where, cost.on, f"{cost.key}.on")
        if cost.when == "always":
            return [NodeSites(region, region.shares[region.nodes])]
        return [PatchSites(self._where.mesh, patch) for patch in region.patches(DATA_DEGREE)]

    def _goal(self, stated: Cost | Constraint, sites: list[Sites], first: int) -> _Goal:
        of = Formula(stated.of.key, at_level(stated.of.expr, "state" if stated.when == "total" else "new"))
        pieces = [Piece.on(self._unknowns, of, some, entry(first)) for some in sites]
        for index, piece in enumerate(pieces) if isinstance(stated, Constraint) else ():
            count = len(piece.weights)
            pieces[index] = replace(piece, weights=np.ones((count, 1)), test=each(np.arange(count), first))
            first += count
        at_stage = (self._sensors.timing(number_of(name)) for name in sensors_in(of.expr) if name[1:].isdigit())
        return _Goal(stated.when, of.expr, pieces, sum(at_stage, of.expr))

    def _uses(self, step: int, *, everything: bool) -> Iterator[tuple[_Goal, Moment, dict[str, _Reading]]]:
        grid = self._where.grid
        ends = {"old": float(grid.times[step]), "new": float(grid.times[step + 1])}
        measured = [_Goal("always", of, pieces, of) for of, pieces in self.misfit.formulas(step)] if self.misfit else []
        for goal in (*measured, *self._goals):
            total = goal.when == "total"
            if goal.when == "end" and step + 1 < grid.steps and not everything:
                continue
            for time, share in grid.rule(step, goal.timing) if total else ((ends["new"], 1.0),):
                links = {}
                for name in sensors_in(goal.of):
                    sensor, level = number_of(name), name[1:].lstrip("0123456789") or ("state" if total else "new")
                    timed = "t" in self._sensors.timing(sensor).variables
                    level = "new" if level == "state" and grid.theta == 1 and not timed else level
                    links[name] = _Reading(sensor, level, ends.get(level, time if timed else ends["new"]))
                yield goal, Moment(step, time, share), links

    def take(self, choice: Choice, step: int, variables: Array, *, everything: bool = False) -> Taken:
        """Collective. It fills in the readings. With `everything`, what counts at the end is taken too."""
        uses, first = list(self._uses(step, everything=everything)), self._unknowns.variables
        numbers = {reading: n for n, reading in enumerate({r: None for *_, links in uses for r in links.values()})}
        sensors = [
            Sample(piece, Moment(step, reading.time), variables, entry(number))
            for reading, number in numbers.items()
            for piece in self._readers[reading[:2]].pieces(choice, Moment(step, reading.time))
        ]
        if numbers:
            variables[first:] = summed(self._where.comm, values_of(sensors, self.readings))
        outputs = [
            Sample(piece, moment, variables, **{name: entry(first + numbers[r]) for name, r in links.items()})
            for goal, moment, links in uses
            for piece in goal.pieces
        ]
        return Taken(sensors, outputs)

    def rows_of(self, step: int) -> Any:
        """The rows to which a step's outputs add, after those of the costs."""
        parts = (
            limit.span.start + min(step, limit.shape[0] - 1) * limit.shape[1] + np.arange(limit.shape[1])
            for limit in self.limits
        )
        return np.concatenate([np.zeros(0, np.intp), *parts])
