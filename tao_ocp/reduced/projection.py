"""The linearised steps and the assembled costs, projected on a basis by Galerkin's method."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from operator import is_not

import numpy as np
from scipy.linalg import eigh

from tao_ocp.errors import StateError
from tao_ocp.objective.trial import Functional, Trial
from tao_ocp.parallel import Array
from tao_ocp.pde.linearisation import Linearisation
from tao_ocp.pde.sweeps import plus

Curvatures = dict[tuple[str, str], Array]
"""Second derivatives per unit of time, by pairs of the `LEVELS`."""


@dataclass(frozen=True, eq=False)
class ProjectedStep:
    """new = advance · old + inject · load. Steps that are alike share one of these."""

    advance: Array
    inject: Array
    curvatures: Curvatures


class Projection:
    """The equation and its assembled costs on some nodal functions. All is collective."""

    def __init__(self, functional: Functional, functions: Array, *, rough: bool = False, costs: bool = True) -> None:
        """`functions` are rows. A `rough` one, for a preconditioner, freezes coefficients that do not separate."""
        self._functional = functional
        self._equation = equation = functional.equation
        self._grid = functional.where.grid
        self.size = len(functions)
        self._mass = equation.mass.project(functions, frozen=rough)
        self._stiffness = equation.stiffness.project(functions, frozen=rough)
        self._varies = equation.mass.varies or equation.stiffness.varies
        is_constant = not (self._varies or equation.nonlinear or self._grid.steady)
        self.is_diagonal = rough and is_constant and equation.symmetric and equation.dissipative and self.size > 0
        """Whether the functions have been turned to the equation's own modes."""
        self.functions = self._modes(functions) if self.is_diagonal else functions
        terms = functional.goals.quadratics if costs else []
        matrices = [(term, term.matrix.project(self.functions, frozen=rough)) for term in terms]
        self._stage_costs = [matrix for term, matrix in matrices if not term.at_end]
        self.final_cost = plus(*(matrix(0) for term, matrix in matrices if term.at_end))

    @cached_property
    def columns(self) -> Array:
        """The functions at this rank's nodes and ghosts."""
        return np.ascontiguousarray(self._functional.where.nodes.expand(self.functions).T)

    def steps(
        self, trial: Trial, spans: int, adjoint: Array | None = None, *, convex: bool = False, stride: int = 1
    ) -> Iterator[ProjectedStep]:
        """Each step in turn. The nonlinear terms are frozen on each of about so many `spans` of time.

        With an `adjoint` they add their curvature; if it is to be `convex`, only as far as the sum stays so.
        The curvature is frozen for at least `stride` steps, as it matters less than the slopes.
        """
        grid = self._grid
        bends: Curvatures = {}
        bent_until = 0
        for first, end in pairwise(self._edges(spans)):
            middle = (first + end) // 2
            linearisation = self._equation.linearised_along(trial.levels, middle, trial.choice)
            slopes = self._slopes(linearisation)
            is_due = first >= bent_until or first in grid.size_changes
            if linearisation is not None and adjoint is not None and is_due:
                bent_until = max(end, first + stride)
                seconds = linearisation.curvatures(adjoint[first:bent_until].mean(axis=0))
                wanted = (pair for pair in seconds if not convex or pair == ("state", "state"))
                bends = {pair: -seconds[pair].project(self.columns) for pair in wanted}
            costs: list[Array] = []
            for index in range(first, end):
                is_new = index == first or self._varies or index in grid.size_changes
                if is_new:
                    advance, inject = self._solved(index, *slopes)
                earlier = costs
                costs = [cost(index) for cost in self._stage_costs]
                if is_new or any(map(is_not, earlier, costs)):
                    step = ProjectedStep(advance, inject, _with_costs(bends, costs, convex=convex))
                yield step
            if linearisation is not None and spans >= grid.steps:
                self._functional.sweeps.on_step("model", end, grid.steps)

    def step(self, trial: Trial, index: int) -> tuple[Array, Array]:
        """`advance` and `inject` of one step."""
        return self._solved(index, *self._slopes(self._equation.linearised_along(trial.levels, index, trial.choice)))

    def _edges(self, spans: int) -> list[int]:
        grid = self._grid
        if self._equation.nonlinear is None:
            return [0, grid.steps]
        edges = np.linspace(0, grid.steps, min(spans, grid.steps) + 1).round().astype(int)
        # The slopes of stored heat hold the step's length.
        return np.union1d(edges, grid.size_changes if self._equation.stores_nonlinearly else edges).tolist()  # type: ignore[no-any-return]

    def _slopes(self, linearisation: Linearisation | None) -> tuple[Array | float, Array | float]:
        """Of the nonlinear terms, by the stage and by the old level."""
        if linearisation is None:
            return 0.0, 0.0
        by_old = 0.0 if linearisation.by_old is None else linearisation.by_old.project(self.columns)
        return linearisation.by_stage.project(self.columns), by_old

    def _solved(self, index: int, by_stage: Array | float, by_old: Array | float) -> tuple[Array, Array]:
        grid = self._grid
        inertia = self._mass(index) / grid.sizes[index]
        operator = self._stiffness(index) + by_stage
        try:
            inject = np.linalg.inv(inertia + grid.theta * operator)
        except np.linalg.LinAlgError:
            raise StateError(f"{grid.describe(index)} is singular") from None
        return inject @ (inertia - (1 - grid.theta) * operator - by_old), inject

    def _modes(self, functions: Array) -> Array:
        """Make the steps diagonal, which halves a Riccati recursion. Returns the functions for which they are."""
        mass = self._mass(0)
        stiffness = self._stiffness(0)
        # Posed so, the slow modes are exact even where capacities lie many digits apart.
        turn = eigh(mass, mass / self._grid.duration + stiffness, check_finite=False)[1]
        # Ranks on different processors might find different ones.
        turn = self._functional.comm.bcast(turn)
        mass, stiffness = (np.diag((turn * (matrix @ turn)).sum(axis=0)) for matrix in (mass, stiffness))
        self._mass = lambda _: mass
        self._stiffness = lambda _: stiffness
        return turn.T @ functions  # type: ignore[no-any-return]


def _with_costs(bends: Curvatures, costs: list[Array], *, convex: bool) -> Curvatures:
    by_stage = plus(*costs, bends.get(("state", "state")))
    if by_stage is None:
        return bends
    if convex and bends:
        values, vectors = np.linalg.eigh(by_stage)
        by_stage = (vectors * values.clip(0)) @ vectors.T
    return bends | {("state", "state"): by_stage}
