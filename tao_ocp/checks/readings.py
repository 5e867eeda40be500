"""Whether there are readings enough for the unknowns."""

import numpy as np

from tao_ocp.fem.unknowns import Unknowns
from tao_ocp.parallel import total
from tao_ocp.problem import Problem
from tao_ocp.problem.formulas.slots import dependencies, number_of, unknowns_in


def require_readings(problem: Problem, unknowns: Unknowns) -> None:
    """Records a fault. A cost or a constraint on the state may settle any unknown, so with one there is none."""
    formulas = [cost.of.expr for cost in problem.costs] + [constraint.of.expr for constraint in problem.constraints]
    if not problem.measurements or any(dependencies(expr) & {"state", "sensor"} for expr in formulas):
        return
    settled = set(map(number_of, unknowns_in(*(cost.of.expr for cost in problem.costs))))
    free = {
        u.stated.key: int(total(unknowns.where.comm, np.count_nonzero(u.of(unknowns.lower < unknowns.upper))))
        for n, u in enumerate(unknowns.each)
        if n not in settled
    }
    readings = sum(len(measurement.values) for measurement in problem.measurements)
    if readings < sum(free.values()):
        key = max(free, key=free.__getitem__)
        cause = f"{sum(free.values()):,} unknown values have only {readings:,} readings, and no cost to settle them"
        hint = 'use fewer, as with knots, or add a [[cost]] such as of = "diff(q, t)^2" with weight = "auto"'
        unknowns.where.findings.fault(key, cause, hint)
