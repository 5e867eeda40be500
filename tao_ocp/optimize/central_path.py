"""Interior-point steps on the whole problem.

A nearly bang-bang control makes the problem close to a linear programme, above all under state bounds. These take
some twenty steps whatever the active sets do, and hold about thirty copies of the unknowns.
"""

import math
import os

import numpy as np

from tao_ocp.mesh.capacity import machine_memory
from tao_ocp.objective.coordinates import Rows
from tao_ocp.objective.evaluation import Evaluation, MeshResponse
from tao_ocp.objective.penalty import Penalty
from tao_ocp.objective.trial import Functional
from tao_ocp.optimize.barrier_system import BarrierSystem, Sites
from tao_ocp.optimize.coarse_level import CoarseLevel
from tao_ocp.optimize.interior_point import Bounds, InteriorPoint, Solver
from tao_ocp.parallel import Array, anywhere, summed, total

COPIES = 30

# The start keeps away from the unknowns' bounds by this share of their range, or of their typical size if that is less.
_OF_RANGE = 0.1
_OF_SIZE = 0.7
# The residuals that predictor and corrector may leave, over the root of the gap.
_ROUGH_FORCING = 0.3
_FORCING = 0.1
# A step aims at no less than this share of the gap, as its direction is not exact.
_LEAST_AIM = 0.01


def has_room(functional: Functional) -> bool:
    comm = functional.comm
    room = functional.where.storage.budget or machine_memory() / 2 / min(comm.size, os.cpu_count() or 1)
    return not anywhere(comm, 8 * COPIES * functional.unknowns.size > room)


