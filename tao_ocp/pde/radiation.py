"""Radiation in an enclosure as a part of the equation.

A surface loses q = ε (σ T⁴ - G), where the irradiation G has one value on each patch. That is an ordinary pointwise
term, which is given G. But G follows from all surfaces at once, so derivatives pass through it as
dG = W dQ + (1 - W α) dE. Here Q = ∫ q on each patch with G held, α = ∫ ε, and E is the surroundings' emissive power.
`radiosity` has W.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse as sparse

from tao_ocp.fem.detours import Detour
from tao_ocp.fem.enclosed import Enclosed
from tao_ocp.fem.integrands import Calculus, Piece, Sample, values_of
from tao_ocp.fem.pointwise import IRRADIATION, Term, TermPiece
from tao_ocp.fem.sampler import Sampler, Values
from tao_ocp.fem.sites import Sites
from tao_ocp.fem.traces import Trace, entry
from tao_ocp.fem.unknowns import Unknowns
from tao_ocp.parallel import Array, summed
from tao_ocp.pde.driven import means_of
from tao_ocp.pde.radiosity import Radiosity
from tao_ocp.problem import Formula, constant, derivative, variable
from tao_ocp.problem.formulas.expr import SPACE, slot
from tao_ocp.problem.formulas.slots import given_in


def radiating_terms(enclosed: Enclosed, *, lumped: bool) -> Iterator[Term]:
    """One for each surface, so that the heat balance tells them apart."""
    stated = enclosed.stated
    loss = stated.emissivity.expr * (stated.emissive_power(variable("state")) - slot(IRRADIATION))
    formula = Formula(stated.emissivity.key, enclosed.where.grid.averaged(loss))
    for name, region in enclosed.surfaces.items():
        yield Term(f"{stated.key}.{name}", formula, region.lumped() if lumped else region)


class Part:
    """One of the pieces in which the pointwise terms hold q. Its values are given as (facets, points)."""

    def __init__(self, enclosed: Enclosed, piece: TermPiece) -> None:
        self.piece = piece
        self.facets = piece.patch(0)
        self.patches = enclosed.lookup[self.facets.numbers]
        self.formula = Formula(piece.integrand.key, -derivative(piece.integrand.expr, IRRADIATION))
        """The emissivity."""
        self._where = enclosed.where
        self._samplers: dict[bool, Sampler] = {}

    @cached_property
    def calculus(self) -> Calculus:
        """Of the emissivity."""
        return Calculus(self.piece.whole.calculus.unknowns, self.formula, self.facets.points)

    def emissivity(self, step: int, given: dict[str, Values], *, slope: bool = False) -> Values:
        """Its mean on a step, or that of its `slope` by the temperature."""
        if slope not in self._samplers:
            formula = replace(self.formula, expr=derivative(self.formula.expr, "state")) if slope else self.formula
            self._samplers[slope] = Sampler(self._where, formula, self.facets.points)
        return self._samplers[slope].mean(step, given, self.piece.integrand.expr)


class Radiation:
    """One enclosure, with what is the same on all steps."""

    def __init__(self, unknowns: Unknowns, enclosed: Enclosed, pieces: Sequence[TermPiece]) -> None:
        stated = enclosed.stated
        self.unknowns = unknowns
        self.enclosed = enclosed
        self.where = enclosed.where
        self.parts = [Part(enclosed, piece) for piece in pieces if piece.name.startswith(f"{stated.key}.")]
        ambient = stated.ambient or Formula(stated.key, constant(stated.absolute_zero))
        self.ambient = Piece.on(unknowns, ambient, Sites())
        self._surroundings = Piece.on(unknowns, replace(ambient, expr=stated.emissive_power(ambient.expr)), Sites())
        self.slots = given_in(stated.emissivity.expr, ambient.expr)
        """Of the unknowns and the further states that it reads."""
        self.is_fixed = stated.emissivity.expr.variables <= SPACE
        """Whether the emissivity is always the same."""
        self.known: dict[str, Any] = {}
        """What follows from such an emissivity alone."""

    @cached_property
    def radiosity(self) -> Radiosity:
        """Collective when it is first asked for."""
        return Radiosity(self.enclosed.factors())

    def integrals(self, values: Sequence[Values]) -> Array:
        """This rank's share of ∫ values on each patch, given the values on each part."""
        sums = np.zeros(self.enclosed.count)
        for part, some in zip(self.parts, values, strict=True):
            weights = part.facets.weights
            sums += np.bincount(
                part.patches, np.einsum("cq,cq->c", weights, np.broadcast_to(some, weights.shape)), len(sums)
            )
        return sums

    def moments(self, values: Sequence[Values]) -> sparse.csr_matrix:
        """The same of values φ, with a column for each of this rank's nodes and ghosts."""
        pattern, places = self._layout
        pairs = zip(self.parts, values, strict=True)
        own = [((part.facets.weights * some) @ part.facets.values).ravel() for part, some in pairs]
        entries = np.bincount(places, np.concatenate([np.zeros(0), *own]), pattern.nnz).astype(float, copy=False)
        return sparse.csr_matrix((entries, pattern.indices, pattern.indptr), pattern.shape)

    @cached_property
    def _layout(self) -> tuple[sparse.csr_matrix, Any]:
        size = max(self.where.nodes.local, 1)
        keys = [(size * part.patches[:, None].astype(np.int64) + part.facets.corners).ravel() for part in self.parts]
        pairs, places = np.unique(np.concatenate([np.zeros(0, np.int64), *keys]), return_inverse=True)
        shape = self.enclosed.count, self.where.nodes.local
        return sparse.csr_matrix((np.ones(len(pairs)), np.divmod(pairs, size)), shape), places

    def surroundings(self, step: int, window: Array, test: Trace, weight: float = 1.0) -> list[Sample]:
        """Samples of E, times a weight."""
        piece = replace(self._surroundings, weights=np.full((1, 1), weight))
        moments = means_of(self.where.grid, piece.calculus.formula.expr)(step)
        return [Sample(piece, moment, window, test) for moment in moments]


