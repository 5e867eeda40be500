"""The Taylor test: remainders of the first- and second-order expansion must shrink with orders 2 and 3."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tao_ocp.errors import StateError
from tao_ocp.objective.lagrangian import Lagrangian
from tao_ocp.objective.trial import Trial
from tao_ocp.parallel import Array, total

_HALVINGS = 14
_ABOVE_NOISE = 30


@dataclass(frozen=True)
class TaylorTest:
    gradient_order: float
    hessian_order: float
    """Infinite where the expansion is exact to rounding, as for a quadratic objective."""

    @property
    def passed(self) -> bool:
        return self.gradient_order > 1.8 and self.hessian_order > 2.7

    def __str__(self) -> str:
        orders = self.gradient_order, self.hessian_order
        gradient, hessian = ("exact" if math.isinf(order) else f"order {order:.2f}" for order in orders)
        return f"gradient {gradient} (2 expected), Hessian {hessian} (3 or exact expected)"


def taylor_test(at: Lagrangian, direction: Array) -> TaylorTest:
    """Along a direction of the unknowns. The L1 terms of their prices have kinks, and are left out."""
    trial = at.trial
    functional = trial.functional
    coordinates = functional.coordinates

    def smooth(one: Trial) -> float:
        return one.objective - float(coordinates.price(one.lowered)[1])

    def change(length: float) -> tuple[float, float]:
        beside = functional.at(trial.vector + length * direction, trial.levels, trial.accuracy)
        constraints = total(functional.comm, at.multipliers @ (beside.values - trial.values))
        # A body at rest has no noise of its own, so that of the moved one counts too.
        moved = total(functional.comm, np.abs(at.multipliers) @ np.abs(beside.values))
        noise = at.noise + 1e-14 * (beside.size + beside.cancelling + moved)
        return smooth(beside) - smooth(trial) + constraints, noise

    slope = total(functional.comm, (at.rest + at.price_hessian(trial.vector)) @ direction)
    return _orders(change, slope, total(functional.comm, at.hessian(direction, trial.accuracy) @ direction))


def _orders(change: Callable[[float], tuple[float, float]], slope: float, curvature: float) -> TaylorTest:
    """`change` gives that of the value for a length, and its noise."""
    first: list[float] = []
    second: list[float] = []
    for length in 0.5 ** np.arange(_HALVINGS):
        try:
            difference, noise = change(length)
        except StateError:
            first.clear()
            second.clear()
            continue
        linear = difference - length * slope
        quadratic = linear - length**2 / 2 * curvature
        first.append(linear if abs(linear) > _ABOVE_NOISE * noise else 0.0)
        second.append(quadratic if abs(quadratic) > _ABOVE_NOISE * noise else 0.0)
        if len(second) >= 3 and (not second[-1] or _settled(second)) and (not first[-1] or _settled(first)):
            break
    return TaylorTest(_order(first), _order(second))


def _settled(remainders: list[float]) -> bool:
    """Two equal ratios at the small lengths: an error of lower order would have shown by now."""
    a, b, c = remainders[-3:]
    return len(remainders) >= 8 and b * c > 0 and abs(a * c / b**2 - 1) < 0.01


def _order(remainders: list[float]) -> float:
    """From the last two that stand above the noise, or from the last five if their sign changes at the end."""
    ends = [index for index in range(1, len(remainders)) if remainders[index - 1] and remainders[index]]
    if not ends:
        return math.inf if remainders else 0.0
    latest = [remainder for remainder in remainders[: ends[-1] + 1] if remainder][-5:]
    if min(latest[-3:]) * max(latest[-3:]) > 0:
        latest = latest[-2:]
    return math.log2(abs(latest[0] / latest[-1])) / (len(latest) - 1)
