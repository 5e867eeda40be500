"""Constraints made discrete: a row for each of their sites and, if they hold always, for each step."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from tao_ocp.fem.bounds import CROSSED, CROSSED_HINT, crossed_bounds
from tao_ocp.fem.region import Region
from tao_ocp.fem.sampler import Sampler
from tao_ocp.fem.sites import Sites, sites_of_extremes
from tao_ocp.fem.unknowns import Unknowns
from tao_ocp.parallel import Array, anywhere, largest, ranges_of, total
from tao_ocp.problem import Constraint, Formula, derivative, substitute
from tao_ocp.problem.formulas.expr import SPACE, TIME, ZERO
from tao_ocp.problem.formulas.regularity import is_affine, is_exponential

_DEFAULT_TOLERANCE = 1e-4
# A constraint that binds throughout has no spread, so its range is at least this share of its bound.
_LEAST_RANGE = 1e-2


@dataclass(frozen=True)
class Violation:
    """By how much a bound is passed, and where and when."""

    amount: float
    bound: str = ""
    place: tuple[float, ...] = ()
    time: float | None = None


class Limit:
    """One constraint, on this rank's sites. One that is slope · state + data at the nodes is assembled."""

    def __init__(self, unknowns: Unknowns, stated: Constraint, first: int) -> None:
        self.stated, self._where, grid = stated, unknowns.where, unknowns.where.grid
        self.region = None if stated.on is None else Region(unknowns.where, stated.on, f"{stated.key}.on")
        self.at_nodes = unknowns.is_nodal(stated.of.expr)
        self.sites = self._sites()
        self.times = grid.times[1:] if stated.when == "always" else grid.times[-1:]
        measures = np.concatenate([np.zeros(0), *(some.weights[:, 0] for some in self.sites)])
        self.shape = len(self.times), len(measures)
        self.span = slice(first, first + len(self.times) * len(measures))
        self.measures = np.outer(grid.sizes if stated.when == "always" else 1.0, measures)
        """Each row's share of space and time."""
        self.single = total(self._where.comm, self.measures.size) == 1
        self.lower = self._sampled(stated.lower, bound=True)
        self.upper = self._sampled(stated.upper, bound=True)
        self.is_equality = not anywhere(self._where.comm, (self.lower != self.upper)[np.isfinite(self.lower) | np.isfinite(self.upper)].any())
        """Whether its bounds are equal wherever it has any."""
        self.is_exponential = is_exponential(stated.of.expr)
        self.slope = self._slope()
        """Zero unless it is assembled."""
        if self.slope:
            assert self.region is not None
            self.nodes = self.region.nodes
            self.offset = Formula(stated.of.key, substitute(stated.of.expr, "state", 0.0))
            self.data: Any = 0.0 if self.offset.expr is ZERO else self._sampled(self.offset)
        if (crossed := crossed_bounds(self.lower, self.upper)).any():
            place = describe(self.located(int(crossed.argmax()), 0.0))
            self._where.findings.fault(stated.lower.key, CROSSED + place, CROSSED_HINT)

    def _sites(self) -> list[Sites]:
        where, region = self._where, self.region
        if region is None:
            return [Sites()] * (where.comm.rank == 0)
        return sites_of_extremes(region, at_nodes=self.at_nodes)

    def _slope(self) -> float:
        expr = self.stated.of.expr
        is_nodal = self.region is not None and self.stated.when != "total"
        is_linear = expr.variables - SPACE - TIME == {"state"} and is_affine(expr, frozenset({"state"}))
        return derivative(expr, "state").constant or 0.0 if is_nodal and is_linear else 0.0

    def _sampled(self, formula: Formula, *, bound: bool = False) -> Array:
        """With a row for each of its times."""
        parts = [np.zeros((len(self.times), 0))]
        for some in self.sites:
            sampler = Sampler(self._where, formula, some.points, bound=bound)
            parts.append(np.array([np.broadcast_to(sampler.at(time), some.weights.shape)[:, 0] for time in self.times]))
        return np.hstack(parts)

    def row_at(self, step: int) -> int | None:
        """Its row of `of` that holds at a step's end, if there is one."""
        row = step - (self._where.grid.steps - len(self.times))
        return row if row >= 0 else None

    def of(self, rows: Array) -> Array:
        return rows[self.span].reshape(self.shape)

    def excesses(self, values: Array) -> Array:
        """Beyond the lower bound and beyond the upper one. They are negative where there is room."""
        return np.array([self.lower - self.of(values), self.of(values) - self.upper])

    def passed(self, values: Array) -> Array:
        """Positive above the upper bound, negative below the lower one, and zero between them."""
        own = self.of(values)
        return own - np.minimum(np.maximum(own, self.lower), self.upper)  # type: ignore[no-any-return]

    def worst(self, values: Array) -> Violation:
        """Collective."""
        excesses, worst = self.excesses(values).reshape(2, -1), Violation(0.0)
        if excesses.max(initial=0) > 0:
            side, row = np.unravel_index(excesses.argmax(), excesses.shape)
            worst = self.located(int(row), float(excesses[side, row]), ("lower", "upper")[side])
        return max(self._where.comm.allgather(worst), key=lambda excess: excess.amount)

    def located(self, row: int, amount: float, bound: str = "") -> Violation:
        level, site = divmod(row, self.shape[1])
        axes = zip(*(some.points.axes for some in self.sites), strict=True)
        place = tuple(float(np.concatenate(parts).flat[site]) for parts in axes)
        timeless = self._where.grid.steady or self.stated.when == "total"
        return Violation(amount, bound, place, None if timeless else float(self.times[level]))

    def extent(self, values: Array, reach: float = 0.0) -> float:
        """Collective. The range of its values and bounds. `reach` is how far the unknowns can move it."""
        comm, bounds = self._where.comm, np.array([self.lower, self.upper])
        bounds = bounds[np.isfinite(bounds)]
        size = largest(comm, np.abs(bounds).max(initial=0))
        least = size if self.single and size else _LEAST_RANGE * (size or reach)
        return max(float(np.ptp(ranges_of(comm, [np.append(bounds, self.of(values))]))), least)

    def tolerance(self, values: Array, reach: float = 0.0) -> float:
        return self.stated.tolerance or _DEFAULT_TOLERANCE * self.extent(values, reach)


def describe(excess: Violation, clock: Callable[[float], float] = float) -> str:
    place = f" at ({', '.join(f'{coordinate:.6g}' for coordinate in excess.place)})" * bool(excess.place)
    return place + ("" if excess.time is None else f" for t = {clock(excess.time):g}")
