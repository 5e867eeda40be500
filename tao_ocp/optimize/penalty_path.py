"""How the weight of the state bounds' penalty grows, from the violations seen. No rule here has a unit."""

import math
from dataclasses import dataclass

import numpy as np

from tao_ocp.objective.state_bounds import StateBoundPenalty
from tao_ocp.objective.state_cost import StateCost
from tao_ocp.parallel import summed

GROWTH = 5.0
"""From one weight to the next. With more, the active sets move so far that Newton's method loses what it saved."""

# The violation falls like weight^-rate, with a rate between these, depending on how singular the multiplier is.
_RATES = (0.5, 1.0)
_LEAST_GROWTH = 1.3
_MARGIN = 0.8
_MOST_STAGES = 40


@dataclass(frozen=True)
class Stage:
    """The solution for one weight."""

    weight: float
    violation: float
    squared_violation: float
    objective: float


def first_weight(cost: StateCost, penalty: StateBoundPenalty, objective: float) -> float:
    """The weight at which the penalty is as stiff as the objective, along the change that removes the violation.

    Zero if the control has no hold on the violation. The cost must stand at the optimum without a penalty.
    """
    space, levels = cost.coordinates.space, cost.sweeps.levels
    squared = penalty.squared_violation(levels)
    # The probe is of the size of the objective, so that the difference of the gradients keeps its digits.
    probe = objective / squared or cost.alpha
    change = -cost.gradient()
    penalty.weight = probe
    change += cost.gradient()
    penalty.weight = 0.0
    sums = np.zeros(2)
    for row, size in enumerate(space.row_sizes):
        sums[0] += size * (space.measures @ cost.coordinates.lift(row, change[row]) ** 2)
    for step, size in enumerate(space.where.grid.sizes):
        excess = np.zeros(space.where.owned)
        excess[penalty.nodes] = penalty.excess(step + 1, levels[step + 1])
        for term in cost.terms:
            stage, level = term.stage_hessian(step, excess), term.level_hessian(step, levels[step + 1], excess)
            sums[1] += (0 if stage is None else size * (excess @ stage)) + (0 if level is None else excess @ level)
    pull, tracking = summed(space.where.comm, sums) * ((cost.alpha / probe) ** 2, 1)
    return float(cost.alpha * squared / pull + tracking / squared) if pull else 0.0


def next_weight(stages: list[Stage], tolerance: float) -> float:
    latest, rate = stages[-1], _RATES[0]
    if len(stages) > 1 and stages[-2].weight > 0:
        before = stages[-2]
        if latest.squared_violation > 0.99 * before.squared_violation:
            return latest.weight * GROWTH**2
        rate = math.log(before.violation / latest.violation) / math.log(latest.weight / before.weight)
    needed = math.log(latest.violation / (_MARGIN * tolerance)) / min(max(rate, _RATES[0]), _RATES[1])
    # Equal factors reach the goal in as few stages as the largest one, and each is easier.
    count = max(1, math.ceil(needed / math.log(GROWTH) - 0.1))
    return latest.weight * max(math.exp(needed / count), _LEAST_GROWTH)


def is_hopeless(stages: list[Stage]) -> bool:
    """The violation no longer answers to the weight, and the penalty dwarfs the objective.

    A feasible control costs at least the penalised optimum, so it would cost ten thousand times this one.
    """
    latest = stages[-1]
    earlier = [stage for stage in stages if 0 < stage.weight <= latest.weight / 20]
    stuck = bool(earlier) and latest.squared_violation > 0.9 * earlier[-1].squared_violation
    dwarfs = latest.weight / 2 * latest.squared_violation > 1e4 * latest.objective
    return (stuck and dwarfs) or len(stages) >= _MOST_STAGES
