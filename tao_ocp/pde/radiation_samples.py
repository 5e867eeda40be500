"""An enclosure's exchange as a function of all variables of a step, for the derivatives by unknowns and further states.

The classes stand in for a `Sample`. Every rank has them, and their methods are collective.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sparse

from tao_ocp.fem.detours import Detour
from tao_ocp.fem.integrands import Sample, slopes_of
from tao_ocp.fem.pointwise import IRRADIATION
from tao_ocp.fem.sampler import Values
from tao_ocp.fem.sites import Sites
from tao_ocp.fem.traces import Assembly, Trace, each, entry
from tao_ocp.parallel import Array
from tao_ocp.pde.driven import means_of
from tao_ocp.pde.radiation import Exchange, Radiation
from tao_ocp.problem.formulas.slots import kind_of


class _OnStep:
    def __init__(self, radiation: Radiation, step: int, variables: Array) -> None:
        self._radiation = radiation
        self._where = radiation.where
        self._step = step
        self._variables = variables
        first = radiation.unknowns.block("state").start
        self._stage = slice(first, first + self._where.nodes.local)
        self._exchange = Exchange(radiation, step, variables[self._stage], variables)
        self._ones = [1.0] * len(radiation.parts)

    def _losses(
        self, weights: Sequence[Values], tests: Sequence[Trace | None], *, of_emissivity: bool = False
    ) -> Iterator[Sample]:
        """Of ∫ weights q with G held, or of ∫ weights ε. A test of None stands for the shape functions."""
        every = zip(self._radiation.parts, self._exchange.arguments, weights, tests, strict=True)
        for part, given, own, test in every:
            whole = part.piece.whole
            constants = {IRRADIATION: given[IRRADIATION]}
            piece = replace(whole, weights=whole.weights * own, test=test or whole.test, constants=constants)
            if of_emissivity:
                piece = replace(piece, calculus=part.calculus)
            for moment in means_of(self._where.grid, part.piece.integrand.expr)(self._step):
                yield Sample(piece, moment, self._variables)

    def _surroundings(self, test: Trace, weight: float = 1.0) -> list[Sample]:
        """Rank 0 counts them."""
        is_root = self._where.comm.rank == 0
        return self._radiation.surroundings(self._step, self._variables, test, weight) if is_root else []

    def _summed(self, weights: Sequence[Values], surroundings: float, test: Trace) -> list[Sample]:
        return [*self._losses(weights, [test] * len(weights)), *self._surroundings(test, surroundings)]

    @cached_property
    def _by_patch(self) -> list[Trace]:
        return [each(part.patches) for part in self._radiation.parts]

    def _sources(self) -> list[Sample]:
        """Of Q and then E."""
        return [*self._losses(self._ones, self._by_patch), *self._surroundings(entry(self._radiation.enclosed.count))]

    def _matrix(self, assembly: Assembly, more: int = 0) -> sparse.csr_matrix:
        return assembly.matrix(self._radiation.enclosed.count + more, len(self._variables))

    def _detour(self, by_irradiation: sparse.csr_matrix, sources: sparse.csr_matrix) -> Detour:
        exchange = self._exchange
        return Detour(self._where.comm, by_irradiation, sources, exchange.response, exchange.transposed_response)

    def _add_curvatures(self, assembly: Assembly, weights: Sequence[Values], *, by_state: bool) -> None:
        """Of ∫ weights q. That by the temperature alone is left out, unless `by_state`."""
        weights, surroundings = self._exchange.with_irradiation(weights)
        for sample in self._summed(weights, surroundings, entry(0)):
            sample.add_curvatures(assembly, np.ones(1), by_state=by_state)
        if self._radiation.is_fixed:
            return
        crossed = -self._matrix(slopes_of(self._losses(weights, self._by_patch, of_emissivity=True)))
        sources = self._matrix(slopes_of(self._sources()), 1)
        if by_state:
            assembly.detours.append(self._detour(crossed, sources))
            return
        is_other = np.ones(len(self._variables))
        is_other[self._stage] = 0
        others = sparse.diags(is_other)
        assembly.detours.append(self._detour(crossed, sources @ others))
        assembly.detours.append(self._detour(crossed @ others, sources - sources @ others))


class RadiatedResidual(_OnStep):
    """The enclosure's part of the equation. Only its derivatives are needed in this form."""

    def add_slopes(self, assembly: Assembly, *, by_state: bool) -> None:
        for sample in self._own():
            sample.add_slopes(assembly, by_state=by_state)
        sources = self._matrix(slopes_of(self._sources(), by_state=by_state), 1)
        assembly.detours.append(self._detour(self._exchange.by_irradiation, sources))

    def add_further_slopes(self, assembly: Assembly) -> None:
        """Only states that are one number come in, so the matrix can hold their whole columns."""
        sources = Assembly()
        for sample in self._own():
            sample.add_further_slopes(assembly)
        for sample in self._sources():
            sample.add_further_slopes(sources)
        detour = self._detour(self._exchange.by_irradiation, self._matrix(sources, 1))
        numbers = (name for name in self._radiation.slots if kind_of(name) == "w")
        for place in sorted({self._radiation.unknowns.trace(name, Sites()).start for name in numbers}):
            column = np.zeros(self._where.nodes.local)
            detour.add_product(1.0 * (np.arange(len(self._variables)) == place), column)
            if len(nodes := np.flatnonzero(column)):
                assembly.add(each(nodes), entry(place), column[nodes, None])

    def add_curvatures(self, assembly: Assembly, multipliers: Array, *, by_state: bool = True) -> None:
        adjoint = np.ascontiguousarray(multipliers[: self._where.nodes.local])
        weights = [part.facets.interpolate(adjoint) for part in self._radiation.parts]
        self._add_curvatures(assembly, weights, by_state=by_state)

    def _own(self) -> Iterator[Sample]:
        return self._losses(self._ones, [None] * len(self._ones))


class RadiatedFlow(_OnStep):
    """∫ weights q, which adds to one entry."""

    def __init__(self, radiation: Radiation, step: int, variables: Array, weights: list[Array], test: Trace) -> None:
        super().__init__(radiation, step, variables)
        self._weights = weights
        self._test = test

    def add_values(self, vector: Array) -> None:
        for sample in self._losses(self._weights, [self._test] * len(self._weights)):
            sample.add_values(vector)

    def add_slopes(self, assembly: Assembly, *, by_state: bool) -> None:
        for sample in self._summed(*self._exchange.with_irradiation(self._weights), self._test):
            sample.add_slopes(assembly, by_state=by_state)

    def add_curvatures(self, assembly: Assembly, multipliers: Array, *, by_state: bool = True) -> None:
        factor = self._test.of(multipliers).item()
        self._add_curvatures(assembly, [factor * weights for weights in self._weights], by_state=by_state)
