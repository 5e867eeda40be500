"""The equation after discretisation in space: M y' + A y + N(y) = F + (the control's load)."""

import numpy as np

from tao_ocp.fem import forms
from tao_ocp.fem.forms import Form
from tao_ocp.fem.load import Load
from tao_ocp.fem.operator import Operator
from tao_ocp.fem.region import Region
from tao_ocp.fem.space_time import SpaceTime
from tao_ocp.parallel import Array
from tao_ocp.pde import coefficients
from tao_ocp.pde.dirichlet import Dirichlet
from tao_ocp.pde.nonlinear import NonlinearTerms
from tao_ocp.problem import Formula, Problem, constant, derivative, substitute
from tao_ocp.problem.formulas.regularity import is_affine


class DiscreteEquation:
    def __init__(self, where: SpaceTime, problem: Problem) -> None:
        self.where, self.domain = where, Region(where)
        stated = coefficients.fitted_to_mesh(where, problem.equation)
        self.stated = stated
        self.dirichlet = Dirichlet(where, problem.boundaries)

        # Fluxes move to the left-hand side, where they are reactions on facets.
        reactions = [(self.domain, stated.reaction)]
        for boundary in problem.boundaries:
            if boundary.flux is not None:
                region = Region(where, boundary.on, f"{boundary.key}.on", facets=True)
                reactions.append((region, Formula(boundary.flux.key, -boundary.flux.expr)))
        sources, absorption, nonlinear = [(self.domain, stated.source)], [], []
        for region, reaction in reactions:
            if is_affine(reaction.expr, "state"):
                slope = Formula(reaction.key, derivative(reaction.expr, "state"))
                if slope.expr.constant != 0:
                    absorption.append(Form(forms.mass, slope, region))
                sources.append((region, Formula(reaction.key, -substitute(reaction.expr, "state", constant(0.0)))))
            else:
                nonlinear.append((region, reaction))

        self.diffusion_forms = coefficients.diffusion_forms(self.domain, stated)
        convection = [Form(forms.convection(axis), speed, self.domain) for axis, speed in enumerate(stated.convection)]
        capacity = [] if where.grid.steady else [Form(forms.mass, stated.capacity, self.domain)]
        self.mass = Operator(where, capacity)
        self.stiffness = Operator(where, [*self.diffusion_forms, *convection, *absorption])
        self.nonlinear = NonlinearTerms(where, nonlinear) if nonlinear else None
        self._loads = [Load(region, formula) for region, formula in sources if formula.expr.constant != 0]

        self.symmetric = not convection and coefficients.has_symmetric_diffusion(stated)
        coefficients.check_transport(self.domain, stated)
        lowest, highest = coefficients.extremes(where, absorption)
        self.dissipative = lowest >= 0
        if where.grid.steady and not (self.dirichlet.present or nonlinear or lowest < 0 or highest > 0):
            where.findings.fault(
                "boundary",
                "the steady equation is singular: with no fixed value, and no reaction or flux that "
                "depends on state, any constant can be added to a solution",
                'give a [[boundary]] with a value, or a flux such as "h * (ambient - state)", or add [time]',
            )

    @property
    def constant(self) -> bool:
        """Whether every step solves a linear system with the same matrix."""
        return self.gradual and not self.nonlinear

    @property
    def gradual(self) -> bool:
        """Whether a step's matrix changes with the state alone, and so cannot leap from one step to the next."""
        varies = self.mass.varies or self.stiffness.varies or (self.nonlinear is not None and self.nonlinear.varies)
        return self.where.grid.even and not varies

    def with_capacity_jump(self, step: int, adjoint: Array, jump: Array | None) -> Array | None:
        """Add to a jump of M p at the end of a step what a change of M there contributes."""
        if not self.mass.varies or step + 1 == self.where.grid.steps:
            return jump
        change = self.mass.apply(step + 1, adjoint) - self.mass.apply(step, adjoint)
        return change if jump is None else jump + change

    def add_source(self, step: int, load: Array) -> None:
        for source in self._loads:
            np.add(load, source.at(step), out=load)
