"""Which method a problem gets, decided from its structure before the first iteration."""

from contextlib import suppress

import numpy as np
from petsc4py import PETSc

from tao_ocp.errors import Fault, StateError, input_error
from tao_ocp.objective.coordinates import Part
from tao_ocp.objective.evaluation import Accuracy, evaluate
from tao_ocp.objective.joint.functional import JointFunctional
from tao_ocp.objective.trial import Functional
from tao_ocp.optimize.central_path import has_room
from tao_ocp.parallel import anywhere
from tao_ocp.problem import Problem
from tao_ocp.reduced.joint_chain import cheapest_stages
from tao_ocp.reduced.responses import expected_size
from tao_ocp.reduced.steady_system import can_be_factorised

QUASI_NEWTON = ("blmvm", "bqnls")
TAO_METHODS = ("blmvm", "bqnls", "bntr", "ssils", "asils")
INTERIOR_POINT = "interior-point"
WITH_COARSE_LEVEL = ("newton", INTERIOR_POINT, "bntr", "ssils", "asils")
WITH_MULTIPLIERS = ("sqp", INTERIOR_POINT)
"""The methods that hold the constraints without a path of penalties."""

# SQP holds dense matrices for every step, and its subproblem takes some thirty times their cubed size in all.
# The first amount of that work takes about a second, the second a minute, and the third hours.
_CHEAP = 3e8
_AFFORDABLE = 2e10
_POSSIBLE = 2e12
# A steady design of coefficients is far from convex, and its subproblems take tens of times as long.
_AFFORDABLE_DESIGN = 1e9
# Cases get less, as each rank holds the matrices of all. That is one dense stage of 5,800 values.
_POSSIBLE_FOR_CASES = 2e11
# The entries of such matrices that are affordable, and that are possible.
_MOST_ENTRIES = 4e7
_POSSIBLE_ENTRIES = 3e8
# Projecting the pointwise terms takes steps × nodes × the square of a stage's width.
_AFFORDABLE_PROJECTION = 1e12
_FEW_VALUES = 100
# Beyond this condition number a bounded field is nearly bang-bang, and Newton's method cycles among its active sets.
_STIFF = 1e5


def requested_method(problem: Problem) -> tuple[str, str]:
    """The user's choice, and the key that makes it. `-tao_type` goes before `solver.method`."""
    option = PETSc.Options().getString("tao_type", "python")
    if option == "python":
        return problem.solver.method, "solver.method"
    if option not in TAO_METHODS:
        raise input_error("-tao_type", f"{option} cannot be used here", f"the choices are {', '.join(TAO_METHODS)}")
    return option, "-tao_type"


def require_sqp(problem: Problem) -> None:
    """Refuse a case that SQP, the one method for several cases, is not to solve or cannot solve."""
    method, key = requested_method(problem)
    if method not in ("auto", "sqp"):
        raise input_error(key, f"{method} cannot solve [cases] or [tolerances]", 'use "auto" or "sqp"')
    if any(unknown.space == "variational" for unknown in problem.unknowns):
        raise input_error("control.space", 'cannot be "variational" beside [cases] or [tolerances]', 'use "P0" or "P1"')


def require_few_values(functional: JointFunctional) -> None:
    """Collective. Refuse cases whose joint small model would take too long."""
    cases = functional.cases
    own = {c: (expected_size(one), max(unknown.rows for unknown in one.unknowns.each)) for c, one in cases.items()}
    functions, rows = zip(*functional.team.shared(own), strict=True)
    values = functional.unknowns.count
    if cheapest_stages(values, sum(functions), max(rows))[1] > _POSSIBLE_FOR_CASES:
        cause = f"the {values:,} values of their unknowns are too many for sqp, which alone solves several cases"
        raise input_error("cases", cause, "give the schedules knots, or the fields a coarser mesh")


