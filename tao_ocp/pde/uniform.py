"""The equation at a state that is the same everywhere, where nothing is conducted or carried."""

from collections.abc import Callable

import numpy as np

from tao_ocp.fem.unknowns import Choice
from tao_ocp.parallel import Array, summed, total
from tao_ocp.pde.enclosures import joined_parts, warm_guess
from tao_ocp.pde.equation import DiscreteEquation

_MOST_PARTS = 20


def net_loss(equation: DiscreteEquation, step: int, value: float, load: Array, choice: Choice) -> Array:
    """At each node: what reactions and fluxes take at this state, less what `load` brings."""
    state = np.full(equation.where.owned, value)
    with np.errstate(all="ignore"):
        loss = equation.stiffness.apply(step, state) - load
        return loss + equation.nonlinear_parts(step, state, state, choice).sum(axis=0) if equation.nonlinear else loss


def balanced_state(equation: DiscreteEquation, load: Array, choice: Choice) -> Array:
    """Zero on a part of the body with a fixed value. On the others, the state at which each loses what it gains.

    The parts in an enclosure count as one, and start no colder than any fixed value on them.
    """
    where, (count, parts) = equation.where, joined_parts(equation.where, equation.enclosures)
    parts, state = parts[: where.owned], np.zeros(where.owned)
    fixed = summed(where.comm, np.bincount(parts[equation.dirichlet.nodes], minlength=count).astype(float))
    for part in np.flatnonzero(fixed == 0)[:_MOST_PARTS]:

        def loss(value: float, nodes: Array = parts == part) -> float:
            return total(where.comm, net_loss(equation, 0, value, load, choice)[nodes].sum())

        state[parts == part] = _first_root(loss)
    if equation.enclosures:
        state[equation.dirichlet.nodes] = equation.dirichlet.at(1, choice)
        for enclosed in equation.enclosures:
            warm_guess(enclosed, state, load)
        state[equation.dirichlet.nodes] = 0
    return state


def _first_root(loss: Callable[[float], float]) -> float:
    """From zero on; zero if there is none. A law of cooling that has no value counts as none."""
    first, near = loss(0.0), 0.0
    sign = 1.0 if first > 0 else -1.0
    for far in -sign * 4.0 ** np.arange(-5, 15) if first else ():
        if sign * loss(far) <= 0:
            for _ in range(6):
                middle = (near + far) / 2
                near, far = (near, middle) if sign * loss(middle) <= 0 else (middle, far)
            return float(far)
        near = far
    return 0.0
