"""The quadratic programme of SQP, and the interior-point iterations on it.

    minimise    gradient·v + quadratic(v) + price · excess
    subject to  lower ≤ v ≤ upper,   below - excess ≤ rows(v) ≤ above + excess,   excess ≥ 0

The one number `excess` keeps it feasible, and at a high price it is the least possible violation. A row with a softness
takes no excess, and is a quadratic penalty instead. An equality takes none either. It has one multiplier of either
sign, which the proximal method of multipliers moves, so equalities need not be independent (Pougkakiotis and Gondzio,
2021). Nothing here communicates.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from tao_ocp.optimize.interior_point import Bounds, InteriorPoint, Solver
from tao_ocp.optimize.sqp.quadratic import Quadratic
from tao_ocp.parallel import Array

_MOST_ITERATIONS = 80
_CORRECTIONS = 4
# A row that passes its limit by no more than this share of its size has only been rounded.
_ROUNDING = 1e-12
# The start keeps this share of each range away from the limits.
_MARGIN = 0.1
# Directions that cost nothing get this share of a typical curvature in the Newton matrix.
_PROXIMAL = 1e-13
# And a binding row gets at most this multiple of it, or of the multipliers' sum over the rows' size if that is more.
# Otherwise the recursion would round the prices away.
_STIFFEST = 1e6
# An earlier programme's iterate is a start if its errors here are at most this multiple of its products.
_WARM = 30
# So many steps in a row that are shorter than this share show that an excess is needed after all, if rows are passed
# by over the next multiple of it.
_JAMMED_STEPS = 3
_SHORT = 0.03
_FAR_BEYOND = 1e3


@dataclass(frozen=True, eq=False)
class Region:
    """The limits of a step. An infinite one is none."""

    lower: Array
    upper: Array
    below: Array
    above: Array
    softness: Array
    """Of each row."""
    is_equality: Any
    """Flags for the rows that are held at one value, between limits that only allow for rounding."""
    radius: float
    origin: Array
    """The values from which the step is measured."""
    names: Any
    """Of the rows, so that they are known again in another programme."""
    units: Array
    """By which the rows have been divided."""
    rows: tuple[Any, Any]
    """As a `Quadratic` takes them."""
    observe: Callable[["Point", float], None]
    """Is shown each iterate and its gap relative to the objective, on all ranks. It may raise to end the solve."""
    is_optional: bool = False
    """Whether a step that needs an excess is of no use, so that the solve may end once that is certain."""

    @property
    def violation(self) -> float:
        """The excess that a zero step needs."""
        return float(np.maximum(self.below, -self.above)[self.softness == 0].max(initial=0))

    def relaxed(self) -> "Region":
        """With each equality as two limits, which an excess can widen."""
        return replace(self, is_equality=np.zeros_like(self.is_equality))


@dataclass(frozen=True, eq=False)
class Programme:
    """Its typical sizes set the start, and so make the method free of units."""

    quadratic: Quadratic
    gradient: Array
    region: Region
    price: float
    cost_size: float
    value_sizes: Array
    row_size: float
    least_curvatures: Array
    """A diagonal below the Hessian."""
    infeasible: bool
    """Whether an excess is to be expected."""
    concavity: Array | None = None
    """If the Hessian may be indefinite, a diagonal of about the size that makes it convex."""


@dataclass(frozen=True, eq=False)
class Point:
    """An iterate of the programme."""

    values: Array
    multipliers: Array
    """Of the rows: positive at an upper limit."""
    excess: float
    value: float
    """Without the price of the excess."""
    gap: float
    """How far the value may be from the least, by duality."""
    owed: float
    """The price of what it passes the rows' limits by, beyond the excess."""
    buys: bool
    """Whether the excess is worth its price, and so more than a trace."""


class _Saved(NamedTuple):
    """An iterate in a form that outlives its programme."""

    values: Array
    excess: float
    names: Any
    slack: Array
    multiplier: Array
    infeasible: bool
    equalities: dict[int, float]
    """Their multipliers, by name."""


