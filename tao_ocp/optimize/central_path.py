"""Interior-point steps on the whole problem, by conjugate gradients on the mesh.

A nearly bang-bang control makes the problem close to a linear programme, above all under state bounds. These take
some twenty steps whatever the active sets do, and hold about thirty copies of the unknowns.
"""

import math
import os
from contextlib import suppress
from dataclasses import replace

import numpy as np

from tao_ocp.errors import StateError
from tao_ocp.mesh.capacity import machine_memory
from tao_ocp.objective.coordinates import rows_of
from tao_ocp.objective.evaluation import MeshEvaluation
from tao_ocp.objective.penalty import Penalty
from tao_ocp.objective.tangent import Tangent
from tao_ocp.objective.trial import Functional
from tao_ocp.optimize.coarse_level import CoarseLevel
from tao_ocp.optimize.interior_point import Bounds, InteriorPoint, Solver
from tao_ocp.optimize.newton_system import NewtonSystem, conjugate_gradients
from tao_ocp.optimize.preconditioner import exact, for_barriers
from tao_ocp.parallel import Array, anywhere, summed, total
from tao_ocp.reduced.steady_system import NotConvex, SteadySystem, can_be_factorised

COPIES = 30

# The start keeps away from the unknowns' bounds by this share of their range, or of their typical size if that is less.
_OF_RANGE = 0.1
_OF_SIZE = 0.7
_ON_BOUND = 1e-6
# The residuals that predictor and corrector may leave, over the root of the gap.
_ROUGH_FORCING = 0.3
_FORCING = 0.1
_MOST_ITERATIONS = 300
# A step aims at no less than this share of the gap, as its direction is not exact.
_LEAST_AIM = 0.01
# Without convexity, nor at less than this share of what the gradient still promises.
_OF_UNBALANCED = 0.1
# With exact factors, a much smaller residual costs only an iteration or two.
_OF_EXACT = 1e-3
_MOST_EXACT_ITERATIONS = 12
# The shift of the Newton matrix, over the objective's size for steps of a typical size: its first value, its factors up and down, and its limit.
_FIRST_SHIFT = 1e-3
_SHIFT_UP = 5.0
_SHIFT_DOWN = 3.0
_LARGEST_SHIFT = 1e10
# A step is halved until the Lagrangian rises above its model by no more than this share of what is at stake.
_FAITHFUL = 0.4
_MOST_HALVINGS = 30


def has_room(functional: Functional) -> bool:
    comm = functional.comm
    room = functional.where.storage.budget or machine_memory() / 2 / min(comm.size, os.cpu_count() or 1)
    return not anywhere(comm, 8 * COPIES * functional.unknowns.size > room)


