"""Coefficients and weights with features that the mesh does not resolve."""

from collections.abc import Iterator

import numpy as np

from tao_ocp.errors import input_error
from tao_ocp.fem.reference import DATA_DEGREE
from tao_ocp.fem.region import Region
from tao_ocp.fem.sampler import NOWHERE, Sampler
from tao_ocp.fem.space_time import SpaceTime
from tao_ocp.fem.subcells import Refined
from tao_ocp.parallel import largest, summed, total
from tao_ocp.pde.equation import DiscreteEquation
from tao_ocp.problem import Expr, Formula, Problem, substitute
from tao_ocp.problem.formulas.courses import MOST_CUTS, courses
from tao_ocp.problem.formulas.enclosure import outline, sharp_parts
from tao_ocp.problem.formulas.expr import slot
from tao_ocp.problem.formulas.slots import kind_of, with_variables
from tao_ocp.problem.traversal import formulas_in

# Shares of a formula's integral: lost or gained, and put into the wrong cells.
_MISSED, _MOVED = 0.05, 0.2
_REMEDY = "make the cells smaller there, or give that part a group of its own in the geometry"
_AT_A_POINT = "to read the state at a point, use [sensors] with at, and measured or a [[cost]]; else refine the mesh"


def check_resolution(equation: DiscreteEquation, problem: Problem) -> None:
    """Collective. Records warnings, and a fault for a weight that no quadrature point sees."""
    findings = equation.where.findings
    for boundary in problem.boundaries:
        if boundary.value is not None:
            _check_value(Region(equation.where, boundary.on, facets=True, may_vanish=True), boundary.value)
    for *_, entry in equation.stated.diffusion_entries(equation.where.mesh.dim):
        _check_resistance(equation.domain, Formula(entry.key, _outlined(equation, entry.expr)))
    for formula, region, weighs in _integrands(equation, problem):
        refined = Refined(region, Formula(formula.key, _outlined(equation, formula.expr)))
        missed, moved = (sum(getattr(probe, name) for probe in refined.probes) for name in ("missed", "moved"))
        if weighs and refined.size and missed > (1 - 1e-6) * refined.size:
            findings.fault(formula.key, "is so much narrower than the cells that the mesh does not see it", _AT_A_POINT)
        elif abs(missed) > _MISSED * refined.size or moved > _MOVED * refined.size:
            cause = f"is finer than the mesh, which finds {1 - missed / refined.size:.0%} of its integral"
            cause += f", and puts {min(moved / refined.size, 1):.0%} into the wrong cells" * (moved > 2 * abs(missed))
            findings.warn(formula.key, cause, _AT_A_POINT if weighs else _REMEDY)


def refuse_fast_switching(problem: Problem, where: SpaceTime) -> None:
    for formula, _ in formulas_in(problem):
        if where.grid.is_too_fast(formula.expr):
            cause = f"switches more than {0.9 * MOST_CUTS:,.0f} times in the run, which is the limit"
            raise input_error(formula.key, cause, "give its mean over a period instead")


def _check_value(region: Region, value: Formula) -> None:
    """A fixed value is read at the nodes and the levels alone."""
    where, grid = region.where.quietly(), region.where.grid
    for course in courses(value.expr):
        if (means := grid.cut_means(course)) is not None:
            levels = np.array(list(map(Sampler(where, Formula("", course), NOWHERE).at, grid.times)))
            lost = np.abs(means - means.clip(np.minimum(levels[:-1], levels[1:]), np.maximum(levels[:-1], levels[1:])))
            if lost @ grid.sizes > _MOVED * (np.abs(means - levels.min()) @ grid.sizes) + 1e-9 * (
                np.abs(means) @ grid.sizes
            ):
                cause = f"is read at the levels alone, so it loses what it does in {grid.describe(int(lost.argmax()))}"
                region.where.findings.warn(value.key, cause, "use more steps, or time.points")
    if sharp_parts(expr := substitute(outline(value.expr), "t", float(grid.times[-1]))):
        nodal = np.broadcast_to(Sampler(where, Formula("", expr), region.node_points()).at(0.0), region.nodes.shape)
        least = -largest(where.comm, -nodal.min(initial=np.inf))
        true = Refined(region, Formula("", expr - least)).size
        if (seen := total(where.comm, region.shares[region.nodes] @ (nodal - least))) < true / 2:
            cause = f"is read at the nodes alone, which find {seen / true:.0%} of what it does between them"
            region.where.findings.warn(value.key, cause, _REMEDY)


def _outlined(equation: DiscreteEquation, expr: Expr) -> Expr:
    """Unknowns that place a feature are at their first guess."""
    placing = {name for part in sharp_parts(expr) for name in part.variables if kind_of(name) == "n"}
    return outline(
        with_variables(expr, lambda name: equation.unknowns.guessed(slot(name)) if name in placing else None)
    )


def _integrands(equation: DiscreteEquation, problem: Problem) -> Iterator[tuple[Formula, Region, bool]]:
    """Each with its region, and whether it is what the optimiser goes by."""
    where, stated = equation.where.quietly(), equation.stated
    for formula in (stated.capacity, *stated.convection, *stated.velocity):
        yield formula, equation.domain, False
    for term in (*equation.exchanges, *equation.unrefined):
        if term.test is None:
            yield term.integrand, term.region, False
    weighted: list[tuple[Formula, tuple[str, ...] | None, bool]] = [
        *((cost.target.weight if cost.target else cost.of, cost.on, True) for cost in problem.costs),
        *((sensor.of, sensor.on, False) for sensor in problem.sensors),
    ]
    for formula, on, weighs in weighted:
        if on and sharp_parts(formula.expr):
            yield formula, Region(where, on), weighs


def _check_resistance(domain: Region, conductivity: Formula) -> None:
    """A cell conducts by the mean of its conductivity, however well a thin layer in it insulates."""
    where = domain.where
    if not sharp_parts(conductivity.expr):
        return
    expr = substitute(conductivity.expr, "t", float(where.grid.times[-1]) / 2)
    sums = np.zeros(3)
    for patch in domain.patches(DATA_DEGREE):
        values = np.broadcast_to(Sampler(where.quietly(), Formula("", expr), patch.points).at(0.0), patch.weights.shape)
        measures = patch.weights.sum(axis=1)
        with np.errstate(all="ignore"):
            means = (patch.weights * values).sum(axis=1) / measures
            sums += (measures / means).sum(), (patch.weights / values).sum(), (values <= 0).sum()
    seen, sampled, unfit = summed(where.comm, sums)
    if unfit:
        return
    (resistance,), (conductance,) = (Refined(domain, Formula("", part)).probes for part in (1 / expr, expr))
    for name, share in (
        ("resistance", seen / (sampled + resistance.missed)),
        ("conductance", 1 - conductance.missed / (conductance.size or 1.0)),
    ):
        if abs(share - 1) > 2 * _MISSED:
            cause = f"has a layer or an edge inside the cells, so the mesh finds {share:.0%} of the body's {name}"
            where.findings.warn(conductivity.key, cause, f"{_REMEDY}; a thin gap is a [[contact]]")
