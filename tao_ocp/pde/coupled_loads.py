"""The loads of further states that need no quadrature on each step: a signal times a shape, and a heat of reaction."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tao_ocp.fem.integrands import Fixed, Moment, Piece
from tao_ocp.fem.load import Load
from tao_ocp.fem.pointwise import Term
from tao_ocp.fem.sites import NodeSites, Sites
from tao_ocp.fem.traces import Trace
from tao_ocp.fem.unknowns import Choice, Unknowns
from tao_ocp.pde.driven import DrivenTerm, means_of
from tao_ocp.problem import Expr, Formula, State, derivative, substitute
from tao_ocp.problem.formulas.expr import SPACE, TIME, ZERO, slot
from tao_ocp.problem.formulas.regularity import is_affine
from tao_ocp.problem.formulas.slots import further_in, given_in, kind_of, number_of


class _Shaped:
    """One number, tested with a load vector."""

    def __init__(self, piece: Piece, load: Load) -> None:
        self._piece = piece
        self._load = load

    def pieces(self, choice: Choice, moment: Moment) -> Sequence[Piece]:
        values = self._load.at(moment.step)
        nodes = np.flatnonzero(values)
        return [replace(self._piece, test=Trace(nodes[None], values[None, None, nodes]))] if len(nodes) else []


def number_loads(unknowns: Unknowns, term: Term, *, refine: bool) -> tuple[list[DrivenTerm], Expr]:
    """Of a term that is free of the state: its parts that are a number times given data, and the rest."""
    key = term.integrand.key
    rest = term.integrand.expr
    found = []
    for name in (name for name in further_in(rest) if kind_of(name) == "w"):
        slope = derivative(rest, name)
        if slope.variables <= SPACE | TIME and is_affine(rest, frozenset({name})):
            load = Load(term.region, Formula(key, slope), test=term.test, refine=refine)
            integrand = _Shaped(Piece.on(unknowns, Formula(key, slot(name)), Sites()), load)
            found.append(DrivenTerm(term.name, integrand, means_of(unknowns.where.grid, ZERO), [name]))
            rest = substitute(rest, name, ZERO)
    return found, rest


def heat_of_reaction(unknowns: Unknowns, state: State, stretch: Expr) -> DrivenTerm | Term:
    """heat · (new - old) / step. It is lumped at the nodes, where the law holds, so the matrix stays symmetric."""
    region = unknowns.regions[number_of(state.slot)]
    key = state.heat.key
    rate = (slot(f"{state.slot}old") - slot(f"{state.slot}new")) / (slot("step") * stretch)
    if state.heat.expr.variables - SPACE:
        return Term(state.key, Formula(key, state.heat.expr * rate), region.lumped())
    sites = NodeSites(region, Load(region.lumped(), state.heat).at(0)[region.nodes])
    pieces = [Piece.on(unknowns, Formula(key, rate), sites, sites.state(""))] * bool(len(region.nodes))
    return DrivenTerm(state.key, Fixed(pieces), means_of(unknowns.where.grid, ZERO), given_in(rate))
