"""The state at t = 0: the L2 projection for dG(0), the Ritz projection for Crank-Nicolson."""

from dataclasses import replace

import numpy as np

from tao_ocp.errors import StateError
from tao_ocp.fem import forms
from tao_ocp.fem.forms import Form
from tao_ocp.fem.operator import Operator
from tao_ocp.fem.reference import DATA_DEGREE
from tao_ocp.fem.sampler import Sampler
from tao_ocp.parallel import Array, anywhere, largest
from tao_ocp.pde import coefficients
from tao_ocp.pde.equation import DiscreteEquation
from tao_ocp.pde.step_matrix import StepMatrix
from tao_ocp.problem import Formula, constant, derivative, has_gradient, substitute
from tao_ocp.problem.formulas.regularity import jumps


class InitialState:
    """The constructor reads the data and records their faults; `solve` then needs sound data."""

    def __init__(self, equation: DiscreteEquation) -> None:
        self._equation, self._where = equation, equation.where
        where, dirichlet = equation.where, equation.dirichlet
        self._formula = equation.stated.initial
        self.interpolant = np.zeros(where.owned)
        self.interpolant[:] = Sampler(where, self._formula, equation.domain.node_points()).at(0.0)
        mismatch = np.abs(self.interpolant[dirichlet.nodes] - dirichlet.at(0)).max(initial=0)
        self._start = self.interpolant.copy()
        self._start[dirichlet.nodes] = dirichlet.at(0)
        highest = largest(where.comm, self._start.max(initial=-np.inf))
        spread = highest + largest(where.comm, -self._start.min(initial=np.inf))
        fits = not anywhere(where.comm, mismatch > 1e-6 * spread + 1e-12 * abs(highest))
        smooth = has_gradient(self._formula.expr)
        self._ritz = where.grid.theta < 1 and smooth and fits
        self._needed = not where.grid.steady and not (fits and self._formula.expr.constant is not None)
        if where.grid.theta < 1 and not (fits and not jumps(self._formula.expr)):
            cause = "jumps inside the body" if fits else "does not match the boundary value at t = 0"
            where.findings.warn(
                self._formula.key,
                f"the initial state {cause}, so Crank-Nicolson will ring: the state swings from step to step",
                'use time.scheme = "dg0", or smooth the start',
            )
        if self._needed:
            self._mass_factor = self._ritz_mass_factor() if self._ritz else 1.0
            self._defect = self._defect_of_interpolant()

    def solve(self) -> Array:
        if not self._needed:
            return self._start
        equation = self._equation
        parts = [Form(forms.mass, Formula("", constant(self._mass_factor)), equation.domain)]
        if self._ritz:
            parts += [replace(form, coefficient=_at_start(form.coefficient)) for form in equation.diffusion_forms]
        matrix = StepMatrix(equation, "initial_", solves=1)
        symmetric = not self._ritz or coefficients.has_symmetric_diffusion(equation.stated)
        matrix.assemble_from(Operator(self._where, parts), mass_like=not self._ritz, symmetric=symmetric)
        state = self._start + matrix.solve(self._defect, 1e-12)
        if anywhere(self._where.comm, not np.isfinite(state).all()):
            raise StateError("the projection of the initial state failed: its linear system could not be solved")
        return state

    def _ritz_mass_factor(self) -> float:
        """Without a Dirichlet boundary the Ritz projection needs a mass term to fix its mean."""
        if self._equation.dirichlet.present:
            return 0.0
        where, domain = self._where, self._equation.domain
        entry = _at_start(coefficients.diffusion_entries(self._equation.stated, where.mesh.dim)[0][2])
        _, diffusion = coefficients.extremes(where, [Form(forms.mass, entry, domain)])
        return diffusion / float(np.sum(np.diff(where.mesh.bounds, axis=0) ** 2))

    def _defect_of_interpolant(self) -> Array:
        """The projection's bilinear form, applied to (initial state - its interpolant)."""
        where, nodes, key = self._where, self._where.mesh.nodes, self._formula.key
        entries = coefficients.diffusion_entries(self._equation.stated, where.mesh.dim) if self._ritz else []
        start, defect = nodes.expand(self._start), np.zeros(nodes.local)
        for patch in self._equation.domain.patches(DATA_DEGREE):
            if self._mass_factor:
                error = Sampler(where, self._formula, patch.points).at(0.0) - patch.interpolate(start)
                patch.add_load(self._mass_factor * error, defect)
            for row, column, entry in entries:
                exact = Formula(f"{key} (its gradient)", derivative(self._formula.expr, "xyz"[column]))
                discrete = (patch.gradients[column] * start[patch.corners][:, None, :]).sum(axis=-1)
                flux = Sampler(where, exact, patch.points).at(0.0) - discrete
                flux = flux * Sampler(where, entry, patch.points).at(0.0)
                patch.add_corner_values(forms.weighted_gradient(patch, row, flux).sum(axis=1), defect)
        return nodes.reduce(defect)


def _at_start(formula: Formula) -> Formula:
    return Formula(formula.key, substitute(formula.expr, "t", constant(0.0)))
