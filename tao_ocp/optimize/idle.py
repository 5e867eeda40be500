"""Unknowns that act on no cost and no constraint."""

from contextlib import suppress

import numpy as np

from tao_ocp.errors import Fault, InputError, StateError
from tao_ocp.objective.evaluation import MeshEvaluation
from tao_ocp.objective.joint.functional import lagrangian_at
from tao_ocp.optimize.scales import Scales
from tao_ocp.parallel import anywhere

_HINT = (
    "does it act only on fixed boundary values, after all that is measured, or through a switch such as "
    "where(...) or floor(...), which has no slope? If it acts elsewhere, start from there with its key initial"
)


def require_effects(at: MeshEvaluation, scales: Scales) -> None:
    """Raises InputError. A slope may vanish by chance at the first guess, so other choices are tried too."""
    functional = at.functional
    unknowns = functional.unknowns
    comm = functional.comm
    start = at.trial.vector
    # An idle control gets a warning when it is set up.
    stated = [unknown for unknown in unknowns.each if unknown.stated.key.startswith("unknowns.")]
    idle = [unknown for unknown in stated if not functional.goals.prices[unknown].curvature]
    idle = [unknown for unknown in idle if not anywhere(comm, unknown.of(at.lagrangian.gradient).any())]
    random = np.random.default_rng(comm.rank)
    multipliers = random.uniform(1, 2, functional.goals.rows * bool(idle))
    for distance in (0.0, 0.03, 1.0, -1.0, 30.0):
        if not idle:
            return
        sizes = scales.at(start)
        change = distance * np.where(sizes > 0, sizes, 1) * random.uniform(0.3, 1, len(start))
        with suppress(StateError):
            vector = np.clip(start + change, unknowns.lower, unknowns.upper)
            trial = functional.at(vector, at.trial.levels) if distance else at.trial
            gradient = lagrangian_at(trial, multipliers).gradient
            idle = [unknown for unknown in idle if not anywhere(comm, unknown.of(gradient).any())]
    if idle:
        raise InputError(Fault(u.stated.key, "has no effect on any cost or constraint", _HINT) for u in idle)
