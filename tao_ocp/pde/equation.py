"""The equation after discretisation: R(old, new) = M (new - old)/k + A Y + N(old, Y, new) - load = 0 on each step.

Y is the stage. The weak form's terms that are linear in the state are found, and assembled once into M, A and the
load, and so are the loads that are linear in the unknowns. N holds the other terms. Further states are given
to these as unknowns are, and `laws` has their own equations.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import chain

import numpy as np
from petsc4py import PETSc

from tao_ocp.fem.enclosed import Enclosed
from tao_ocp.fem.forms import Form, is_symmetric
from tao_ocp.fem.integrands import slopes_of, values_of
from tao_ocp.fem.load import Load
from tao_ocp.fem.operator import Operator
from tao_ocp.fem.pointwise import PointwiseTerms, Term, field_of
from tao_ocp.fem.region import ON_AXIS, Region
from tao_ocp.fem.unknowns import Choice, Unknowns
from tao_ocp.parallel import Array
from tao_ocp.pde import coefficients, multigrid
from tao_ocp.pde.coupled_loads import heat_of_reaction, number_loads
from tao_ocp.pde.coupling import Coupling
from tao_ocp.pde.dirichlet import Dirichlet
from tao_ocp.pde.driven import DrivenTerm, pointwise_terms
from tao_ocp.pde.enclosures import excuse_loose_parts
from tao_ocp.pde.heaters import spread
from tao_ocp.pde.inputs import Inputs
from tao_ocp.pde.laws import Laws
from tao_ocp.pde.linearisation import Linearisation, step_fields
from tao_ocp.pde.materials import Materials
from tao_ocp.pde.melting import Ramps
from tao_ocp.pde.outlets import require_outlets
from tao_ocp.pde.point_sources import PointLoad, driven_source
from tao_ocp.pde.radiating_terms import RadiatingTerms
from tao_ocp.pde.radiation import Radiation, radiating_terms
from tao_ocp.pde.radiation_samples import RadiatedResidual
from tao_ocp.pde.upwinding import upwind_direction
from tao_ocp.pde.weak_form import CONDUCTION, FLOW, STORED, WeakForm
from tao_ocp.problem import Boundary, Formula, Problem, derivative, substitute, variable
from tao_ocp.problem.formulas.enclosure import sharp_parts
from tao_ocp.problem.formulas.expr import ZERO, slot
from tao_ocp.problem.formulas.regularity import is_affine
from tao_ocp.problem.formulas.slots import further_in, given_in, is_field, kind_of, number_of, unknowns_in
from tao_ocp.problem.formulas.traversal import summands

_MATERIAL_TERMS = (STORED, CONDUCTION, FLOW)
# A value that follows further states is held by a film which conducts this many times better than a cell.
_STIFF_FILM = 1e7
# The couplings of the steps are kept for a choice up to so many entries of its levels, which takes some 300 MB.
_KEPT_ENTRIES = 4e6


def _with_fine_loads_apart(term: Term) -> list[Term]:
    """Such as a laser's spot, in one flux with the cooling."""
    key, expr = term.integrand.key, term.integrand.expr
    if term.name in _MATERIAL_TERMS or "state" not in expr.variables or not sharp_parts(expr):
        return [term]
    parts = summands(expr, lambda node: "state" in node.variables)
    fine = [part for part in parts if "state" not in part.variables and sharp_parts(part)]
    sums = (sum(fine, ZERO), sum((part for part in parts if part not in fine), ZERO)) if fine else (expr,)
    return [replace(term, integrand=Formula(key, part)) for part in sums]


