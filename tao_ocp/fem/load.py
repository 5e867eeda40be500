"""Load vectors of data, for every step, evaluated once."""

import numpy as np

from tao_ocp.events import logged
from tao_ocp.fem.patch import Axis
from tao_ocp.fem.reference import DATA_DEGREE, PRODUCT_DEGREE
from tao_ocp.fem.region import Region
from tao_ocp.fem.sampler import Sampler, time_means
from tao_ocp.fem.subcells import refined_for_load
from tao_ocp.parallel import Array, summed
from tao_ocp.problem import Formula, constant, separate

_ONE = Formula("", constant(1.0))


class Load:
    """∫ w f φ and ∫ w f² on each step, where w and f are the scheme's means of a weight and a formula.

    Data of the form Σ g(t) f(x) take one vector a term, other data one vector a step.
    """

    def __init__(
        self, region: Region, formula: Formula, weight: Formula = _ONE, test: Axis = None, *, refine: bool = False
    ) -> None:
        """`test` names a derivative of φ to take in its place. A load without weight or test may `refine` its rule."""
        where = region.where
        products = None if "t" in weight.expr.variables else separate(formula.expr)
        self._factors: Array | None = None
        if products is None:
            self._vectors, self.squares = _by_step(region, formula, weight, test)
            if refine and (refined := refined_for_load(region, formula)).matters:
                for step, vector in enumerate(self._vectors):
                    vector += refined.load(where.grid.rule(step, formula.expr))
            return
        factors = [time_means(where, Formula(formula.key, in_time)) for in_time, _ in products]
        self._factors = np.array(factors).reshape(len(products), where.grid.steps).T
        self._vectors, gram = _by_term(region, [Formula(formula.key, f) for _, f in products], weight, test)
        for (_, in_space), vector in zip(products, self._vectors, strict=True) if refine else ():
            if (refined := refined_for_load(region, Formula(formula.key, in_space))).matters:
                vector += refined.load()
        self.squares = ((self._factors @ gram) * self._factors).sum(axis=1)

    @property
    def vanishes(self) -> bool:
        """On this rank."""
        if self._factors is None:
            return not any(vector.any() for vector in self._vectors)
        return not (self._factors.any(axis=0) & self._vectors.any(axis=1)).any()

    def at(self, step: int) -> Array:
        """Read-only."""
        if self._factors is None:
            return self._vectors[step]
        return np.dot(self._factors[step], self._vectors)


@logged("OcpAssembly")
def _by_term(region: Region, terms: list[Formula], weight: Formula, test: Axis) -> tuple[Array, Array]:
    where = region.where
    local, gram = np.zeros((len(terms), where.nodes.local)), np.zeros((len(terms), len(terms)))
    varies = any(formula.expr.variables for formula in (*terms, weight))
    for patch in region.patches_for(terms, DATA_DEGREE if varies else PRODUCT_DEGREE) if terms else ():
        weights = Sampler(where, weight, patch.points).at(0.0)
        values = np.empty((len(terms), *patch.weights.shape))
        for term, term_values, vector in zip(terms, values, local, strict=True):
            term_values[:] = Sampler(where, term, patch.points).at(0.0)
            patch.add_load(weights * term_values, vector, test)
        gram += (values * (weights * patch.weights)).reshape(len(terms), -1) @ values.reshape(len(terms), -1).T
    return _owned_rows(region, local), summed(where.comm, gram)


@logged("OcpAssembly")
def _by_step(region: Region, formula: Formula, weight: Formula, test: Axis) -> tuple[Array, Array]:
    where = region.where
    nodes, steps = where.nodes, where.grid.steps
    local, squares = where.storage.zeros(steps, nodes.local), np.zeros(steps)
    for patch in region.patches(DATA_DEGREE, sweeps=1):
        data, weights = Sampler(where, formula, patch.points), Sampler(where, weight, patch.points)
        for step in range(steps):
            values = data.mean(step)
            weighted = values if weight.expr.constant == 1 else values * weights.mean(step)
            squares[step] += np.vdot(patch.weights, np.broadcast_to(weighted * values, patch.weights.shape))
            patch.add_load(weighted, local[step], test)
    return _owned_rows(region, local), summed(where.comm, squares)


def _owned_rows(region: Region, local: Array) -> Array:
    nodes = region.where.nodes
    for row in local:
        row[: nodes.owned] = nodes.reduce(row)
    return local[:, : nodes.owned]
