"""`semilinear-heat` in dolfinx-adjoint: dG(0), Q1 state, P0 control, L-BFGS-B."""

import dolfinx_solver  # noqa: F401  (must load MPI before DOLFINx does)

# isort: split
import dolfinx
import dolfinx_adjoint
import dolfinx_common as common
import numpy as np
import protocol
import ufl
from mpi4py import MPI
from ufl.core.expr import Expr

END = 0.1
ALPHA = 0.1
LOWER, UPPER = 10.0, 30.0
GAUSS_POINTS = (0.5 - 12**-0.5, 0.5 + 12**-0.5)

# The Jacobian changes little, so its first factorisation preconditions all later ones.
PRECONDITIONED_CG = common.CHOLESKY | {"ksp_type": "cg", "ksp_rtol": 1e-8}

# A replay starts Newton at the last evaluation's state, where only an absolute tolerance can be met.
NEWTON = {"snes_linesearch_type": "none", "snes_atol": 1e-10, "snes_error_if_not_converged": True}


def manufacture(growth: Expr, mode: Expr) -> tuple[Expr, Expr]:
    """Source and target at the time when exp(π² t) = `growth`, from the exact state and adjoint."""
    final = float(np.exp(2 * np.pi**2 * END))
    state = growth * mode
    adjoint = (growth**2 - final) * mode
    control = ufl.max_value(LOWER, ufl.min_value(UPPER, -adjoint / ALPHA))
    source = 3 * np.pi**2 * state + state**3 - control
    target = state + 2 * np.pi**2 * final * mode - 3 * state**2 * adjoint
    return source, target


def optimise(cells: int, steps: int, *, mumps: bool, record: protocol.Record) -> None:
    """Tape one simulation, then minimise."""
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, cells, cells, dolfinx.mesh.CellType.quadrilateral)
    space = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
    control_space = dolfinx.fem.functionspace(mesh, ("DG", 0))
    state, old = dolfinx_adjoint.Function(space), dolfinx_adjoint.Function(space)
    control, *controls = (dolfinx_adjoint.Function(control_space) for _ in range(steps + 1))
    step = dolfinx.fem.Constant(mesh, END / steps)

    mode = common.tabulate(mesh, lambda x, y: np.sin(np.pi * x) * np.sin(np.pi * y))
    growths = [dolfinx_adjoint.Constant(mesh, 1.0) for _ in GAUSS_POINTS]
    sources, targets = zip(*(manufacture(growth, mode) for growth in growths), strict=True)
    source, target = sum(sources) / 2, sum(targets) / 2

    trial, test = ufl.TrialFunction(space), ufl.TestFunction(space)
    bcs = [common.zero_on_boundary(space)]
    projection = dolfinx_adjoint.LinearProblem(
        trial * test * common.dx, mode * test * common.dx, u=old, bcs=bcs, petsc_options=common.CHOLESKY
    )
    projection.solve(annotate=False)
    state.x.array[:] = old.x.array

    residual = ((state - old) / step + state**3 - source - control) * test
    residual += ufl.inner(ufl.grad(state), ufl.grad(test))
    options = common.MUMPS if mumps else PRECONDITIONED_CG
    problem = dolfinx_adjoint.NonlinearProblem(
        residual * common.dx, state, bcs=bcs, petsc_options=options | NEWTON, adjoint_petsc_options=options
    )
    cost = step / 2 * ((state - target) ** 2 + ALPHA * control**2) * common.dx

    objective = 0.0
    for n, step_control in enumerate(controls):
        step_control.x.array[:] = LOWER  # the feasible control nearest to the first guess, zero
        dolfinx_adjoint.assign(step_control, control)
        for growth, point in zip(growths, GAUSS_POINTS, strict=True):
            dolfinx_adjoint.assign(float(np.exp(np.pi**2 * (n + point) * END / steps)), growth)
        problem.solve()
        objective += dolfinx_adjoint.assemble_scalar(cost)
        dolfinx_adjoint.assign(state, old)

    curvature = ALPHA * END / (steps * cells**2)
    common.minimise(objective, controls, bounds=(LOWER, UPPER), curvature=curvature, record=record)


if __name__ == "__main__":
    args = common.parse_arguments(__doc__, size=32)
    protocol.measure(lambda record: optimise(args.cells, args.steps, mumps=args.mumps, record=record), args.optimum)