class CentralPath:
    """The iterate, in coordinates that are not nodal. It is collective, and raises StateError and LinAlgError.

    Its inequalities are the unknowns' bounds, the constraints, and -height ≤ u ≤ height for each value with an L1 term.
    """

    def __init__(self, at: MeshEvaluation, coarse: CoarseLevel, penalty: Penalty | None, gap: float | None) -> None:
        """The constraints give way as under the `penalty`, and without one they are left out.

        The start may be known to lie on the path, with a `gap`.
        """
        self._coarse = coarse
        self.penalty = penalty
        self._coordinates = coordinates = at.coordinates
        self._comm = coordinates.comm
        self._weights = coordinates.weights()
        lower = coordinates.unknowns.lower
        upper = coordinates.unknowns.upper
        self._is_free = lower < upper
        self.values = at.trial.vector
        self.typical = self._typical_sizes(at, known=gap is not None)
        margin = np.minimum(_OF_RANGE * np.maximum(upper - lower, 0), _OF_SIZE * self.typical)
        margin *= 1.0 if gap is None else _LEAST_AIM * gap / max(at.size, gap)
        self.values = self.values.clip(lower + margin, upper - margin)
        self.at = at.with_penalty(None).moved_to(rows_of(self.values))
        """The objective without a penalty."""
        goals = at.functional.goals
        self._own = Bounds(lower, upper, self._is_free)
        self._rows = Bounds(goals.lower, goals.upper, penalty is not None)
        rates = self._weights * coordinates.vector(lambda part: part.threshold)
        self._kinked = np.flatnonzero(rates)
        self._rates = rates[self._kinked]
        self._heights = np.abs(self.values[self._kinked])
        self._cuts = np.cumsum([len(self._own), len(self._rows), len(self._kinked)])
        self._shift = 0.0
        self._is_exact = not coarse.is_unwanted and can_be_factorised(at.functional)
        self.duals = self._start(max(at.size, self.at.size) if gap is None else gap, is_centred=gap is not None)

    @property
    def square(self) -> float:
        """Of the unknowns' norm."""
        return total(self._comm, self._weights @ self.values**2)

    def multipliers(self) -> Array:
        """Of the constraints' rows: positive at an upper bound."""
        return self._rows.forces(self._parts(self.duals.multiplier)[1])

    def worth(self, at: MeshEvaluation | None = None) -> float:
        """The constraints' multipliers times the room that they have at a choice, or else times their slacks."""
        room = self._rows.room(at.trial.values) if at else self._parts(self.duals.slack)[1]
        return total(self._comm, self._parts(self.duals.multiplier)[1] @ room)

    def own_gap(self) -> float:
        """By how much the unknowns' own inequalities, and what their multipliers leave of the gradient, may hide a gain.

        Unlike a price, these tell how far away the optimum is only together with the unknowns' typical sizes.
        """
        own, rows, over, under = self._parts(self.duals.slack * self.duals.multiplier)
        return total(self._comm, own.sum() + over.sum() + under.sum()) + self._unbalanced()

    def snapped(self, near: float) -> Array:
        """The values, with those on a bound or a kink that are so `near` to it, relative to their typical size."""
        values = self.values.copy()
        values[self._kinked] *= np.abs(values[self._kinked]) > near * self.typical[self._kinked]
        return self._coordinates.unknowns.snapped(values, near * self.typical)

    def advance(self) -> float:
        """Take a step, and return its length."""
        duals = self.duals
        duals.softness = self._softness()
        if not self._coordinates.is_priced:
            self.typical = self._typical_sizes(self.at, known=True)
        if self._shift:
            # Without convexity the barriers must not fade before the gradient does, or the steps jam at the bounds.
            duals.least_aim = min(max(_LEAST_AIM, _OF_UNBALANCED * self._unbalanced() / duals.gap), 1.0)
        self._shift /= _SHIFT_DOWN
        self._shift_unit = self.at.size / total(self._comm, self._weights @ self.typical**2)
        self._steady: SteadySystem | None = None
        while True:
            try:
                (step, rise), length = duals.advance(self._room(), self._factorised, shorten=self._faithful_length)
                break
            except NotConvex:
                self._shift = max(_SHIFT_UP * self._shift, 0.0 if self._shift else _FIRST_SHIFT)
                if self._shift > _LARGEST_SHIFT:
                    raise np.linalg.LinAlgError from None
        self.values = self.values + length * step
        self._heights += length * rise
        self.at = self._reached.with_penalty(None)
        return length

    def _unbalanced(self) -> float:
        on_own, _, over, under = self._parts(self.duals.multiplier)
        at = self.at.with_penalty(Penalty.of_multipliers(self.at.functional.goals, self.multipliers()))
        residual = self._weights * at.site_gradients(self.values) + self._own.forces(on_own)
        residual[self._kinked] += over - under
        return total(self._comm, np.abs(residual * self._is_free) @ self.typical)

    def _faithful_length(self, move: tuple[Array, Array], length: float) -> float:
        """The part of a step for which the equation has a solution, and on which the quadratic model holds."""
        step = move[0]
        functional = self.at.functional
        is_checked = not (functional.is_regular or functional.is_linear_quadratic)
        if is_checked:
            multipliers = self.multipliers()
            at = self.at.with_penalty(Penalty.of_multipliers(functional.goals, multipliers))
            slope = total(self._comm, (self._weights * at.site_gradients(self.values)) @ step)
            bend = total(self._comm, at.lagrangian.hessian(step, at.accuracy.hessian) @ step)
            shifted = total(self._comm, self._shift * self._shift_unit * self._weights @ step**2)
        for halvings in range(_MOST_HALVINGS):
            with suppress(StateError):
                self._reached = self._latest.moved_to(rows_of(self.values + length * step))
                if not is_checked:
                    return length
                rise = self._smooth_value(self._reached, multipliers) - self._smooth_value(at, multipliers)
                error = rise - length * slope - length**2 * bend / 2
                at_stake = length * abs(slope) + length**2 * shifted + self.duals.gap * length
                if error <= _FAITHFUL * at_stake + at.noise:
                    self._shift = max(self._shift, _FIRST_SHIFT * bool(halvings)) * 2**halvings
                    return length
            length /= 2
        raise np.linalg.LinAlgError

    def _smooth_value(self, at: MeshEvaluation, multipliers: Array) -> float:
        """Of the Lagrangian, without the L1 terms."""
        trial = at.trial
        l1_terms = self._coordinates.price(trial.lowered)[1]
        return float(trial.objective - l1_terms + total(self._comm, multipliers @ trial.values))

    def _start(self, gap: float, *, is_centred: bool) -> InteriorPoint:
        """Share the gap out evenly between the kinds of inequality, and within each by the measures."""
        goals = self.at.functional.goals
        kinked = np.tile(self._kinked, 2)
        shares = [self._weights[self._own.places], goals.measures[self._rows.places], self._weights[kinked]]
        of_rows = 3 + 2 * goals.spread(np.arange(len(goals.limits)))[self._rows.places] + (self._rows.signs > 0)
        kinds = np.concatenate([self._own.signs > 0, of_rows, np.full(len(kinked), 2)])

        def totals(values: Array) -> Array:
            return summed(self._comm, np.bincount(kinds, values, 3 + 2 * len(goals.limits)).astype(float))

        extents = totals(np.concatenate(shares))
        share = np.concatenate(shares) / extents[kinds]
        room = self._room()
        margins = 0.1 * totals(share * np.abs(room))
        # A start on its bound has no room that could tell the constraint's size.
        sizes = np.repeat([limit.extent(self.at.trial.values) for limit in goals.limits], 2)
        margins[3:] = np.where(margins[3:] > _ON_BOUND * sizes, margins[3:], _OF_RANGE * sizes)
        margins = np.where(margins > 0, margins, 0.1)
        share /= max(np.count_nonzero(extents), 1)
        products = gap * share
        if is_centred:
            softness = self._softness()
            larger = (np.abs(room) + np.sqrt(room**2 + 4 * softness * products)) / 2
            slack = np.where(room > 0, larger, softness * products / np.where(larger > 0, larger, 1))
        else:
            # Values that are all inside stay so.
            slack = np.abs(room) + (margins * (totals(1.0 * (room <= _ON_BOUND * margins[kinds] * (kinds > 2))) > 0))[kinds]
        kinks = slice(self._cuts[1], None)
        self._heights += np.maximum(margins[2], 2 * self._parts(products)[2] / self._rates)
        slack[kinks] = self._room()[kinks]
        multiplier = products / slack
        multiplier[kinks] = np.tile(self._rates / 2, 2)
        return InteriorPoint(self._comm, slack, multiplier, share, least_aim=_LEAST_AIM)

    def _parts(self, vector: Array) -> list[Array]:
        """By the unknowns' bounds, by the constraints, and by the heights over and under the values."""
        return np.split(vector, self._cuts)

    def _room(self) -> Array:
        kinked = self.values[self._kinked]
        rows = self._rows.room(self.at.trial.values + (self.penalty.shifts if self.penalty else 0.0))
        return np.concatenate([self._own.room(self.values), rows, self._heights - kinked, self._heights + kinked])

    def _softness(self) -> Array:
        softness = np.zeros(self._cuts[-1] + len(self._kinked))
        if self.penalty:
            self._parts(softness)[1][:] = 1 / self.penalty.weights[self._rows.places]
        return softness

    def _typical_sizes(self, at: MeshEvaluation, *, known: bool) -> Array:
        """Of the values. Unless these are `known` to be typical, at least the change that would leave no misfit."""
        norm = math.sqrt(self.square)
        if not known and at.size > 0:
            square = total(self._comm, self._weights @ at.site_gradients(self.values) ** 2)
            norm = max(norm, 2 * at.size / math.sqrt(max(square, 2 * at.size)))
        metrics = self._coordinates.vector(lambda part: self._coordinates.metrics[part.unknown])
        return (norm / math.sqrt(total(self._comm, (self._weights / metrics).sum())) or 1.0) / np.sqrt(metrics)

    def _factorised(self, weights: Array) -> Solver:
        on_own, on_rows, over, under = self._parts(weights)
        stiffness = self._own.sums(on_own)
        stiffness[self._kinked] += 4 / (1 / over + 1 / under)
        freedom = self._is_free / (1 + stiffness / self._weights + self._shift * self._shift_unit)
        on_rows = self._rows.sums(on_rows)
        enough = math.sqrt(self.duals.gap)
        system: _BarrierSystem | None = None

        def solve(forces: Array, rough: bool) -> tuple[tuple[Array, Array], Array]:
            nonlocal system
            from_own, from_rows, from_over, from_under = self._parts(self.duals.multiplier + forces)
            penalty = self.penalty and replace(self.penalty, derivatives=(self._rows.forces(from_rows), on_rows))
            self._latest = at = self.at.with_penalty(penalty)
            if system is None:
                # The predictor's multipliers are zero, so the curvature is taken with the present ones.
                curved = self.at.with_penalty(self.penalty and replace(penalty, derivatives=(self.multipliers(), on_rows)))
                about = curved if self._is_exact else at
                self._steady = self._steady or (SteadySystem(about) if self._is_exact else None)
                system = _BarrierSystem(about, freedom, self._coarse, self._steady)
            # Each height is eliminated: the multipliers of its two inequalities must add up to its price.
            unpaid = from_over + from_under - self._rates
            barriers = self._own.forces(from_own)
            barriers[self._kinked] += from_over - from_under - (over - under) * unpaid / (over + under)
            force = -barriers / self._weights - at.site_gradients(self.values)
            step = system.solve(force, (_ROUGH_FORCING if rough else _FORCING) * enough)
            moved = step[self._kinked]
            rise = (unpaid + (over - under) * moved) / (over + under)
            rows = self._rows.shift(Tangent(at.trial, step, at.accuracy.hessian).changes() if penalty else step[:0])
            return (step, rise), np.concatenate([self._own.shift(step), rows, rise - moved, rise + moved])

        return solve


