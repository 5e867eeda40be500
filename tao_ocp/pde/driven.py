"""The parts of the equation that depend on unknowns, or on the state in no linear way, as integrands of a step."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sparse

from tao_ocp.fem.integrands import Calculus, Fixed, Integrand, Moment, Piece, Sample, samples
from tao_ocp.fem.pointwise import IRRADIATION, PointwiseTerms, ScaledPiece, Term
from tao_ocp.fem.reference import DATA_DEGREE
from tao_ocp.fem.scaled import ScaledSample
from tao_ocp.fem.sites import PatchSites, Sites
from tao_ocp.fem.subcells import Refined, refined_for_load
from tao_ocp.fem.time_grid import TimeGrid
from tao_ocp.fem.traces import Trace, each
from tao_ocp.fem.unknowns import Choice, Unknowns
from tao_ocp.parallel import Array
from tao_ocp.problem import Expr, Formula
from tao_ocp.problem.formulas.enclosure import outline
from tao_ocp.problem.formulas.expr import AXES
from tao_ocp.problem.formulas.slots import given_in


@dataclass(frozen=True, eq=False)
class DrivenTerm:
    """A part of the residual. `name` is its way in the heat balance."""

    name: str
    integrand: Integrand
    moments: Callable[[int], list[Moment]]
    slots: list[str]
    """Of the unknowns and the further states that it reads."""

    @classmethod
    def of_load(cls, unknowns: Unknowns, term: Term, *, refine: bool) -> "DrivenTerm":
        """Of a term that is free of the state. To `refine` its rule, its unknowns must be factors, and no fields."""
        where, axes, formula = unknowns.where, "" if term.test is None else AXES[term.test], term.integrand
        sites = [PatchSites(where.mesh, patch) for patch in term.region.patches(DATA_DEGREE)]
        pieces = [Piece.on(unknowns, formula, some, some.state(axes)) for some in sites]
        integrand: Integrand = Fixed(pieces)
        if refine and (refined := refined_for_load(term.region, Formula(formula.key, outline(formula.expr)))).matters:
            integrand = _Corrected(unknowns, formula, pieces, refined)
        return cls(term.name, integrand, means_of(where.grid, formula.expr), given_in(formula.expr))

    def samples(self, choice: Choice, step: int, variables: Array) -> Iterator[Sample]:
        return samples(self.integrand, choice, self.moments(step), variables)

    def summed(self, choice: Choice, step: int, variables: Array, shares: Array, test: Trace) -> Iterator[Any]:
        """Samples of its sum over this rank's nodes and ghosts, with these shares. They add to one entry."""
        for moment in self.moments(step):
            for piece in self.integrand.pieces(choice, moment):
                assert piece.test is not None
                if (weights := piece.weights * piece.test.of(shares)).any():
                    yield Sample(replace(piece, weights=weights, test=None), moment, variables, test)


class _Scaled(DrivenTerm):
    """Of a term with a factor."""

    integrand: ScaledPiece

    def samples(self, choice: Choice, step: int, variables: Array) -> Iterator[Any]:
        matrix = self.integrand.patch(step).matrix
        yield ScaledSample(self.integrand.factor, matrix, step, variables, each(np.arange(matrix.shape[0])))

    def summed(self, choice: Choice, step: int, variables: Array, shares: Array, test: Trace) -> Iterator[Any]:
        row = sparse.csr_matrix((self.integrand.patch(step).matrix.T @ shares)[None])
        yield ScaledSample(self.integrand.factor, row, step, variables, test)


class _Corrected:
    def __init__(self, unknowns: Unknowns, formula: Formula, plain: list[Piece], refined: Refined) -> None:
        self._unknowns, self._formula, self._plain, self._refined = unknowns, formula, plain, refined
        self._known: dict[float, list[Piece]] = {}

    def pieces(self, choice: Choice, moment: Moment) -> Sequence[Piece]:
        time = moment.time * ("t" in self._refined.formula.expr.variables)
        if time not in self._known:
            parts = [(Calculus(self._unknowns, self._formula, part.points), part) for part in self._refined.at(time)]
            self._known[time] = [Piece(own, own.traces(Sites()), part.weights, part.test) for own, part in parts]
        return self._plain + self._known[time]


def pointwise_terms(terms: PointwiseTerms | None) -> list[DrivenTerm]:
    """The equation's nonlinear terms in this form, but for those of enclosures, which `radiation_samples` has."""
    if terms is None:
        return []
    found = []
    for piece in (piece for piece in terms.pieces if IRRADIATION not in piece.integrand.expr.variables):
        kind = _Scaled if isinstance(piece, ScaledPiece) else DrivenTerm
        expr = piece.integrand.expr
        found.append(kind(piece.name, piece, means_of(terms.where.grid, expr), given_in(expr)))
    return found


def means_of(grid: TimeGrid, expr: Expr) -> Callable[[int], list[Moment]]:
    return lambda step: [Moment(step, *sample) for sample in grid.rule(step, expr)]
