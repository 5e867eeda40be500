"""The small model as a coarse level: the action of its Hessian T on the coordinates, and the inverse of I + T."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from tao_ocp.events import logged
from tao_ocp.fem.discrete import Discrete
from tao_ocp.fem.matrix import free_dropped_objects
from tao_ocp.fem.storage import return_freed_memory
from tao_ocp.objective.evaluation import MeshEvaluation
from tao_ocp.objective.trial import Functional
from tao_ocp.parallel import Array, summed
from tao_ocp.problem.formulas.slots import number_of
from tao_ocp.reduced.chain import Riccati
from tao_ocp.reduced.loads import WideLoads, grams_by_row, weighted_gram
from tao_ocp.reduced.model import Curvature, SmallModel

# Projecting a term in the cells on a span of time costs about ten steps, so more spans pay only once solves are slow.
_SPANS = 4
_MORE_SPANS = 8
# A field that is not wide is left out beyond so many sites.
_MOST_EXPLICIT_SITES = 300
# An explicit unknown without a price gets this share of its metric, so that the model is never singular.
_LEAST_PRICE = 1e-6
# A share of freedom below this is that of a value at its bound.
_HELD = 1e-3


def coarse_unknowns(functional: Functional) -> tuple[list[Discrete], list[Discrete]]:
    """The explicit unknowns of a coarse level, and the wide ones."""
    each = functional.unknowns.each
    slots = {unknown.stated.slot for unknown in each}
    coupled = {each[number_of(slot)] for slot in functional.goals.slots - slots}
    sources = (functional.only_input(field) for field in functional.unknowns.fields if field not in coupled)
    wide = [source.unknown for source in sources if source and source.separable]
    others = (unknown for unknown in each if unknown not in wide and unknown not in functional.coordinates.nodal)
    return [unknown for unknown in others if unknown.sites <= _MOST_EXPLICIT_SITES], wide


class CoarseModel:
    """All is collective."""

    def __init__(self, functional: Functional, functions: Array, *, enlarged: bool) -> None:
        # The factors that made the basis are as large as a trajectory.
        free_dropped_objects(functional.comm)
        self.coordinates = coordinates = functional.coordinates
        self.share = 1.0
        """A factor on T."""
        self._functional = functional
        explicit, wide = coarse_unknowns(functional)
        self._model = model = SmallModel(functional, functions, (explicit, wide))
        self.size = model.size
        self.unknowns = [*explicit, *wide]
        self.wide_fields = wide
        functions = model.projection.functions
        self._wide = [WideLoads(functional, field, functions) for field in wide]
        self._bounded = [np.ascontiguousarray(functions[:, c.nodes].T) for c in functional.goals.linear_limits]
        self._explicit = model.variables.explicit
        parts = [part for part in coordinates.parts if part.unknown in explicit]
        self._weights = self._gathered([part.size * part.measures for part in parts])
        prices = [np.full(len(part.measures), max(part.is_priced, _LEAST_PRICE)) for part in parts]
        self._prices = self._gathered(prices)
        nonlinear = functional.equation.nonlinear
        self._spans = _MORE_SPANS if enlarged or (nonlinear and nonlinear.on_facets) else _SPANS
        if nonlinear and nonlinear.varies and functional.acting_pointwise:
            self._spans = functional.where.grid.steps
        if not (nonlinear or explicit or functional.pointwise or functional.goals.is_pointwise):
            model.projection.functions = np.zeros((0, 0))
        del functions
        return_freed_memory()

    def linearise(self, at: MeshEvaluation, penalty_share: float = 1.0) -> None:
        """With this share of the penalty's curvature. Raises StateError."""
        goals = at.functional.goals
        # A total ties all steps together, but has few rows. Conjugate gradients find those.
        limits = goals.pointwise_limits
        shares = np.repeat([penalty_share * (c.stated.when != "total") for c in limits], [c.shape[1] for c in limits])
        adjoint = at.lagrangian.adjoint if at.curved and at.functional.equation.nonlinear else None
        costs = None if at.stiffness is None or not self._bounded else self._level_costs(penalty_share * at.stiffness)
        curvature = Curvature(partial(at.convex_curvature, shares=shares), adjoint, convex=True, level_costs=costs)
        self._chain = self._model.linearise(at.trial, curvature, self._spans)

    def restrict(self, lowered: Array) -> Array:
        """The model's variables."""
        loads = (wide.restrict(self.coordinates.of(wide.field, lowered)).ravel() for wide in self._wide)
        return np.concatenate([self._explicit.gathered(lowered), *loads])

    def prolong(self, slopes: Array, out: Array) -> None:
        """The transpose of `restrict`."""
        for unknown in (unknown for unknown in self.coordinates.spans if unknown not in self.unknowns):
            out[self.coordinates.spans[unknown]] = 0
        out[self._explicit.own] = slopes[self._explicit.places]
        for wide in self._wide:
            wide.prolong(self._of(wide, slopes), self.coordinates.of(wide.field, out))

    def respond(self, variables: Array) -> Array:
        """T, from the model's variables to their slopes."""
        return self.share * self._chain.product(variables)

    def stiffness(self) -> float:
        """About the largest eigenvalue of T, by a few power iterations."""
        slopes = np.ones(self._chain.size)
        for wide in self._wide:
            # Crank-Nicolson answers most strongly to a load that alternates, where a penalty acts on its levels.
            self._of(wide, slopes)[1::2] = 0
        growth = 0.0
        for _ in range(4):
            slopes /= np.linalg.norm(slopes)
            loads = (self._of(w, slopes) @ w.whole_gram * self._compliances(w)[:, None] for w in self._wide)
            values = slopes[: self._explicit.size] / self._weights
            slopes = self.respond(np.concatenate([values, *map(np.ravel, loads)]))
            if not (growth := float(np.linalg.norm(slopes))) > 0:
                return 0.0
        return growth

    @logged("OcpSmallModel")
    def inverse(self, freedom: Sequence[Any]) -> Callable[[Array, Array], None]:
        """What finds the step x = freedom · (residual - T x), for flags or shares at the sites of each part.

        It takes the residual's lowered free part, which it overwrites, and a vector from which it subtracts T x.
        """
        by_unknown: dict[Discrete, list[Any]] = {}
        for part, shares in zip(self.coordinates.parts, freedom, strict=True):
            by_unknown.setdefault(part.unknown, []).append(shares)
        grams = {}
        for wide in self._wide:
            compliances = self.share * self._compliances(wide)
            for row, gram in enumerate(wide.grams(by_unknown[wide.field])):
                gram *= compliances[row] or 1e-100
                grams[self._model.variables.of_row(wide.field, row).start] = gram
        explicit = slice(self._explicit.size)
        shares = self._gathered([own for unknown in self._explicit.spans for own in by_unknown[unknown]]).clip(1e-30)
        diagonal = np.zeros(self._chain.size)
        diagonal[explicit] = self._weights * (self._prices + 1 / shares - 1) / self.share
        factors = Riccati(self._chain, diagonal, grams)

        def subtract(lowered: Array, out: Array) -> None:
            variables = self.restrict(lowered)
            slopes = np.zeros(len(variables))
            slopes[explicit] = -self._weights / shares * variables[explicit] / self.share
            found, points = factors.solve(slopes, variables)
            if self._explicit.size:
                direct = self._chain.pull(self._chain.slopes(points))[explicit]
                balanced = -slopes[explicit] - self._weights / shares * found[explicit] / self.share
                found[explicit] = np.where(shares > _HELD, balanced, direct)
            self.prolong(self.share * found, lowered)
            for part in self.coordinates.parts:
                out[part.span] -= part.represent(lowered[part.span])

        return subtract

    def _of(self, wide: WideLoads, variables: Array) -> Array:
        return variables[self._model.variables.spans[wide.field]].reshape(wide.field.rows, self.size)

    def _compliances(self, wide: WideLoads) -> Array:
        """The factor on each row's Gram matrix."""
        return wide.profile**2 / (self.coordinates.metrics[wide.field] * wide.field.durations)

    def _gathered(self, by_part: list[Array]) -> Array:
        """From the explicit unknowns' parts to their variables."""
        whole = np.zeros(self._explicit.size)
        whole[self._explicit.places] = np.concatenate([np.zeros(0), *by_part])
        return summed(self.coordinates.comm, whole)

    def _level_costs(self, stiffness: Array) -> Array:
        """The curvature that the assembled constraints' rows give each step's end."""
        costs = np.zeros((self._functional.where.grid.steps, self.size, self.size))
        for limit, basis in zip(self._functional.goals.linear_limits, self._bounded, strict=True):
            rows = limit.slope**2 * limit.of(stiffness)
            grams = grams_by_row(self.coordinates.comm, rows, lambda i, w, basis=basis: weighted_gram(basis[i], w))  # type: ignore[misc]
            costs[-len(grams) :] += grams
        return costs