class Exchange:
    """The radiation on one step, for a given stage at this rank's nodes and ghosts. All is collective."""

    @np.errstate(all="ignore")
    def __init__(self, radiation: Radiation, step: int, stage: Array, window: Array) -> None:
        self.radiation = radiation
        self.step = step
        self._comm = comm = radiation.where.comm
        parts = radiation.parts
        self._known = radiation.known if radiation.is_fixed else {}
        self.arguments = [part.piece.arguments(step, {"state": stage}, window, {}) for part in parts]
        """Of each part's formulas."""
        if not self._known:
            values = [part.emissivity(step, given) for part, given in zip(parts, self.arguments, strict=True)]
            self._known.update(emissivities=values, absorbing=summed(comm, radiation.integrals(values)))
        self.emissivities: list[Values] = self._known["emissivities"]
        self._absorbing: Array = self._known["absorbing"]
        pairs = list(zip(parts, self.arguments, strict=True))
        emitted = radiation.integrals([part.piece.values(step, given | {IRRADIATION: 0.0}) for part, given in pairs])
        surroundings = values_of(radiation.surroundings(step, window, entry(0)), 1)
        irradiation = self.response(np.append(summed(comm, emitted), surroundings))
        for part, given in pairs:
            given[IRRADIATION] = irradiation[part.patches, None]

    def spread(self, emitted: Array) -> Array:
        """W times a vector, or times columns. It does not communicate, nor do the two responses."""
        return self.radiation.radiosity.irradiation(self._absorbing, emitted)

    def response(self, sources: Array) -> Array:
        """From Q and then E, along the first axis, to G."""
        return self.spread(sources[:-1] - np.multiply.outer(self._absorbing, sources[-1])) + sources[-1]  # type: ignore[no-any-return]

    def transposed_response(self, slopes: Array) -> Array:
        """From a derivative by G to that by Q and then E."""
        by_patch = self.spread(slopes)
        return np.concatenate([by_patch, (slopes.sum(axis=0) - self._absorbing @ by_patch)[None]])

    def with_irradiation(self, weights: Sequence[Values]) -> tuple[list[Values], float]:
        """The weights of q and of E in the derivatives of ∫ weights q, if G is then held. These are G's adjoint."""
        absorbed = self.radiation.integrals([a * b for a, b in zip(weights, self.emissivities, strict=True)])
        adjoint = self.transposed_response(-summed(self._comm, absorbed))
        pairs = zip(self.radiation.parts, weights, strict=True)
        return [own + adjoint[part.patches, None] for part, own in pairs], float(adjoint[-1])

    @property
    def by_irradiation(self) -> sparse.csr_matrix:
        """The residual's derivative by G, transposed."""
        if "by_irradiation" not in self._known:
            self._known["by_irradiation"] = -self.radiation.moments(self.emissivities)
        return self._known["by_irradiation"]

    def through_irradiation(self, left: sparse.csr_matrix, emission: sparse.csr_matrix) -> Detour:
        """For a derivative `left` by G, and one of Q."""
        rough = partial(self.radiation.radiosity.irradiation, self._absorbing, rough=True)
        return Detour(self._comm, left, emission, self.spread, self.spread, rough)
