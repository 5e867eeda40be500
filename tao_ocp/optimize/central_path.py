"""Primal-dual interior-point steps on the whole problem, by the predictor and corrector of Mehrotra (1992).

A nearly bang-bang control makes the problem close to a linear programme, above all under state bounds. These take
some twenty steps whatever the active sets do, and hold about thirty copies of the control at its sites.
"""

import math
import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from tao_ocp.control.space import ControlRows, ControlSpace
from tao_ocp.fem.sampler import Values
from tao_ocp.mesh.capacity import machine_memory
from tao_ocp.objective.evaluation import Evaluation
from tao_ocp.objective.penalty import Penalty
from tao_ocp.objective.state_cost import CostAt
from tao_ocp.optimize.barrier_system import BarrierSystem
from tao_ocp.optimize.barriers import Barrier, Bound, Kink
from tao_ocp.optimize.coarse_level import CoarseLevel
from tao_ocp.parallel import Array, anywhere, largest, total

_TO_BOUNDARY = 0.995
# The start keeps away from the control's bounds by this share of their range, or of its typical size if that is less.
_OF_RANGE, _OF_SIZE = 0.1, 0.7
# The residuals that predictor and corrector may leave, over the root of the gap.
_ROUGH_FORCING, _FORCING = 0.3, 0.1
# A step aims at no less than this share of the gap, as its direction is not exact.
_LEAST_AIM = 0.01
_COPIES = 30


def has_room(space: ControlSpace) -> bool:
    comm = space.where.comm
    room = space.where.storage.budget or machine_memory() / 2 / min(comm.size, os.cpu_count() or 1)
    return not anywhere(comm, 8 * _COPIES * space.rows * len(space.measures) > room)


class _Move(NamedTuple):
    control: Array
    changes: list[tuple[Array, Array]]
    """Of each barrier's slack and multiplier."""
    longest: float


