"""Unknowns that act on no cost and no constraint."""

from contextlib import suppress

import numpy as np

from tao_ocp.errors import Fault, InputError, StateError
from tao_ocp.objective.lagrangian import Lagrangian
from tao_ocp.optimize.general.position import Position
from tao_ocp.optimize.general.scales import Scales


def require_effects(at: Position, scales: Scales) -> None:
    """Raises InputError. A slope may vanish by chance at the first guess, so other choices are tried too."""
    functional, start, random = at.trial.functional, at.trial.vector, np.random.default_rng(0)
    unknowns, gradient = functional.unknowns, at.linearised(at.multipliers).gradient
    idle = [unknown for unknown in unknowns.each if not unknown.of(gradient).any()]
    multipliers = np.random.default_rng(functional.where.comm.rank).uniform(1, 2, functional.goals.rows)
    sizes = scales.at(start)
    sizes[sizes == 0] = 1
    for distance in (0.0, 0.03, 1.0, -1.0, 30.0):
        if not idle:
            return
        vector = np.clip(start + distance * sizes * random.uniform(0.3, 1, len(start)), unknowns.lower, unknowns.upper)
        with suppress(StateError):
            gradient = Lagrangian(functional.at(vector, at.trial) if distance else at.trial, multipliers).gradient
            idle = [unknown for unknown in idle if not unknown.of(gradient).any()]
    hint = (
        "does it act only on fixed boundary values, after all that is measured, or through a switch such as "
        "where(...) or floor(...), which has no slope? If it acts elsewhere, start from there with its key initial"
    )
    if idle:
        raise InputError(Fault(u.stated.key, "has no effect on any cost or constraint", hint) for u in idle)
