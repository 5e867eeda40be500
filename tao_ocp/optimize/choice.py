"""Which method a problem gets, decided from its structure before any sweep."""

from petsc4py import PETSc

from tao_ocp.control.actuators import ActuatorSpace
from tao_ocp.control.sampled import VariationalSpace
from tao_ocp.control.space import ControlSpace
from tao_ocp.errors import input_error
from tao_ocp.parallel import total
from tao_ocp.problem import Problem
from tao_ocp.reduced.responses import expected_size

TAO_METHODS = ("blmvm", "bqnls", "bntr", "ssils", "asils")
# SQP holds dense matrices for every step, and its subproblem takes some thirty times their cubed size in all.
# Where Newton's method is the alternative, SQP may take the lesser amount of that work.
_AFFORDABLE, _POSSIBLE = 1e10, 2e12
_MOST_ENTRIES = 3e7


def chosen_method(problem: Problem, space: ControlSpace) -> str:
    """Collective. `-tao_type` goes before `solver.method`."""
    method, key = problem.solver.method, "solver.method"
    if (option := PETSc.Options().getString("tao_type", "python")) != "python":
        method, key = option, "-tao_type"  # type: ignore[assignment]
        if option not in TAO_METHODS:
            raise input_error(
                key, f"{option} is not one of TAO's methods that are wired in", f"they are {', '.join(TAO_METHODS)}"
            )
    if space.threshold and method not in ("auto", "newton"):
        raise input_error(key, f"{method} cannot handle objective.sparsity, which is not smooth", 'use "newton"')
    if not space.price and method not in ("auto", "sqp"):
        raise input_error(key, f"{method} needs a positive objective.alpha", 'use "auto", or give a small alpha')
    if method not in ("auto", "sqp"):
        return method
    where = space.where
    sites = int(total(where.comm, len(space.measures)))
    width, steps = sites + expected_size(where.nodes.total, sites, where.grid.steps), where.grid.steps
    work = steps * width**3 if steps * width**2 <= _MOST_ENTRIES else float("inf")
    if method == "sqp" or not space.price:
        key = "solver.method" if space.price else "objective.alpha"
        hint = 'use "newton"' if space.price else "give a small positive alpha, or use actuators or a coarser mesh"
        if isinstance(space, VariationalSpace):
            raise input_error(key, "a variational control needs Newton's method, and that a positive alpha", hint)
        if work > _POSSIBLE:
            raise input_error(
                key, f"this needs SQP, for which {sites:,} values of the control on {steps:,} steps are too many", hint
            )
        return "sqp"
    exact_bounds = any(constraint.penalty is None for constraint in problem.constraints)
    few = isinstance(space, ActuatorSpace) or (
        not isinstance(space, VariationalSpace) and (exact_bounds or space.region.kind == "facets")
    )  # type: ignore[attr-defined]
    # Only Newton's method takes the L1 term, and has a coarse level to switch; and it reaches a tolerance sooner.
    newtons = (
        space.threshold
        or problem.solver.coarse != "auto"
        or (problem.solver.tolerance is not None and not exact_bounds)
    )
    return "sqp" if few and not newtons and work <= _AFFORDABLE else "newton"
