"""The loads B u that are linear in the unknowns. They are found in the weak form, and assembled once."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sparse

from tao_ocp.fem.discrete import Discrete
from tao_ocp.fem.field_spaces import Coupling
from tao_ocp.fem.forms import Form
from tao_ocp.fem.integrands import Piece
from tao_ocp.fem.load import Load
from tao_ocp.fem.pointwise import Term
from tao_ocp.fem.reference import DATA_DEGREE
from tao_ocp.fem.sampler import time_means
from tao_ocp.fem.sites import PatchSites
from tao_ocp.fem.unknowns import Choice, Unknowns
from tao_ocp.parallel import Array
from tao_ocp.problem import Expr, Formula, derivative, separate
from tao_ocp.problem.formulas.expr import ONE, SPACE, TIME, ZERO
from tao_ocp.problem.formulas.regularity import is_affine
from tao_ocp.problem.formulas.slots import number_of, unknowns_in, with_variables
from tao_ocp.problem.formulas.traversal import rewrite


@dataclass(frozen=True, eq=False)
class FieldInput:
    """The load of a field: profile(t) times its coupling. `name` is its way in the heat balance."""

    name: str
    unknown: Discrete
    forms: list[Form]
    """With their factor in time."""
    coupling: Coupling
    profile: Array
    separable: bool
    """Whether the coupling is the same on all steps."""

    def load(self, step: int, values: Array) -> Array:
        return _scaled(self.coupling.load(step, values), self.profile.item(step))

    def transposed(self, step: int, nodal: Array) -> Array:
        return _scaled(self.coupling.transposed(step, nodal), self.profile.item(step))


class Inputs:
    """The loads of numbers and schedules are Σ factor(t) · value · shape(x), with a row of `shapes` for each term."""

    def __init__(self, unknowns: Unknowns) -> None:
        self._unknowns = unknowns
        self._where = unknowns.where
        self._forms: dict[tuple[str, Discrete], list[Form]] = {}
        self._terms: list[tuple[str, str, Array, sparse.csr_matrix]] = []
        """Each with its name, slot, factor and shape."""

    def take(self, term: Term, *, refine: bool) -> Expr | None:
        """Take the unknowns out of a term that is free of the state, if it is affine in them. Returns the rest."""
        expr = term.integrand.expr
        slots = unknowns_in(expr)
        if not is_affine(expr, frozenset(slots)):
            return None
        # A term stands on the left of the equation, and a load on the right.
        slopes = {name: -derivative(expr, name) for name in slots}
        rest = rewrite(with_variables(expr, lambda name: ZERO if name in slots else None), _without_zero_table)
        if rest.variables - SPACE - TIME or not all(self._can_assemble(term, *pair) for pair in slopes.items()):
            return None
        for name, slope in slopes.items():
            unknown = self._unknowns.each[number_of(name)]
            coefficient = Formula(term.integrand.key, slope)
            if unknown.space is None:
                self._add_shapes(term, name, coefficient, refine=refine)
            else:
                self._check_region(term, unknown)
                self._forms.setdefault((term.name, unknown), []).append(Form(coefficient, term.region, term.test))
        return rest

    def assemble(self) -> None:
        """Collective. To be called once all terms have been offered."""
        unknowns = self._unknowns
        self.fields = [self._field_input(name, unknown, forms) for (name, unknown), forms in self._forms.items()]
        self.names = [name for name, *_ in self._terms]
        self.slots = [slot for _, slot, *_ in self._terms]
        self.factors = np.reshape([factor for *_, factor, _ in self._terms], (-1, self._where.grid.steps)).T
        columns = unknowns.scalar_columns.searchsorted([unknowns.columns[slot].start for slot in self.slots])
        self.places = unknowns.scalar_places[:, columns]
        """For each step and term, the entry of a choice's `scalars`."""
        shapes = sparse.vstack([sparse.csr_matrix((0, self._where.owned)), *(term[-1] for term in self._terms)], "csr")
        self.shapes: Any = shapes.toarray() if 3 * shapes.nnz > 2 * np.prod(shapes.shape) else shapes
        self._columns = self.shapes.T
        self._terms.clear()

    def load(self, step: int, choice: Choice) -> Array:
        """Their sum, as a new array. Collective."""
        loads = [self._field_load(field, step, choice) for field in self.fields]
        if self.names:
            loads.append(self._columns @ self._amplitudes(step, choice))
        return sum(loads[1:], loads[0]) if loads else np.zeros(self._where.owned)

    def by_name(self, step: int, choice: Choice) -> Iterator[tuple[str, Array]]:
        """Collective."""
        for field in self.fields:
            yield field.name, self._field_load(field, step, choice)
        names = np.array(self.names, dtype=object)
        for name in dict.fromkeys(self.names):
            yield name, self._columns @ (self._amplitudes(step, choice) * (names == name))

    def _amplitudes(self, step: int, choice: Choice) -> Array:
        return self.factors[step] * choice.scalars[self.places[step]]  # type: ignore[no-any-return]

    def _field_load(self, field: FieldInput, step: int, choice: Choice) -> Array:
        unknown = field.unknown
        if unknown in choice.loads:
            return choice.loads[unknown][step].copy()  # type: ignore[no-any-return]
        return field.load(step, choice.values(unknown, unknown.row_of_step[step]))

    def _can_assemble(self, term: Term, slot: str, slope: Expr) -> bool:
        unknown = self._unknowns.each[number_of(slot)]
        if slope.variables - SPACE - TIME:
            return False
        if unknown.space is None:
            return separate(slope) is not None
        on_its_sites = unknown.stated.space == "P1" or unknown.space.region.kind == term.region.kind
        return slot == unknown.stated.slot and on_its_sites

    def _add_shapes(self, term: Term, slot: str, slope: Formula, *, refine: bool) -> None:
        for in_time, in_space in separate(slope.expr) or ():
            factor = time_means(self._where, Formula(slope.key, in_time))
            shape = Load(term.region, Formula(slope.key, in_space), test=term.test, refine=refine).at(0)
            self._terms.append((term.name, slot, factor, sparse.csr_matrix(shape[None])))

    def _check_region(self, term: Term, field: Discrete) -> None:
        """Record a fault if the term uses a field where that has no values. Making its pieces does."""
        assert field.space is not None
        if field.stated.space != "variational" and not field.space.region.everything:
            for patch in term.region.patches(DATA_DEGREE):
                Piece.on(self._unknowns, term.integrand, PatchSites(self._where.mesh, patch))

    def _field_input(self, name: str, unknown: Discrete, forms: list[Form]) -> FieldInput:
        assert unknown.space is not None
        products = [separate(form.coefficient.expr) or [] for form in forms]
        factors = {in_time for terms in products for in_time, _ in terms}
        separable = len(factors) == 1 and all(len(terms) == 1 for terms in products)
        in_space = forms
        if separable:
            pairs = zip(forms, products, strict=True)
            in_space = [replace(form, coefficient=replace(form.coefficient, expr=terms[0][1])) for form, terms in pairs]
        profile = time_means(self._where, Formula(forms[0].coefficient.key, factors.pop() if separable else ONE))
        return FieldInput(name, unknown, forms, unknown.space.coupling(in_space), profile, separable)


def _without_zero_table(node: Expr) -> Expr:
    return ZERO if node.op == "table" and all(entry is ZERO for entry in node.args) else node


def _scaled(values: Array, factor: float) -> Array:
    return values if factor == 1 else factor * values
