"""The state at t = 0: the L2 projection for dG(0), the Ritz projection for Crank-Nicolson.

Projections overshoot at a jump, so one that jumps or is finer than the mesh is averaged around each node. That keeps
its heat and its range. With `lumped`, and where an overshoot could melt something, any other is interpolated.
So is one that depends on unknowns, which then keeps their bounds.
"""

from functools import cached_property

import numpy as np

from tao_ocp.errors import StateError
from tao_ocp.fem.forms import Form, is_symmetric
from tao_ocp.fem.integrands import Moment, Piece, Sample, values_of
from tao_ocp.fem.operator import Operator
from tao_ocp.fem.patch import Patch
from tao_ocp.fem.reference import DATA_DEGREE
from tao_ocp.fem.sampler import Sampler
from tao_ocp.fem.sites import NodeSites, PatchSites
from tao_ocp.fem.subcells import refined_for_load
from tao_ocp.fem.traces import Trace
from tao_ocp.fem.unknowns import Choice
from tao_ocp.parallel import Array, anywhere, largest, total
from tao_ocp.pde import coefficients
from tao_ocp.pde.equation import DiscreteEquation
from tao_ocp.pde.step_matrix import StepMatrix
from tao_ocp.problem import Expr, Formula, constant, derivative, has_gradient, substitute, tables
from tao_ocp.problem.formulas.enclosure import sharp_parts
from tao_ocp.problem.formulas.expr import ONE, SPACE
from tao_ocp.problem.formulas.slots import given_in, unknowns_in
from tao_ocp.problem.formulas.switches import jumping
from tao_ocp.problem.formulas.traversal import walk

_LOST_HEAT = 0.03


def _is_from_result(initial: Expr) -> bool:
    """In an earlier result, a state on a ramp of the enthalpy rightly means partly molten."""
    return any(node.op == "data" and node.payload.is_result for node in walk(initial))


