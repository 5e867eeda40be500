"""Which method a problem gets, decided from its structure before the first iteration."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from tao_ocp.control.actuators import ActuatorSpace
from tao_ocp.control.field import FieldSpace
from tao_ocp.control.sampled import VariationalSpace
from tao_ocp.control.space import ControlSpace
from tao_ocp.errors import Fault, StateError, input_error
from tao_ocp.objective.evaluation import evaluate
from tao_ocp.objective.state_cost import Accuracy, StateCost
from tao_ocp.optimize.central_path import has_room
from tao_ocp.parallel import anywhere, total
from tao_ocp.problem import Problem
from tao_ocp.reduced.responses import expected_size

TAO_METHODS = ("blmvm", "bqnls", "bntr", "ssils", "asils")
INTERIOR_POINT = "interior-point"
WITH_COARSE_LEVEL = ("newton", INTERIOR_POINT)
WITH_MULTIPLIERS = ("sqp", INTERIOR_POINT)
"""The methods that hold the state's bounds without a path of penalties."""
# SQP holds dense matrices for every step, and its subproblem takes some thirty times their cubed size in all.
# The first amount of that work takes about a second, the second a minute, and the third hours.
_CHEAP, _AFFORDABLE, _POSSIBLE = 3e8, 2e10, 2e12
_MOST_ENTRIES = 3e7
# Beyond this condition number a bounded control is nearly bang-bang, and Newton's method cycles among its active sets.
_STIFF = 1e5


def requested_method(problem: Problem) -> tuple[str, str]:
    """The user's choice, and the key that makes it. `-tao_type` goes before `solver.method`."""
    option = PETSc.Options().getString("tao_type", "python")
    if option == "python":
        return problem.solver.method, "solver.method"
    if option not in TAO_METHODS:
        raise input_error("-tao_type", f"{option} cannot be used here", f"the choices are {', '.join(TAO_METHODS)}")
    return option, "-tao_type"


def idle_options(method: str) -> list[Fault]:
    """Options that TAO reads, but that cannot act here."""
    causes = dict.fromkeys(
        ("grtol", "gttol", "steptol", "fmin", "catol", "crtol"), "convergence is judged by -tao_gatol and the gap alone"
    )
    if method not in TAO_METHODS:
        own = ("trust0", "subset_type", "fd_gradient", "mf_hessian", "test_gradient", "test_hessian", "recycle_history")
        causes |= dict.fromkeys(own, f"it is for TAO's own methods, and this is {method}")
    given = PETSc.Options().getAll()
    return [
        Fault(f"-tao_{name}", f"has no effect: {cause}") for name, cause in causes.items() if f"tao_{name}" in given
    ]


def chosen_method(problem: Problem, space: ControlSpace, cost: Callable[[], StateCost]) -> str:
    """Collective. For a small field it takes two sweeps, to see how stiff the problem is."""
    method, key = requested_method(problem)
    if space.threshold and method not in ("auto", "newton"):
        raise input_error(key, f"{method} cannot handle objective.sparsity, which is not smooth", 'use "newton"')
    if not space.price and method not in ("auto", "sqp"):
        raise input_error(key, f"{method} needs a positive objective.alpha", 'use "auto", or give a small alpha')
    if method == INTERIOR_POINT and (cause := _against_barriers(cost())):
        raise input_error(key, f"{method} {cause}", 'use "auto"')
    if method not in ("auto", "sqp"):
        return method
    where = space.where
    sites = int(total(where.comm, len(space.measures)))
    # Actuators that keep the user's steps are judged by these, so that all levels of refinement have one method.
    steps = space.rows if space.stated.keeps_steps and space.rows > 1 else where.grid.steps
    size = expected_size(where.nodes.total, sites, steps)
    # Orthogonal sites count only up to the size of the state, as no more of them can act on it in a step.
    width = size + (min(sites, size) if space.lowest_mass == 1 and space.rows == steps > 1 else sites)
    entries = max(steps * width**2, sites**2 * (1 if where.grid.even else space.rows))
    work = steps * width**3 if entries <= _MOST_ENTRIES else np.inf
    if method == "sqp" or not space.price:
        key = "solver.method" if space.price else "objective.alpha"
        hint = 'use "newton"' if space.price else "give a small positive alpha, or use actuators or a coarser mesh"
        if isinstance(space, VariationalSpace):
            raise input_error(key, "a variational control needs Newton's method, and that a positive alpha", hint)
        if work > _POSSIBLE:
            cause = f"this needs SQP, for which {sites:,} values of the control on {steps:,} steps are too many"
            raise input_error(key, cause, hint)
        return "sqp"
    exact_bounds = problem.corridor is not None and problem.corridor.penalty is None
    # Only Newton's method takes the L1 term and has a coarse level to switch, and it reaches a tolerance sooner.
    precise = problem.solver.tolerance is not None and not exact_bounds
    newtons = space.threshold or problem.solver.coarse != "auto" or precise or isinstance(space, VariationalSpace)
    if newtons:
        return "newton"
    if work > _AFFORDABLE:
        suits = space.separable and not _against_barriers(cost())
        return INTERIOR_POINT if suits and _least_stiffness(cost()) > _STIFF else "newton"
    on_boundary = isinstance(space, FieldSpace) and space.region.kind == "facets"
    if isinstance(space, ActuatorSpace) or (on_boundary and (exact_bounds or work <= _CHEAP)):
        return "sqp"
    bounded = exact_bounds or np.isfinite(space.stacked_bounds()).any()
    return "sqp" if total(where.comm, bounded) and _least_stiffness(cost()) > _STIFF else "newton"


def _against_barriers(cost: StateCost) -> str:
    """Collective. Why the interior-point method cannot take this problem, if it cannot."""
    bounds, where = cost.bounds, cost.sweeps.where
    sides = (side for step in range(where.grid.steps) for side in bounds.at(step + 1)) if bounds else ()
    if not anywhere(where.comm, any(np.isfinite(side).any() for side in sides)) or not bounds or bounds.stated.penalty:
        return "needs [state_bounds] with a finite bound and no fixed penalty"
    return "" if has_room(cost.coordinates.space) else "holds thirty copies of the control, for which memory is short"


def _least_stiffness(cost: StateCost) -> float:
    """The cost is half a squared misfit, so its gradient bounds the Hessian's largest eigenvalue from below."""
    space = cost.coordinates.space
    try:
        at = evaluate(cost, lambda row: np.clip(space.initial(row), *space.bounds(row)), Accuracy()).response
        square = cost.coordinates.pair(space.measures * at.gradient(), at.gradient())
    except StateError:
        return 1.0
    return 1 + square / (2 * at.value) if at.value > at.noise else 1.0
