"""Tests of a model's derivatives, and of the kind of point that a result is."""

import math
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np

from tao_ocp.errors import StateError, input_error
from tao_ocp.objective.coordinates import rows_of
from tao_ocp.objective.evaluation import Accuracy, MeshEvaluation
from tao_ocp.objective.lagrangian import Lagrangian
from tao_ocp.objective.taylor import TaylorTest, taylor_test
from tao_ocp.optimize.curvature import Curvature, curvature_at
from tao_ocp.optimize.driver import Driver
from tao_ocp.optimize.idle import require_effects
from tao_ocp.optimize.recorder import Recorder
from tao_ocp.optimize.scales import Scales
from tao_ocp.parallel import Array, on_root, total
from tao_ocp.results import layout
from tao_ocp.results.stored import StoredResult
from tao_ocp.runs.helpers import with_tight_helpers
from tao_ocp.runs.listener import Listener
from tao_ocp.runs.model import Model
from tao_ocp.runs.restart import Checkpoints, stored_search
from tao_ocp.runs.tasks import at_first_guess

_ACCURACY = 1e-14
# The Taylor test's longest step, in the unknowns' scales.
_LONGEST = 0.05


def taylor_test_at_first_guess(model: Model) -> TaylorTest:
    """Of the costs and all constraints together. Raises InputError for an unknown without any effect."""
    unknowns = model.unknowns
    functional = model.functional()
    start = np.clip(unknowns.vector(unknowns.initial.values), unknowns.lower, unknowns.upper)
    try:
        start = functional.coordinates.vector(with_tight_helpers(model, rows_of(start)))
        trial = functional.at(start, None, _ACCURACY)
    except StateError as error:
        raise at_first_guess(model, error) from None
    scales = Scales(functional, start)
    require_effects(MeshEvaluation(trial, Accuracy()), scales)
    multipliers = np.zeros(functional.goals.rows)
    for limit in functional.goals.limits:
        worth = (trial.size or 1.0) / (limit.extent(trial.values) or 1.0) / total(model.comm, limit.measures.size)
        multipliers[limit.span] = worth * (1 + _scatter(limit.measures.size))
    lagrangian = Lagrangian(trial, multipliers, _ACCURACY)
    stated = scales.at(start)
    scales.learn_from_gradient(trial.size, lagrangian.gradient)
    sizes = np.where(stated > 0, stated, scales.at(start))
    # Into the wider side of the bounds, beyond which the formulas need not hold.
    side = np.where(unknowns.upper - start >= start - unknowns.lower, _LONGEST, -_LONGEST)
    direction = side * sizes * (1 + _scatter(len(start)))
    if functional.is_regular:
        # No formula reads the unknowns, so a step may be long enough to change the objective by about its own size.
        bend = abs(total(model.comm, lagrangian.hessian(direction) @ direction))
        least = total(model.comm, functional.coordinates.weights() @ direction**2)
        direction *= math.sqrt((trial.size or least) / max(bend, least))
    return taylor_test(lagrangian, direction)


def smallest_eigenvalue_at(model: Model, folder: Path) -> Curvature:
    """Of the Hessian at the result in a folder, with its active bounds and constraints held."""
    marks = (place / layout.CASES_MARK for place in (folder / layout.CASES, folder.absolute().parent))
    if on_root(model.comm, lambda: any(mark.exists() for mark in marks)):
        raise input_error("--result", "cannot judge a result of [cases] or [tolerances]", "check one case solved alone")
    checkpoints = Checkpoints(folder, model.problem, model.comm, Listener(), math.inf)
    if (path := checkpoints.find()) is None:
        raise input_error("--result", f"{folder} holds no result of a solve", "give the folder that solve wrote")
    if on_root(model.comm, lambda: _is_refined(folder)):
        cause = f"{folder} was refined by [accuracy], so its control is not the optimum on this mesh and these steps"
        raise input_error("--result", cause, "check a result that was solved without [accuracy]")
    if path.name != layout.ITERATE and model.goals.limits:
        raise input_error("--result", f"the solve in {folder} has not ended", "finish it with --resume")
    method = checkpoints.method_of(path)
    functional = model.functional(compact=method == "newton")
    driver = Driver(functional, method, "off", Recorder(functional, method, model.problem.solver, lambda _: False))
    search = stored_search(path, model, driver)
    if model.goals.limits and search.multipliers is None:
        # A result of format 1 lacks its multipliers, which the method finds again.
        driver.solve(replace(search, history=[]))
    else:
        driver.begin(search)
        driver.iterate.multipliers = search.multipliers
    unit = "alpha" if model.problem.shorthand and functional.coordinates.is_priced else "times the unknowns' own"
    start = 0.3 + _scatter(functional.coordinates.size)
    return curvature_at(driver.iterate, start, unit)


def _is_refined(folder: Path) -> bool:
    if not (folder / layout.SUMMARY).is_file():
        return False
    with closing(StoredResult(folder)) as stored:
        return len((stored.summary.get("accuracy") or {}).get("levels", ())) > 1


def _scatter(count: int) -> Array:
    """Values between -1 and 1 with no pattern to speak of."""
    return np.random.default_rng([count, 1]).uniform(-1, 1, count)
