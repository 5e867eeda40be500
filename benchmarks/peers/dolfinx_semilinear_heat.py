"""`semilinear-heat` in dolfinx-adjoint: dG(0), Q1 state, P0 control, L-BFGS-B.

Source and target are interpolated at the middle of each step, which is quick and moves the optimum a little.
"""

import dolfinx_solver  # noqa: F401  (must load MPI before DOLFINx does)

# isort: split
import dolfinx
import dolfinx_adjoint
import dolfinx_common as common
import numpy as np
import protocol
import ufl

END = 0.1
ALPHA = 0.1
LOWER, UPPER = 10.0, 30.0
dx = ufl.dx(degree=3)

# The Jacobian changes little, so its first factorisation preconditions all later ones.
PRECONDITIONED_CG = common.CHOLESKY | {"ksp_type": "cg", "ksp_rtol": 1e-8}


def manufacture(growth: float, mode: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Source and target at the time when exp(π² t) = `growth`, from the exact state and adjoint."""
    final = float(np.exp(2 * np.pi**2 * END))
    state = growth * mode
    adjoint = (growth**2 - final) * mode
    control = np.clip(-adjoint / ALPHA, LOWER, UPPER)
    source = 3 * np.pi**2 * state + state**3 - control
    target = state + 2 * np.pi**2 * final * mode - 3 * state**2 * adjoint
    return source, target


def optimise(cells: int, steps: int, *, mumps: bool, record: protocol.Record) -> None:
    """Tape one simulation, then minimise."""
    mesh, space, control_space = common.quadrilaterals(cells)
    state, old = dolfinx_adjoint.Function(space), dolfinx_adjoint.Function(space)
    control, *controls = (dolfinx_adjoint.Function(control_space) for _ in range(steps + 1))
    step = dolfinx.fem.Constant(mesh, END / steps)

    mode = np.sin(np.pi * space.tabulate_dof_coordinates()[:, :2]).prod(axis=1)
    source, target = dolfinx_adjoint.Function(space), dolfinx_adjoint.Function(space)
    test, bcs = ufl.TestFunction(space), [common.zero_on_boundary(space)]
    state.x.array[:] = old.x.array[:] = mode

    residual = ((state - old) / step + state**3 - source - control) * test
    residual += ufl.inner(ufl.grad(state), ufl.grad(test))
    options = common.MUMPS if mumps else PRECONDITIONED_CG
    problem = dolfinx_adjoint.NonlinearProblem(
        residual * dx, state, bcs=bcs, petsc_options=options | common.NEWTON, adjoint_petsc_options=options
    )
    cost = step / 2 * ((state - target) ** 2 + ALPHA * control**2) * dx

    objective = 0.0
    for n, step_control in enumerate(controls):
        step_control.x.array[:] = LOWER  # the feasible control nearest to the first guess, zero
        dolfinx_adjoint.assign(step_control, control)
        data = manufacture(np.exp(np.pi**2 * (n + 0.5) * END / steps), mode)
        for values, function in zip(data, (source, target), strict=True):
            on_this_step = dolfinx_adjoint.Function(space)
            on_this_step.x.array[:] = values
            dolfinx_adjoint.assign(on_this_step, function)
        problem.solve()
        objective += dolfinx_adjoint.assemble_scalar(cost)
        dolfinx_adjoint.assign(state, old)

    curvature = ALPHA * END / (steps * cells**2)
    common.minimise(objective, controls, bounds=(LOWER, UPPER), curvature=curvature, record=record)


if __name__ == "__main__":
    args = common.parse_arguments(__doc__, size=32)
    protocol.measure(lambda record: optimise(args.cells, args.steps, mumps=args.mumps, record=record), args.optimum)