class _BarrierSystem:
    """The Newton system of one step, each of whose solves goes on from the last. Its unknown is step / freedom."""

    def __init__(self, at: MeshEvaluation, freedom: Array, coarse: CoarseLevel, steady: SteadySystem | None) -> None:
        self._at = at
        self._freedom = freedom
        self._coarse = coarse
        self._is_exact = steady is not None
        self._inverse = exact(steady, at, freedom) if steady else for_barriers(at, freedom, coarse.for_many_solves(at))
        self._solution, self._met = np.zeros((2, len(freedom)))
        coarse.effort = 0

    def solve(self, force: Array, enough: float) -> Array:
        """At negative curvature it starts anew with only the costs' own, unless new factors are as cheap."""
        coordinates = self._at.coordinates
        residual = force - self._met
        system = NewtonSystem(self._at, [self._freedom[part.span] for part in coordinates.parts], residual)
        enough = min(enough, 0.1 * math.sqrt(coordinates.pair(self._freedom * residual, residual)))
        enough *= _OF_EXACT if self._is_exact else 1.0
        most = _MOST_EXACT_ITERATIONS if self._is_exact else _MOST_ITERATIONS
        step = conjugate_gradients(system, self._inverse, 0.0, enough, lambda s: s.iterations >= most)
        self._coarse.effort += step.iterations
        self._solution += step.vector
        self._met = force - residual
        if not (step.indefinite or step.broke_down):
            return self._freedom * self._solution  # type: ignore[no-any-return]
        if self._is_exact or not self._at.curved:
            raise NotConvex
        self._at = self._at.gauss_newton()
        self._solution[:] = self._met[:] = 0
        return self.solve(force, enough)
