"""One recipe at points of the tolerances: how far it passes each bound, and the slopes of that by the parameters.

Values come from the problem with those numbers for its parameters. Slopes come from a twin in which the parameters are
unknowns, so that its adjoint and tangent sweeps give them. A parameter that cannot be an unknown, such as a dimension
of the mesh, is judged by differences.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tao_ocp.errors import InputError, input_error
from tao_ocp.fem.unknowns import Choice
from tao_ocp.objective.joint.unknowns import sorted_places
from tao_ocp.objective.lagrangian import Lagrangian
from tao_ocp.objective.limits import Limit
from tao_ocp.objective.tangent import Tangent
from tao_ocp.objective.trial import Functional, Trial
from tao_ocp.parallel import Array, Comm, maxima, summed
from tao_ocp.problem import Problem
from tao_ocp.results.bindings import SIDES
from tao_ocp.runs.cases.crew import Crew
from tao_ocp.runs.cases.members import with_parameters
from tao_ocp.runs.model import Model

Point = tuple[float, ...]
"""A value for each parameter that has a tolerance."""
Bound = tuple[str, int]
"""A constraint's key, and 0 for its lower bound or 1 for its upper."""
Recipe = Mapping[str, Array]
"""The values of each unknown, as an `Outline` orders them."""

_STATE_ACCURACY = 1e-10
_SLOPE_ACCURACY = 1e-7
# So many of a bound's rows propose a corner.
_PROPOSING_ROWS = 400


@dataclass(frozen=True)
class Outcome:
    """Of the recipe at one point."""

    excesses: dict[Bound, float]
    """By how much each bound is passed at its worst row. That is negative where there is room."""
    tolerances: dict[Bound, float]
    names: dict[Bound, str]
    costs: dict[str, float]


def recipe_in(choice: Choice, model: Model) -> Recipe:
    """Collective."""
    recipe = {}
    for unknown in model.unknowns.each:
        values = np.zeros(unknown.rows * unknown.sites)
        values[sorted_places(unknown)] = np.ravel([choice.values(unknown, n) for n in range(unknown.segments)])
        recipe[unknown.stated.name] = summed(model.comm, values)
    return recipe