def idle_options(method: str) -> list[Fault]:
    """Options that TAO reads, but that cannot act here."""
    tests = "grtol", "gttol", "steptol", "fmin", "catol", "crtol"
    causes = dict.fromkeys(tests, "convergence is judged by -tao_gatol and the gap alone")
    if method not in TAO_METHODS:
        own = ("trust0", "subset_type", "fd_gradient", "mf_hessian", "test_gradient", "test_hessian", "recycle_history")
        causes |= dict.fromkeys(own, f"it is for TAO's own methods, and this is {method}")
    given = PETSc.Options().getAll()
    return [Fault(f"-tao_{name}", f"has no effect: {causes[name]}") for name in causes if f"tao_{name}" in given]


def chosen_method(problem: Problem, functional: Functional) -> str:
    """Collective. For a priced field it may take two sweeps, to see how stiff the problem is."""
    method, key = requested_method(problem)
    unknowns = functional.unknowns
    is_variational = any(field.stated.space == "variational" for field in unknowns.fields)
    l1_parts = [part for part in functional.coordinates.parts if part.threshold]
    if l1_parts and method not in ("auto", "sqp", "newton", INTERIOR_POINT):
        cause = f"{method} cannot handle a cost on an absolute value, which is not smooth"
        raise input_error(key, cause, 'use "newton"')
    if is_variational and (free := [u.stated for u in unknowns.each if not functional.goals.prices[u].curvature]):
        if free[0].key.startswith("control"):
            raise input_error("objective.alpha", "must be positive for a variational control", 'or use space = "P0"')
        raise input_error(free[0].key, "needs a cost on its square beside a variational control", 'or use space = "P0"')
    if method == INTERIOR_POINT and (cause := _against_barriers(functional)):
        raise input_error(key, f"{method} {cause}", 'use "auto"')
    if method == "sqp" and is_variational:
        raise input_error(key, "a variational control needs Newton's method", 'use "newton"')
    work = _work_of_sqp(functional)
    if method == "sqp" and work > _POSSIBLE:
        cause = f"the unknowns' {unknowns.count:,} values on {functional.where.grid.steps:,} steps are too many for sqp"
        raise input_error(key, cause, 'use "auto"')
    if method != "auto":
        return method
    if not functional.is_regular and _needs_barriers(problem, functional, work):
        return INTERIOR_POINT
    if is_variational or _has_l1_kink(functional) or (l1_parts and functional.is_regular):
        return "newton"
    if functional.is_regular:
        return _for_regular(problem, functional, work)
    # These leave the Hessian far from the costs' direct curvature, by which conjugate gradients go.
    is_hard = problem.constraints or problem.measurements or _is_bounded(functional)
    is_design = functional.where.grid.steady and not problem.measurements and _has_coefficients(functional)
    most = _AFFORDABLE_DESIGN if is_design else _AFFORDABLE
    return "sqp" if unknowns.count <= _FEW_VALUES or (is_hard and work <= most) else "newton"


def is_affordable(functional: Functional, *, anyway: bool) -> bool:
    """Whether dense matrices in all values of the unknowns are. A run that has paid for a model `anyway` gets more."""
    count = functional.unknowns.count
    if anyway:
        return count**2 <= _MOST_ENTRIES
    work = functional.where.grid.steps * functional.where.nodes.total * count**2
    return count <= _FEW_VALUES or (count**3 <= _AFFORDABLE and work <= _AFFORDABLE_PROJECTION)


def _for_regular(problem: Problem, functional: Functional, work: float) -> str:
    """For priced unknowns and assembled terms, where Newton's method is at its best."""
    fields = functional.unknowns.fields
    has_exact_bounds = any(constraint.penalty is None for constraint in problem.constraints)
    # Newton's method has a coarse level to switch, and it reaches a tolerance sooner.
    if problem.solver.coarse != "auto" or (problem.solver.tolerance is not None and not has_exact_bounds):
        return "newton"
    if work > _AFFORDABLE:
        separable = all(source.separable for source in functional.equation.inputs.fields)
        suits = separable and bool(problem.constraints) and not _against_barriers(functional)
        return INTERIOR_POINT if suits and _is_stiff(functional) else "newton"
    on_boundary = all(field.space and field.space.region.kind == "facets" for field in fields)
    if not fields or (on_boundary and (has_exact_bounds or work <= _CHEAP)):
        return "sqp"
    bounded = has_exact_bounds or _is_bounded(functional)
    return "sqp" if bounded and _is_stiff(functional) else "newton"


