"""`benchmarks/radiating-plate.toml` in dolfinx-adjoint: dG(0), Q1 state, P0 control, L-BFGS-B."""

import dolfinx_solver  # noqa: F401  (must load MPI before DOLFINx does)

# isort: split
import dolfinx
import dolfinx_adjoint
import dolfinx_common as common
import protocol
import ufl

ALPHA = 1e-4
LOWER, UPPER = 0.0, 30.0
dx, ds = ufl.dx(degree=3), ufl.ds(degree=3)

# The first factorisation preconditions all later Jacobians, which are not symmetric.
PRECONDITIONED_GMRES = common.CHOLESKY | {"pc_type": "lu", "ksp_type": "gmres", "ksp_rtol": 1e-8}


def optimise(cells: int, steps: int, *, mumps: bool, record: protocol.Record) -> None:
    """Tape one simulation, then minimise."""
    mesh, space, control_space = common.quadrilaterals(cells)
    state, old = dolfinx_adjoint.Function(space), dolfinx_adjoint.Function(space)
    control, *controls = (dolfinx_adjoint.Function(control_space) for _ in range(steps + 1))
    step, test, (x, y) = dolfinx.fem.Constant(mesh, 1 / steps), ufl.TestFunction(space), ufl.SpatialCoordinate(mesh)

    conducted = (1 + 0.5 * state) * ufl.inner(ufl.grad(state), ufl.grad(test))
    residual = (((state - old) / step - control) * test + conducted) * dx + ((1 + state) ** 4 - 1) * test * ds
    options = common.MUMPS if mumps else PRECONDITIONED_GMRES
    problem = dolfinx_adjoint.NonlinearProblem(
        residual, state, petsc_options=options | common.NEWTON, adjoint_petsc_options=options
    )
    cost = step / 2 * ((state - 4 * x * (1 - x) * y) ** 2 + ALPHA * control**2) * common.dx

    objective = 0.0
    for step_control in controls:
        dolfinx_adjoint.assign(step_control, control)
        problem.solve()
        objective += dolfinx_adjoint.assemble_scalar(cost)
        dolfinx_adjoint.assign(state, old)

    common.minimise(objective, controls, bounds=(LOWER, UPPER), curvature=ALPHA / (steps * cells**2), record=record)


if __name__ == "__main__":
    args = common.parse_arguments(__doc__, size=32)
    protocol.measure(lambda record: optimise(args.cells, args.steps, mumps=args.mumps, record=record), args.optimum)