class CentralPath:
    """Collective throughout. It raises StateError and LinAlgError.

    Its inequalities are the unknowns' bounds, the constraints, and -height ≤ u ≤ height for each value with an L1 term.
    """

    def __init__(
        self, at: Evaluation[MeshResponse], coarse: CoarseLevel, start: Rows, penalty: Penalty | None, gap: float | None
    ) -> None:
        """The constraints give way as under the `penalty`, and without one they are left out.

        The start may be known to lie on the path, with a `gap`.
        """
        self._coarse = coarse
        self.penalty = penalty
        self.sites = sites = Sites(at.coordinates)
        self._comm = at.coordinates.comm
        unknowns = at.coordinates.unknowns
        self.values = sites.vector(start)
        self._pinned = unknowns.lower >= unknowns.upper
        self.typical = self._typical_size(at, known=gap is not None) / np.sqrt(sites.metrics)
        margin = np.minimum(_OF_RANGE * np.maximum(unknowns.upper - unknowns.lower, 0), _OF_SIZE * self.typical)
        margin *= 1.0 if gap is None else _LEAST_AIM * gap / max(at.size, gap)
        np.clip(self.values, unknowns.lower + margin, unknowns.upper - margin, out=self.values)
        self.evaluation = at.with_penalty(None).moved_to(sites.rows(self.values))
        """Without a penalty."""
        self._own = Bounds(
            np.where(self._pinned, -np.inf, unknowns.lower), np.where(self._pinned, np.inf, unknowns.upper)
        )
        goals = at.response.functional.goals
        self._rows = Bounds(*((goals.lower, goals.upper) if penalty else np.full((2, goals.rows), np.inf)))
        self._kinked = np.flatnonzero(sites.thresholds)
        self._rates = (sites.weights * sites.thresholds)[self._kinked]
        self._cuts = np.cumsum([len(self._own), len(self._rows), len(self._kinked)])
        self._start(max(at.size, self.evaluation.size) if gap is None else gap, is_centred=gap is not None)

    @property
    def gap(self) -> float:
        return self._iterate.gap

    @property
    def constraint_gap(self) -> float:
        slack, multiplier = (self._parts(vector)[1] for vector in (self._iterate.slack, self._iterate.multiplier))
        return total(self._comm, slack @ multiplier)

    @property
    def square(self) -> float:
        """Of the unknowns' norm."""
        return total(self._comm, self.sites.weights @ self.values**2)

    def multipliers(self) -> Array:
        """Of the constraints' rows: positive at an upper bound."""
        return self._rows.forces(self._parts(self._iterate.multiplier)[1])

    def room_worth(self, at: Evaluation[MeshResponse]) -> float:
        """The multipliers times the room that the constraints have there."""
        return total(self._comm, self._parts(self._iterate.multiplier)[1] @ self._rows.room(at.response.trial.values))

    def advance(self) -> tuple[float, int]:
        """Returns the step's length, and its conjugate gradient iterations."""
        self._iterate.softness = self._softness()
        (step, rise), length = self._iterate.advance(self._room(), self._factorised, least_aim=_LEAST_AIM)
        self._coarse.note_effort(self._system.effort.iterations)
        self._before = self.values
        self.values = self.values + length * step
        self._heights += length * rise
        self.evaluation = self._latest[0].moved_to(self.sites.rows(self.values)).with_penalty(None)
        return length, self._system.effort.iterations

    def normal_map_point(self) -> Array:
        """That which belongs to the last step, taken in full."""
        at, step, barriers = self._latest
        coordinates = at.coordinates
        slopes = at.response.gradient() + self._system.response(step)
        point = coordinates.vector(lambda part: -part.represent(slopes[part.span]))
        balanced = self.sites.rows(self._before + step + barriers)
        pinned = self.sites.rows(self._pinned)
        for part in (part for part in coordinates.parts if part.unknown not in coordinates.nodal):
            point[part.span] = np.where(pinned(part), point[part.span], balanced(part))
        return point

    def _start(self, gap: float, *, is_centred: bool) -> None:
        """Share the gap out evenly between the kinds of inequality, and within each by the measures."""
        weights = self.sites.weights
        goals = self.evaluation.response.functional.goals
        self._heights = np.abs(self.values[self._kinked])
        measures = np.concatenate([np.zeros(0), *(limit.measures.ravel() for limit in goals.limits)])
        owners = np.repeat(np.arange(len(goals.limits)), [limit.measures.size for limit in goals.limits])
        shares = np.concatenate([weights[self._own.places], measures[self._rows.places], *[weights[self._kinked]] * 2])
        kinds = np.concatenate(
            [
                self._own.signs > 0,
                3 + 2 * owners[self._rows.places] + (self._rows.signs > 0),
                [2] * 2 * len(self._kinked),
            ]
        ).astype(int)

        def totals(values: Array) -> Array:
            return summed(self._comm, np.bincount(kinds, values, 3 + 2 * len(goals.limits)).astype(float))

        extents = totals(shares)
        shares /= extents[kinds]
        room = self._room()
        margins = 0.1 * totals(shares * np.abs(room))
        margins = np.where(margins > 0, margins, 0.1)
        shares /= max(np.count_nonzero(extents), 1)
        products = gap * shares
        if is_centred:
            softness = self._softness()
            larger = (np.abs(room) + np.sqrt(room**2 + 4 * softness * products)) / 2
            slack = np.where(room > 0, larger, softness * products / np.where(larger > 0, larger, 1))
        else:
            # Values that are all inside stay so.
            slack = np.abs(room) + (margins * (totals(1.0 * (room <= 0)) > 0))[kinds]
        kinks = slice(self._cuts[1], None)
        self._heights += np.maximum(margins[2], 2 * self._parts(products)[2] / self._rates)
        slack[kinks] = self._room()[kinks]
        multiplier = products / slack
        multiplier[kinks] = np.tile(self._rates / 2, 2)
        self._iterate = InteriorPoint(self._comm, slack, multiplier, shares)

    def _parts(self, vector: Array) -> list[Array]:
        """By the unknowns' bounds, by the constraints, and by the heights over and under the values."""
        return np.split(vector, self._cuts)

    def _room(self) -> Array:
        kinked = self.values[self._kinked]
        rows = self.evaluation.response.trial.values + (self.penalty.shifts if self.penalty else 0.0)
        return np.concatenate(
            [self._own.room(self.values), self._rows.room(rows), self._heights - kinked, self._heights + kinked]
        )

    def _softness(self) -> Array:
        softness = np.zeros(self._cuts[-1] + len(self._kinked))
        if self.penalty:
            self._parts(softness)[1][:] = 1 / self.penalty.weights[self._rows.places]
        return softness

    def _typical_size(self, at: Evaluation[MeshResponse], *, known: bool) -> float:
        """Of the values, times the root of their metric.

        Unless they are `known` to be typical, it is at least that of the change which would leave no misfit.
        """
        norm = math.sqrt(self.square)
        if not known and at.size > 0:
            square = total(self._comm, self.sites.weights @ self.sites.gradient(at, self.values) ** 2)
            norm = max(norm, 2 * at.size / math.sqrt(max(square, 2 * at.size)))
        return norm / math.sqrt(total(self._comm, (self.sites.weights / self.sites.metrics).sum())) or 1.0

    def _factorised(self, weights: Array) -> Solver:
        on_own, on_rows, over, under = self._parts(weights)
        stiffness = self._own.sums(on_own)
        stiffness[self._kinked] += 4 / (1 / over + 1 / under)
        stiffness /= self.sites.weights
        on_rows = self._rows.sums(on_rows)
        system: list[BarrierSystem] = []
        enough = math.sqrt(self.gap)

        def solve(forces: Array, rough: bool) -> tuple[tuple[Array, Array], Array]:
            from_own, from_rows, from_over, from_under = self._parts(self._iterate.multiplier + forces)
            at = self.evaluation
            if self.penalty:
                at = at.with_penalty(self.penalty.with_derivatives(self._rows.forces(from_rows), on_rows))
            if not system:
                model = self._coarse.for_many_solves(at.response)
                system.append(BarrierSystem(at, self.sites, ~self._pinned / (1 + stiffness), model))
                self._system = system[0]
            # Each height is eliminated: the multipliers of its two inequalities must add up to its price.
            unpaid = from_over + from_under - self._rates
            barriers = self._own.forces(from_own)
            barriers[self._kinked] += from_over - from_under - (over - under) * unpaid / (over + under)
            barriers /= self.sites.weights
            force = -barriers - self.sites.gradient(at, self.values)
            step = self._system.solve(force, (_ROUGH_FORCING if rough else _FORCING) * enough)
            self._latest = at, step, barriers + stiffness * step
            moved = step[self._kinked]
            rise = (unpaid + (over - under) * moved) / (over + under)
            rows = self._rows.shift(self._system.changes(step)) if self.penalty else np.zeros(0)
            return (step, rise), np.concatenate([self._own.shift(step), rows, rise - moved, rise + moved])

        return solve
