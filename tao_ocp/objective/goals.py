"""The costs and the constraints, made discrete. What has structure is assembled once, and the rest is *pointwise*.

For the pointwise terms, a step first takes the readings of the sensors that their formulas use, and these follow its
other variables. Its *outputs* are then its share of each cost, and of each pointwise constraint at each site.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from tao_ocp.fem.integrands import Moment, Piece, Sample, values_of
from tao_ocp.fem.reference import DATA_DEGREE
from tao_ocp.fem.region import Region
from tao_ocp.fem.sampler import NOWHERE, Sampler, time_means
from tao_ocp.fem.sites import NodeSites, PatchSites, Sites
from tao_ocp.fem.traces import each, entry
from tao_ocp.fem.unknowns import Choice, Unknowns
from tao_ocp.objective.limits import Limit
from tao_ocp.objective.misfit import Misfit
from tao_ocp.objective.quadratic_cost import QuadraticCost
from tao_ocp.objective.structure import Price, Structure, structure_of
from tao_ocp.parallel import Array, summed
from tao_ocp.pde.sensors import Sensors
from tao_ocp.pde.sweeps import plus
from tao_ocp.problem import Constraint, Cost, Expr, Formula, Problem, derivative
from tao_ocp.problem.formulas.expr import ZERO
from tao_ocp.problem.formulas.regularity import is_affine, jumps
from tao_ocp.problem.formulas.slots import LEVELS, at_level, kind_of, number_of, sensors_in, source_of, unknowns_in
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
    is_cost: bool = True


def _is_simple(goal: _Goal) -> bool:
    """Whether it is a quadratic cost or a linear constraint, and reads no sensor."""
    moving = frozenset(name for name in goal.of.variables if kind_of(name) or source_of(name) in LEVELS)
    parts = [derivative(goal.of, name) for name in moving] if goal.is_cost else [goal.of]
    return not sensors_in(goal.of) and not jumps(goal.of, moving) and all(is_affine(part, moving) for part in parts)


class Taken(NamedTuple):
    """What a step's sensors and outputs are summed from."""

    sensors: list[Sample]
    outputs: list[Sample]