class CentralPath:
    """Collective throughout, and in units of alpha. It raises StateError and LinAlgError."""

    def __init__(
        self, at: Evaluation[CostAt], coarse: CoarseLevel, start: ControlRows, weight: float, gap: float | None = None
    ) -> None:
        """The state's bounds give way as under a penalty of this `weight`, and zero leaves them out.

        The start may be known to lie on the path, with a `gap`.
        """
        self._coarse, self._cost, self.weight = coarse, coarse.cost, weight
        space, self._bounds = at.space, coarse.cost.bounds if weight else None
        self._comm, self._measures = space.where.comm, np.outer(space.row_sizes, space.measures)
        self.control = np.array([start(row) for row in range(space.rows)])
        lower, upper = space.stacked_bounds()
        self._pinned, self.typical = lower >= upper, self._typical_size(at, known=gap is not None)
        margin = np.minimum(_OF_RANGE * np.maximum(upper - lower, 0), _OF_SIZE * self.typical)
        margin *= 1.0 if gap is None else _LEAST_AIM * gap / max(at.value, gap)
        np.clip(self.control, lower + margin, upper - margin, out=self.control)
        self.evaluation = at.with_penalty(None).moved_to(self.control.__getitem__)
        """Without a penalty."""

        lower[self._pinned], upper[self._pinned] = -np.inf, np.inf
        on_control: list[Barrier] = [Bound(self._comm, self._measures, *pair) for pair in ((lower, -1), (upper, 1))]
        on_control += [Kink(self._comm, self._measures, space.threshold)] if space.threshold else []
        self._on_control, self._on_state = [barrier for barrier in on_control if barrier.extent], self._state_barriers()
        self.barriers: list[Barrier] = [*self._on_control, *self._on_state]
        for barrier, values in zip(self.barriers, self._beside(self.control, self._state()), strict=True):
            if gap is not None and isinstance(barrier, Bound):
                barrier.centre(values, gap / len(self.barriers))
            else:
                barrier.start(values, max(at.value, self.evaluation.value) / len(self.barriers))

    @property
    def gap(self) -> float:
        return sum(barrier.gap() for barrier in self.barriers)

    @property
    def state_gap(self) -> float:
        return sum(barrier.gap() for barrier in self._on_state)

    @property
    def square(self) -> float:
        """Of the control's norm."""
        return total(self._comm, (self._measures * self.control**2).sum())

    def multipliers(self) -> Array:
        """Of the state's bounds, per unit of their measure: positive at an upper bound."""
        signed = np.zeros(self._state().shape)
        for barrier in self._on_state:
            signed[barrier.where] += barrier.side * barrier.multiplier
        return signed

    def is_within(self, distance: float) -> Any:
        """Where the state is so close to a bound, or beyond it."""
        close = np.zeros(self._state().shape, dtype=bool)
        for barrier in self._on_state:
            close[barrier.where] |= barrier.room(self._state()[barrier.where]) <= distance
        return close

    def room_worth(self, levels: Array) -> float:
        """The multipliers times the room that this state leaves to its bounds."""
        return sum(barrier.worth(self._state(levels)[barrier.where]) for barrier in self._on_state)

    def advance(self) -> tuple[float, int]:
        """Returns the step's length, and its conjugate gradient iterations."""
        gap, aims = self.gap, list[Values]([0.0] * len(self.barriers))
        for bound in self._on_state:
            bound.softness = self._cost.alpha / self.weight
        at, (pull, stiffness) = self._with_state_barriers(aims), _derivatives(self._on_control, self.control, aims)
        self._system = BarrierSystem(at, ~self._pinned / (1 + stiffness), self._coarse.for_many_solves(at.response))
        move = self._move(at, pull, aims, _ROUGH_FORCING * math.sqrt(gap))
        length, changes = min(move.longest, 1.0), list(zip(self.barriers, move.changes, strict=True))
        reached = sum(barrier.gap(length * slack, length * multiplier) for barrier, (slack, multiplier) in changes)
        aim = gap / len(self.barriers) * max((reached / gap) ** 2, _LEAST_AIM)
        aims = [aim / barrier.extent - length * slack * multiplier for barrier, (slack, multiplier) in changes]
        at, (pull, stiffness) = self._with_state_barriers(aims), _derivatives(self._on_control, self.control, aims)
        move = self._move(at, pull, aims, _FORCING * math.sqrt(gap))
        self._coarse.note_effort(self._system.effort.iterations)

        length = min(_TO_BOUNDARY * move.longest, 1.0)
        self._latest = at.response.gradient(), self.control, move.control, pull, stiffness
        self.control = self.control + length * move.control
        self.evaluation = at.moved_to(self.control.__getitem__).with_penalty(None)
        for barrier, (slack, multiplier) in zip(self.barriers, move.changes, strict=True):
            barrier.slack += length * slack
            barrier.multiplier += length * multiplier
        return length, self._system.effort.iterations

    def normal_map_point(self) -> Array:
        """That which belongs to the last step, taken in full."""
        gradient, control, step, pull, stiffness = self._latest
        forces = -gradient - self._system.response(step)
        if self._cost.coordinates.nodal:
            return forces
        return np.where(self._pinned, forces, control + step + pull + stiffness * step)

    def _typical_size(self, at: Evaluation[CostAt], *, known: bool) -> float:
        """Of the control. Unless that is `known` to be typical, at least of the change that would leave no misfit."""
        norm = math.sqrt(self.square)
        if not known and at.value > 0:
            slopes = np.array([at.site_gradient(*row) for row in enumerate(self.control)])
            square = total(self._comm, (self._measures * slopes**2).sum())
            norm = max(norm, 2 * at.value / math.sqrt(max(square, 2 * at.value)))
        return norm / math.sqrt(total(self._comm, self._measures.sum())) or 1.0

    def _state_barriers(self) -> list[Bound]:
        if (stated := self._bounds) is None:
            return []
        grid, softness = self.evaluation.space.where.grid, self._cost.alpha / self.weight
        measures, barriers = np.outer(grid.sizes, stated.shares), []
        for index, side in enumerate((-1, 1)):
            rows = [np.broadcast_to(stated.at(step + 1)[index], len(stated.nodes)) for step in range(grid.steps)]
            barriers.append(Bound(self._comm, measures, np.array(rows, dtype=float), side, softness))
        return [barrier for barrier in barriers if barrier.extent]

    def _state(self, levels: Array | None = None) -> Array:
        levels = self.evaluation.response.levels if levels is None else levels
        return levels[1:, self._bounds.nodes if self._bounds else []]

    def _beside(self, control: Array, state: Array) -> list[Array]:
        """The values that each barrier applies to."""
        return [control[b.where] for b in self._on_control] + [state[b.where] for b in self._on_state]

    def _with_state_barriers(self, aims: list[Values]) -> Evaluation[CostAt]:
        if self._bounds is None:
            return self.evaluation
        derivatives = self._cost.alpha * _derivatives(self._on_state, self._state(), aims[len(self._on_control) :])
        return self.evaluation.with_penalty(Penalty(self._bounds, self.weight).with_derivatives(*derivatives))

    def _move(self, at: Evaluation[CostAt], pull: Array, aims: list[Values], enough: float) -> _Move:
        """Newton's step towards these products of slack and multiplier, for which the control's barriers `pull`."""
        slopes = np.array([at.site_gradient(*row) for row in enumerate(self.control)])
        step = self._system.solve(-pull - slopes, enough)
        moves = self._beside(step, self._state(self._system.tangent(step) if self._on_state else None))
        given = zip(self.barriers, self._beside(self.control, self._state()), moves, aims, strict=True)
        changes = [barrier.changes(*rest) for barrier, *rest in given]
        fastest = max(
            (-change / old).max(initial=0.0)
            for barrier, pair in zip(self.barriers, changes, strict=True)
            for change, old in zip(pair, (barrier.slack, barrier.multiplier), strict=True)
        )
        return _Move(step, changes, 1 / max(largest(self._comm, fastest), 1e-3))


def _derivatives(barriers: Sequence[Barrier], values: Array, aims: list[Values]) -> Array:
    """Pull and stiffness. The aims of these barriers come first."""
    derivatives = np.zeros((2, *values.shape))
    for barrier, aim in zip(barriers, aims, strict=False):
        for whole, part in zip(derivatives, barrier.derivatives(values[barrier.where], aim), strict=True):
            whole[barrier.where] += part
    return derivatives
