"""Whether and when a bound binds, and its price: by how much J falls for each unit that it gives way."""

from typing import Any

import numpy as np

from tao_ocp.control.space import ControlRows
from tao_ocp.objective.evaluation import Evaluation
from tao_ocp.objective.state_bounds import StateBounds
from tao_ocp.parallel import Array, summed

Record = dict[str, Any]
SIDES = ("lower", "upper")


def binding(reached: Any, price: float | None, starts: Array | None, ends: Array | None = None) -> Record:
    """One bound, which is `reached` or not at each of some times, or on spans of time. Its price may be unknown."""
    active = bool(np.any(reached)) and price != 0
    record: Record = {"active": active, "price": price and price * active}
    if starts is not None:
        edges = np.flatnonzero(np.diff(np.concatenate([[0], np.logical_and(reached, active), [0]])))
        record["times"] = np.column_stack(
            [starts[edges[::2]], (starts if ends is None else ends)[edges[1::2] - 1]]
        ).tolist()
    return record


def constraint(sides: dict[str, Record], violation: float, tolerance: float) -> Record:
    known = [side["price"] for side in sides.values()]
    whole = {"active": any(side["active"] for side in sides.values()), "price": None if None in known else sum(known)}
    return {"violation": violation, "tolerance": tolerance, **whole, **sides}


def of_state_bounds(bounds: StateBounds, levels: Array, multipliers: Array | None, violation: float) -> Record:
    """Collective."""
    stated, grid, sides = bounds.stated, bounds.region.where.grid, {}
    for index, (name, sign) in enumerate(zip(SIDES, (-1, 1), strict=True)):
        if getattr(stated, name).expr.constant != sign * np.inf:
            excesses = (sign * (levels[n, bounds.nodes] - bounds.at(n)[index]) for n in range(1, grid.steps + 1))
            own = [np.any(excess >= -stated.tolerance) for excess in excesses]
            force = 0.0 if multipliers is None else (sign * multipliers).clip(min=0).sum()
            *reached, price = summed(bounds.region.where.comm, np.array([*own, force]))
            times = None if grid.steady else grid.times[1:]
            sides[name] = binding(np.array(reached) > 0, None if multipliers is None else float(price), times)
    return constraint(sides, violation, stated.tolerance)


def of_control(at: Evaluation[Any], control: ControlRows, alpha: float) -> dict[str, Record]:
    """Collective. For the field, or for each actuator."""
    space, stated, grid = at.space, at.space.stated, at.space.where.grid
    owners: dict[str, Any] = {actuator.name: actuator for actuator in stated.actuators} or {"control": stated}
    given = [
        [getattr(o, name).expr.constant != end for name, end in zip(SIDES, (-np.inf, np.inf), strict=True)]
        for o in owners.values()
    ]
    if not np.any(given):
        return {}
    forces = np.zeros((2, space.rows, len(owners)))
    for row, size in enumerate(space.row_sizes):
        values = control(row)
        slopes = at.site_gradient(row, values)
        for side, (sign, bound) in enumerate(zip((-1, 1), space.bounds(row), strict=True)):
            held = np.flatnonzero(sign * (values - bound) >= 0)
            sparsity = space.threshold * np.where(sign * values[held] >= 0, 1, -1)
            gains = alpha * size * space.measures[held] * np.maximum(-sign * slopes[held] - sparsity, 0)
            forces[side, row] = np.bincount(held, gains, len(owners)) if stated.actuators else gains.sum()
    forces = summed(space.where.comm, forces)
    edges = grid.times[space.edges]
    times = (None,) if grid.steady or stated.constant_in_time else (edges[:-1], edges[1:])
    return {
        name: {
            side: binding(rows[:, index] > 0, float(rows[:, index].sum()), *times)
            for side, rows, present in zip(SIDES, forces, given[index], strict=True)
            if present
        }
        for index, name in enumerate(owners)
        if any(given[index])
    }
