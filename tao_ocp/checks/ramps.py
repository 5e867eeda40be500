"""Constraints hold at the levels after the first, so ramps may pass them at the start and at knots between levels."""

from itertools import pairwise

import numpy as np

from tao_ocp.fem.integrands import Piece
from tao_ocp.fem.sampler import Sampler
from tao_ocp.objective.limits import Limit
from tao_ocp.objective.trial import Trial
from tao_ocp.parallel import Array, largest
from tao_ocp.problem.formulas.slots import dependencies, kind_of, number_of, unknowns_in


def warn_of_passing_ramps(trial: Trial, tolerances: Array) -> None:
    """Collective. For constraints on ramps and numbers alone, as the state has no values between the levels."""
    functional = trial.functional
    for limit, tolerance in zip(functional.goals.limits, tolerances, strict=True):
        stated = limit.stated
        slots = [name for name in unknowns_in(stated.of.expr) if kind_of(name) in "ug"]
        knots = [functional.unknowns.each[number_of(name)].stated.knots for name in slots]
        if stated.when != "always" or not (knots and all(knots)) or dependencies(stated.of.expr) & {"state", "sensor"}:
            continue
        excess, time = _largest_excess(trial, limit, np.concatenate(knots))
        if excess > max(tolerance, 2 * trial.violations[functional.goals.limits.index(limit)]):
            functional.where.findings.warn(
                stated.key,
                f"is passed by {excess:.4g} at t = {functional.clock(trial.choice)(time):g}, "
                "since it is imposed only at the time levels after the first",
                "put the knots on levels. For the start, bound the unknown itself, or let its knots begin at level 1",
            )


def _largest_excess(trial: Trial, limit: Limit, knots: Array) -> tuple[float, float]:
    """With its time."""
    where, stated = trial.functional.where.quietly(), limit.stated
    times, worst = where.grid.times, (0.0, 0.0)
    parts = [
        (Piece.on(trial.functional.unknowns, stated.of, sites), Sampler(where, bound, sites.points, bound=True), sign)
        for sites in limit.sites
        for bound, sign in ((stated.lower, -1), (stated.upper, 1))
    ]
    for step, size in enumerate(where.grid.sizes):
        inner = np.unique(knots[(knots > times[step] + 1e-6 * size) & (knots < times[step + 1] - 1e-6 * size)])
        spans = list(pairwise([times[step], *inner, times[step + 1]]))
        moments = [(span[1], span) for span in spans if len(inner)] + [(0.0, spans[0])] * (step == 0)
        for time, (start, end) in moments:
            excess = 0.0
            for piece, bound, sign in parts:
                given = {slot: trace.of(trial.choice.window(step)) for slot, trace in piece.traces.items()}
                value = piece.calculus.value.given(time, given | {"start": start, "end": end, "step": end - start})
                excess = np.fmax.reduce(sign * np.ravel(value - bound.at(time)), initial=excess)
            worst = max(worst, (largest(where.comm, excess), float(time)))
    return worst