def _needs_barriers(problem: Problem, functional: Functional, work: float) -> bool:
    """Whether a field is too large for SQP, and so loosely held that active sets would cycle."""
    goals = functional.goals
    # One that no cost of its own curves is at a bound, or at zero, nearly everywhere.
    is_bang_bang = any(not goals.prices[u].curvature and u not in functional.read_pointwise for u in goals.prices)
    is_steady = can_be_factorised(functional)
    is_large = work > (_CHEAP if is_steady else _AFFORDABLE) or (is_bang_bang and _has_l1_kink(functional))
    is_wanted = (is_bang_bang and not problem.measurements) or (is_steady and bool(goals.limits))
    # A field of coefficients is far from convex, and one shift for all its values would make the steps creep.
    return is_large and is_wanted and not _has_coefficients(functional) and not _against_barriers(functional)


def _has_coefficients(functional: Functional) -> bool:
    """Whether some unknown field acts on the equation in another way than as a load."""
    return any(field in functional.acting_pointwise for field in functional.unknowns.fields)


def _has_l1_kink(functional: Functional) -> bool:
    """Collective. Whether an unknown with an L1 price may change its sign."""
    l1_parts = (part for part in functional.coordinates.parts if part.threshold)
    return anywhere(functional.comm, any(map(_may_change_sign, l1_parts)))


def _work_of_sqp(functional: Functional) -> float:
    """The sum of the cubed widths of the model's stages; infinite if it would not fit, or take too long to make."""
    unknowns = functional.unknowns
    size = expected_size(functional)
    # Schedules that keep the user's steps are judged by these, so that all levels of refinement have one method.
    stages = max(unknown.rows for unknown in unknowns.each)
    steps = stages if stages > 1 else functional.where.grid.steps
    width = sum(unknown.sites for unknown in unknowns.each) + size * (stages > 1)
    entries = max(stages * width**2, steps * size * width, unknowns.count)
    projection = steps * functional.where.nodes.total * width**2 * bool(functional.acting_pointwise)
    if entries > _POSSIBLE_ENTRIES or projection > _AFFORDABLE_PROJECTION:
        return np.inf
    work = stages * width**3 + (steps - stages) * size * width**2
    return work if entries <= _MOST_ENTRIES else max(work, _POSSIBLE)


def _may_change_sign(part: Part) -> bool:
    lower, upper = part.bounds()
    return bool(np.any((np.asarray(lower) < 0) & (np.asarray(upper) > 0)))


def _is_bounded(functional: Functional) -> bool:
    bounds = (bound for part in functional.coordinates.parts for bound in part.bounds())
    return anywhere(functional.comm, any(np.isfinite(bound).any() for bound in bounds))


def _against_barriers(functional: Functional) -> str:
    """Collective. Why the interior-point method cannot take this problem, if it cannot."""
    goals = functional.goals
    finite = anywhere(functional.comm, np.isfinite(goals.lower).any() or np.isfinite(goals.upper).any())
    has_l1 = any(price.threshold for price in goals.prices.values())
    if not (finite or has_l1 or _is_bounded(functional)) or goals.penalties.any():
        return "needs a finite bound or a cost on an absolute value, and no constraint with a fixed penalty"
    return "" if has_room(functional) else "holds thirty copies of the unknowns, for which memory is short"


def _is_stiff(functional: Functional) -> bool:
    """Whether the first guess shows the Hessian's condition number to be too large for active sets."""
    with suppress(StateError):
        at = evaluate(functional, lambda part: part.unknown.guess(part.index).clip(*part.bounds()), Accuracy())
        return at.least_condition() > _STIFF
    return False
