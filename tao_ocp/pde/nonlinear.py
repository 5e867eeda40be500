"""The terms ∫ f(x, t, state) v that are not linear in the state: reactions, and fluxes such as radiation."""

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import scipy.sparse as sparse

from tao_ocp.errors import input_error
from tao_ocp.fem import forms
from tao_ocp.fem.matrix import Matrix
from tao_ocp.fem.patch import Patch
from tao_ocp.fem.reference import PRODUCT_DEGREE
from tao_ocp.fem.region import Region
from tao_ocp.fem.sampler import Sampler, Values
from tao_ocp.fem.space_time import SpaceTime
from tao_ocp.parallel import Array, anywhere
from tao_ocp.problem import Formula, NotDifferentiable, derivative

_NUDGE = 4 * np.finfo(float).eps


class NonlinearTerms:
    """N(Y), and its derivatives applied without a matrix."""

    def __init__(self, where: SpaceTime, terms: Sequence[tuple[Region, Formula]]) -> None:
        self._where = where
        self.varies = False
        """Whether N' depends on time other than through the state."""
        self.patches: list[Patch] = []
        self._samplers: list[list[Sampler]] = []
        for region, formula in terms:
            orders = _with_derivatives(formula)
            self.varies |= "t" in orders[1].expr.variables
            for patch in region.patches(PRODUCT_DEGREE, every_step=True):
                self.patches.append(patch)
                self._samplers.append([Sampler(where, order, patch.points) for order in orders])

    def value(self, step: int, state: Array) -> Array:
        return self.integrate(self.sample(0, step, self.interpolate(state)))

    def interpolate(self, owned: Array) -> Iterator[Array]:
        """Patch by patch, so that each one's values are used while they are in the processor's cache."""
        local = self._where.mesh.nodes.expand(owned)
        return (patch.interpolate(local) for patch in self.patches)

    def sample(self, order: int, step: int, states: Iterable[Array]) -> Iterator[Values]:
        """The derivative of f of this order, at the quadrature points."""
        for samplers, state in zip(self._samplers, states, strict=True):
            values = samplers[order].mean(step, state)
            if order == 1 and math.isnan(np.sum(values)):
                # The product rule gives 0 · ∞ for the likes of |y|^¼ y at 0, so the limit is taken.
                values, beside = np.array(values), state + np.maximum(_NUDGE * np.abs(state), 1e-100)
                values = np.where(np.isnan(values), samplers[1].mean(step, beside), values)
            elif order == 2 and not math.isfinite(np.sum(values)):
                # Newton's method does without the curvature at the single states where there is none.
                values = np.where(np.isfinite(values), values, 0.0)
            yield values

    def integrate(self, values: Iterable[Values], times: Array | None = None) -> Array:
        """∫ values φ, or with a nodal function as a further factor."""
        nodes = self._where.mesh.nodes
        local, factor = np.zeros(nodes.local), None if times is None else nodes.expand(times)
        for patch, patch_values in zip(self.patches, values, strict=True):
            if factor is None:
                patch.add_load(patch_values, local)
            else:
                patch.add_product(patch_values, factor, local)
        return nodes.reduce(local)

    def linearised(self, step: int, state: Array) -> "Linearisation":
        return Linearisation(self._where, self, step, state)


class Linearisation:
    """N'(Y) and N''(Y) at one stage Y. N' is symmetric, so it serves the adjoint too."""

    def __init__(self, where: SpaceTime, terms: NonlinearTerms, step: int, state: Array) -> None:
        self._where, self._terms, self._step = where, terms, step
        self._states = list(terms.interpolate(state))
        self._slopes = list(terms.sample(1, step, self._states))

    def apply(self, direction: Array) -> Array:
        return self._terms.integrate(self._slopes, direction)

    def curvature(self, adjoint: Array, direction: Array) -> Array:
        """∫ f''(Y) p δY v."""
        terms = self._terms
        factors = zip(terms.sample(2, self._step, self._states), terms.interpolate(adjoint), strict=True)
        return terms.integrate((np.multiply(second, p, out=p) for second, p in factors), direction)

    def local_matrix(self) -> sparse.csr_matrix:
        pairs = zip(self._terms.patches, self._slopes, strict=True)
        parts = ((patch, forms.mass(patch, slope)) for patch, slope in pairs)
        return forms.local_matrix(self._where.mesh.nodes.local, parts)

    def matrix(self) -> Matrix:
        return Matrix(self._where.mesh, self.local_matrix())

    def monotone(self) -> bool:
        return not anywhere(self._where.comm, any(np.any(slope < 0) for slope in self._slopes))


def _with_derivatives(formula: Formula) -> list[Formula]:
    try:
        slope = derivative(formula.expr, "state")
        return [formula, Formula(formula.key, slope), Formula(formula.key, derivative(slope, "state"))]
    except NotDifferentiable as error:
        raise input_error(formula.key, f"cannot be differentiated by state: {error}") from None
