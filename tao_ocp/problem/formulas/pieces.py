"""Where an expression changes its character as the state varies, and what it is like in between."""

import math
from dataclasses import dataclass
from itertools import islice, product

import numpy as np

from tao_ocp.problem.formulas.derivative import derivative
from tao_ocp.problem.formulas.expr import ZERO, Expr, call, constant, rebuild, variable
from tao_ocp.problem.formulas.operations import COMPARISONS, LOGIC
from tao_ocp.problem.formulas.traversal import substitute, walk

_STATE = variable("state")
# A jump is bridged over this share of the range in which the slope beside it would give the same rise.
_BRIDGE = 1e-4
# Published formulas in pieces are rounded, so they may fall a little where two pieces meet: by this share of the state.
_ROUNDED = 1e-3
_MOST_LINES = 16


@dataclass(frozen=True)
class Breaks:
    """States at which an expression may have a kink, a jump or a peak."""

    fixed: np.ndarray
    varying: list[Expr]


@dataclass(frozen=True)
class Jump:
    """A jump of a rising function of the state, and the ends of the ramp that bridges it."""

    place: Expr
    start: Expr
    end: Expr
    latent: Expr
    """Whether it rises by more than a formula's rounding."""
    drops: bool


def degree(expr: Expr, *, piecewise: bool = False) -> float:
    """As a polynomial in the state, or infinity. With `piecewise`, between the expression's `breaks`."""
    degrees: dict[Expr, float] = {}
    for node in walk(expr, lambda node: node.args if "state" in node.variables else ()):
        inner = [degrees[arg] for arg in node.args] if "state" in node.variables else []
        exponent = node.args[1].constant if node.op == "^" else None
        if not inner:
            degrees[node] = float("state" in node.variables)
        elif node.op in ("+", "-", "table") or (node.op == "/" and not inner[1]):
            degrees[node] = max(inner)
        elif node.op == "*":
            degrees[node] = sum(inner)
        elif exponent is not None and exponent > 0 and exponent.is_integer():
            degrees[node] = inner[0] * exponent
        elif node.op == "where" and not inner[0] and (piecewise or "state" not in node.args[0].variables):
            degrees[node] = max(inner[1:])
        elif piecewise and node.op in (*LOGIC, "sign", "abs", "min", "max", "curve") and _switches_plainly(node, inner):
            degrees[node] = 0.0 if node.op in (*LOGIC, "sign") else 1.0
        else:
            degrees[node] = math.inf
    return degrees[expr]


def _switches_plainly(node: Expr, inner: list[float]) -> bool:
    """Whether `breaks` finds every state at which the node switches."""
    if node.op in LOGIC and node.op not in COMPARISONS:
        return not any(inner)
    return all(_lines(arg) for arg in node.args)


def _lines(expr: Expr) -> list[Expr]:
    """The linear functions of the state between which it switches, as abs(state - a) does. Empty for any other."""
    lines: dict[Expr, list[Expr]] = {}
    for node in walk(expr, lambda node: node.args if "state" in node.variables else ()):
        if "state" not in node.variables or not node.args:
            found = [node]
        elif node.op == "abs":
            found = [sign * line for line in lines[node.args[0]] for sign in (1, -1)]
        elif node.op in ("min", "max"):
            found = lines[node.args[0]] + lines[node.args[1]]
        else:
            found = [rebuild(node, args) for args in islice(product(*map(lines.get, node.args)), _MOST_LINES + 1)]  # type: ignore[arg-type]
        if not 0 < len(found) <= _MOST_LINES or any(degree(line) > 1 for line in found):
            return []
        lines[node] = list(dict.fromkeys(found))
    return lines[expr]


def breaks(expr: Expr, *, jumps_only: bool = False) -> Breaks:
    """The roots of all parts that are linear in the state: a peak such as exp(-((state - a) / w)^2) sits on one."""
    fixed = [np.zeros(0)]
    varying: dict[Expr, None] = {}
    for node in walk(expr, lambda node: node.args if "state" in node.variables else ()):
        line, levels = node, np.zeros(1)
        if node.op == "curve":
            line, levels = node.args[0], node.payload.jumps if jumps_only else node.payload.knots
        elif node.op in COMPARISONS or (node.op in ("min", "max") and not jumps_only):
            line = node.args[0] - node.args[1]
        elif node.op == "sign":
            line = node.args[0]
        elif jumps_only:
            continue
        # The switch is at a root of one of its lines. The other roots are breaks that do no harm.
        for one in _lines(line) if line is not node or degree(line) == 1 else ():
            if (slope := derivative(one, "state")) is ZERO:
                continue
            offset = substitute(one, "state", 0.0)
            if offset.constant is not None and slope.constant is not None:
                fixed.append((levels - offset.constant) / slope.constant)
            else:
                varying |= dict.fromkeys((float(level) - offset) / slope for level in levels)
    return Breaks(np.unique(np.concatenate(fixed)), list(varying))


def first_jump(expr: Expr) -> float | None:
    """The lowest fixed state at which the value jumps."""
    for place in breaks(expr, jumps_only=True).fixed:
        low, high = (substitute(expr, "state", place + side * 1e-12 * max(abs(place), 1)) for side in (-1, 1))
        if low.constant is None or high.constant is None or not math.isclose(low.constant, high.constant, rel_tol=1e-6):
            return float(place)
    return None


def jumps(expr: Expr) -> list[Jump]:
    """Those of a rising function of the state. A ramp lies on the side that leaves the value at the jump unchanged."""
    found = breaks(expr, jumps_only=True)
    slope = derivative(expr, "state")
    result = []
    for place in [*map(constant, found.fixed), *found.varying]:
        size = call("max", call("abs", place), 1.0)
        below, above = place - 1e-10 * size, place + 1e-10 * size
        low, middle, high = (substitute(expr, "state", state) for state in (below, place, above))
        steepest = call("max", substitute(slope, "state", below), substitute(slope, "state", above))
        extent = call("where", call(">", steepest, 0.0), (high - low) / steepest, call("sign", high - low) * size)
        drops = False
        if extent.constant is not None and size.constant is not None:
            if abs(extent.constant) < 1e-9 * size.constant:
                continue
            drops = extent.constant < -_ROUNDED * size.constant
        width = call("max", call("max", _BRIDGE * extent, -4 * extent), 1e-8 * size)
        late = call("<", call("abs", middle - low), call("abs", middle - high))
        start, end = call("where", late, below, place - width), call("where", late, place + width, above)
        result.append(Jump(place, start, end, call(">", extent, _ROUNDED * size), drops))
    return result


def bridged(expr: Expr) -> tuple[Expr, list[float]]:
    """A rising function of the state with its jumps replaced by steep ramps, and the states where it drops."""
    result = expr
    drops = []
    for jump in jumps(expr):
        start = jump.start
        end = jump.end
        first, last = substitute(expr, "state", start), substitute(expr, "state", end)
        inside = call("and", call(">", _STATE, start), call("<", _STATE, end))
        result = call("where", inside, first + (last - first) / (end - start) * (_STATE - start), result)
        if jump.drops and jump.place.constant is not None:
            drops.append(jump.place.constant)
    return result, drops
