"""The linearised problem on the coarse basis: small, dense, and the same on every rank."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from operator import is_not

import numpy as np

from tao_ocp.control.coordinates import SiteCoordinates, weighted_gram
from tao_ocp.control.thinned import ThinnedSpace
from tao_ocp.fem.matrix import free_dropped_objects
from tao_ocp.fem.sampler import Values
from tao_ocp.fem.storage import return_freed_memory
from tao_ocp.objective.grams import grams_by_row, partial_gram
from tao_ocp.objective.state_cost import CostAt
from tao_ocp.objective.term import ReducedHessians
from tao_ocp.parallel import Array, summed
from tao_ocp.pde.linearisation import Linearisation
from tao_ocp.pde.sweeps import plus
from tao_ocp.reduced.basis import coarse_basis
from tao_ocp.reduced.modes import Diagonal, has_modes, modes

# Projecting a term in the cells on a span of time costs about ten steps, so more spans pay only once solves are slow.
_SPANS, _MORE_SPANS = 4, 8


@dataclass(frozen=True)
class CoarseStep:
    """yₙ = advance yₙ₋₁ + inject load, at the cost (k Yᵀ stage_cost Y + yₙᵀ level_cost yₙ) / 2."""

    size: float
    advance: Array | Diagonal
    inject: Array | Diagonal
    stage_cost: Array | None
    level_cost: Array | None


class CoarseModel:
    def __init__(self, at: CostAt, *, enlarged: bool) -> None:
        cost = at.cost
        self.cost, self.coordinates = cost, cost.coordinates
        self._where = cost.sweeps.where
        self.alpha = cost.alpha
        self.theta = self._where.grid.theta
        equation, space = cost.sweeps.equation, cost.coordinates.space
        basis = coarse_basis(at, enlarged=enlarged)
        # The factors that made the basis are as large as a trajectory.
        free_dropped_objects(self._where.comm)
        self.size = len(basis)
        self._mass, self._stiffness = equation.mass.project(basis), equation.stiffness.project(basis)
        self._modal = has_modes(equation) and self.size > 0
        if self._modal:
            turn = modes(self._where.comm, self._mass(0), self._stiffness(0), self._where.grid.duration)
            mass, stiffness = (turn.T @ matrix(0) @ turn for matrix in (self._mass, self._stiffness))
            basis, self._mass, self._stiffness = turn.T @ basis, lambda _: mass, lambda _: stiffness
        self._hessians = [term.reduced(basis) for term in cost.terms]
        self._bounded = np.ascontiguousarray(basis[:, cost.bounds.nodes if cost.bounds else []].T)
        self._columns, self._gram = cost.coordinates.basis(basis)
        self._whole_gram = partial_gram(np.arange(len(space.measures)), space.measures, self._gram)
        steps, spans = self._where.grid.steps, 1
        if equation.nonlinear:
            self._local = equation.nonlinear.columns(basis)
            spans = min(_MORE_SPANS if enlarged or equation.nonlinear.on_facets else _SPANS, steps)
        self._middles = {int(span[0]): int(span[len(span) // 2]) for span in np.array_split(range(steps), spans)}
        """By the first step of each span."""
        self.steps: list[CoarseStep] = []
        del basis
        return_freed_memory()

    def linearise(self, at: CostAt, penalty_share: float = 1.0) -> None:
        """A nonlinear term is frozen on each of a few spans of time."""
        equation, grid = self.cost.sweeps.equation, self._where.grid
        slope: Values = 0.0
        capacity: Values = 0.0
        bend: Array | None = None
        parts: list[Array | None] = []
        hessians = list(self._hessians)
        if at.penalty is not None:
            grams = at.penalty.hessians(at.levels, self._bounded)
            grams *= penalty_share
            hessians.append(ReducedHessians(level=lambda step: grams[step]))
        varies = equation.mass.varies or equation.stiffness.varies
        self.steps = []
        for index, size in enumerate(grid.sizes):
            if index in self._middles and (linearisation := equation.linearised_along(at.levels, self._middles[index])):
                slope = linearisation.shifted(0.0).project(self._local)
                if equation.stores_nonlinearly:
                    capacity = linearisation.shifted(1.0, 0.0).project(self._local)
                bend = self._convex_curvature(at, linearisation, self._middles[index]) if at.curved else None
            if index in self._middles or varies or index in grid.size_changes:
                inertia, operator = (self._mass(index) + capacity) / size, self._stiffness(index) + slope
                inject = np.linalg.inv(inertia + self.theta * operator)
                advance = inject @ (inertia - (1 - self.theta) * operator)
                moves = (Diagonal(advance), Diagonal(inject)) if self._modal else (advance, inject)
            # The recursion saves work on steps that share their matrices.
            earlier, parts = parts, [*(hessian.stage(index) for hessian in hessians), bend]
            if not earlier or any(map(is_not, earlier, parts)):
                stage_cost = plus(*parts)
            level_cost = plus(*(hessian.level(index) for hessian in hessians))
            self.steps.append(CoarseStep(size, moves[0], moves[1], stage_cost, level_cost))

    def _convex_curvature(self, at: CostAt, linearisation: Linearisation, step: int) -> Array | None:
        """What the equation adds to the stage's cost, as far as the sum stays convex."""
        second = linearisation.curvatures(at.adjoint[step]).get("state")
        if second is None:
            return None
        parts = (hessian.stage(step) for hessian in self._hessians)
        own = sum((part for part in parts if part is not None), np.zeros((self.size, self.size)))
        values, vectors = np.linalg.eigh(own - second.project(self._local))
        return (vectors * values.clip(0)) @ vectors.T - own  # type: ignore[no-any-return]

    def thinned(self, sample: ThinnedSpace) -> "CoarseModel":
        """The same model for a control that lives on these sites alone."""
        model = copy.copy(self)
        model.coordinates = SiteCoordinates(sample)
        columns = self.coordinates.at_sites(self._columns, sample.chosen)
        model._columns, model._gram = columns, lambda sites, weights: weighted_gram(columns[sites], weights)
        model._whole_gram = weighted_gram(columns, sample.measures)
        return model

    def stiffness(self) -> float:
        """About the largest eigenvalue of the Hessian of cost/alpha, by a few power iterations."""
        space = self.coordinates.space
        gram = summed(self._where.comm, self._whole_gram.copy())
        profile = space.profile[:, None] ** 2 if space.rows == len(self.steps) else 1.0
        # Crank-Nicolson answers most strongly to a control that alternates, where a penalty acts on its levels.
        stages, growth = np.ones((space.rows, self.size)), 0.0
        stages[1::2] = 0
        for _ in range(4):
            stages = self.respond(profile * (stages / np.linalg.norm(stages)) @ gram)
            growth = float(np.linalg.norm(stages))
            if not growth > 0:
                return 0.0
        return growth

    def grams(self, inactive: Array) -> Array:
        """For each row, the matrix that takes a coarse adjoint to the load of the free controls that follow it."""
        space = self.coordinates.space
        grams = grams_by_row(self._where.comm, inactive, space.measures, self._gram, self._whole_gram)
        if space.rows == len(self.steps):
            grams *= space.profile[:, None, None] ** 2
        return grams

    def restrict(self, duals: Array) -> Array:
        """The coarse loads of each row; for a control that is constant in time, without the gain's profile."""
        return summed(self._where.comm, duals @ self._columns) * self._row_profile()

    def prolong(self, stages: Array, out: Array) -> None:
        np.matmul(stages * self._row_profile(), self._columns.T, out=out)

    def respond(self, loads: Array) -> Array:
        """The Hessian of cost/alpha, from rows of coarse loads to rows of coarse adjoints."""
        space = self.coordinates.space
        if space.rows == len(self.steps):
            return np.array(self._sweep(lambda index: loads[index])) / self.alpha
        stages = self._sweep(lambda index: space.profile[index] * loads[0])
        weights = space.profile * self._where.grid.sizes / self._where.grid.duration / self.alpha
        return np.array([sum(weight * stage for weight, stage in zip(weights, stages, strict=True))])

    def _sweep(self, loads: Callable[[int], Array]) -> list[Array]:
        levels = [np.zeros_like(loads(0))]
        for index, step in enumerate(self.steps):
            levels.append(step.advance @ levels[-1] + step.inject @ loads(index))
        future, stages = np.zeros_like(levels[0]), []
        for index, step in reversed(list(enumerate(self.steps))):
            pull = np.zeros_like(future)
            if step.stage_cost is not None:
                pull = step.size * (
                    step.stage_cost @ (self.theta * levels[index + 1] + (1 - self.theta) * levels[index])
                )
            if step.level_cost is not None:
                future = future + step.level_cost @ levels[index + 1]
            future = future + self.theta * pull
            stages.append(step.inject.T @ future / step.size)
            future = step.advance.T @ future + (1 - self.theta) * pull
        return stages[::-1]

    def _row_profile(self) -> Array:
        profile = self.coordinates.profile
        return profile[:, None] if self.coordinates.space.rows == len(profile) else np.ones((1, 1))