class DiscreteEquation:
    """Its methods take the unknowns' first guess unless they are given a `choice`."""

    def __init__(self, unknowns: Unknowns, problem: Problem) -> None:
        self.unknowns, where = unknowns, unknowns.where
        self.where, self.domain = where, Region(where)
        self.stated = stated = coefficients.fitted_to_mesh(where, problem.equation)
        self.dirichlet = Dirichlet(unknowns, [b for b in problem.boundaries if not _follows_states(b)])
        self.ramps = Ramps(unknowns, self.domain, stated.enthalpy)
        if stated.enthalpy and any(speed.expr is not ZERO for speed in stated.velocity):
            self.dirichlet.keep_latent_heat(self.ramps)
        self.upwind = upwind_direction(stated, where.mesh.dim)
        self.materials = Materials(unknowns, self.domain, stated)
        coefficients.warn_of_unresolved_flow(unknowns, self.domain, stated)

        self.forms: dict[str, list[Form]] = {STORED: []}
        """The linear terms, by name: those of M, then those of A."""
        self.loads: list[tuple[str, Load | PointLoad]] = []
        self.driven: list[DrivenTerm] = []
        """The loads that depend on further states, or on unknowns in no linear way."""
        self.inputs = Inputs(unknowns)
        for source in problem.point_sources:
            source = replace(source, power=Formula(source.power.key, where.grid.averaged(source.power.expr)))
            if given_in(source.power.expr, *(axis.expr for axis in source.at)):
                self.driven.append(driven_source(unknowns, problem.mesh, source))
            else:
                self.loads.append((source.key, PointLoad(unknowns, problem.mesh, source)))
        form = WeakForm(self.domain, stated, self.upwind)
        heated = (form.heated(spread(where, heater)) for heater in problem.heaters)
        terms = [*form.terms(), *self._surface_terms(problem), *chain(*heated)]
        for state in (state for state in problem.states if state.heat.expr is not ZERO and not where.grid.steady):
            released = heat_of_reaction(unknowns, state, stated.stretch)
            (terms if isinstance(released, Term) else self.driven).append(released)  # type: ignore[arg-type]
        terms = [part for term in terms for part in _with_fine_loads_apart(term)]
        terms = [replace(t, integrand=Formula(t.integrand.key, where.grid.averaged(t.integrand.expr))) for t in terms]
        self.exchanges = [term for term in terms if term.name not in _MATERIAL_TERMS and term.slots]
        """The reactions and fluxes that depend on the state."""
        self.unrefined: list[Term] = []
        """The loads that take the usual quadrature, however fine they are."""
        nonlinear = [term for term in terms if not self._take_if_linear(term)]
        self.inputs.assemble()
        self.fluxes = [(term, term in nonlinear) for term in terms if term.region.kind == "facets"]
        """The terms on the boundary, each with whether it is a part of N."""
        self.enclosures = [one for one in (Enclosed(where, entry) for entry in problem.enclosures) if one.surfaces]
        excuse_loose_parts(where, self.enclosures)
        radiating = [term for one in self.enclosures for term in radiating_terms(one, lumped=stated.lumped)]
        self.nonlinear = PointwiseTerms(unknowns, nonlinear) if nonlinear and not radiating else None
        self.radiations: list[Radiation] = []
        if radiating:
            self.nonlinear = RadiatingTerms(unknowns, nonlinear + radiating, self.enclosures)
            self.radiations = self.nonlinear.radiations
        read = {*given_in(*(term.integrand.expr for term in nonlinear)), *chain(*(term.slots for term in self.driven))}
        read.update(*(radiation.slots for radiation in self.radiations))
        further = set(further_in(*map(slot, read)))
        self.pointwise_slots = read - further
        """Of the unknowns that N and the `driven` loads read."""
        starts = stated.initial, *(state.initial for state in problem.states)
        prescribed = bool(self.dirichlet.slots or unknowns_in(*(start.expr for start in starts)))
        stiffness = [form for name, forms in self.forms.items() if name != STORED for form in forms]
        self.mass, self.stiffness = (Operator(where, f, keep=prescribed) for f in (self.forms[STORED], stiffness))

        self.quasilinear = any(term.name in _MATERIAL_TERMS and term.factor is None for term in nonlinear)
        """Whether a material's properties depend on the state."""
        self.symmetric_mass = is_symmetric(self.forms[STORED])
        self.symmetric = self.symmetric_mass and is_symmetric(stiffness) and (not nonlinear or self.nonlinear.symmetric)  # type: ignore[union-attr]
        self.symmetric &= not any(kind_of(name) == "a" for term in terms for name in further_in(term.integrand.expr))
        self.has_acting_fields = any(kind_of(name) == "a" for name in further)
        """Whether the heat equation reads a further field."""
        self.laws = None if where.layout.is_plain else Laws(self, problem)
        further |= self.laws.read_by_others if self.laws else set()
        self.acting_numbers = np.array(sorted({number_of(name) for name in further if kind_of(name) == "w"}), np.intp)
        """Those that the heat equation, a field's law or a sensor with feedback reads."""
        candidates = [*self.driven, *pointwise_terms(self.nonlinear)] if self.laws else []
        self._coupled = [term for term in candidates if _further_kinds(term)]
        exchanges = [
            f for name, forms in self.forms.items() if name not in _MATERIAL_TERMS for f in forms if f.test is None
        ]
        self.dissipative = coefficients.extremes(where, exchanges)[0] >= 0
        if where.grid.steady:
            regions = [term.region for term in nonlinear if term.name not in _MATERIAL_TERMS]
            require_outlets(self.dirichlet, exchanges, regions, self.enclosures)

    def _surface_terms(self, problem: Problem) -> Iterator[Term]:
        where = self.where
        for boundary in problem.boundaries:
            if _follows_states(boundary):
                yield self._stiff_film(boundary)
            if boundary.flux is not None:
                region = Region(where, boundary.on, f"{boundary.key}.on", facets=True, may_vanish=True)
                outflow = Formula(boundary.flux.key, -boundary.flux.expr)
                if not region.vanishes:
                    yield Term(boundary.key, outflow, region.lumped() if self.stated.lumped else region)
                elif outflow.expr is not ZERO:
                    where.findings.warn(f"{boundary.key}.on", f"{ON_AXIS}, so this flux has no effect", "remove it")
        for index, contact in enumerate(problem.contacts):
            region, conductance = Region.of_contact(where, index), contact.conductance
            guessed = Formula(conductance.key, self.unknowns.guessed(conductance.expr))
            if coefficients.extremes(where, [Form(guessed, region)])[0] < 0:
                where.findings.fault(conductance.key, "is negative in places", "a conductance must be zero or more")
            yield Term(CONDUCTION, Formula(conductance.key, conductance.expr * variable("state")), region)

    def _stiff_film(self, boundary: Boundary) -> Term:
        """A fixed node would leave the step's matrix, and could then not answer to the states within the step."""
        assert boundary.value is not None
        where = self.where
        entries = (
            substitute(f.expr, "state", self.stated.initial.expr)
            for *_, f in self.stated.diffusion_entries(where.mesh.dim)
        )
        forms = [Form(Formula("", self.unknowns.guessed(entry)), self.domain) for entry in entries]
        film = _STIFF_FILM * coefficients.extremes(where.quietly(), forms)[1] / where.mesh.h
        region = Region(where, boundary.on, f"{boundary.key}.on", facets=True)
        outflow = Formula(boundary.value.key, film * (slot("new") - boundary.value.expr))
        return Term(boundary.key, outflow, region.lumped())

    def _take_if_linear(self, term: Term) -> bool:
        key, expr, slots = term.integrand.key, term.integrand.expr, term.slots
        if term.forms or {"old", "new"} & set(slots) or not is_affine(expr, frozenset(slots)):
            return False
        slopes = {name: derivative(expr, name) for name in slots}
        if given_in(*slopes.values()):
            return False
        for name, slope in slopes.items():
            if slope is not ZERO:
                form = Form(Formula(key, slope), term.region, term.test, field_of(name)[1])
                self.forms.setdefault(term.name, []).append(form)
            expr = substitute(expr, name, ZERO)
        load = replace(term, integrand=Formula(key, expr))
        refine = self._may_refine(load)
        shaped, expr = number_loads(self.unknowns, load, refine=refine)
        self.driven += shaped
        load = replace(load, integrand=Formula(key, expr))
        if unknowns_in(expr) and not further_in(expr) and (rest := self.inputs.take(load, refine=refine)) is not None:
            expr = rest
        if given_in(expr):
            self.driven.append(DrivenTerm.of_load(self.unknowns, load, refine=refine))
        elif expr is not ZERO:
            self.loads.append((term.name, Load(term.region, Formula(key, -expr), test=term.test, refine=refine)))
        return True

    def _may_refine(self, load: Term) -> bool:
        """A factor that it shares with an exchange, as h in h (ambient - state), must keep the same rule in both."""
        if load.test is not None or not (sharp := sharp_parts(load.integrand.expr)):
            return False
        shared = any(sharp & sharp_parts(term.integrand.expr) for term in self.exchanges)
        fields = any(map(is_field, load.integrand.expr.variables))
        if shared or fields or given_in(*sharp):
            self.unrefined.append(load)
            return False
        return True

    @cached_property
    def constant(self) -> bool:
        """Whether every step solves a linear system with the same matrix."""
        return self.gradual and not self.nonlinear

    @cached_property
    def prolongations(self) -> list[PETSc.Mat]:
        """For geometric multigrid. Collective."""
        return multigrid.prolongations(self.where.space, self.dirichlet.nodes)

    @property
    def gradual(self) -> bool:
        """Whether a step's matrix cannot leap from one step to the next, as it does with time or with melting."""
        varies = self.mass.varies or self.stiffness.varies or (self.nonlinear is not None and self.nonlinear.varies)
        return self.where.grid.even and not (varies or self.quasilinear or self.has_acting_fields)

    @property
    def stores_nonlinearly(self) -> bool:
        return self.nonlinear is not None and STORED in self.nonlinear.names

    def nonlinear_parts(self, step: int, old: Array, stage: Array, choice: Choice) -> Array:
        """N, with a row for each of its names."""
        assert self.nonlinear is not None
        return self.nonlinear.values(step, step_fields(self.nonlinear, old, stage), choice)

    def linearised(self, step: int, old: Array, stage: Array, choice: Choice) -> Linearisation | None:
        """Of N."""
        return Linearisation(self.nonlinear, step, choice, old, stage) if self.nonlinear else None

    def linearised_along(self, levels: Array, step: int, choice: Choice | None = None) -> Linearisation | None:
        if self.nonlinear is None:
            return None
        choice = self.unknowns.beside(choice or self.unknowns.initial, step, levels[step], levels[step + 1])
        levels = self.where.layout.temperature(levels)
        fields = levels[step], self.where.grid.stage(levels, step), levels[step + 1]
        return Linearisation(self.nonlinear, step, choice, *fields)

    @np.errstate(all="ignore")
    def coupling(self, choice: Choice, step: int, variables: Array) -> Coupling:
        """The slopes of the laws, and those of the heat equation by the further states. Collective."""
        assert self.laws is not None
        assembly = slopes_of(self.laws.samples(choice, step, variables))
        for sample in (sample for term in self._coupled for sample in term.samples(choice, step, variables)):
            sample.add_further_slopes(assembly)
        for radiation in (one for one in self.radiations if further_in(*map(slot, one.slots))):
            RadiatedResidual(radiation, step, variables).add_further_slopes(assembly)
        return Coupling(self.unknowns, assembly.matrix(self.where.layout.local, len(variables)))

    def coupling_along(self, levels: Array, step: int, choice: Choice) -> Coupling:
        """Collective. The choice keeps it for these levels, unless they are large."""
        known, couplings = choice.derived.get(self, (None, {}))
        if known is not levels:
            couplings = {}
            choice.derived[self] = levels, couplings
        if step in couplings:
            return couplings[step]  # type: ignore[no-any-return]
        variables = self.unknowns.beside(choice, step, levels[step], levels[step + 1]).window(step)
        coupling = self.coupling(choice, step, variables)
        if self.where.nodes.total * (1 + self.where.layout.fields) * (step + 1) <= _KEPT_ENTRIES:
            couplings[step] = coupling
        return coupling

    def with_capacity_jump(self, step: int, adjoint: Array, jump: Array | None) -> Array | None:
        """Add to a jump of Mᵀ p at the end of a step what a change of M there contributes."""
        if not self.mass.varies or step + 1 == self.where.grid.steps:
            return jump
        adjoint = self.where.layout.temperature(adjoint)
        change = self.mass.apply(step + 1, adjoint, True) - self.mass.apply(step, adjoint, True)
        change = self.where.layout.padded(change)
        return change if jump is None else jump + change

    def sources(self, step: int, choice: Choice) -> Iterator[tuple[str, Array]]:
        """The loads by name. They are read-only. The choice must be `beside` any further states."""
        yield from self.other_sources(step, choice)
        for fields in (False, True):
            yield from self.coupled_sources(step, choice, fields=fields)
        yield from self.inputs.by_name(step, choice)

    def other_sources(self, step: int, choice: Choice) -> Iterator[tuple[str, Array]]:
        """Those of the `sources` that are no `inputs`, and read no further state."""
        for name, load in self.loads:
            yield name, load.at(step)
        yield from self._driven_sources([term for term in self.driven if term not in self._coupled], step, choice)

    def coupled_sources(self, step: int, choice: Choice, *, fields: bool) -> Iterator[tuple[str, Array]]:
        """Those that read further `fields`, or else those that read numbers alone."""
        terms = [term for term in self._coupled if term in self.driven and ("a" in _further_kinds(term)) == fields]
        return self._driven_sources(terms, step, choice)

    def _driven_sources(self, terms: list[DrivenTerm], step: int, choice: Choice) -> Iterator[tuple[str, Array]]:
        nodes = self.where.nodes
        for term in terms:
            yield term.name, -nodes.reduce(values_of(term.samples(choice, step, choice.window(step)), nodes.local))


def _follows_states(boundary: Boundary) -> bool:
    return boundary.value is not None and bool(further_in(boundary.value.expr))


def _further_kinds(term: DrivenTerm) -> set[str]:
    return set(map(kind_of, term.slots)) & {"a", "w"}
