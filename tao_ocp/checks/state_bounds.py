"""Values of the state that are given, not controlled, and lie outside [state_bounds]."""

import numpy as np

from tao_ocp.fem.sampler import Sampler
from tao_ocp.objective.limits import Limit
from tao_ocp.parallel import Array
from tao_ocp.pde.equation import DiscreteEquation


def check_given_values(equation: DiscreteEquation, limit: Limit, initial: Array) -> None:
    """Collective. Records warnings, and a fault for a fixed value that an exact bound excludes."""
    assert limit.region is not None and limit.stated.tolerance is not None
    where = equation.where
    grid = where.grid
    stated = limit.stated
    points = limit.region.node_points()
    first = (
        Sampler(where, bound, points, bound=True).at(float(grid.times[0])) for bound in (stated.lower, stated.upper)
    )
    values = initial[limit.nodes]
    outside = np.abs(values - np.clip(values, *first))
    if not grid.steady and np.any(outside > stated.tolerance):
        place = points.place(outside == outside.max())
        where.findings.warn(
            "equation.initial",
            f"the initial state is {outside.max():.4g} outside the state bounds{place}",
            "the bounds hold from the end of the first step, so the control has only that step to reach them",
        )
    state = np.full(where.owned, np.nan)
    for step in range(grid.steps) if len(equation.dirichlet.nodes) else ():
        state[equation.dirichlet.nodes] = equation.dirichlet.at(step + 1)
        values = state[limit.nodes]
        outside = np.nan_to_num(np.abs(values - np.clip(values, limit.lower[step], limit.upper[step])))
        if np.any(outside > stated.tolerance):
            when = "" if grid.steady else f" for t = {grid.times[step + 1]:g}"
            report = where.findings.fault if stated.penalty is None else where.findings.warn
            report(
                stated.key,
                f"a fixed boundary value lies {outside.max():.4g} outside the bounds"
                f"{place}{when}, and no control can change it",
                "widen the bounds there, or restrict them with state_bounds.on",
            )
            return
