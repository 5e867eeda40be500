"""The search for the points of the tolerances at which a recipe is worst. It never tries all corners.

Slopes at the parameters' own values, and at the points that are already cases, propose corners. From the worst of
these, and from the worst of a sample of the inside, each bound's excess is then climbed by its adjoint slopes,
in steps that aim at corners but may stop short of them.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from tao_ocp.problem import Problem
from tao_ocp.results.bindings import SIDES
from tao_ocp.runs.cases.crew import Crew
from tao_ocp.runs.cases.members import in_words
from tao_ocp.runs.cases.probe import Bound, Outcome, Point, Probe, Recipe

T = TypeVar("T")
Record = dict[str, Any]

# Of the corners that slopes at one point expect to pass a bound, so many are tried.
_PROPOSALS = 3
# The sample of the inside has the first number of points, and the second for each parameter.
_SAMPLE = 8
_SAMPLE_A_PARAMETER = 2
# Shares of a constraint's tolerance: a point that passes by the first becomes a case, and a climb ends at the second.
_WORSE = 0.5
_LEVEL = 0.05
_MOST_STEPS = 40
# Of a trust radius, after a step that has gained, and after one that has not.
_GROWTH = 2.0
_SHRINKING = 0.3


class Survey:
    """Of one recipe in one case. The groups of ranks share its simulations out. All is collective."""

    def __init__(self, crew: Crew, problem: Problem, recipe: Recipe, held: Iterable[Mapping[str, float]] = ()) -> None:
        """The recipe has been made to keep its limits at the `held` points."""
        self._crew = crew
        self._problem = problem
        self._recipe = recipe
        self._tolerances = problem.tolerances
        self._centre = tuple(tolerance.value for tolerance in self._tolerances)
        self._held = [self._centre, *(tuple(point[t.name] for t in self._tolerances) for point in held)]
        self._probes: dict[int, Probe] = {}
        self._outcomes: dict[Point, Outcome] = {}
        self._has_corners = False
        self._has_inside = False

    def worse_points(self) -> list[dict[str, float]]:
        """For each bound that the recipe passes, the worst point. The inside is looked at once no corner is worse."""
        self._search_corners()
        if not self._worse():
            self._search_inside()
        return [self._named(point) for point in self._worse()]

    def worst(self, tolerances: Mapping[str, float]) -> list[Record]:
        """A record for each bound. A constraint may be passed by what `tolerances` has under its name."""
        self._search_corners()
        self._search_inside()
        records = []
        for bound, name in self._outcomes[self._centre].names.items():
            point = self._worst_point(bound, self._outcomes)
            outcome = self._outcomes[point]
            tolerance = max(outcome.tolerances[bound], tolerances.get(name, 0.0))
            records.append(
                {
                    "constraint": name,
                    "bound": SIDES[bound[1]],
                    "excess": outcome.excesses[bound],
                    "tolerance": tolerance,
                    "holds": outcome.excesses[bound] <= tolerance,
                    "parameters": self._named(point),
                }
            )
        return records

    def sensitivities(self) -> dict[str, dict[str, float]]:
        """The change of each cost and constraint as one parameter crosses its interval, and the others stay.

        That of a constraint is the change of its extreme value on the side that has the least room.
        """
        pairs = {
            t.name: [(*self._centre[:index], end, *self._centre[index + 1 :]) for end in (t.lower, t.upper)]
            for index, t in enumerate(self._tolerances)
        }
        self._simulate(point for pair in pairs.values() for point in pair)
        ends = {name: [self._outcomes[point] for point in pair] for name, pair in pairs.items()}
        centre = self._outcomes[self._centre]
        found = {cost: {p: b.costs[cost] - a.costs[cost] for p, (a, b) in ends.items()} for cost in centre.costs}
        tightest = sorted(centre.names, key=lambda b: self._outcomes[self._worst_point(b, self._outcomes)].excesses[b])
        for name, bound in {centre.names[bound]: bound for bound in tightest}.items():
            sign = 2 * bound[1] - 1
            changes = {p: sign * (b.excesses[bound] - a.excesses[bound]) for p, (a, b) in ends.items()}
            found[f"{name} (constraint)" if name in centre.costs else name] = changes
        return found

    @property
    def points(self) -> int:
        """How many have been simulated."""
        return len(self._outcomes)

    def _search_corners(self) -> None:
        if self._has_corners:
            return
        self._has_corners = True
        proposed = []
        for start, proposals in zip(self._held, self._each(self._held, Probe.proposals), strict=True):
            for bound, corners in proposals.items():
                least = _LEVEL * self._outcomes[start].tolerances[bound]
                proposed += [corner for excess, corner in corners[:_PROPOSALS] if excess > least]
                proposed += [corner for _, corner in corners[:1]]
        self._simulate(proposed)
        self._climb_from(list(self._outcomes))

    def _search_inside(self) -> None:
        if self._has_inside or not self._outcomes[self._centre].excesses:
            return
        self._has_inside = True
        count = _SAMPLE + _SAMPLE_A_PARAMETER * len(self._centre)
        random = np.random.default_rng(0)
        # A Latin hypercube: each parameter meets each part of its interval.
        columns = [t.lower + (t.upper - t.lower) * (random.permutation(count) + 0.5) / count for t in self._tolerances]
        sample = list(map(tuple, np.column_stack(columns).tolist()))
        self._simulate(sample)
        self._climb_from(sample)

    def _worse(self) -> list[Point]:
        found = []
        for bound, tolerance in self._outcomes[self._centre].tolerances.items():
            point = self._worst_point(bound, self._outcomes)
            # The solver's own tolerance, which the held points keep, may be the looser one.
            allowed = self._outcomes[self._worst_point(bound, self._held)].excesses[bound] + _LEVEL * tolerance
            outcome = self._outcomes[point]
            if outcome.excesses[bound] > max(_WORSE * outcome.tolerances[bound], allowed):
                found.append(point)
        return list(dict.fromkeys(found))

    def _worst_point(self, bound: Bound, among: Iterable[Point]) -> Point:
        return max(among, key=lambda point: self._outcomes[point].excesses[bound])

    def _simulate(self, points: Iterable[Point]) -> None:
        self._each([point for point in dict.fromkeys(points) if point not in self._outcomes], Probe.outcome)

    def _climb_from(self, points: Sequence[Point]) -> None:
        """For each bound, from the worst of these."""
        bounds = list(self._outcomes[self._centre].excesses)
        starts = [self._worst_point(bound, points) for bound in bounds]
        self._each(starts, _climb, bounds)

    def _each(self, points: Sequence[Point], work: Callable[..., T], *more: Sequence[Any]) -> list[T]:
        """Do some work at each point, side by side. All ranks then know all the outcomes that it has met."""
        if not points:
            return []
        # The groups are the same for any number of points, so that each makes its mesh once.
        ranks = self._crew.comm.size
        team = self._crew.team([self._problem] * ranks, [""] * ranks)
        team = team.for_tasks([f"with {in_words(self._named(point))}" for point in points])
        if id(team.group) not in self._probes:
            self._probes[id(team.group)] = Probe(self._crew, team.group, self._problem, self._recipe)
        probe = self._probes[id(team.group)]

        def done(task: int) -> tuple[T, dict[Point, Outcome]]:
            probe.outcomes = dict(self._outcomes)
            result = work(probe, points[task], *(column[task] for column in more))
            return result, {point: own for point, own in probe.outcomes.items() if point not in self._outcomes}

        results = team.gathered(done)
        for _, outcomes in results:
            self._outcomes |= outcomes
        return [result for result, _ in results]

    def _named(self, point: Point) -> dict[str, float]:
        return {tolerance.name: value for tolerance, value in zip(self._tolerances, point, strict=True)}


def _climb(probe: Probe, point: Point, bound: Bound) -> None:
    """Towards a local maximum of a bound's excess. The probe keeps the outcomes on the way.

    Each step takes every parameter uphill, to its end or as far as its own trust radius allows. Where a slope changes
    its sign on the way, the radius shrinks to the root of its secant, so the other parameters are not held back.
    """
    radii = np.full(len(point), np.inf)
    gains = probe.gains(point, bound)
    for _ in range(_MOST_STEPS):
        here = probe.outcome(point)
        corner = probe.corner(point, gains, here.tolerances[bound])
        moves = np.subtract(corner, point)
        steps = moves.clip(-radii, radii)
        slopes = probe.slopes(gains)
        shares = np.divide(steps, moves, out=np.zeros(len(moves)), where=moves != 0)
        if shares @ gains.max(axis=1) <= _LEVEL * here.tolerances[bound]:
            return
        tried = tuple(np.where(steps == moves, corner, point + steps).tolist())
        is_better = probe.outcome(tried).excesses[bound] > here.excesses[bound]
        further = probe.gains(tried, bound)
        later = probe.slopes(further)
        turns = (slopes * later < 0) & (steps != 0)
        roots = np.divide(slopes, slopes - later, out=np.zeros(len(steps)), where=turns).clip(0.1, 0.9)
        if is_better:
            radii = np.where(turns, (1 - roots) * np.abs(steps), _GROWTH * radii)
            point = tried
            gains = further
        elif turns.any():
            radii = np.where(turns, roots * np.abs(steps), radii)
        else:
            radii = np.where(steps != 0, _SHRINKING * np.abs(steps), radii)
