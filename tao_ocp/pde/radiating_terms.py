"""The equation's nonlinear terms where surfaces exchange radiation, with their derivatives by the temperature."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import scipy.sparse as sparse

from tao_ocp.fem.enclosed import Enclosed
from tao_ocp.fem.pointwise import Arguments, Derivative, Fields, Linearised, PointwiseTerms, Term, TermPiece
from tao_ocp.fem.sampler import Values
from tao_ocp.fem.unknowns import Choice, Unknowns
from tao_ocp.parallel import Array
from tao_ocp.pde.radiation import Exchange, Radiation


class RadiatingTerms(PointwiseTerms):
    """Each evaluation finds the irradiation first. Everything is collective."""

    def __init__(self, unknowns: Unknowns, terms: Sequence[Term], enclosures: Sequence[Enclosed]) -> None:
        super().__init__(unknowns, terms)
        self.radiations = [Radiation(unknowns, enclosed, self.pieces) for enclosed in enclosures]

    def values(self, step: int, fields: Fields, choice: Choice) -> Array:
        local = self.with_ghosts(fields)
        return self._values(step, local, choice, _arguments(self._exchanges(step, local, choice)))

    def linearised(self, step: int, fields: Fields, choice: Choice) -> Linearised:
        local = self.with_ghosts(fields)
        return _Linearised(self, step, local, choice, self._exchanges(step, local, choice))

    def _exchanges(self, step: int, local: Fields, choice: Choice) -> list[Exchange]:
        return [Exchange(radiation, step, local["state"], choice.window(step)) for radiation in self.radiations]


class _Linearised(Linearised):
    def __init__(
        self, terms: PointwiseTerms, step: int, local: Fields, choice: Choice, exchanges: list[Exchange]
    ) -> None:
        super().__init__(terms, step, local, choice, _arguments(exchanges))
        self._exchanges = exchanges

    @cached_property
    def _emissions(self) -> list[sparse.csr_matrix]:
        """Each enclosure's derivative of Q by the temperature."""
        slopes = dict(zip(self._terms.pieces, self._slopes, strict=True))
        radiations = (exchange.radiation for exchange in self._exchanges)
        return [one.moments([slopes[part.piece]["state"] for part in one.parts]) for one in radiations]

    def derivative(self, weights: Mapping[str, float]) -> Derivative:
        found = super().derivative(weights)
        if weight := weights.get("state"):
            for exchange, emission in zip(self._exchanges, self._emissions, strict=True):
                scaled = emission if weight == 1 else weight * emission
                found.detours.append(exchange.through_irradiation(exchange.by_irradiation, scaled))
        return found

    def curvatures(self, adjoint: Array) -> dict[tuple[str, str], Derivative]:
        adjoint = self._terms.where.nodes.expand(adjoint)
        tested: dict[TermPiece, Values] = {}
        detours = []
        for number, exchange in enumerate(self._exchanges):
            radiation = exchange.radiation
            weights, _ = exchange.with_irradiation([part.facets.interpolate(adjoint) for part in radiation.parts])
            tested.update(zip((part.piece for part in radiation.parts), weights, strict=True))
            if "state" in radiation.enclosed.stated.emissivity.expr.variables:
                each = zip(radiation.parts, exchange.arguments, weights, strict=True)
                crossed = [-own * part.emissivity(self._step, given, slope=True) for part, given, own in each]
                detour = exchange.through_irradiation(radiation.moments(crossed), self._emissions[number])
                detours += [detour, detour.transposed()]
        found = self._curvatures(adjoint, tested)
        found["state", "state"].detours += detours
        return found


def _arguments(exchanges: Sequence[Exchange]) -> Arguments:
    pairs = (zip(exchange.radiation.parts, exchange.arguments, strict=True) for exchange in exchanges)
    return {part.piece: given for some in pairs for part, given in some}
