"""Kinks in expressions, and the same expressions with them rounded off."""

from collections.abc import Callable, Collection, Iterator
from typing import NamedTuple

from tao_ocp.problem.formulas.derivative import derivative
from tao_ocp.problem.formulas.expr import ZERO, Expr, call, constant, rebuild, variable
from tao_ocp.problem.formulas.operations import PIECEWISE_CONSTANT
from tao_ocp.problem.formulas.pieces import breaks, bridged
from tao_ocp.problem.formulas.slots import LEVELS, kind_of, source_of
from tao_ocp.problem.formulas.traversal import substitute, walk

_STATE = variable("state")
# A material's property leaps where it changes by this factor at once. Lesser jumps hardly disturb an optimiser.
_LEAP = 2.0


class Leap(NamedTuple):
    """A state at which a material's property jumps."""

    place: Expr
    rise: Expr
    is_passed: Expr
    """Whether the property has its upper side's value at the state."""


def moving_in(expr: Expr) -> frozenset[str]:
    """Its variables that stand for the state, an unknown or a sensor."""
    return frozenset(name for name in expr.variables if kind_of(name) or source_of(name) in LEVELS)


def kinks_in(expr: Expr) -> list[Expr]:
    """The nodes of abs, min and max that an optimiser can cross, but for those whose power has no kink."""

    def inside(node: Expr) -> tuple[Expr, ...]:
        if node.op in PIECEWISE_CONSTANT or not moving_in(node):
            return ()
        if node.op == "^" and (node.args[1].constant or 0) > 1 and _vanishes_at_kink(node.args[0]):
            return node.args[0].args
        return node.args[1:] if node.op == "where" else node.args

    return [node for node in walk(expr, inside) if node.op in ("abs", "min", "max") and moving_in(node)]


def _vanishes_at_kink(node: Expr) -> bool:
    return node.op == "abs" or (node.op in ("min", "max") and ZERO in node.args)


def margin_of(kink: Expr) -> Expr:
    """What changes its sign at the kink."""
    return kink.args[0] if kink.op == "abs" else kink.args[0] - kink.args[1]


def rounded(expr: Expr, widths: dict[Expr, float], soft: Collection[Expr] = ()) -> Expr:
    """With a parabola in place of each of these kinks, as far as its margin is within the width (Huber, 1964).

    A `soft` min or max gets a hyperbola instead, whose slope vanishes nowhere (Chen and Harker, 1993).
    """
    done: dict[Expr, Expr] = {}
    for node in walk(expr):
        done[node] = new = rebuild(node, tuple(done[arg] for arg in node.args))
        if node in soft and node.op == "min" and node.args[0].op == "max":
            # So written, a clip stays between its bounds however wide the rounding is.
            value, lower = (done[arg] for arg in node.args[0].args)
            done[node] = lower + _soft_plus(value - lower, widths[node]) - _soft_plus(value - new.args[1], widths[node])
        elif node in soft and node.op != "abs":
            excess = _soft_plus(margin_of(new), widths[node])
            done[node] = new.args[1] + excess if node.op == "max" else new.args[0] - excess
        elif node in widths:
            done[node] = _with_parabola(new, widths[node])
    return done[expr]


def _soft_plus(margin: Expr, width: float) -> Expr:
    return (margin + call("sqrt", margin**2 + width**2)) / 2


def _with_parabola(kink: Expr, width: float) -> Expr:
    margin = margin_of(kink)
    parabola = (margin**2 / width + width) / 2
    if kink.op != "abs":
        parabola = (kink.args[0] + kink.args[1] + (parabola if kink.op == "max" else -parabola)) / 2
    return call("where", call("<", call("abs", margin), width), parabola, kink)


def leaps_of(material: Expr, *, is_enthalpy: bool) -> Iterator[Leap]:
    """Of a capacity or a conductivity, or of an enthalpy's slope. A per-group table gives those of all its entries."""
    if material.op == "table":
        yield from (leap for entry in material.args for leap in leaps_of(entry, is_enthalpy=is_enthalpy))
        return
    if is_enthalpy:
        material = derivative(bridged(material)[0], "state")
    found = breaks(material, jumps_only=True)
    for place in [*map(constant, found.fixed), *found.varying]:
        nudge = 1e-12 * call("max", call("abs", place), 1.0)
        below, at, above = (substitute(material, "state", place + side * nudge) for side in (-1, 0, 1))
        is_leap = call(">", call("max", below, above), _LEAP * call("min", below, above))
        if is_leap is not ZERO:
            is_early = call("<", call("abs", at - above), call("abs", at - below))
            is_passed = call("where", is_early, call(">=", _STATE, place), call(">", _STATE, place))
            yield Leap(place, is_leap * (above - below), is_passed)


def ramped(material: Expr, width: float, *, is_enthalpy: bool) -> Expr:
    """With each leap spread evenly over this width to either side, which keeps a latent heat."""
    if material.op == "table":
        return rebuild(material, tuple(ramped(entry, width, is_enthalpy=is_enthalpy) for entry in material.args))
    leaps = list(leaps_of(material, is_enthalpy=is_enthalpy))
    change: Callable[[Leap, float], Expr] = _enthalpy_change if is_enthalpy else _ramp_less_step
    base = bridged(material)[0] if is_enthalpy and leaps else material
    return sum((leap.rise * change(leap, width) for leap in leaps), base)


def _ramp_less_step(leap: Leap, width: float) -> Expr:
    share = (_STATE - leap.place) / (2 * width) + 0.5
    is_near = call("and", call(">", _STATE, leap.place - width), call("<", _STATE, leap.place + width))
    return call("where", is_near, share - leap.is_passed, 0.0)


def _enthalpy_change(leap: Leap, width: float) -> Expr:
    below = call("max", _STATE - (leap.place - width), 0.0)
    above = call("max", leap.place + width - _STATE, 0.0)
    return call("where", leap.is_passed, above, below) ** 2 / (4 * width)
