"""`bench-heat` in dolfinx-adjoint: Crank-Nicolson, P1 state and control, L-BFGS-B."""

import dolfinx_solver  # noqa: F401  (must load MPI before DOLFINx does)

# isort: split
import bench_heat_data as data
import dolfinx
import dolfinx_adjoint
import dolfinx_common as common
import protocol
import ufl
from mpi4py import MPI


def optimise(cells: int, steps: int, *, dim: int, options: common.Options, record: protocol.Record) -> None:
    """Tape one simulation, then minimise."""
    create = dolfinx.mesh.create_unit_square if dim == 2 else dolfinx.mesh.create_unit_cube
    mesh = create(MPI.COMM_SELF, *[cells] * dim)
    space = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
    state, old, control = (dolfinx_adjoint.Function(space) for _ in range(3))
    controls = [dolfinx_adjoint.Function(space) for _ in range(steps)]
    step = dolfinx.fem.Constant(mesh, 1 / steps)
    amplitude = dolfinx_adjoint.Constant(mesh, 0.0)
    target = amplitude * common.tabulate(mesh, data.target_shape if dim == 2 else data.target_in_cube)

    trial, test = ufl.TrialFunction(space), ufl.TestFunction(space)
    residual = ((trial - old) / step - control) * test
    residual += ufl.inner(ufl.grad(trial + old), ufl.grad(test)) / 2
    problem = dolfinx_adjoint.LinearProblem(
        *ufl.system(residual * ufl.dx),
        u=state,
        bcs=[common.zero_on_boundary(space)],
        petsc_options=options,
        adjoint_petsc_options=options,
    )
    cost = step / 2 * (((state + old) / 2 - target) ** 2 + data.ALPHA * control**2) * common.dx

    objective = 0.0
    for step_control, step_amplitude in zip(controls, data.target_amplitudes(steps), strict=True):
        dolfinx_adjoint.assign(step_control, control)
        dolfinx_adjoint.assign(float(step_amplitude), amplitude)
        problem.solve()
        objective += dolfinx_adjoint.assemble_scalar(cost)
        dolfinx_adjoint.assign(state, old)

    curvature = data.ALPHA / (steps * cells**dim)
    common.minimise(objective, controls, bounds=data.BOUNDS, curvature=curvature, record=record)


if __name__ == "__main__":
    args = common.parse_arguments(__doc__, size=data.SIZE)
    solver = common.MUMPS if args.mumps else common.CHOLESKY
    protocol.measure(
        lambda record: optimise(args.cells, args.steps, dim=2, options=solver, record=record), args.optimum
    )
