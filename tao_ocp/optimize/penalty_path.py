"""How the weight of the state bounds' penalty grows, from the violations seen. No rule here has a unit."""

import math
from dataclasses import dataclass

import numpy as np

from tao_ocp.objective.penalty import Penalty
from tao_ocp.objective.state_bounds import StateBounds
from tao_ocp.objective.state_cost import CostAt
from tao_ocp.parallel import summed

GROWTH = 5.0
"""From one weight to the next. With more, the active sets move so far that Newton's method loses what it saved."""

DOUBT = 1.3
"""A roughly solved stage tells its violation to within this factor."""

DWARFING = 1e4
"""Bounds count as not feasible if a control that met them would cost this many times as much."""

# The path ends on the lowest rung that meets the tolerance, however it got there: so a resumed run ends alike.
_RUNG = math.sqrt(GROWTH)
_MOST_STAGES = 40


@dataclass(frozen=True)
class Stage:
    """The solution for one weight."""

    weight: float
    violation: float
    squared_violation: float
    objective: float


def first_weight(at: CostAt, bounds: StateBounds, objective: float) -> float:
    """The weight at which the penalty is as stiff as the objective, along the change that removes the violation.

    Zero if the control has no hold on the violation. The cost must stand at the optimum without a penalty.
    """
    cost, space, levels = at.cost, at.cost.coordinates.space, at.levels
    squared = Penalty(bounds, 1.0).squared_violation(levels)
    # The probe is of the size of the objective, so that the difference of the gradients keeps its digits.
    probe = objective / squared or cost.alpha
    change = at.with_penalty(Penalty(bounds, probe)).gradient() - at.gradient()
    sums = np.zeros(2)
    for row, size in enumerate(space.row_sizes):
        sums[0] += size * (space.measures @ cost.coordinates.lift(row, change[row]) ** 2)
    for step, size in enumerate(space.where.grid.sizes):
        excess = np.zeros(space.where.owned)
        excess[bounds.nodes] = bounds.excess(step + 1, levels[step + 1])
        for term in cost.terms:
            stage, level = term.stage_hessian(step, excess), term.level_hessian(step, levels[step + 1], excess)
            sums[1] += (0 if stage is None else size * (excess @ stage)) + (0 if level is None else excess @ level)
    pull, tracking = summed(space.where.comm, sums) * ((cost.alpha / probe) ** 2, 1)
    return float(cost.alpha * squared / pull + tracking / squared) if pull else 0.0


def rung_below(weight: float, unit: float) -> float:
    """`unit` is one of the rungs."""
    return unit * _RUNG ** math.floor(math.log(weight / unit, _RUNG)) if weight else 0.0


def next_weight(stages: list[Stage], tolerance: float, *, leap: bool = False) -> float:
    """The violation falls no faster than the weight rises, so the rungs that are skipped cannot suffice."""
    latest = stages[-1]
    stuck = len(stages) > 2 and latest.squared_violation > 0.99 * stages[-2].squared_violation
    skipped = math.floor(math.log(latest.violation / (DOUBT * tolerance), _RUNG))
    return latest.weight * _RUNG ** (1 + min(max(skipped, 0), 7 if leap else 3 if stuck else 1))


def is_hopeless(stages: list[Stage]) -> bool:
    """The violation no longer answers to the weight, and the penalty dwarfs the objective.

    A feasible control costs at least the penalised optimum, so it would cost ten thousand times this one.
    """
    latest = stages[-1]
    earlier = [stage for stage in stages if 0 < stage.weight <= latest.weight / 20]
    stuck = bool(earlier) and latest.squared_violation > 0.9 * earlier[-1].squared_violation
    dwarfs = latest.weight / 2 * latest.squared_violation > DWARFING * latest.objective
    return (stuck and dwarfs) or len(stages) >= _MOST_STAGES