class _Equalities:
    """The rows that are held at one value, and their multipliers."""

    def __init__(self, region: Region) -> None:
        self._count = len(region.is_equality)
        self._places = np.flatnonzero(region.is_equality)
        self._names = region.names[self._places].tolist()
        self._units = region.units[self._places]
        self._below = region.below[self._places]
        self._above = region.above[self._places]
        # One that already holds keeps its rounding error, since mending that could only cost.
        holds = (self._below <= 0) & (self._above >= 0)
        self._targets = np.where(holds, 0.0, (self._below + self._above) / 2)
        self.multipliers = np.zeros(len(self._places))
        self.residuals = np.zeros(len(self._places))
        self.stiffness = 0.0
        """Their weight in the Newton matrix."""

    def spread(self, values: Any) -> Array:
        """To all rows, with zero on the others."""
        rows = np.zeros(self._count)
        rows[self._places] = values
        return rows

    def measure(self, changes: Array) -> float:
        """Take the residuals for these changes of all rows. Returns the most by which one is beyond its limits."""
        own = changes[self._places]
        self.residuals = own - self._targets
        return float(np.maximum(self._below - own, own - self._above).max(initial=0))

    def advance(self, length: float, changes: Array) -> None:
        """Follow a step, the whole of which would make these changes of all rows."""
        self.multipliers += length * self.stiffness * (self.residuals + changes[self._places])

    def saved(self) -> dict[int, float]:
        return dict(zip(self._names, self.multipliers / self._units, strict=True))

    def restore(self, saved: dict[int, float]) -> None:
        self.multipliers = self._units * [saved.get(name, 0.0) for name in self._names]


