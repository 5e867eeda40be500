"""How well a model fits its readings, and how sure the unknowns are."""

import copy
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import null_space
from scipy.sparse.csgraph import connected_components

from tao_ocp.errors import Fault
from tao_ocp.fem.discrete import Discrete
from tao_ocp.objective.trial import Trial
from tao_ocp.parallel import Array
from tao_ocp.problem import Evaluator, Problem, derivative
from tao_ocp.problem.formulas.slots import number_of
from tao_ocp.problem.hints import listed
from tao_ocp.problem.model import ChosenCurve
from tao_ocp.results.bindings import Record
from tao_ocp.results.responses import Responses, axes_to_follow
from tao_ocp.results.scatter import Scatter, sensor_records

# An unknown takes part in a flat direction with this share; and two hardly differ beyond this correlation.
_INVOLVED, _ALIKE = 1e-3, 0.9999
_CURVE_PARTS = 8


def curve_points(problem: Problem, trial: Trial) -> Record:
    return {
        c.name: {"abscissae": c.abscissae.tolist(), "values": _on_curve(c, trial)[0].tolist()} for c in problem.curves
    }


def _spans(each: list[Discrete]) -> dict[Discrete, slice]:
    """Where each unknown is among the values of all ranks, as a `LinearFit` orders them."""
    ends = np.cumsum([0, *(unknown.rows * unknown.sites for unknown in each)]).tolist()
    return {unknown: slice(*ends[number : number + 2]) for number, unknown in enumerate(each)}


def _on_curve(curve: ChosenCurve, trial: Trial, count: int = 0) -> tuple[Array, Array]:
    """Its values at its points; and their derivatives by the unknowns' values, if the `count` of these is given."""
    each = trial.functional.unknowns.each
    spans = _spans(each)
    given = {name: trial.choice.of(each[number_of(name)])[0] for factor, _ in curve.parts for name in factor.variables}
    values = np.zeros(len(curve.abscissae))
    slopes = np.zeros((len(curve.abscissae), count))
    for factor, part in curve.parts:
        values += Evaluator(factor, ())(**given) * part
        for name in factor.variables if count else ():
            slopes[:, spans[each[number_of(name)]].start] += Evaluator(derivative(factor, name), ())(**given) * part
    return values, slopes


def fit_record(problem: Problem, trial: Trial) -> Record:
    """What is known of any choice, also of one that is not the best."""
    return {
        "chi_square": 2 * float(trial.costs[0]),
        "readings": sum(len(measurement.values) for measurement in problem.measurements),
        "weights": {cost.name: trial.functional.weight for cost in problem.costs if cost.automatic},
        "sensors": sensor_records(problem),
    }


def _held(root: Array, places: list[int]) -> Array:
    """The root of a covariance, given that the values at these places are as they are."""
    rows = root[places]
    rows = rows[rows.any(axis=1)]
    if not len(rows):
        return root
    moving = null_space(rows / np.linalg.norm(rows, axis=1, keepdims=True))
    held: Array = root @ moving
    held[places] = 0
    return held


class Observed(NamedTuple):
    """What the model makes of the readings."""

    values: list[Array]
    """Its value for each, sensor by sensor."""
    changes: Callable[[Array], Array]
    """Collective. Of these over their noise, with a column for each column of the unknowns' directions."""


