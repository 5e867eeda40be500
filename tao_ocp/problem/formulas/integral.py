"""∫ f d(state) between two expressions, as an expression. It is exact to rounding however narrow a peak of f is.

The range is cut at f's breaks. Polynomial pieces take a Gauss rule, and others the adaptive Lobatto-Kronrod pair of
Gander and Gautschi (Adaptive quadrature revisited, 2000), whose end points see a peak that sits on a break.
"""

import math
from typing import Any

import numpy as np

from tao_ocp.problem.formulas.derivative import derivative
from tao_ocp.problem.formulas.evaluator import Evaluator
from tao_ocp.problem.formulas.expr import ZERO, Expr, applied, rebuild, slot
from tao_ocp.problem.formulas.pieces import breaks, degree
from tao_ocp.problem.formulas.slots import with_variables
from tao_ocp.problem.formulas.traversal import walk

# The end points are moved inside, to the near side of a jump.
_NODES = np.array([-1 + 1e-12, -((2 / 3) ** 0.5), -(5**-0.5), 0, 5**-0.5, (2 / 3) ** 0.5, 1 - 1e-12])
_KRONROD = np.array([77, 432, 625, 672, 625, 432, 77]) / 1470
_LOBATTO = np.array([1, 0, 5, 0, 5, 0, 1]) / 6
# On the lower rule's error; the higher rule, which is the one used, is then right to rounding.
_TOLERANCE = 1e-9
_MOST_HALVINGS = 60
# A wild iterate may span millions of periods of a sine, and needs no exact answer.
_MOST_PIECES_A_RANGE, _MOST_PIECES = 32, 200_000
_MOST_GAUSS_POINTS = 6


def integral(integrand: Expr, lower: Expr, upper: Expr) -> Expr:
    """No per-group table in the integrand may depend on the state."""
    done: dict[Expr, Expr] = {}
    parameters: list[Expr] = []
    for node in walk(integrand, lambda node: node.args if "state" in node.variables else ()):
        if "state" in node.variables:
            done[node] = rebuild(node, tuple(done[arg] for arg in node.args))
        elif node.constant is not None:
            done[node] = node
        else:
            done[node] = slot(f"p{len(parameters)}")
            parameters.append(node)
    return applied("integral", Integrand(done[integrand], len(parameters)), lower, upper, *parameters)


class Integrand:
    """A function of the state and of parameters p0, p1 and so on. Calling it integrates it over the state."""

    name = "integral"

    def __init__(self, expr: Expr, parameters: int) -> None:
        self.expr, self._names = expr, [f"p{index}" for index in range(parameters)]
        self._evaluate, found = Evaluator(expr, ()), breaks(expr)
        self.fixed_breaks, self._varying_breaks = found.fixed, [Evaluator(place, ()) for place in found.varying]
        points = (degree(expr, piecewise=True) + 1) / 2
        self.gauss = np.polynomial.legendre.leggauss(math.ceil(points)) if points <= _MOST_GAUSS_POINTS else None

    @property
    def is_plain(self) -> bool:
        """Whether it is a polynomial between breaks that do not move."""
        return self.gauss is not None and not self._varying_breaks

    def partial(self, node: Expr, index: int) -> Expr:
        """The derivative of an integral by its argument with this number."""
        given = dict(zip(self._names, node.args[2:], strict=True))
        if index >= 2:
            slope = derivative(self.expr, f"p{index - 2}")
            return ZERO if slope is ZERO else integral(with_variables(slope, given.get), *node.args[:2])
        value = with_variables(self.expr, (given | {"state": node.args[index]}).get)
        return value if index else -value

    def __call__(self, lower: Any, upper: Any, *parameters: Any) -> Any:
        shape = np.broadcast_shapes(*map(np.shape, (lower, upper, *parameters)))
        lower, upper = (np.broadcast_to(end, shape).ravel() for end in (lower, upper))
        given = {
            n: np.broadcast_to(p, shape).ravel() if np.ndim(p) else p
            for n, p in zip(self._names, parameters, strict=True)
        }
        start, end, owners = self._cut(np.minimum(lower, upper), np.maximum(lower, upper), given)
        total = np.zeros(len(lower))
        for halvings in range(_MOST_HALVINGS + 1):
            middle, half = (start + end) / 2, (end - start) / 2
            nodes, weights = self.gauss or (_NODES, _KRONROD)
            states = middle + nodes[:, None] * half
            values = self._evaluate(0.0, states, **{name: p[owners] if np.ndim(p) else p for name, p in given.items()})
            values = np.broadcast_to(values, states.shape)
            sums, rough = half * (weights @ values), np.zeros(len(half), dtype=bool)
            if not self.gauss and halvings < _MOST_HALVINGS:
                # The state's own rounding moves the integrand by its slope, which no halving mends.
                noise = 1e-14 * np.abs(middle) * np.ptp(values, axis=0)
                rough = np.abs(sums - half * (_LOBATTO @ values)) > _TOLERANCE * np.abs(sums) + noise
                rough &= len(half) < max(_MOST_PIECES_A_RANGE * len(total), _MOST_PIECES)
            total += np.bincount(owners, np.where(rough, 0.0, sums), len(total))
            if not rough.any():
                break
            start, end = np.append(start[rough], middle[rough]), np.append(middle[rough], end[rough])
            owners = np.tile(owners[rough], 2)
        return np.where(upper < lower, -total, total).reshape(shape)

    def _cut(self, start: Any, end: Any, given: dict[str, Any]) -> tuple[Any, Any, Any]:
        """The pieces between the breaks, each with the number of its range."""
        owners, knots = np.arange(len(start)), self.fixed_breaks
        first = knots.searchsorted(start, "right")
        counts = np.maximum(knots.searchsorted(end) - first, 0) + 1
        if counts.max(initial=1) > 1:
            owners = np.repeat(owners, counts)
            piece = np.arange(len(owners)) + np.repeat(first + counts - np.cumsum(counts), counts)
            edges = np.concatenate([[-np.inf], knots, [np.inf]])
            start, end = np.maximum(start[owners], edges[piece]), np.minimum(end[owners], edges[piece + 1])
        for evaluate in self._varying_breaks:
            places = np.broadcast_to(evaluate(0.0, **given), counts.shape)[owners]
            inside = (start < places) & (places < end)
            start, end = np.append(start, places[inside]), np.append(np.where(inside, places, end), end[inside])
            owners = np.append(owners, owners[inside])
        return start, end, owners
