"""Input that is valid, but most likely in other units or of another meaning than its author thinks."""

from typing import Any

import numpy as np

from tao_ocp.fem.forms import Form
from tao_ocp.fem.region import Region
from tao_ocp.parallel import ranges_of
from tao_ocp.pde.coefficients import extremes
from tao_ocp.pde.equation import DiscreteEquation
from tao_ocp.problem import Boundary, Expr, Formula, Problem, call, substitute
from tao_ocp.problem.formulas.expr import ZERO
from tao_ocp.problem.formulas.traversal import walk
from tao_ocp.problem.scope import canonical
from tao_ocp.problem.traversal import formulas_in

# Data and mesh are in different units if one is this many times as long as the other.
_MISMATCH = 5.0
_FACETED = 0.03
# A capacity above the first is a real material's. A flow does nothing below this share of the body, or Péclet number.
_MATERIAL, _STILL, _STILL_PECLET = 100.0, 1e-3, 0.05


def warn_of_misplaced_data(equation: DiscreteEquation, problem: Problem) -> None:
    """Collective. Giving `scale` says that the coordinates are meant as they are."""
    where = equation.where
    unscaled = {
        canonical(word): word for word, table in problem.document.get("data", {}).items() if "scale" not in table
    }
    for formula, owner in formulas_in(problem):
        for data in (node.payload for node in walk(formula.expr) if node.op == "data"):
            if data.name not in unscaled or (sites := getattr(data.source, "sites", None)) is None:
                continue
            region = Region(where.quietly(), getattr(owner, "on", None), facets=isinstance(owner, Boundary))
            used = ranges_of(where.comm, where.mesh.points[region.nodes].T)
            for axis, (low, high) in sites.extent.items():
                if axis >= where.mesh.dim or not (length := used[axis, 1] - used[axis, 0]) > 0:
                    continue
                shared = min(high, used[axis, 1]) - max(low, used[axis, 0])
                if high - low > _MISMATCH * np.ptp(where.mesh.bounds[:, axis]) or _MISMATCH * shared < length:
                    where.findings.warn(
                        f"data.{unscaled[data.name]}",
                        f"its {'xyz'[axis]} runs from {low:.6g} to {high:.6g}, "
                        f"but {formula.key} reads it from {used[axis, 0]:.6g} to {used[axis, 1]:.6g}",
                        "mesh.scale does not apply to data: add their own scale, or scale = 1 if this is meant",
                    )


def warn_of_facets(equation: DiscreteEquation, problem: Problem) -> None:
    """For the whole body, and for the groups by which heat is put in."""
    table = equation.where.mesh.table
    places = [boundary for boundary in problem.boundaries if boundary.flux and boundary.flux.expr is not ZERO]
    heaters: list[Any] = [*places, *(heater for heater in problem.heaters if not heater.shape)]
    names = {"domain", *(name for heater in heaters for name in heater.on)}
    for formula, _ in formulas_in((problem.equation.source, tuple(heaters))):
        for node in (node for node in walk(formula.expr) if node.op == "table"):
            names |= {name for name, entry in zip(node.payload, node.args, strict=True) if entry is not ZERO}
    groups = filter(None, (table.find(name, kind) for name in sorted(names) for kind in ("cells", "facets")))
    share, name = max(
        ((table.true_shares.get(g.name, 1.0), g.name) for g in groups),
        key=lambda pair: abs(pair[0] - 1),
        default=(1.0, ""),
    )
    if abs(share - 1) > _FACETED:
        equation.where.findings.warn(
            "mesh.file (curves)",
            f"flat cells give '{name}' {share:.0%} of its true measure, and so of the heat put in or stored there",
            "use a smaller mesh.size, or Mesh.MeshSizeFromCurvature = 20 in a script; refining makes nothing rounder",
        )


def warn_of_bare_velocity(equation: DiscreteEquation) -> None:
    """Collective. The coefficient of a real flow is its velocity times a capacity of a million or so."""
    where, stated = equation.where, equation.stated
    if not stated.convection:
        return

    def greatest(expr: Expr) -> float:
        guessed = equation.unknowns.guessed(substitute(expr, "state", stated.initial.expr))
        return extremes(where.quietly(), [Form(Formula("", guessed), equation.domain)])[1]

    length = float(np.ptp(where.mesh.bounds, axis=0).max())
    size = call("sqrt", sum((part.expr**2 for part in stated.convection), ZERO))
    if where.grid.steady:
        conductivity = stated.diffusion_entries(where.mesh.dim)[0][2].expr
        is_still = 0 < greatest(size / conductivity) * length < _STILL_PECLET
    else:
        capacity = stated.capacity.expr
        is_still = (
            greatest(capacity) > _MATERIAL and 0 < greatest(size / capacity) * where.grid.duration < _STILL * length
        )
    if is_still:
        where.findings.warn(
            "equation.convection",
            "is so small that it carries next to no heat, and looks like a bare velocity",
            "convection is capacity times velocity; give equation.velocity instead, and the capacity is applied",
        )
