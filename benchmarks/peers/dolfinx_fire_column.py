"""`fire-column` in DOLFINx: implicit Euler, Q1, Newton with LU. It prints the centre's last temperature."""

import dolfinx_solver  # noqa: F401  (must load MPI before DOLFINx does)

# isort: split
import json
import math

import dolfinx
import protocol
import ufl
from dolfinx.fem.petsc import NonlinearProblem
from mpi4py import MPI

END, SIDE, CAPACITY, KELVIN = 10800.0, 0.1, 2.4e6, 273.15
NEWTON = {
    "snes_linesearch_type": "none",
    "snes_rtol": 1e-8,
    "snes_error_if_not_converged": True,
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "petsc",
}


def simulate(cells: int, steps: int) -> float:
    corners, shape = [[0, 0], [SIDE, SIDE]], dolfinx.mesh.CellType.quadrilateral
    mesh = dolfinx.mesh.create_rectangle(MPI.COMM_SELF, corners, [cells, cells], shape)
    space = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
    state, old, test = dolfinx.fem.Function(space), dolfinx.fem.Function(space), ufl.TestFunction(space)
    gas, step = dolfinx.fem.Constant(mesh, 0.0), dolfinx.fem.Constant(mesh, END / steps)

    falling = ufl.conditional(state < 200, 1.5 - 0.8 / 200 * state, 0.7 - 0.2 / 800 * (state - 200))
    conductivity = ufl.min_value(1.5, ufl.max_value(0.5, falling))
    x, y = ufl.SpatialCoordinate(mesh)
    in_fire = ufl.conditional(ufl.max_value(x, y) > SIDE * (1 - 1e-9), 1.0, 0.0)
    flux = 10 * (gas - state) + 0.8 * 5.67e-8 * ((gas + KELVIN) ** 4 - (state + KELVIN) ** 4)
    inside = CAPACITY * (state - old) / step * test + conductivity * ufl.inner(ufl.grad(state), ufl.grad(test))
    residual = inside * ufl.dx(degree=3) - in_fire * flux * test * ufl.ds(degree=3)
    problem = NonlinearProblem(residual, state, petsc_options_prefix="column_", petsc_options=NEWTON)
    for n in range(steps):
        gas.value = 345 * math.log10(8 * (n + 0.5) * END / steps / 60 + 1)
        problem.solve()
        old.x.array[:] = state.x.array
    return float(state.x.array.min())


if __name__ == "__main__":
    args = protocol.command_line(__doc__, size=32).parse_args()
    print(json.dumps({"centre": simulate(args.cells, args.steps), "seconds_total": protocol.seconds()}))