class Iterations:
    """Ever better points, until rounding ends them. The inequalities are the bounds, the rows and the excess's sign."""

    def __init__(self, given: Programme, path: list[_Saved]) -> None:
        """It starts as far along the `path` of an earlier solve as is safe (Yıldırım and Wright, 2002), and goes on."""
        region = given.region
        self._given = given
        self._model = given.quadratic
        self._free = free = region.lower < region.upper
        self._own = Bounds(region.lower, region.upper, free)
        self._rows = Bounds(region.below, region.above, ~region.is_equality)
        self._equalities = _Equalities(region)
        self._hard = 1.0 * (region.softness[self._rows.places] == 0)
        self._elastic = int(self._hard.any())
        self._cuts = np.cumsum([len(self._own), len(self._rows)])
        self._count = max(self._cuts[-1] + self._elastic, 1)
        self._softness = self._joined(0.0, region.softness[self._rows.places], 0.0)
        self._units = self._joined(1.0, region.units[self._rows.places], 1.0)
        own_names = -2 - 2 * self._own.places - (self._own.signs > 0)
        self._names = self._joined(own_names, 2 * region.names[self._rows.places] + (self._rows.signs > 0), -1)
        self._proximal = np.where(free, _PROXIMAL / len(free), 1e30) * given.cost_size / given.value_sizes**2
        self._shift = 0.0
        self._iterate: InteriorPoint
        self._values: Array
        self._excess: float
        self._room: Array
        self._force: float
        self._path = path
        path[:] = [saved for saved in path if saved.infeasible == given.infeasible]
        while path:
            if self._carry_over(path.pop()) and self._is_warm():
                break
        else:
            self._start_cold()

    def __iter__(self) -> Iterator[Point]:
        """Raises LinAlgError if the programme is not convex."""
        short_steps = 0
        for _ in range(_MOST_ITERATIONS):
            if short_steps == _JAMMED_STEPS and self._lacks_room():
                self._given = replace(self._given, infeasible=True)
                self._path.clear()
                self._start_cold()
            given = self._given
            iterate = self._iterate
            scaled = iterate.slack * self._units, iterate.multiplier / self._units
            values = self._values + given.region.origin
            self._path.append(
                _Saved(values, self._excess, self._names, *scaled, given.infeasible, self._equalities.saved())
            )
            yield self._measured()
            force = max(given.cost_size / given.row_size, self._force)
            self._equalities.stiffness = _STIFFEST * force / given.row_size
            yielding = self._joined(0.0, given.row_size / force / _STIFFEST, 0.0)
            (step, excess, moved), length = iterate.advance(self._room, self._factorised, yielding)
            if not np.isfinite(length * step.sum()):
                return
            self._values = self._values + length * step
            self._excess += length * excess
            self._equalities.advance(length, moved)
            short_steps = short_steps + 1 if length < _SHORT else 0

    def _lacks_room(self) -> bool:
        """Whether the rows are passed by far more than the excess, which then cannot grow fast enough."""
        return self._given.region.violation > 0 and self._passed() > _FAR_BEYOND * self._excess

    def _passed(self) -> float:
        """The most by which a hard row passes its limit, beyond the excess."""
        return -float((self._hard * self._parts(self._room)[1]).min(initial=0))

    def _joined(self, own: Any, rows: Any, sign: float) -> Any:
        sizes = len(self._own), len(self._rows), self._elastic
        joined = np.empty(sum(sizes), np.result_type(own, rows, sign))
        for part, values in zip(self._parts(joined), (own, rows, sign), strict=True):
            part[:] = values
        return joined

    def _parts(self, vector: Array) -> list[Array]:
        first, second = self._cuts
        return [vector[:first], vector[first:second], vector[second:]]

    def _room_at(self, changes: Array) -> Array:
        rows = self._rows.room(changes) + self._hard * self._excess
        return self._joined(self._own.room(self._values), rows, self._excess)  # type: ignore[no-any-return]

    def _start_cold(self) -> None:
        given = self._given
        region = given.region
        margin = _MARGIN * np.minimum(region.upper - region.lower, 2 * given.value_sizes)
        self._equalities.restore({})
        self._values = np.clip(0.0, region.lower + margin, region.upper - margin)
        changes = self._model.changes(self._model.chain.points(self._values))
        product = max(given.cost_size, _MARGIN * float(np.abs(given.gradient) @ given.value_sizes)) / self._count
        self._excess = self._elastic * product / given.price
        if given.infeasible and self._elastic:
            self._excess = float((-self._hard * self._rows.room(changes)).max(initial=0)) + given.row_size
            product = max(product, given.price * given.row_size / self._count)
        slack = self._room_at(changes)
        np.maximum(self._parts(slack)[1], _MARGIN * given.row_size, out=self._parts(slack)[1])
        self._iterate = InteriorPoint(
            MPI.COMM_SELF, slack, product / slack, 1 / self._count, self._softness, _CORRECTIONS
        )

    def _carry_over(self, saved: _Saved) -> bool:
        """Stand where an earlier iterate stood, unless that is outside the bounds."""
        given = self._given
        self._values = np.where(self._free, saved.values - given.region.origin, 0.0)
        products = float(saved.slack @ saved.multiplier)
        self._excess = self._elastic * (saved.excess or products / self._count / given.price)
        if not products > 0 or (self._own.room(self._values) <= 0).any():
            return False
        slack = np.abs(self._room_at(self._model.changes(self._model.chain.points(self._values))))
        rows = self._parts(slack)[1]
        np.maximum(rows, given.row_size * products / given.cost_size, out=rows)
        multiplier = products / self._count / slack
        _, new, old = np.intersect1d(self._names, saved.names, assume_unique=True, return_indices=True)
        multiplier[new] = saved.multiplier[old] * self._units[new]
        is_row = self._names[new] >= 0
        slack[new[is_row]] = (saved.slack[old] / self._units[new])[is_row]
        self._equalities.restore(saved.equalities)
        if self._elastic and not given.infeasible:
            self._excess = slack[-1] = products / self._count / given.price
            multiplier[-1] = given.price
        self._iterate = InteriorPoint(MPI.COMM_SELF, slack, multiplier, 1 / self._count, self._softness, _CORRECTIONS)
        return True

    def _is_warm(self) -> bool:
        """Whether the iterate is near this programme's path. An excess that is far too small grows only slowly."""
        given = self._given
        point = self._measured()
        lacks_excess = given.infeasible and point.owed > given.price * max(self._excess, _MARGIN * given.row_size)
        return point.gap <= _WARM * self._iterate.gap and not lacks_excess

    def _measured(self) -> Point:
        """The residuals, which the next step needs, and the point with its gap."""
        given = self._given
        model = self._model
        iterate = self._iterate
        values = self._values
        on_own, on_rows, on_sign = self._parts(iterate.multiplier)
        multipliers = self._rows.forces(on_rows)
        # Both limits of a narrow row push on it, and only their difference is a force.
        bought = float(np.abs(multipliers[given.region.softness == 0]).sum())
        multipliers += self._equalities.spread(self._equalities.multipliers)
        self._force = float(np.abs(multipliers).sum())
        points = model.chain.points(values)
        slopes = model.chain.slopes(points)
        value = (given.gradient + model.diagonal * values / 2) @ values + sum(map(np.vdot, slopes, points)) / 2
        value += self._softness @ iterate.multiplier**2 / 2
        through = model.chain.pull(list(map(np.add, slopes, model.forces(multipliers))))
        self._dual = self._free * (given.gradient + model.diagonal * values + through + self._own.forces(on_own))
        self._unpaid = self._elastic * (given.price - self._hard @ on_rows - on_sign.sum())
        changes = model.changes(points)
        self._room = self._room_at(changes)
        missed = self._equalities.measure(changes)
        # An error in the dual counts over the distance that the values may yet move, which their own cost limits.
        errors = np.abs(self._dual)
        distances = errors / np.maximum(given.least_curvatures, errors / given.value_sizes + 1e-300)
        gap = iterate.gap + errors @ distances + abs(self._unpaid) * self._excess
        primal = self._parts(self._room + self._softness * iterate.multiplier - iterate.slack)[1]
        gap += given.cost_size * max(np.abs(primal).max(initial=0), missed) / given.row_size
        gap += abs(self._equalities.multipliers @ self._equalities.residuals)
        # The price can be 1e14 times the objective, so neither a slack's error nor rounding may count as a debt.
        beyond = self._passed() - _ROUNDING * given.row_size
        owed = given.price * max(beyond, missed)
        return Point(values, multipliers, self._excess, float(value), float(gap), owed, bought > given.price / 2)

    def _factorised(self, weights: Array) -> Solver:
        model = self._model
        on_own, on_rows, on_sign = self._parts(weights)
        on_values = self._own.sums(on_own) + self._proximal
        equalities = self._equalities
        stiffness = self._rows.sums(on_rows) + equalities.spread(equalities.stiffness)
        solve, on_values = self._convex_factors(on_values, stiffness)
        if self._elastic:
            # How the values follow a unit of excess, and the curvature along that as a sum of squares.
            follows, points = solve(np.zeros(len(on_values)), -self._rows.forces(on_rows * self._hard))
            followed = model.changes(points)
            widens = self._hard + self._rows.shift(followed)
            curvature = on_sign[0] + on_rows @ widens**2 + on_values @ follows**2 + model.curvature(follows, points)
            curvature += equalities.spread(equalities.stiffness) @ followed**2
        pulls = equalities.spread(equalities.stiffness * equalities.residuals)

        def direction(forces: Array, rough: bool) -> tuple[tuple[Array, float, Array], Array]:
            from_own, from_rows, from_sign = self._parts(forces)
            step, points = solve(self._dual + self._own.forces(from_own), self._rows.forces(from_rows) + pulls)
            changes = model.changes(points)
            rows = self._rows.shift(changes)
            excess = 0.0
            if self._elastic:
                excess = float(self._hard @ (from_rows - on_rows * rows) + from_sign[0] - self._unpaid) / curvature
                step = step + excess * follows
                changes += excess * followed
                rows += excess * widens
            return (step, excess, changes), self._joined(self._own.shift(step), rows, excess)

        return direction

    def _convex_factors(self, on_values: Array, on_rows: Array) -> tuple[Any, Array]:
        """Where the barriers do not make it convex, a shift does, and the steps then lead to a local minimum."""
        concavity = self._given.concavity
        shifts = 1.5 * 4.0 ** np.arange(-12, 8 if concavity is not None else -12)
        added = self._model.row_hessians(on_rows)
        added = added if concavity is None else cache(added)
        for shift in (0.0, *shifts[shifts > self._shift / 5]):
            shifted = on_values + shift * concavity if shift else on_values  # type: ignore[operator]
            try:
                solve = self._model.factorised(shifted, added)
            except np.linalg.LinAlgError:
                continue
            self._shift = shift
            return solve, shifted
        raise np.linalg.LinAlgError
