"""A primal-dual interior-point method that finds the active sets where Newton's method cycles among them.

A nearly bang-bang control makes the problem close to a linear program, above all under a heavy penalty. This takes
some thirty solves whatever the sets do, and holds about thirty copies of the control at its sites.
"""

import math
import os
from contextlib import suppress
from dataclasses import replace

import numpy as np

from tao_ocp.control.space import ControlRows, ControlSpace
from tao_ocp.errors import StateError
from tao_ocp.mesh.capacity import machine_memory
from tao_ocp.objective.evaluation import Evaluation
from tao_ocp.objective.state_cost import CostAt
from tao_ocp.optimize.active_sets import ActiveSets
from tao_ocp.optimize.barrier_system import BarrierSystem
from tao_ocp.optimize.barriers import Barrier, Bound, Kink
from tao_ocp.optimize.coarse_level import CoarseLevel
from tao_ocp.optimize.method import Iterate
from tao_ocp.optimize.normal_map import projected
from tao_ocp.parallel import Array, anywhere, largest, total

_MOST_ITERATIONS = 70
# The gap bounds the control's squared error. This is small enough to tell the sets, and above the rounding.
_FINAL_GAP = 1e-9
_TO_BOUNDARY = 0.995
_COPIES = 30


def move_to_optimum(iterate: Iterate, coarse: CoarseLevel, sets: ActiveSets) -> bool:
    """Give `sets` the optimum's active sets, and move the iterate near it. False, with nothing changed, on failure."""
    coordinates = iterate.evaluation.coordinates
    if not _has_room(coordinates.space):
        return False
    found, method = (
        coordinates.zeros(),
        _InteriorPoint(iterate.evaluation, coarse, projected(coordinates, iterate.point)),
    )
    with suppress(StateError, np.linalg.LinAlgError):
        if method.solve(found):
            iterate.evaluation, iterate.point[:] = method.evaluation.moved_to(projected(coordinates, found)), found
            sets.fix_sets_at(found, method.evaluation)
            return True
    return False


def _has_room(space: ControlSpace) -> bool:
    comm = space.where.comm
    room = space.where.storage.budget or machine_memory() / 2 / min(comm.size, os.cpu_count() or 1)
    return not anywhere(comm, 8 * _COPIES * space.rows * len(space.measures) > room)


class _InteriorPoint:
    def __init__(self, evaluation: Evaluation[CostAt], coarse: CoarseLevel, start: ControlRows) -> None:
        self.evaluation, self._coarse, self._cost = evaluation, coarse, coarse.cost
        space, self._penalty = evaluation.space, evaluation.response.penalty
        self._comm = comm = space.where.comm
        self._control = np.array([start(row) for row in range(space.rows)])
        self._measures = measures = np.outer(space.row_sizes, space.measures)
        lower, upper = space.stacked_bounds()
        self._pinned = lower >= upper
        lower[self._pinned], upper[self._pinned] = -np.inf, np.inf
        on_control: list[Barrier] = [Bound(comm, measures, lower, -1), Bound(comm, measures, upper, 1)]
        on_control += [Kink(comm, measures, space.threshold)] if space.threshold else []
        on_state: list[Barrier] = []
        if self._penalty is not None:
            grid, stated = space.where.grid, self._penalty.bounds
            measures = np.outer(grid.sizes, stated.shares)
            bounds = _stacked([stated.at(level + 1) for level in range(grid.steps)], len(stated.nodes))
            softness = self._cost.alpha / self._penalty.weight
            on_state = [Bound(comm, measures, *pair, softness) for pair in zip(bounds, (-1, 1), strict=True)]
        self._barriers = [[barrier for barrier in group if barrier.extent] for group in (on_control, on_state)]
        self._all = [barrier for group in self._barriers for barrier in group]

    def solve(self, point: Array) -> bool:
        """On success, `point` and the evaluation's state show the active sets. Raises StateError and LinAlgError."""
        value = self.evaluation.value
        if not self._all:
            return False
        self._coarse.prepare_for_many_solves(self.evaluation.response)
        for values, group in zip((self._control, self._state()), self._barriers, strict=True):
            for barrier in group:
                barrier.start(values[barrier.where], value / len(self._all))
        length = 0.0
        for _ in range(_MOST_ITERATIONS):
            gap = sum(barrier.gap() for barrier in self._all)
            # After a short step the products are uneven, and the next one mostly evens them out.
            aim = gap / len(self._all) * max(0.05, 0.5 * (1 - length) ** 2)
            length, forces = self._advance(aim, 0.1 * math.sqrt(gap))
            if length > 0.5 and gap <= _FINAL_GAP * total(self._comm, (self._measures * self._control**2).sum()):
                # Without convexity it may have found a worse optimum.
                if self.evaluation.value > value + gap + self.evaluation.noise:
                    break
                point[:] = forces
                return True
        return False

    def _state(self, levels: Array | None = None) -> Array:
        levels = self.evaluation.response.levels if levels is None else levels
        return levels[1:, self._penalty.bounds.nodes if self._penalty else []]

    def _advance(self, aim: float, enough: float) -> tuple[float, Array]:
        """One damped Newton step. Returns its length, and the point of the normal map that belongs to it."""
        at, cost, control, state = self.evaluation, self._cost, self._control, self._state()
        pull, stiffness = _derivatives(self._barriers[0], control, aim)
        freedom = ~self._pinned / (1 + stiffness)
        derivatives = (cost.alpha * part for part in _derivatives(self._barriers[1], state, aim))
        if self._penalty is not None:
            at = at.with_penalty(self._penalty.with_derivatives(*derivatives))
        force = -pull - np.array([at.site_gradient(*row) for row in enumerate(control)])
        system = BarrierSystem(at, freedom, self._coarse.linearised_model(at.response))
        step = system.solve(force, enough)
        if step is None:
            system.evaluation = replace(at, response=at.response.gauss_newton())
            step = system.solve(force, enough)
        if step is None:
            raise np.linalg.LinAlgError
        response, tangent = system.response(step)
        forces = -at.response.gradient() - response
        steps = step, self._state(tangent)
        changes = [
            (barrier, barrier.changes(values[barrier.where], moves[barrier.where], aim / barrier.extent))
            for values, moves, group in zip((control, state), steps, self._barriers, strict=True)
            for barrier in group
        ]
        fastest = max(
            (-change / old).max(initial=0.0)
            for barrier, pair in changes
            for change, old in zip(pair, (barrier.slack, barrier.multiplier), strict=True)
        )
        length = _TO_BOUNDARY / max(largest(self._comm, fastest), _TO_BOUNDARY)
        if not at.coordinates.nodal:
            forces = np.where(self._pinned, forces, control + step + pull + stiffness * step)
        for barrier, (slack, multiplier) in changes:
            barrier.slack += length * slack
            barrier.multiplier += length * multiplier
        control += length * step
        self.evaluation = at.moved_to(control.__getitem__).with_penalty(self._penalty)
        return length, forces


def _derivatives(barriers: list[Barrier], values: Array, aim: float) -> Array:
    derivatives = np.zeros((2, *values.shape))
    for barrier in barriers:
        derivatives[:, barrier.where] += barrier.derivatives(values[barrier.where], aim / barrier.extent)
    return derivatives


def _stacked(bounds: list[tuple[Array | float, Array | float]], size: int) -> Array:
    """All rows of the lower bound, and all of the upper one."""
    return np.array([[np.broadcast_to(pair[side], size) for pair in bounds] for side in (0, 1)], dtype=float)
