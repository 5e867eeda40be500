"""The parts of a formula that depend on time alone, and where steps must be cut to keep their integrals."""

import math
from collections.abc import Callable, Mapping

import numpy as np

from tao_ocp.problem.formulas.curve import Curve
from tao_ocp.problem.formulas.evaluator import Evaluator
from tao_ocp.problem.formulas.expr import TIME, Expr, applied, call, rebuild, variable
from tao_ocp.problem.formulas.integral import Integrand
from tao_ocp.problem.formulas.operations import COMPARISONS
from tao_ocp.problem.formulas.pieces import breaks, degree
from tao_ocp.problem.formulas.switches import jumping
from tao_ocp.problem.formulas.traversal import rewrite, substitute, walk

_STATE = variable("state")
MOST_CUTS = 2_000_000
_SAMPLES, _MOST_PIECES, _MOST_HALVINGS = 2048, 100_000, 40
# Shares of a course's whole integral: the error at which steps are cut at all, and that of each piece then.
_UNRESOLVED, _TOLERANCE = 1e-2, 1e-7


def courses(expr: Expr) -> list[Expr]:
    return [node for node in walk(expr, _mixed_parts) if node.variables == TIME]


def with_courses(expr: Expr, replacements: Mapping[Expr, Expr]) -> Expr:
    done: dict[Expr, Expr] = {}
    for node in walk(expr, _mixed_parts):
        done[node] = rebuild(node, tuple(map(done.__getitem__, node.args))) if _mixed_parts(node) else node
        done[node] = replacements.get(node, done[node])
    return done[expr]


def _mixed_parts(node: Expr) -> tuple[Expr, ...]:
    return node.args if node.variables > TIME else ()


def along_state(course: Expr) -> Expr | None:
    """With the state in place of t, which lets it take many times at once. None for a Python function."""

    def as_curve(node: Expr) -> Expr:
        if node.op != "data" or node.payload.source.times is None:
            return node
        source = node.payload.source
        times, values = source.times, np.ravel(source.values)
        if source.stepwise:
            times, values = np.repeat(times, 2)[1:-1], np.repeat(values, 2)
        return applied("curve", Curve(node.payload.name, times, values, stated=False), node.args[-1])

    curves = rewrite(course, as_curve)
    return None if any(node.op == "data" for node in walk(curves)) else substitute(curves, "t", _STATE)


def cuts_of(course: Expr, levels: np.ndarray) -> tuple[np.ndarray, bool]:
    """Times between which two Gauss points will do, and whether it jumps. A smooth course needs none.

    With `MOST_CUTS` or more, some may be missing.
    """
    if (expr := along_state(course)) is None or degree(expr) <= 3:
        return np.zeros(0), False
    knots = [breaks(node).fixed for node in walk(expr) if node.op == "curve" and degree(node.args[0]) == 1]
    knots = [np.intersect1d(some, some.clip(levels[0], levels[-1])) for some in knots]
    cuts = np.concatenate([np.zeros(0), *knots])
    samples = np.unique(np.concatenate([levels, cuts, np.linspace(levels[0], levels[-1], _SAMPLES)]))
    if jumps := any(jumping(expr, _STATE.variables)):
        for switch in (node for node in walk(expr) if node.op in (*COMPARISONS, "sign", "floor", "ceil", "mod")):
            thrown = _thrown(call("floor", switch.args[0] / switch.args[1]) if switch.op == "mod" else switch, samples)
            cuts, samples = np.append(cuts, thrown.mean(axis=0)), np.union1d(samples, thrown)
            if len(cuts) >= MOST_CUTS:
                break
    return _refined(expr, np.union1d(levels, cuts), np.union1d(samples, cuts)), jumps


def gauss_integrals(evaluate: Callable[..., np.ndarray | float], edges: np.ndarray) -> np.ndarray:
    halves = np.diff(edges) / 2
    points = edges[:-1] + halves * (1 + np.array([[-1], [1]]) / math.sqrt(3))
    return halves * np.broadcast_to(evaluate(0.0, points), points.shape).sum(axis=0)


def _thrown(switch: Expr, samples: np.ndarray) -> np.ndarray:
    """The times just before it changes, and those just after."""
    evaluate = Evaluator(switch, ())

    def stand(times: np.ndarray) -> np.ndarray:
        return np.nan_to_num(np.broadcast_to(evaluate(0.0, times), times.shape))

    rows = np.array([samples[:-1], samples[1:], stand(samples[:-1]), stand(samples[1:])])
    grain = 1e-13 * samples[-1]
    while (
        (rows := rows[:, rows[2] != rows[3]]).size and rows.shape[1] < MOST_CUTS and (rows[1] - rows[0]).max() > grain
    ):
        starts, ends, first, last = rows
        between = stand(middles := (starts + ends) / 2)
        rows = np.hstack([[starts, middles, first, between], [middles, ends, between, last]])
    # Rounding blurs the very moment.
    return (rows[:2] + np.array([[-grain], [grain]])).clip(samples[0], samples[-1])


def _refined(expr: Expr, edges: np.ndarray, samples: np.ndarray) -> np.ndarray:
    if len(edges) > _MOST_PIECES:
        return edges
    evaluate, integrate = Evaluator(expr, ()), Integrand(expr, 0)
    with np.errstate(all="ignore"):
        parts = integrate(samples[:-1], samples[1:])
        size, exact = np.abs(parts).sum(), np.add.reduceat(parts, samples.searchsorted(edges[:-1]))
        if not np.abs(gauss_integrals(evaluate, edges) - exact).sum() > _UNRESOLVED * size:
            return edges
        for _ in range(_MOST_HALVINGS):
            rough = np.abs(gauss_integrals(evaluate, edges) - exact) > _TOLERANCE * size
            if not rough.any() or len(edges) > _MOST_PIECES:
                break
            edges = np.union1d(edges, (edges[:-1] + edges[1:])[rough] / 2)
            samples = np.union1d(samples, edges)
            exact = np.add.reduceat(integrate(samples[:-1], samples[1:]), samples.searchsorted(edges[:-1]))
    return edges
