"""Streamline upwinding (SUPG; Brooks and Hughes, 1982): in the cells, the test function becomes v + w·∇v."""

from tao_ocp.problem import Equation, Expr, call, substitute
from tao_ocp.problem.formulas.expr import ZERO, metric

# Below this Péclet number, coth Pe - 1/Pe cancels, and its series serves.
_SMALL = 1e-2
_TINY = 1e-290


def upwind_direction(stated: Equation, dim: int) -> list[Expr]:
    """w = (coth Pe - 1/Pe) h/2 along the flow, with h the cell's length along it; none without `stabilise`.

    Any w is consistent. So it takes the material at the initial state, and the control stays linear.
    """
    flow = _at_start(stated, stated.flow()) if stated.stabilise else []
    if not flow:
        return []
    peclet = cell_peclet(stated, dim)
    share = call("where", call("<", peclet, _SMALL), peclet / 3, 1 / call("tanh", peclet) - 1 / peclet)
    return [share / _crossing_rate(flow) * speed for speed in flow]


def cell_peclet(stated: Equation, dim: int) -> Expr:
    """|b| h / (2 diffusion), with the diffusion along the flow b."""
    flow, entries = _at_start(stated, stated.flow()), stated.diffusion_entries(dim)
    square = call("max", sum((speed * speed for speed in flow), ZERO), _TINY)
    diffusion = _at_start(stated, [entry.expr for *_, entry in entries])
    along = sum((entry * flow[i] * flow[j] for (i, j, _), entry in zip(entries, diffusion, strict=True)), ZERO) / square
    return square / _crossing_rate(flow) / call("max", along, _TINY**0.25)


def _crossing_rate(flow: list[Expr]) -> Expr:
    """2 |b| / h."""
    square = sum((a * b * metric(i, j) for i, a in enumerate(flow) for j, b in enumerate(flow)), ZERO)
    return call("sqrt", call("max", square, _TINY))


def _at_start(stated: Equation, exprs: list[Expr]) -> list[Expr]:
    return [substitute(expr, "state", stated.initial.expr) for expr in exprs]
