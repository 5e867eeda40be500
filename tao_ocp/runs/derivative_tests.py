"""Tests of a model's derivatives, and of the kind of point that a result is."""

import math
from contextlib import closing
from pathlib import Path

import numpy as np

from tao_ocp.errors import StateError, input_error
from tao_ocp.objective.evaluation import evaluate
from tao_ocp.objective.lagrangian import Lagrangian
from tao_ocp.objective.penalty import Penalty
from tao_ocp.objective.state_bounds import StateBounds
from tao_ocp.objective.state_cost import Accuracy
from tao_ocp.objective.taylor import TaylorTest, lagrangian_taylor_test, taylor_test
from tao_ocp.optimize.choice import WITH_MULTIPLIERS
from tao_ocp.optimize.curvature import Curvature, smallest_eigenvalue
from tao_ocp.optimize.general.idle import require_effects
from tao_ocp.optimize.general.position import Position
from tao_ocp.optimize.general.scales import Scales
from tao_ocp.optimize.normal_map import NewtonSystem, projected
from tao_ocp.parallel import Array, largest, on_root, together, total
from tao_ocp.results import checkpoint, layout
from tao_ocp.results.stored import StoredResult
from tao_ocp.runs.accuracy.origin import stored_fields
from tao_ocp.runs.listener import Listener
from tao_ocp.runs.model import Model
from tao_ocp.runs.restart import Checkpoints
from tao_ocp.runs.tasks import at_first_guess

# Reading a field at the nodes leaves up to this share of a value at its neighbours.
_TRACE = 1e-5


def taylor_test_at_first_guess(model: Model) -> TaylorTest:
    """The penalty of the state bounds has kinks, and is left out."""
    if model.problem.is_general:
        return _test_of_unknowns(model)
    cost = model.cost(compact=False)
    space = cost.coordinates.space
    control = np.array([np.clip(space.initial(row), *space.bounds(row)) for row in range(space.rows)])
    at = evaluate(cost, control.__getitem__, Accuracy(1e-14, 1e-14))
    # A direction that can change the objective by about its own size, whatever the units.
    value = at.value or 1.0
    direction = 1 + _scatter(space.locations, space.rows)
    square = total(model.comm, space.row_sizes @ (direction**2 @ space.measures))
    bend = total(model.comm, space.row_sizes @ ((at.site_hessian(direction) * direction) @ space.measures))
    return taylor_test(at, control, direction * math.sqrt(value / max(abs(bend), square)))


def _test_of_unknowns(model: Model) -> TaylorTest:
    """Of the costs and all constraints together. Raises InputError for an unknown without any effect."""
    unknowns, start = model.unknowns, model.unknowns.initial.vector
    try:
        at = Position.at(model.functional(1e-14).at(start))
    except StateError as error:
        raise at_first_guess(model, error) from None
    scales, trial, multipliers = Scales(unknowns, start), at.trial, at.multipliers.copy()
    require_effects(at, scales)
    for limit in trial.functional.goals.limits:
        worth = (trial.size or 1.0) / (limit.extent(trial.values) or 1.0) / total(model.comm, limit.measures.size)
        limit.of(multipliers)[:] = worth * (1 + _scatter(limit.measures.T, limit.shape[0]))
    lagrangian = Lagrangian(trial, multipliers, 1e-14)
    for unknown in scales.missing:
        scales.learn(unknown, [(trial.size, np.abs(unknown.of(lagrangian.gradient)).sum())])
    # Into the wider side of the bounds, beyond which the formulas need not hold.
    side = np.where(unknowns.upper - start >= start - unknowns.lower, 0.05, -0.05)
    return lagrangian_taylor_test(lagrangian, side * scales.at(start) * (1 + _scatter(start, 1)[0]))


def smallest_eigenvalue_at(model: Model, folder: Path) -> Curvature:
    if model.problem.is_general:
        hint = "leave it out: solve itself looks for a way off a saddle where it uses sqp"
        raise input_error("--result", "cannot take [unknowns], [[cost]] or [[constraint]]", hint)
    checkpoints = Checkpoints(folder, model.problem, model.comm, Listener(), math.inf)
    if (path := checkpoints.find()) is None:
        raise input_error("--result", f"{folder} holds no result of a solve", "give the folder that solve wrote")
    if on_root(model.comm, lambda: _is_refined(folder)):
        cause = f"{folder} was refined by [accuracy], so its control is not the optimum on this mesh and these steps"
        raise input_error("--result", cause, "check a result that was solved without [accuracy]")
    method = checkpoints.method_of(path)
    cost = model.cost(compact=method == "newton")
    if not cost.coordinates.space.price:
        raise input_error("--result", "measures the curvature in units of objective.alpha, which is 0", "leave it out")
    search = checkpoint.read_search(path, cost.coordinates)
    penalty = Penalty(cost.bounds, search.weight) if cost.bounds and search.weight else None
    at = evaluate(cost, projected(cost.coordinates, search.point), Accuracy(), penalty)
    if method in WITH_MULTIPLIERS and cost.bounds is not None:
        if path.name != layout.ITERATE:
            raise input_error("--result", f"the solve in {folder} has not ended", "finish it with --resume")
        at = at.with_penalty(_holding_active_nodes(cost.bounds, folder))
    if method != "newton":
        search.point -= [at.site_gradient(*pair) for pair in enumerate(search.point)]
    start = 0.3 + _scatter(cost.coordinates.locations, len(search.point))
    return smallest_eigenvalue(NewtonSystem(at, search.point), start)


def _is_refined(folder: Path) -> bool:
    if not (folder / layout.SUMMARY).is_file():
        return False
    with closing(StoredResult(folder)) as stored:
        return len((stored.summary.get("accuracy") or {}).get("levels", ())) > 1


def _holding_active_nodes(bounds: StateBounds, folder: Path) -> Penalty:
    """The penalty that would give the result's multipliers within the bounds' tolerance."""
    if bounds.stated.penalty:
        return Penalty(bounds, bounds.stated.penalty)
    where = bounds.region.where
    with closing(together(where.comm, lambda: StoredResult(folder))) as stored:
        multiplier, first = stored_fields(stored, where)["multiplier"], int(not where.grid.steady)
        densities = np.array([multiplier(first + step)[bounds.nodes] for step in range(where.grid.steps)])
    most = largest(where.comm, np.abs(densities).max(initial=0))
    held = np.abs(densities) > _TRACE * most
    return Penalty(bounds, 1.0).with_derivatives(densities, most / bounds.stated.tolerance * held)


def _scatter(locations: Array, rows: int) -> Array:
    """Values between -1 and 1 with no pattern to speak of."""
    return np.random.default_rng([len(locations), rows]).uniform(-1, 1, (rows, len(locations)))
