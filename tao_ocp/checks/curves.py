"""Curves that are read far beyond their points, where they are constant: often a table in other units."""

from functools import reduce

import numpy as np

from tao_ocp.fem.reference import PRODUCT_DEGREE
from tao_ocp.fem.region import Region
from tao_ocp.fem.sampler import NOWHERE, Sampler
from tao_ocp.fem.space_time import SpaceTime
from tao_ocp.parallel import Array, largest
from tao_ocp.problem import Boundary, Expr, Formula, Problem, call, constant
from tao_ocp.problem.formulas.curve import Curve
from tao_ocp.problem.formulas.expr import SPACE, VARIABLES, rebuild
from tao_ocp.problem.formulas.traversal import walk
from tao_ocp.problem.traversal import formulas_in

# "Far" is this share of the curve's span, or of its end's distance from zero if that is more. So a step such as
# [[659.5, 210], [660.5, 95]] may be read at 740, but a table in °C is not read in kelvin unnoticed.
_FAR = 0.25
_SLIVER = 0.02
_UNREAD = constant(-np.inf)


def warn_of_far_readings(where: SpaceTime, problem: Problem, levels: Array | None) -> None:
    """Collective. Without the state's levels it looks at the curves of time and space, and with them at the others."""
    for formula, owner in formulas_in(problem):
        nodes = [node for node in walk(formula.expr) if node.op == "curve" and node.payload.stated]
        for curve in dict.fromkeys(n.payload for n in nodes if ("state" in n.variables) == (levels is not None)):
            first, last = curve.knots[[0, -1]]
            reaches = [_farthest(where, _argument(formula.expr, curve, sign), owner, levels) for sign in (1.0, -1.0)]
            of_space = all(node.variables <= SPACE for node in nodes if node.payload == curve)
            if (
                of_space
                and 0 < sum(reaches) < _SLIVER * (last - first)
                and sum(reaches) > np.ptp(where.mesh.bounds, axis=0).min() / 2
            ):
                read = f"{-reaches[1]:.4g} to {reaches[0]:.4g}"
                cause = f"runs from {first:g} to {last:g}, but {formula.key} reads it from {read}"
                where.findings.warn(
                    f"curves.{curve.name}", cause, "check the units: mesh.scale does not apply to a curve"
                )
            for sign, end, name, reach in zip((1.0, -1.0), (last, first), ("last", "first"), reaches, strict=True):
                if reach - sign * end > _FAR * max(last - first, abs(end)):
                    where.findings.warn(
                        f"curves.{curve.name}",
                        f"{formula.key} reads it at {sign * reach:.5g}, far beyond its {name} point at {end:g}",
                        "it is constant there. Check the units; if that is what you mean, add a point that says so",
                    )


def _argument(expr: Expr, curve: Curve, sign: float) -> Expr:
    """The largest of sign × the curve's arguments, leaving out the groups and branches that are not chosen."""
    found: dict[Expr, Expr] = {}
    for node in walk(expr):
        inner = tuple(found[arg] for arg in node.args)
        if node.op == "curve" and node.payload == curve:
            found[node] = call("max", sign * node.args[0], *inner)
        elif all(part is _UNREAD for part in inner):
            found[node] = _UNREAD
        elif node.op == "table":
            found[node] = rebuild(node, inner)
        elif node.op == "where":
            found[node] = call("max", inner[0], call("where", node.args[0], *inner[1:]))
        else:
            found[node] = reduce(lambda a, b: call("max", a, b), inner)
    return found[expr]


def _farthest(where: SpaceTime, expr: Expr, owner: object, levels: Array | None) -> float:
    where, formula, most = where.quietly(), Formula("", expr), -np.inf
    if not expr.variables <= {*VARIABLES} or ("state" in expr.variables and levels is None):
        return most
    region = Region(where, getattr(owner, "on", None), facets=isinstance(owner, Boundary)).lumped()
    patches = list(region.patches(PRODUCT_DEGREE, sweeps="state" in expr.variables)) if expr.variables - {"t"} else []
    samplers = [Sampler(where, formula, patch.points) for patch in patches]
    for level in range(int(where.grid.steady), where.grid.steps + 1) if expr.variables & {"t", "state"} else (0,):
        time = float(where.grid.times[level])
        local = np.zeros(where.nodes.local) if levels is None else where.nodes.expand(levels[level, : where.owned])
        values = [s.given(time, {"state": p.interpolate(local)}) for p, s in zip(patches, samplers, strict=True)]
        if expr.variables <= {"t"}:
            values = [Sampler(where, formula, NOWHERE).given(time, {})]
        most = max([most, *(np.fmax.reduce(part, axis=None) for part in values)])
    return largest(where.comm, most)
