"""The equation at a state that is the same everywhere, where nothing is conducted or carried."""

import numpy as np

from tao_ocp.fem.unknowns import Choice
from tao_ocp.parallel import Array, total
from tao_ocp.pde.equation import DiscreteEquation


def net_loss(equation: DiscreteEquation, step: int, value: float, load: Array, choice: Choice) -> Array:
    """At each node: what reactions and fluxes take at this state, less what `load` brings."""
    state = np.full(equation.where.owned, value)
    with np.errstate(all="ignore"):
        loss = equation.stiffness.apply(step, state) - load
        return loss + equation.nonlinear_parts(step, state, state, choice).sum(axis=0) if equation.nonlinear else loss


def balanced_state(equation: DiscreteEquation, load: Array, choice: Choice) -> float:
    """The first state, from zero on, at which the body loses as much heat as it gains; zero if there is none."""

    def loss(value: float) -> float:
        return total(equation.where.comm, net_loss(equation, 0, value, load, choice).sum())

    first, near = loss(0.0), 0.0
    for far in -np.sign(first) * 4.0 ** np.arange(-5, 15) if first else ():
        if loss(far) * first <= 0:
            for _ in range(6):
                middle = (near + far) / 2
                near, far = (middle, far) if loss(middle) * first > 0 else (near, middle)
            return float(far)
        near = far
    return 0.0