class Goals:
    """All costs and constraints. None, as a derivative by the state, stands for zero on all ranks alike."""

    def __init__(self, unknowns: Unknowns, problem: Problem, sensors: Sensors) -> None:
        self._unknowns = unknowns
        self.where = unknowns.where
        self._sensors = sensors
        self.comm = unknowns.where.comm
        self.costs = problem.costs
        self.stated: list[Cost | Constraint] = [*problem.costs, *problem.constraints]
        self.misfit = Misfit(unknowns, problem) if problem.measurements else None
        self.names_penalty = problem.shorthand is None and any(c.penalty for c in problem.constraints)
        """Whether results show a fixed penalty among the costs."""
        self._goals: list[_Goal] = []
        self._sort_costs()
        self._sort_constraints(problem)
        self._prepare_readings()

    def _sort_costs(self) -> None:
        where = self.where
        self.quadratics: list[QuadraticCost] = []
        self.data_costs = np.zeros((where.grid.steps, len(self.costs)))
        """By step, what no choice changes of the costs without a region."""
        self.rates = np.zeros((len(self.costs), len(self._unknowns.each), 2))
        """What each cost takes for ½ ‖u‖² and for ‖u‖₁ of each unknown."""
        for index, cost in enumerate(self.costs):
            found = Structure() if cost.target else structure_of(cost, self._unknowns)
            if cost.target or (cost.on and found.quadratic is not ZERO):
                self.quadratics.append(QuadraticCost(where, cost, found.quadratic, index))
            elif cost.when == "total":
                self.data_costs[:, index] = where.grid.sizes * time_means(where, Formula(cost.of.key, found.quadratic))
            else:
                sampler = Sampler(where, Formula(cost.of.key, found.quadratic), NOWHERE)
                self.data_costs[-1, index] = sampler.at(float(where.grid.times[-1]))
            for unknown, price in found.prices.items():
                self.rates[index, self._unknowns.each.index(unknown)] = price.curvature, price.threshold
            if found.pointwise is not ZERO:
                rest = replace(cost, of=Formula(cost.of.key, found.pointwise))
                self._goals.append(self._goal(rest, self._sites(cost), index))
        sums = self.rates.sum(axis=0).tolist()
        self.prices = {unknown: Price(*rates) for unknown, rates in zip(self._unknowns.each, sums, strict=True)}

    def _sort_constraints(self, problem: Problem) -> None:
        self.limits: list[Limit] = []
        self.rows = 0
        """This rank's rows of all constraints."""
        self.outputs = len(self.costs)
        """Of a step."""
        for stated in problem.constraints:
            limit = Limit(self._unknowns, stated, self.rows)
            self.limits.append(limit)
            self.rows = limit.span.stop
            if not limit.slope:
                self._goals.append(self._goal(stated, limit.sites, self.outputs))
                self.outputs += limit.shape[1]
        self.linear_limits = [limit for limit in self.limits if limit.slope]
        self.pointwise_limits = [limit for limit in self.limits if not limit.slope]
        self.lower = np.concatenate([np.zeros(0), *(limit.lower.ravel() for limit in self.limits)])
        self.upper = np.concatenate([np.zeros(0), *(limit.upper.ravel() for limit in self.limits)])
        self.measures = np.concatenate([np.zeros(0), *(limit.measures.ravel() for limit in self.limits)])
        self.penalties = np.array([limit.stated.penalty or 0.0 for limit in self.limits])
        """The fixed one of each constraint, or 0 if it is hard."""
        for limit in self.limits:
            limit.measures = limit.of(self.measures)
            limit.lower = limit.of(self.lower)
            limit.upper = limit.of(self.upper)

    def _prepare_readings(self) -> None:
        steps = self.where.grid.steps
        self.is_pointwise = bool(self._goals or self.misfit)
        self.is_quadratic = not self.misfit and all(map(_is_simple, self._goals))
        """Whether the pointwise costs are at most quadratic, and the pointwise constraints linear."""
        throughout = self.misfit or any(goal.when != "end" for goal in self._goals)
        self.pointwise_steps = range(0 if throughout else steps - self.is_pointwise, steps)
        moments: dict[tuple[int, str], list[Moment]] = {}
        self.readings = 0
        """The most that a step takes."""
        for step in range(steps * self.is_pointwise):
            readings = {reading for *_, links in self._uses(step, everything=True) for reading in links.values()}
            self.readings = max(self.readings, len(readings))
            for reading in sorted(readings):
                moments.setdefault(reading[:2], []).append(Moment(step, reading.time))
        self._readers = {key: self._sensors.reader(*key, some) for key, some in moments.items()}
        self.variables = self._unknowns.variables + self.readings
        read = (at_level(self._sensors.timing(number), level) for number, level in moments)
        self.slots = set(unknowns_in(*(goal.of for goal in self._goals), *read))
        self.slots.update(*(self._sensors.balanced_slots(number) for number, _ in moments))
        """Of the unknowns that the pointwise terms read."""

    def priced(self, norms: Array) -> Array:
        """What each cost takes for the unknowns' norms."""
        return (self.rates * norms).sum(axis=(1, 2))  # type: ignore[no-any-return]

    def counted(self, by_step: Array) -> Any:
        """Flags for the pointwise costs' values on each step. Those of a peak are set where it is greatest."""
        flags = np.ones(by_step.shape, dtype=bool)
        for index, cost in enumerate(self.costs):
            if cost.when == "peak":
                steps = np.flatnonzero(time_means(self.where, Formula(cost.key, cost.during)))
                flags[:, index] = False
                flags[steps[np.argmax(cost.weight * by_step[steps, index])], index] = True
        return flags

    def totals(self, multipliers: Array) -> Array:
        """For each constraint, the sums of the multipliers of its lower and of its upper bound. Collective."""
        parts = (limit.of(multipliers) for limit in self.limits)
        own = [[-part.clip(max=0).sum(), part.clip(min=0).sum()] for part in parts]
        return summed(self.comm, np.reshape(own, (-1, 2)))

    def linear_rows(self, levels: Array, *, changes: bool = False) -> Array:
        """All rows, with the values of the assembled constraints, or with their `changes` for those of the levels."""
        rows = self.where.storage.zeros(1, self.rows)[0]
        for limit in self.linear_limits:
            limit.of(rows)[:] = limit.slope * levels[-len(limit.times) :, limit.nodes] + (0 if changes else limit.data)
        return rows

    def excesses(self, values: Array) -> Array:
        """By how much each row passes the nearer of its bounds. It is negative where there is room."""
        return np.maximum(self.lower - values, values - self.upper)

    def spread(self, each: Any) -> Any:
        """From a number for each constraint to one for each row."""
        return np.repeat(each, [limit.measures.size for limit in self.limits])

    def by_stage(self, step: int, levels: Array, *, changes: bool = False) -> Array | None:
        """The assembled terms' derivative by a step's stage, per unit of time; or how it `changes` with the levels."""
        totals = (term.curvature if changes else term.slope for term in self.quadratics if not term.at_end)
        levels = self.where.layout.temperature(levels)
        return self._padded(plus(*(slope(step, self.where.grid.stage(levels, step)) for slope in totals)))

    def _padded(self, slopes: Array | None) -> Array | None:
        return None if slopes is None else self.where.layout.padded(slopes)

    def by_level(self, step: int, levels: Array, multipliers: Array | None, *, changes: bool = False) -> Array | None:
        """The same by the level at a step's end, where the constraints' multipliers act."""
        ending = (term for term in self.quadratics if term.at_end and step + 1 == self.where.grid.steps)
        parts = [
            (term.curvature if changes else term.slope)(step, self.where.layout.temperature(levels[-1]))
            for term in ending
        ]
        for limit in self.linear_limits:
            if multipliers is not None and (row := limit.row_at(step)) is not None:
                parts.append(np.zeros(self.where.owned))
                parts[-1][limit.nodes] = limit.slope * limit.of(multipliers)[row]
        return self._padded(plus(*parts))

    def _sites(self, cost: Cost) -> list[Sites]:
        if cost.on is None:
            return [Sites()] * (self.where.comm.rank == 0)
        region = Region(self.where, cost.on, f"{cost.key}.on")
        if cost.when == "always":
            return [NodeSites(region, region.shares[region.nodes])]
        return [PatchSites(self.where.mesh, patch) for patch in region.patches(DATA_DEGREE)]

    def _goal(self, stated: Cost | Constraint, sites: list[Sites], first: int) -> _Goal:
        when = "total" if isinstance(stated, Constraint) and stated.on_stage else stated.when
        of = Formula(stated.of.key, at_level(stated.of.expr, "state" if when == "total" else "new"))
        pieces = [Piece.on(self._unknowns, of, some, entry(first)) for some in sites]
        for index, piece in enumerate(pieces) if isinstance(stated, Constraint) else ():
            count = len(piece.weights)
            pieces[index] = replace(piece, weights=np.ones((count, 1)), test=each(np.arange(count), first))
            first += count
        at_stage = (self._sensors.timing(number_of(name)) for name in sensors_in(of.expr) if name[1:].isdigit())
        return _Goal(when, of.expr, pieces, sum(at_stage, of.expr), isinstance(stated, Cost))

    def _uses(self, step: int, *, everything: bool) -> Iterator[tuple[_Goal, Moment, dict[str, _Reading]]]:
        grid = self.where.grid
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
            sample
            for reading, number in numbers.items()
            for sample in self._readers[reading[:2]](choice, Moment(step, reading.time), variables, entry(number))
        ]
        if numbers:
            variables[first:] = summed(self.where.comm, values_of(sensors, self.readings))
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
            for limit in self.pointwise_limits
        )
        return np.concatenate([np.zeros(0, np.intp), *parts])
