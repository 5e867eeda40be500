"""The linearised steps and the Lagrangian's Hessian along a trajectory, projected on a basis."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np

from tao_ocp.fem.pointwise import Derivative
from tao_ocp.fem.time_grid import TimeGrid
from tao_ocp.objective.state_cost import CostAt, StateCost
from tao_ocp.parallel import Array
from tao_ocp.pde.linearisation import Linearisation
from tao_ocp.reduced.quadratic import Quadratic

_MOST_ALIKE = 8


class Projection:
    """All is collective. A control is given at the sites of all ranks, in their order."""

    def __init__(self, cost: StateCost, basis: Array) -> None:
        self._cost, self._basis, self._equation = cost, basis, cost.sweeps.equation
        self._where, self._space = cost.sweeps.where, cost.coordinates.space
        self._mass, self._stiffness = (
            part.project(basis, frozen=False) for part in (self._equation.mass, self._equation.stiffness)
        )
        self._loads: Array | None = None

    def step(self, at: CostAt, index: int, linearisation: Linearisation | None = None) -> tuple[Array, Array]:
        """`advance`, and `inject` without the gain's factor in time."""
        grid, linearisation = self._where.grid, linearisation or self._equation.linearised_along(at.levels, index)
        inertia, operator = self._mass(index) / grid.sizes[index], self._stiffness(index)
        by_old: Array | float = 0.0
        if linearisation is not None:
            operator, by_old = operator + self._projected(linearisation.by_stage), self._projected(linearisation.by_old)
        sides = np.hstack([inertia - (1 - grid.theta) * operator - by_old, self._control_loads(index)])
        advance, inject = np.hsplit(np.linalg.solve(inertia + grid.theta * operator, sides), [len(inertia)])
        return advance, inject

    def quadratic(self, at: CostAt, *, curved: bool) -> Quadratic:
        """In the objective's own units; if `curved`, with the curvature that the adjoint of `at` gives the equation."""
        grid, space, size = self._where.grid, self._space, len(self._basis)
        costs = [term.reduced(self._basis) for term in self._cost.terms]
        stage_cost = _stacked([[cost.stage(index) for cost in costs] for index in range(grid.steps)], grid.sizes, size)
        level_cost = _stacked(
            [[cost.level(index) for cost in costs] for index in range(grid.steps)], np.ones(grid.steps), size
        )
        if self._equation.constant and space.separable:
            advance, inject = (np.broadcast_to(part, (grid.steps, *part.shape)) for part in self.step(at, 0))
        else:
            stage_cost, level_cost, steps = np.array(stage_cost), np.array(level_cost), []
            for first, end in _alike_steps(grid):
                middle = (first + end) // 2
                linearisation = self._equation.linearised_along(at.levels, middle)
                steps += [self.step(at, middle, linearisation)] * (end - first)
                bends = linearisation.curvatures(at.adjoint[first:end].mean(axis=0)) if linearisation and curved else {}
                for field, target in (
                    ("state", stage_cost[first:end]),
                    ("new", level_cost[first:end]),
                    ("old", level_cost[max(first - 1, 0) : end - 1]),
                ):
                    if field in bends and len(target):
                        target -= grid.sizes[middle] * self._projected(bends[field])
                self._cost.sweeps.on_step("projection", end, grid.steps)
            advance, inject = map(np.array, zip(*steps, strict=True))
        if (space.profile != 1).any():
            inject = inject * space.profile[:, None, None]
        control_cost = _stacked(
            [[self._control_mass]] * space.rows, (space.stated.alpha or 0.0) * space.row_sizes, len(self._control_mass)
        )
        return Quadratic(grid.theta, space.edges, advance, inject, control_cost, stage_cost, level_cost)

    def _projected(self, derivative: Derivative | None) -> Array | float:
        return 0.0 if derivative is None else derivative.project(self._columns)

    @cached_property
    def _columns(self) -> Array:
        assert self._equation.nonlinear is not None
        return self._equation.nonlinear.columns(self._basis)

    def _control_loads(self, index: int) -> Array:
        if self._loads is None or not self._space.separable:
            self._loads = self._at_all_sites(lambda f: self._space.pull_in_space(index, f), self._basis)
        return self._loads

    @cached_property
    def _control_mass(self) -> Array:
        comm, own = self._where.comm, len(self._space.measures)
        counts = comm.allgather(own)
        units = np.eye(sum(counts))[:, sum(counts[: comm.rank]) :][:, :own]
        return self._at_all_sites(lambda unit: self._space.mass(unit.copy()), units)

    def _at_all_sites(self, density: Callable[[Array], Array], rows: Array) -> Array:
        own = np.array([self._space.measures * density(row) for row in rows]).reshape(
            len(rows), len(self._space.measures)
        )
        return np.hstack(self._where.comm.allgather(own))


def _alike_steps(grid: TimeGrid) -> Iterator[tuple[int, int]]:
    """Equal parts of one of the user's steps share a linearisation, up to a few in a row."""
    for first, end in pairwise(np.union1d(grid.own_levels, grid.size_changes).tolist()):
        yield from pairwise([*range(first, end, _MOST_ALIKE), end])


def _stacked(parts: Sequence[Sequence[Array | None]], factors: Array, size: int) -> Array:
    """For each step, its factor times the sum of its parts; stored once if all are the same."""

    def total(step: int) -> Array:
        return factors[step] * sum((part for part in parts[step] if part is not None), np.zeros((size, size)))

    if (factors == factors[0]).all() and all(a is b for row in parts for a, b in zip(row, parts[0], strict=True)):
        return np.broadcast_to(total(0), (len(parts), size, size))
    return np.array([total(step) for step in range(len(parts))])