class InitialState:
    """The constructor reads the data and records their faults; `at` then needs sound data."""

    def __init__(self, equation: DiscreteEquation) -> None:
        self._equation, self._where = equation, equation.where
        where, dirichlet = equation.where, equation.dirichlet
        stated, unknowns = equation.stated.initial, equation.unknowns
        self._formula = Formula(stated.key, unknowns.guessed(stated.expr))
        self.interpolant = np.zeros(where.owned)
        self.chosen = bool(unknowns_in(stated.expr))
        sampled = where.quietly() if self.chosen else where
        self.interpolant[:] = Sampler(sampled, self._formula, equation.domain.node_points()).at(0.0)
        fixed, values = dirichlet.nodes[~dirichlet.chosen], dirichlet.at(0)[~dirichlet.chosen]
        # The values of an inflow have been moved off the enthalpy's ramps.
        stated_starts = np.array([self.interpolant[fixed], equation.ramps.cleared(self.interpolant)[fixed]])
        mismatch = np.abs(stated_starts - values).min(axis=0).max(initial=0)
        self._start = self.interpolant.copy()
        self._start[fixed] = values
        highest = largest(where.comm, self._start.max(initial=-np.inf))
        spread = highest + largest(where.comm, -self._start.min(initial=np.inf))
        self._fits = fits = not anywhere(where.comm, mismatch > 1e-6 * spread + 1e-12 * abs(highest))
        smooth = has_gradient(self._formula.expr)
        diffusion = (entry.expr for *_, entry in equation.stated.diffusion_entries(where.mesh.dim))
        self._ritz = where.grid.theta < 1 and smooth and fits and not given_in(*diffusion)
        self._needed = not where.grid.steady and not (fits and self._formula.expr.constant is not None)
        broken = bool(tables(self._formula.expr)) or any(jumping(self._formula.expr, SPACE))
        if where.grid.theta < 1 and (broken or not fits):
            cause = "jumps inside the body" if fits else "does not match the boundary value at t = 0"
            where.findings.warn(
                self._formula.key,
                f"the initial state {cause}, so Crank-Nicolson will ring: the state swings from step to step",
                'use time.scheme = "dg0", or smooth the start',
            )
        self.pieces: list[Piece] = []
        if self.chosen:
            free = np.ones(where.owned)
            free[fixed] = 0
            self.pieces, self._needed = self._driven(stated, free), False
            self._start = np.where(free, 0.0, self._start)
        interpolates = equation.stated.lumped or equation.stores_nonlinearly
        self._missed = np.zeros(where.owned)
        if self._needed and sharp_parts(self._formula.expr):
            broken |= self._is_too_fine(highest - spread, interpolates=interpolates)
        if self._needed and interpolates:
            self._start, self._needed = self._means() if broken else self.interpolant, False
        elif self._needed and broken:
            self._start, self._needed = self._means(), False
            self._start[fixed] = values
        if not where.grid.steady and not _is_from_result(stated.expr):
            equation.ramps.warn_of(stated.key, self.interpolant, chosen=self.chosen)
            self._start = self._start if self.chosen else equation.ramps.cleared(self._start)
            if broken and not self.chosen:
                equation.ramps.warn_of_blurred_front(self._formula, self._start, lumped=equation.stated.lumped)
        if self._needed:
            self._mass_factor = self._ritz_mass_factor() if self._ritz else 1.0
            self._defect = self._defect_of_interpolant()

    def at(self, choice: Choice) -> Array:
        if not self.chosen:
            return self._projected
        return self._start + self._where.nodes.reduce(values_of(self.samples(choice), self._where.nodes.local))

    def data(self, choice: Choice) -> Array:
        """The same, unless it does not fit the boundary values: its projection then overshoots."""
        return self.interpolant if self._needed and not self._fits else self.at(choice)

    def samples(self, choice: Choice) -> list[Sample]:
        return [Sample(piece, Moment(0, 0.0), choice.window(0)) for piece in self.pieces]

    def _driven(self, stated: Formula, free: Array) -> list[Piece]:
        """Interpolated, or averaged around each node if it may jump."""
        unknowns, domain, where = self._equation.unknowns, self._equation.domain, self._where
        if has_gradient(stated.expr) and not unknowns.is_cellwise(stated.expr):
            nodes = NodeSites(domain, chosen=free > 0)
            return [Piece.on(unknowns, stated, nodes, nodes.state(""))]
        factors, pieces = where.nodes.expand(free / self.capacities), []
        for patch in domain.patches(DATA_DEGREE):
            shapes = np.reshape(self.capacity_on(patch), (-1, len(patch.values), 1)) * patch.values
            test = Trace(patch.corners, shapes * factors[patch.corners][:, None, :])
            pieces.append(Piece.on(unknowns, stated, PatchSites(where.mesh, patch), test))
        return pieces

    @cached_property
    def _projected(self) -> Array:
        if not self._needed:
            return self._start
        equation = self._equation
        parts = [Form(Formula("", constant(self._mass_factor)), equation.domain), *self._diffusion()]
        matrix = StepMatrix(equation, "initial_", solves=1)
        matrix.assemble_from(Operator(self._where, parts), symmetric=is_symmetric(parts))
        state = self._start + matrix.solve(self._defect, 1e-12)
        if anywhere(self._where.comm, not np.isfinite(state).all()):
            raise StateError("the projection of the initial state failed: its linear system could not be solved")
        return state

    def _diffusion(self) -> list[Form]:
        """The forms that the Ritz projection keeps: those of the diffusion at the start."""
        domain, initial = self._equation.domain, self._formula.expr
        entries = self._equation.stated.diffusion_entries(self._where.mesh.dim) if self._ritz else []
        return [
            Form(
                Formula(entry.key, substitute(substitute(entry.expr, "t", 0.0), "state", initial)), domain, row, column
            )
            for row, column, entry in entries
        ]

    def _means(self) -> Array:
        return (self._heat(self._formula.expr) + self._missed) / self.capacities

    @cached_property
    def capacities(self) -> Array:
        """Each node's share of the body's capacity at the start. Collective."""
        return self._heat(ONE)

    def _is_too_fine(self, least: float, *, interpolates: bool) -> bool:
        """Whether the usual rule or the nodes miss some of its heat. It finds what the rule misses."""
        above, comm = self._formula.expr - least, self._where.comm
        refined = refined_for_load(self._equation.domain, Formula(self._formula.key, self._first_capacity * above))
        self._missed = refined.load()
        if refined.matters or not interpolates:
            return refined.matters
        true, nodal = total(comm, self._heat(above).sum()), total(comm, self.capacities @ (self.interpolant - least))
        return abs(nodal - true) > _LOST_HEAT * abs(true)

    @cached_property
    def _first_capacity(self) -> Expr:
        capacity = substitute(self._equation.stated.capacity.expr, "state", self._formula.expr)
        return substitute(self._equation.unknowns.guessed(capacity), "t", 0.0)

    def _heat(self, state: Expr) -> Array:
        """∫ capacity state φ."""
        load = np.zeros(self._where.nodes.local)
        for patch in self._equation.domain.patches(DATA_DEGREE):
            values = Sampler(self._where, Formula(self._formula.key, state), patch.points).at(0.0)
            patch.add_load(self.capacity_on(patch) * values, load)
        return self._where.nodes.reduce(load)

    def capacity_on(self, patch: Patch) -> Array:
        """At the start. Where it is not positive, which is another's to report, it hardly counts."""
        values = Sampler(self._where.quietly(), Formula("", self._first_capacity), patch.points).at(0.0)
        return np.broadcast_to(np.maximum(values, 1e-100), patch.weights.shape)

    def _ritz_mass_factor(self) -> float:
        """Without a Dirichlet boundary the Ritz projection needs a mass term to fix its mean."""
        if self._equation.dirichlet.present:
            return 0.0
        where = self._where
        _, diffusion = coefficients.extremes(where, self._diffusion()[:1])
        return diffusion / float(np.sum(np.diff(where.mesh.bounds, axis=0) ** 2))

    def _defect_of_interpolant(self) -> Array:
        """The projection's bilinear form, applied to (initial state - its interpolant)."""
        where, nodes, key = self._where, self._where.nodes, self._formula.key
        forms = self._diffusion()
        start, defect = nodes.expand(self._start), np.zeros(nodes.local)
        for patch in self._equation.domain.patches(DATA_DEGREE):
            if self._mass_factor:
                error = Sampler(where, self._formula, patch.points).at(0.0) - patch.interpolate(start)
                patch.add_load(self._mass_factor * error, defect)
            for form in forms:
                exact = Formula(f"{key} (its gradient)", derivative(self._formula.expr, "xyz"[form.trial or 0]))
                flux = Sampler(where, exact, patch.points).at(0.0) - patch.interpolate(start, form.trial)
                patch.add_load(flux * Sampler(where, form.coefficient, patch.points).at(0.0), defect, form.test)
        return nodes.reduce(defect)