class CoarseResponse:
    """The cost's Taylor expansion about some control, with the coarse Hessian in place of the true one."""

    least_scale, rough = 0.0, False

    def __init__(self, model: CoarseModel, slope: Array, origin: Array, duals: Array) -> None:
        """`slope` is the gradient at that control, and `origin` its coarse loads."""
        self._model, self._slope, self._origin = model, slope, origin
        self._share, coordinates = model.cost.alpha / model.alpha, model.coordinates
        loads = model.restrict(duals) - origin
        self.stages = model.respond(loads)
        linear = self._share * coordinates.pair(duals, slope)
        quadratic = float(coordinates.space.row_sizes @ (loads * self.stages).sum(axis=1)) / 2
        self.value, self.noise = linear + quadratic, 1e-13 * (abs(linear) + quadratic)
        self._gradient: Array | None = None

    def moved_to(self, duals: Array, accuracy: float = 0.0) -> "CoarseResponse":
        return CoarseResponse(self._model, self._slope, self._origin, duals)

    def gradient(self) -> Array:
        if self._gradient is None:
            self._gradient = self._model.coordinates.zeros()
            self._model.prolong(self.stages, self._gradient)
            for row, slope in zip(self._gradient, self._slope, strict=True):
                row += self._share * slope
        return self._gradient

    def hessian(self, duals: Array, out: Array) -> None:
        # Conjugate gradients set a run's peak of memory, and have no use for it.
        self._gradient = None
        self._model.prolong(self._model.respond(self._model.restrict(duals)), out)
