"""The structure of a cost, found in its formula: the parts that can be assembled once, and the rest."""

from dataclasses import dataclass, field

from tao_ocp.fem.discrete import Discrete
from tao_ocp.fem.unknowns import Unknowns
from tao_ocp.problem import Cost, Expr, call, derivative, substitute
from tao_ocp.problem.formulas.expr import ONE, SPACE, TIME, ZERO, slot
from tao_ocp.problem.formulas.regularity import is_affine, jumps
from tao_ocp.problem.formulas.slots import number_of, unknowns_in
from tao_ocp.problem.formulas.traversal import rewrite, summands

_STATE = frozenset({"state"})


@dataclass
class Price:
    """What an unknown costs by itself: curvature/2 ‖u‖² + threshold ‖u‖₁, with norms over its space and time."""

    curvature: float = 0.0
    threshold: float = 0.0


@dataclass
class Structure:
    """A cost as a sum. All but `pointwise` are per unit of time, if the cost is a total."""

    quadratic: Expr = ZERO
    """At most quadratic in the state, and free of unknowns and sensors. Without a region, it is data alone."""
    prices: dict[Discrete, Price] = field(default_factory=dict)
    pointwise: Expr = ZERO
    """The rest, which is evaluated and differentiated anew on each step."""


def structure_of(cost: Cost, unknowns: Unknowns) -> Structure:
    expr = cost.of.expr
    # A total holds the step's length as a factor. Where it stands in any other way, a rate is taken.
    length = slot("step") if cost.when == "total" else ONE
    if cost.automatic or cost.when in ("always", "peak") or "step" in derivative(expr, "step").variables:
        return Structure(pointwise=expr)
    found = Structure()
    others = []
    bare = rewrite(substitute(expr, "step", 1.0) if cost.when == "total" else expr, _as_product)
    parts = summands(bare, lambda _: True)
    for part in parts:
        if _is_quadratic_in_state(part):
            found.quadratic += part
        elif not _take_price(part, cost, unknowns, found.prices):
            others.append(part)
    found.pointwise = expr if len(others) == len(parts) else sum(others, ZERO) * length
    return found


def _as_product(node: Expr) -> Expr:
    """A sum that is divided by a number can be taken apart too."""
    if node.op == "/" and node.args[1].constant:
        return 1 / node.args[1].constant * node.args[0]
    return node


def _is_quadratic_in_state(expr: Expr) -> bool:
    if expr.variables - SPACE - TIME - _STATE or jumps(expr, _STATE):
        return False
    return is_affine(derivative(expr, "state"), _STATE)


def _take_price(part: Expr, cost: Cost, unknowns: Unknowns, prices: dict[Discrete, Price]) -> bool:
    """Add c u² or c |u| to the prices, if that is what the part is, for c ≥ 0 and over all of u."""
    if len(part.variables) != 1 or not unknowns_in(part):
        return False
    (name,) = part.variables
    unknown = unknowns.each[number_of(name)]
    stated = unknown.stated
    if name != stated.slot or set(cost.on or ()) != set(stated.on or ()) or (stated.stepwise and cost.when == "end"):
        return False
    scaled = part.op == "*" and part.args[0].constant is not None
    factor, shape = (part.args[0].constant or 0.0, part.args[1]) if scaled else (1.0, part)
    if cost.when == "end":
        factor /= unknown.where.grid.duration
    if not 0 <= factor < float("inf"):
        return False
    if shape is call("abs", slot(name)):
        prices.setdefault(unknown, Price()).threshold += factor
        return True
    slope = derivative(shape, name)
    curvature = derivative(slope, name).constant
    is_square = curvature is not None and curvature > 0 and not jumps(shape + slope, part.variables)
    if not is_square or any(substitute(expr, name, 0.0) is not ZERO for expr in (shape, slope)):
        return False
    prices.setdefault(unknown, Price()).curvature += factor * (curvature or 0.0)
    return True