class Fit:
    """How sure the unknowns of a converged fit are. Making one is collective."""

    def __init__(
        self,
        problem: Problem,
        trial: Trial,
        observed: Observed,
        bound_reached: Callable[[Discrete], str],
        root: Array,
        flat: Array,
    ) -> None:
        """With a `root` of the covariance for the stated noise, and the `flat` directions."""
        self._refer_to(problem, trial, flat)
        places = [self._spans[unknown].start for unknown in self._numbers]
        # A number whose bounds are equal was never free.
        free = (u for u, place in zip(self._numbers, places, strict=True) if root[place].any())
        self._on_bounds = {unknown: side for unknown in free if (side := bound_reached(unknown))}
        root = _held(root, [self._spans[unknown].start for unknown in self._on_bounds])
        axes = axes_to_follow(root, places)
        directions = root @ axes
        self.responses = Responses(observed.changes(directions), directions[places])
        self.scatter = Scatter(problem, observed.values, self.responses.readings, root.shape[1])
        self._root = self.scatter.widened(root, axes)

    def _refer_to(self, problem: Problem, trial: Trial, flat: Array) -> None:
        self._problem = problem
        self._trial = trial
        self._unknowns = trial.functional.unknowns.each
        self._spans = _spans(self._unknowns)
        self._values = trial.functional.unknowns.count
        self._flat = flat
        self._loose = np.linalg.norm(flat, axis=1) > _INVOLVED
        self._numbers = [
            unknown for unknown in self._unknowns if unknown.stated.slot[0] == "n" and not unknown.stated.hidden
        ]

    def of_case(self, problem: Problem, trial: Trial, order: Any) -> "Fit":
        """A joint fit in the names of one case, whose values have this `order` among the joint ones."""
        own = copy.copy(self)
        own._refer_to(problem, trial, self._flat[order])
        own._root = self._root[order]
        sides = {self._spans[unknown].start: side for unknown, side in self._on_bounds.items()}
        own._on_bounds = {u: sides[place] for u in own._numbers if (place := order[own._spans[u].start]) in sides}
        return own

    def summary(self) -> Record:
        """Beyond the `fit_record` and the summary of the `scatter`."""
        record: Record = {}
        if self._on_bounds:
            record["on_bounds"] = {unknown.stated.name: side for unknown, side in self._on_bounds.items()}
        errors, names = self._errors(np.eye(len(self._root))), [unknown.stated.name for unknown in self._numbers]
        return record | {
            "standard_errors": {
                unknown.stated.name: float(errors[self._spans[unknown].start]) for unknown in self._numbers
            },
            "correlation": {
                a: dict(zip(names, row.tolist(), strict=True))
                for a, row in zip(names, self._correlation(), strict=True)
            },
            "bands": {
                u.stated.name: u.at_knots(errors[self._spans[u]]).tolist()
                for u in self._unknowns
                if u.stated.slot[0] == "u" and not u.stated.hidden
            },
            "curves": {curve.name: self._curve(curve) for curve in self._problem.curves},
        }

    def _errors(self, slopes: Array) -> Array:
        """Of functions of the unknowns with these derivatives; infinite where a loose one comes in."""
        return np.where(slopes[:, self._loose].any(axis=1), np.inf, np.linalg.norm(slopes @ self._root, axis=1))

    def _correlation(self) -> Array:
        places = [self._spans[unknown].start for unknown in self._numbers]
        rows = np.where(self._loose[places, None], np.nan, self._root[places])
        sizes = np.linalg.norm(rows, axis=1, keepdims=True)
        rows /= np.where(sizes > 0, sizes, np.nan)
        return (rows @ rows.T).clip(-1, 1)

    def _curve(self, curve: ChosenCurve) -> Record:
        """Between its points too, where the band is narrower."""
        shares = np.linspace(0, len(curve.abscissae) - 1, _CURVE_PARTS * (len(curve.abscissae) - 1) + 1)
        between = np.maximum(1 - np.abs(shares[:, None] - np.arange(len(curve.abscissae))), 0)
        values, slopes = _on_curve(curve, self._trial, self._values)
        columns = between @ curve.abscissae, between @ values, self._errors(between @ slopes)
        return dict(
            zip(("abscissae", "values", "standard_errors"), (column.tolist() for column in columns), strict=True)
        )

    def doubts_of_unknowns(self) -> Iterator[Fault]:
        for group in self._loose_groups():
            names = [unknown.stated.name for unknown in group]
            cause = f"the data cannot tell {listed(names)} apart"
            cause = (
                cause
                if names[1:]
                else f"the data do not determine {'all of ' * (group[0].rows * group[0].sites > 1)}{names[0]}"
            )
            yield Fault(
                group[0].stated.key,
                cause,
                "other values fit as well. Fix one, measure more, or add a cost on them. If it is the first guess "
                "that gives them no effect, change that",
            )
        for first, second in zip(
            *np.nonzero(np.triu(np.abs(correlation := self._correlation()) > _ALIKE, 1)), strict=True
        ):
            names, size = [self._numbers[index].stated.name for index in (first, second)], correlation[first, second]
            cause = f"the data can hardly tell {listed(names)} apart, at a correlation of {size:.6f}"
            yield Fault(self._numbers[first].stated.key, cause, "fix one, or measure where they act differently")
        for unknown, side in self._on_bounds.items():
            cause = f"{unknown.stated.name} is on this bound, so the readings do not give its value or its error"
            hint = "the other unknowns' errors take it as exact. Widen the bound, unless it is known to hold"
            yield Fault(f"{unknown.stated.key}.{side}", cause, hint)

    def _loose_groups(self) -> list[list[Discrete]]:
        projector = np.abs(self._flat @ self._flat.T)
        loose = [unknown for unknown in self._unknowns if self._loose[self._spans[unknown]].any()]
        loose = [unknown for unknown in loose if not unknown.stated.hidden]
        if not loose:
            return []
        ties = [[projector[self._spans[a], self._spans[b]].max() > _INVOLVED**2 for b in loose] for a in loose]
        count, labels = connected_components(np.array(ties))
        return [
            [unknown for unknown, label in zip(loose, labels, strict=True) if label == group] for group in range(count)
        ]