class Probe:
    """The work of one group of ranks, over which all is collective."""

    def __init__(self, crew: Crew, group: Comm, problem: Problem, recipe: Recipe) -> None:
        self._crew = crew
        self._group = group
        self._problem = problem
        self._recipe = recipe
        self._names = [tolerance.name for tolerance in problem.tolerances]
        self._ends = np.array([(tolerance.lower, tolerance.upper) for tolerance in problem.tolerances])
        self.outcomes: dict[Point, Outcome] = {}
        self._twin: tuple[Point, Functional] | None = None

    def outcome(self, point: Point) -> Outcome:
        """Raises StateError."""
        if point not in self.outcomes:
            model = self._model(with_parameters(self._problem, dict(zip(self._names, point, strict=True))))
            trial = self._trial(model.functional(), {})
            excesses = {}
            tolerances = {}
            names = {}
            for limit, tolerance in zip(model.goals.limits, trial.tolerances(), strict=True):
                worst = maxima(self._group, limit.excesses(trial.values).max(axis=(1, 2), initial=-np.inf))
                for side in np.flatnonzero(np.isfinite(worst + tolerance)).tolist():
                    bound = limit.stated.key, side
                    excesses[bound] = float(worst[side])
                    tolerances[bound] = float(tolerance)
                    names[bound] = limit.stated.name
            self.outcomes[point] = Outcome(excesses, tolerances, names, trial.terms)
        return self.outcomes[point]

    def gains(self, point: Point, bound: Bound) -> Array:
        """What a bound's worst row would gain if each parameter went to either end, by one adjoint sweep."""
        gains = self._gains_by_differences(point, bound)
        if not self._free:
            return gains
        trial = self._twin_at(point)
        limit = _limit_of(trial, bound)
        excesses = limit.excesses(trial.values)[bound[1]]
        worst = self._group.allgather(excesses.max(initial=-np.inf))
        multipliers = np.zeros(len(trial.values))
        if self._group.rank == np.argmax(worst):
            multipliers[limit.span.start + excesses.argmax()] = 2 * bound[1] - 1
        gradient = Lagrangian(trial, multipliers, _SLOPE_ACCURACY).gradient
        slopes = summed(self._group, np.array([gradient[span].sum() for span in self._spans(trial)]))
        gains[self._free] = slopes[:, None] * self._moves(point)[self._free]
        return gains

    def slopes(self, gains: Array) -> Array:
        """Those that give these gains."""
        return (gains[:, 1] - gains[:, 0]) / (self._ends[:, 1] - self._ends[:, 0])  # type: ignore[no-any-return]

    def proposals(self, point: Point) -> dict[Bound, list[tuple[float, Point]]]:
        """For each bound, the corners that its rows' slopes lead to, with the excess that they predict; worst first.

        At an optimum many rows are close to their bound, and each may have its own worst corner. A tangent sweep for
        each parameter gives the slopes of all of them.
        """
        here = self.outcome(point)
        if not self._free:
            each = {bound: self._gains_by_differences(point, bound)[None] for bound in here.excesses}
            return {b: self._corners(point, np.array([here.excesses[b]]), each[b], here.tolerances[b]) for b in each}
        trial = self._twin_at(point)
        slopes = np.array([self._changes(trial, span) for span in self._spans(trial)])
        moves = self._moves(point)[self._free]
        found = {}
        for bound, tolerance in here.tolerances.items():
            limit = _limit_of(trial, bound)
            excesses = limit.excesses(trial.values)[bound[1]].ravel()
            own = (2 * bound[1] - 1) * slopes[:, limit.span]
            predicted = excesses + np.maximum(own * moves[:, :1], own * moves[:, 1:]).sum(axis=0)
            rows = np.argsort(-predicted)[: min(_PROPOSING_ROWS, np.isfinite(predicted).sum())]
            gains = np.repeat(self._gains_by_differences(point, bound)[None], len(rows), axis=0)
            gains[:, self._free] = own[:, rows].T[:, :, None] * moves
            found[bound] = self._corners(point, excesses[rows], gains, tolerance)
        return found

    def corner(self, point: Point, gains: Array, tolerance: float) -> Point:
        """Where these gains lead. A parameter that hardly matters stays, or rounding would decide its end."""
        ends = self._ends[np.arange(len(point)), gains.argmax(axis=1)]
        return tuple(np.where(gains.max(axis=1) > 1e-2 * tolerance / len(point), ends, point).tolist())

    def _corners(self, point: Point, excesses: Array, gains: Array, tolerance: float) -> list[tuple[float, Point]]:
        predicted = excesses + gains.max(axis=2).clip(min=0).sum(axis=1)
        own = [(float(value), self.corner(point, row, tolerance)) for value, row in zip(predicted, gains, strict=True)]
        best: dict[Point, float] = {}
        for value, corner in sorted((pair for rank in self._group.allgather(own) for pair in rank), reverse=True):
            best.setdefault(corner, value)
        return [(value, corner) for corner, value in best.items()]

    def _moves(self, point: Point) -> Array:
        return self._ends - np.array(point)[:, None]  # type: ignore[no-any-return]

    def _gains_by_differences(self, point: Point, bound: Bound) -> Array:
        """Of the parameters that are not free, and zero for the others."""
        gains = np.zeros(self._ends.shape)
        for index in (index for index in range(len(point)) if index not in self._free):
            for side, end in enumerate(self._ends[index].tolist()):
                moved = self.outcome((*point[:index], end, *point[index + 1 :]))
                gains[index, side] = moved.excesses[bound] - self.outcome(point).excesses[bound]
        return gains

    @cached_property
    def _free(self) -> list[int]:
        """The numbers of the parameters that can be unknowns."""
        centre = tuple(tolerance.value for tolerance in self._problem.tolerances)

        def can_be(numbers: Sequence[int]) -> bool:
            try:
                self._twin = self._fixed(centre, numbers), self._twin_functional(centre, numbers)
            except InputError:
                return False
            return True

        free = list(range(len(centre)))
        if can_be(free):
            return free
        free = []
        for number in range(len(centre)):
            free += [number] * can_be([*free, number])
        return free

    @staticmethod
    def _fixed(point: Point, free: Sequence[int]) -> Point:
        return tuple(value for number, value in enumerate(point) if number not in free)

    def _twin_functional(self, point: Point, free: Sequence[int]) -> Functional:
        """Of the constraints alone."""
        settings: dict[str, object] = {}
        for number, (name, value) in enumerate(zip(self._names, point, strict=True)):
            settings[f"parameters.{name}"] = None if number in free else value
            if number in free:
                lower, upper = self._ends[number].tolist()
                settings[f"unknowns.{name}"] = {"lower": lower, "upper": upper, "initial": value}
        problem = replace(self._problem.with_settings(settings), costs=(), measurements=(), warnings=())
        return self._model(problem).functional()

    def _twin_at(self, point: Point) -> Trial:
        fixed = self._fixed(point, self._free)
        if self._twin is None or self._twin[0] != fixed:
            self._twin = fixed, self._twin_functional(point, self._free)
        return self._trial(self._twin[1], {self._names[number]: np.array([point[number]]) for number in self._free})

    def _spans(self, trial: Trial) -> list[slice]:
        """Where the free parameters are in this rank's vector."""
        spans = {unknown.stated.name: unknown.span for unknown in trial.functional.unknowns.each}
        return [spans[self._names[number]] for number in self._free]

    @staticmethod
    def _changes(trial: Trial, span: slice) -> Array:
        direction = np.zeros(len(trial.vector))
        direction[span] = 1
        return Tangent(trial, direction, _SLOPE_ACCURACY).changes()

    def _model(self, problem: Problem) -> Model:
        return self._crew.model(problem, self._group, keeps_mesh=problem.mesh == self._problem.mesh)

    def _trial(self, functional: Functional, more: Recipe) -> Trial:
        values = {**self._recipe, **more}
        vector = functional.coordinates.zeros()
        for unknown in functional.unknowns.each:
            own = values[unknown.stated.name]
            if len(own) != unknown.rows * unknown.sites:
                cause = f"change the number of values of {unknown.stated.key}, so no one recipe fits them all"
                raise input_error("tolerances", cause, "keep the steps, the knots and the mesh of a field fixed")
            vector[unknown.span] = own[sorted_places(unknown)]
        return functional.at(vector, None, _STATE_ACCURACY)


def _limit_of(trial: Trial, bound: Bound) -> Limit:
    """A constraint whose bounds vary with the unknowns has one for each side."""
    key, side = bound
    limits = (limit for limit in trial.functional.goals.limits if limit.stated.key == key)
    return next(c for c in limits if getattr(c.stated, SIDES[side]).expr.constant != (2 * side - 1) * np.inf)
