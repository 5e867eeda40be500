"""The parts of the equation that depend on unknowns, or on the state in no linear way, as integrands of a step."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from tao_ocp.fem.integrands import Fixed, Integrand, Moment, Piece, Sample, samples
from tao_ocp.fem.pointwise import Term
from tao_ocp.fem.reference import DATA_DEGREE
from tao_ocp.fem.sites import PatchSites
from tao_ocp.fem.time_grid import TimeGrid
from tao_ocp.fem.unknowns import Choice, Unknowns
from tao_ocp.parallel import Array
from tao_ocp.problem import Expr
from tao_ocp.problem.formulas.expr import AXES


@dataclass(frozen=True)
class DrivenTerm:
    """A part of the residual. `name` is its way in the heat balance."""

    name: str
    integrand: Integrand
    moments: Callable[[int], list[Moment]]

    @classmethod
    def of_load(cls, unknowns: Unknowns, term: Term) -> "DrivenTerm":
        """Of a term that is free of the state."""
        where, axes = unknowns.where, "" if term.test is None else AXES[term.test]
        sites = [PatchSites(where.mesh, patch) for patch in term.region.patches(DATA_DEGREE)]
        pieces = [Piece.on(unknowns, term.integrand, some, some.state(axes)) for some in sites]
        return cls(term.name, Fixed(pieces), means_of(where.grid, term.integrand.expr))

    def samples(self, choice: Choice, step: int, variables: Array) -> Iterator[Sample]:
        return samples(self.integrand, choice, self.moments(step), variables)


def means_of(grid: TimeGrid, expr: Expr) -> Callable[[int], list[Moment]]:
    return lambda step: [Moment(step, *sample) for sample in grid.rule(step, expr)]
