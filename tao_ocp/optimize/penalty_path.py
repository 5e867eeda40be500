"""How the weight of the state bounds' penalty grows, from the violations seen. No rule here has a unit."""

import math
from dataclasses import dataclass

# The violation falls like weight^-rate, with a rate between these, depending on how singular the multiplier is.
_RATES = (0.4, 1.0)
_GROWTH = (1.5, 10.0)
_MARGIN = 0.8
_MOST_STAGES = 25


@dataclass(frozen=True)
class Stage:
    """The solution for one weight."""

    weight: float
    violation: float
    squared_violation: float
    objective: float


def first_weight(squared_violation: float, alpha: float, pull: float, tracking: float) -> float:
    """The weight at which the penalty is as stiff as the objective, along the change that removes the violation.

    `pull` is the norm of the unit penalty's gradient, and `tracking` the tracking terms' Hessian form at the
    violation.
    """
    return alpha * squared_violation / pull**2 + tracking / squared_violation


def next_weight(stages: list[Stage], tolerance: float) -> float:
    latest, rate = stages[-1], _RATES[0]
    if len(stages) > 1 and stages[-2].weight > 0:
        rate = math.log(stages[-2].violation / latest.violation) / math.log(latest.weight / stages[-2].weight)
    needed = math.log(latest.violation / (_MARGIN * tolerance)) / min(max(rate, _RATES[0]), _RATES[1])
    # Equal factors reach the goal in as few stages as the largest one, and each is easier.
    count = max(1, math.ceil(needed / math.log(_GROWTH[1]) - 0.2))
    return latest.weight * max(math.exp(needed / count), _GROWTH[0])


def is_hopeless(stages: list[Stage]) -> bool:
    """The penalty outweighs the objective's rise, and still the violation no longer answers to the weight.

    With a feasible control, weight times squared violation would tend to zero instead of growing.
    """
    if len(stages) >= _MOST_STAGES:
        return True
    earlier = [stage for stage in stages if 0 < stage.weight <= stages[-1].weight / 50]
    if not earlier:
        return False
    latest = stages[-1]
    rise = latest.objective - stages[0].objective
    stuck = latest.squared_violation > 0.98 * earlier[-1].squared_violation
    return stuck and latest.weight * latest.squared_violation > 1000 * max(rise, 0.0)
