"""The linearised steps and the assembled costs, projected on a basis by Galerkin's method."""

from bisect import bisect
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from itertools import pairwise
from operator import is_not

import numpy as np
from scipy.linalg import eigh

from tao_ocp.errors import StateError
from tao_ocp.fem.pointwise import Derivative
from tao_ocp.objective.trial import Functional, Trial
from tao_ocp.parallel import Array, summed
from tao_ocp.pde.linearisation import Linearisation
from tao_ocp.pde.sweeps import plus

Curvatures = dict[tuple[str, str], Array]
"""Second derivatives per unit of time, by pairs of the `LEVELS`."""

_BY_OLD = ("old", "old")
_BY_STAGE = ("state", "state")
_BY_NEW = ("new", "new")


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
        self._rough = rough
        self.size = len(functions)
        nodal = np.ascontiguousarray(functional.where.layout.temperature(functions))
        self._mass = equation.mass.project(nodal, frozen=rough)
        self._stiffness = equation.stiffness.project(nodal, frozen=rough)
        self._varies = equation.mass.varies or equation.stiffness.varies
        is_constant = not (self._varies or equation.nonlinear or equation.laws or self._grid.steady)
        self.is_diagonal = rough and is_constant and equation.symmetric and equation.dissipative and self.size > 0
        """Whether the functions have been turned to the equation's own modes."""
        self.functions = self._modes(functions) if self.is_diagonal else functions
        terms = functional.goals.quadratics if costs else []
        matrices = [(term, term.matrix.project(np.ascontiguousarray(self.nodal), frozen=rough)) for term in terms]
        self._stage_costs = [matrix for term, matrix in matrices if not term.at_end]
        self.final_cost = plus(*(matrix(0) for term, matrix in matrices if term.at_end))

    @property
    def nodal(self) -> Array:
        """The functions' temperatures."""
        return self._functional.where.layout.temperature(self.functions)

    @cached_property
    def _nodal_columns(self) -> Array:
        return self.columns[: self._functional.where.nodes.local]

    @cached_property
    def columns(self) -> Array:
        """The functions at this rank's nodes and ghosts."""
        return np.ascontiguousarray(self._functional.where.layout.expand(self.functions).T)

    def steps(self, trial: Trial, spans: int, adjoint: Array | None, *, convex: bool) -> Iterator[ProjectedStep]:
        """Each step in turn. The nonlinear terms are projected in the middle of about so many `spans` of time.

        Their slopes are interpolated between these, unless a `rough` model freezes them. With an `adjoint` they add
        their curvature; if it is to be `convex`, only as far as the sum stays so.
        """
        grid = self._grid
        ranges = [range(*pair) for pair in pairwise(self._edges(spans))]
        middles = [span[len(span) // 2] for span in ranges]
        # The curvature also needs the step after a span's middle, which may be the next span's.
        linearised = lru_cache(2)(partial(self._linearised, trial))
        terms = []
        for span, middle in zip(ranges, middles, strict=True):
            slopes = self._slopes(linearised(middle))
            terms.append(
                (slopes, {} if adjoint is None else self._curvatures(linearised, span, adjoint, convex=convex))
            )
        is_frozen = self._rough or len(ranges) == 1 or (self._equation.stores_nonlinearly and not grid.even)
        for span, (slopes, bends) in zip(ranges, terms, strict=True):
            costs: list[Array] = []
            for index in span:
                if not is_frozen:
                    later = min(max(bisect(middles, index), 1), len(middles) - 1)
                    share = (index - middles[later - 1]) / (middles[later] - middles[later - 1])
                    slopes = (1 - share) * terms[later - 1][0] + share * terms[later][0]
                is_new = index == span.start or self._varies or index in grid.size_changes or not is_frozen
                if self._equation.laws:
                    is_new = True
                    advance, inject = self._solved(index, *(slopes + self._coupled(trial, index)))
                elif is_new:
                    advance, inject = self._solved(index, *slopes)
                earlier = costs
                costs = [cost(index) for cost in self._stage_costs]
                if is_new or any(map(is_not, earlier, costs)):
                    step = ProjectedStep(advance, inject, _with_costs(bends, costs, convex=convex))
                yield step

    def step(self, trial: Trial, index: int) -> tuple[Array, Array]:
        """`advance` and `inject` of one step."""
        return self._solved(index, *self._slopes(self._linearised(trial, index)))

    def _edges(self, spans: int) -> list[int]:
        grid = self._grid
        if self._equation.nonlinear is None:
            return [0, grid.steps]
        edges = np.linspace(0, grid.steps, min(spans, grid.steps) + 1).round().astype(int)
        if not self._equation.stores_nonlinearly:
            return edges.tolist()  # type: ignore[no-any-return]
        # The slopes of stored heat hold the step's length, and at the last level no later step cancels its curvature.
        return sorted({*edges.tolist(), *map(int, grid.size_changes), grid.steps - 1})

    def _linearised(self, trial: Trial, step: int) -> Linearisation | None:
        if self._equation.nonlinear is not None:
            self._functional.sweeps.on_step("model", step + 1, self._grid.steps)
        return self._equation.linearised_along(trial.levels, step, trial.choice)

    def _slopes(self, at: Linearisation | None) -> Array:
        """Of the nonlinear terms, by the stage and by the old level."""
        slopes = np.zeros((2, self.size, self.size))
        if at is not None:
            slopes[0] = at.by_stage.project(self._nodal_columns)
            slopes[1] = 0.0 if at.by_old is None else at.by_old.project(self._nodal_columns)
        return slopes

    def _curvatures(
        self, linearised: Callable[[int], Linearisation | None], span: range, adjoint: Array, *, convex: bool
    ) -> Curvatures:
        """Of the nonlinear terms, on each step of a span.

        Projecting is dear, so those by the same level are summed first. A step's old level is the last one's new level,
        and the basis has no part in the very first.
        """
        grid = self._grid
        middle = span[len(span) // 2]
        if (at := linearised(middle)) is None:
            return {}
        adjoint = self._functional.where.layout.temperature(adjoint)
        seconds = at.curvatures(adjoint[span.start : span.stop].mean(axis=0))
        if convex:
            seconds = {pair: second for pair, second in seconds.items() if pair == _BY_STAGE}
        has_old = seconds.pop(_BY_OLD, None) is not None
        if has_old and middle + 1 < grid.steps and (following := linearised(middle + 1)):
            later = slice(span.start + 1, span.stop + 1)
            mean = grid.sizes[later] @ adjoint[later] / grid.sizes[span.start : span.stop].sum()
            _add(seconds, _BY_NEW, following.curvatures(mean)[_BY_OLD])
        if grid.theta == 1 and _BY_NEW in seconds:
            _add(seconds, _BY_STAGE, seconds.pop(_BY_NEW))
        return {pair: -second.project(self._nodal_columns) for pair, second in seconds.items()}

    def _coupled(self, trial: Trial, step: int) -> Array:
        """The slopes that the further states add, by the stage and by the old level."""
        coupling = trial.coupling(step)
        columns = self.columns
        own = [columns.T @ (part.matrix(len(columns)) @ columns) for part in (coupling.by_stage, coupling.by_old)]
        return summed(self._functional.comm, np.array(own))

    def _solved(self, index: int, by_stage: Array, by_old: Array) -> tuple[Array, Array]:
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


def _add(seconds: dict[tuple[str, str], Derivative], pair: tuple[str, str], more: Derivative) -> None:
    seconds[pair] = seconds[pair] + more if pair in seconds else more


def _with_costs(bends: Curvatures, costs: list[Array], *, convex: bool) -> Curvatures:
    by_stage = plus(*costs, bends.get(_BY_STAGE))
    if by_stage is None:
        return bends
    if convex and bends:
        values, vectors = np.linalg.eigh(by_stage)
        by_stage = (vectors * values.clip(0)) @ vectors.T
    return bends | {_BY_STAGE: by_stage}
