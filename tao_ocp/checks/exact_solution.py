"""Whether an [exact] state and adjoint meet the boundary and final conditions."""

from dataclasses import replace

import numpy as np

from tao_ocp.fem.forms import Form
from tao_ocp.fem.operator import Operator
from tao_ocp.fem.reference import PRODUCT_DEGREE
from tao_ocp.fem.region import Region
from tao_ocp.fem.sampler import NOWHERE, Points, Sampler
from tao_ocp.parallel import Array, largest
from tao_ocp.pde.equation import DiscreteEquation
from tao_ocp.problem import Exact, Expr, Formula, NotDifferentiable, Problem, constant, derivative, substitute, tables
from tao_ocp.problem.manufacture import adjoint_flow, heat_flow

_ROUNDING = 1e-8
# Flat facets only approximate a curved boundary's normal.
_CURVED_NORMALS = 0.25


def check_exact(equation: DiscreteEquation, problem: Problem, exact: Exact, *, optimise: bool) -> None:
    """Derived data would silently belong to another solution, so with `manufacture` a mismatch is a fault."""
    checker = _Checker(equation, problem, exact)
    grid, dirichlet = equation.where.grid, equation.dirichlet
    for level in sorted({grid.steps // 3, (2 * grid.steps + 1) // 3, grid.steps}):
        time = float(grid.times[level])
        if exact.manufacture and exact.state is not None and problem.point_sources:
            checker.check_point_sources(exact.state, time)
        if not optimise:
            continue
        for formula, wanted in ((exact.state, dirichlet.at(level)), (exact.adjoint, 0.0)):
            if formula is not None:
                mismatch = np.zeros(equation.where.owned)
                mismatch[dirichlet.nodes] = checker.at_nodes(formula.expr, time)[dirichlet.nodes] - wanted
                what = "the boundary value" if formula is exact.state else "zero, as it must where the state is fixed,"
                checker.require_small(
                    formula, mismatch, _ROUNDING * checker.size(formula.expr), f"does not equal {what}", time
                )
        if exact.manufacture and exact.state is not None and exact.adjoint is not None:
            try:
                checker.check_fluxes(exact.state, exact.adjoint, time)
            except NotDifferentiable:
                continue
    if optimise and exact.adjoint is not None and not grid.steady and not problem.constraints:
        checker.check_final(exact.adjoint)


class _Checker:
    def __init__(self, equation: DiscreteEquation, problem: Problem, exact: Exact) -> None:
        self._equation, self._where, self._problem, self._exact = equation, equation.where, problem, exact
        self._points = equation.domain.node_points()
        self._normals: Array | None = None

    def at_nodes(self, expr: Expr, time: float, points: Points | None = None) -> Array:
        """Singular points are skipped: they say nothing about the conditions."""
        where, points = self._where.quietly(), points or self._points
        values = Sampler(where, Formula("", expr), points, bound=True).at(time)
        return np.broadcast_to(np.where(np.isfinite(values), values, np.nan), points.shape)

    def size(self, expr: Expr) -> float:
        # Odd fractions, at which no sine of a round frequency vanishes.
        times = self._where.grid.times[-1] * np.array([0, 0.137, 0.382, 0.707, 1])
        local = max(np.nan_to_num(np.abs(self.at_nodes(expr, time))).max(initial=0) for time in times)
        # On a mesh with no interior node the formula may vanish at every node.
        return max(largest(self._where.comm, local), 1e-6)

    def require_small(self, formula: Formula, mismatch: Array, allowed: float, cause: str, time: float) -> None:
        mismatch = np.nan_to_num(np.abs(mismatch))
        if mismatch.max(initial=0) > allowed:
            findings = self._where.findings
            when = "" if self._where.grid.steady else f" for t = {time:g}"
            (findings.fault if self._exact.manufacture else findings.warn)(
                formula.key,
                f"{cause}{self._points.place(mismatch == mismatch.max())}{when}: it is off by {mismatch.max():.4g}",
                "the errors would not tend to zero; change the formula or the condition",
            )

    def check_final(self, adjoint: Formula) -> None:
        state, end = self._exact.state, float(self._where.grid.times[-1])
        wanted, what = constant(0.0), "zero"
        for cost in (cost for cost in self._problem.targets if cost.at_end):
            if state is None or cost.on != ("domain",):
                return
            capacity = substitute(self._equation.stated.capacity.expr, "state", state.expr)
            wanted = cost.weight.expr * (state.expr - cost.target.expr) / capacity
            what = "final_weight (state - final_target) / capacity"
        mismatch = self.at_nodes(adjoint.expr - wanted, end)
        cause = f"breaks the final condition: it does not end at {what}"
        self.require_small(adjoint, mismatch, _ROUNDING * self.size(adjoint.expr), cause, end)

    def check_point_sources(self, state: Formula, time: float) -> None:
        """The derived source leaves a point source alone, so the state must have its kink or its pole."""
        where, flow = self._where, heat_flow(self._problem, state.expr)[: self._where.mesh.dim]
        dim, size = where.mesh.dim, float(np.ptp(where.mesh.bounds, axis=0).max())
        for source in self._problem.point_sources:
            power, *centre = (Sampler(where, f, NOWHERE).at(time) for f in (source.power, *source.at))
            jumps = []
            for radius in (1e-4 * size, 1e-6 * size):
                beside = np.array(centre)[:, None] + radius * np.hstack([np.eye(dim), -np.eye(dim)])
                points = Points(list(beside), lambda name: np.True_)
                values = [self.at_nodes(part, time, points) for part in flow]
                jumps.append(sum(abs(part[axis] - part[dim + axis]) for axis, part in enumerate(values)))
            if power and jumps[1] <= 0.1 * jumps[0] and not any(tables(part) for part in flow):
                cause = f"is smooth at {source.key}, where the heat that enters gives the state a kink or a pole"
                where.findings.fault(state.key, cause, "add the source's own solution to the formula, or remove it")

    def check_fluxes(self, state: Formula, adjoint: Formula, time: float) -> None:
        where, dim = self._where, self._where.mesh.dim
        flows = {
            state: heat_flow(self._problem, state.expr),
            adjoint: adjoint_flow(self._problem, state.expr, adjoint.expr),
        }
        flows = {formula: flow[:dim] for formula, flow in flows.items()}
        contacts = [Form(c.conductance, Region.of_contact(where, i)) for i, c in enumerate(self._problem.contacts)]
        normals = self._weighted_normals()
        areas = np.sqrt((normals**2).sum(axis=0))
        free = (Region(where, ("boundary",), facets=True).shares > 0) | where.space.on_contact[: where.owned]
        free[self._equation.dirichlet.nodes] = False
        tolerance = 1e-6 if self._problem.mesh.kind in ("box", "vertices") else _CURVED_NORMALS
        for formula, flow in flows.items():
            outward = sum(self.at_nodes(part, time) * normal for part, normal in zip(flow, normals, strict=True))
            for boundary in self._problem.boundaries:
                if boundary.flux is not None:
                    flux = boundary.flux.expr
                    flux = flux if formula is state else derivative(flux, "state") * formula.expr
                    region = Region(where, boundary.on, facets=True, may_vanish=True)
                    values = self.at_nodes(substitute(flux, "state", state.expr), time, region.node_points())
                    outward[region.nodes] -= region.shares[region.nodes] * values  # type: ignore[index]
            if contacts:
                now = [
                    replace(form, coefficient=Formula("", substitute(form.coefficient.expr, "t", time)))
                    for form in contacts
                ]
                outward = outward + Operator(where, now).apply(0, np.array(self.at_nodes(formula.expr, time)))
            mismatch = np.divide(outward, areas, out=np.zeros(where.owned), where=free & (areas > 0))
            allowed = tolerance * max(self.size(part) for part in flow)
            self.require_small(
                formula,
                mismatch,
                allowed,
                "breaks the flux condition (insulated, if none is given)" + " or a contact's" * bool(contacts),
                time,
            )

    def _weighted_normals(self) -> Array:
        """∫ φ n over the boundary, which equals ∫ div(φ e) over the cells for each axis e."""
        if self._normals is None:
            mesh = self._where.mesh
            local = np.zeros((mesh.dim, mesh.nodes.local))
            for patch in self._equation.domain.patches(PRODUCT_DEGREE):
                for axis, row in enumerate(local):
                    patch.add_load(1.0, row, axis)
                if power := self._where.space.radial_power:
                    patch.add_load(power / patch.points.axes[0], local[0])
            self._normals = mesh.nodes.reduce(local)
        return self._normals
