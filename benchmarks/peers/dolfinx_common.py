"""What the dolfinx-adjoint programs share: set-up on the unit square, and the optimisation."""

import dolfinx_solver  # noqa: F401  (must load MPI before DOLFINx does)

# isort: split
import argparse
from collections.abc import Callable
from typing import Any

import basix.ufl
import dolfinx
import dolfinx_adjoint
import protocol
import pyadjoint
import ufl
from mpi4py import MPI

Options = dict[str, Any]

# Exact for the cubic reaction on Q1; UFL's own estimates would spend many more points on the data.
DEGREE = 4
dx = ufl.dx(degree=DEGREE)

# The solver of dolfinx-adjoint's demos, which factors the matrix anew for every solve.
MUMPS: Options = {
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
    "ksp_error_if_not_converged": True,
}

# One factorisation for the whole run.
CHOLESKY: Options = MUMPS | {
    "pc_type": "cholesky",
    "pc_factor_mat_solver_type": "petsc",
    "pc_factor_mat_ordering_type": "nd",
    "ksp_reuse_preconditioner": True,
}

# The same in 3D, where PETSc's own factorisation has no dense blocks to be quick with.
SUPERNODAL: Options = MUMPS | {"pc_type": "cholesky", "ksp_reuse_preconditioner": True}

# A replay starts Newton at the last evaluation's state, where only an absolute tolerance can be met.
NEWTON = {"snes_linesearch_type": "none", "snes_atol": 1e-10, "snes_error_if_not_converged": True}


def parse_arguments(description: str | None, *, size: int) -> argparse.Namespace:
    """The common options, and the choice of linear solver."""
    parser = protocol.command_line(description, size=size)
    parser.add_argument("--mumps", action="store_true", help="factor for every solve, as the demos do")
    return parser.parse_args()


def quadrilaterals(cells: int) -> tuple[dolfinx.mesh.Mesh, dolfinx.fem.FunctionSpace, dolfinx.fem.FunctionSpace]:
    """The unit square, with a Q1 space for the state and a P0 space for the control."""
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, cells, cells, dolfinx.mesh.CellType.quadrilateral)
    return mesh, dolfinx.fem.functionspace(mesh, ("Lagrange", 1)), dolfinx.fem.functionspace(mesh, ("DG", 0))


def zero_on_boundary(space: dolfinx.fem.FunctionSpace) -> dolfinx.fem.DirichletBC:
    """The homogeneous Dirichlet condition."""
    dim = space.mesh.topology.dim
    space.mesh.topology.create_connectivity(dim - 1, dim)
    facets = dolfinx.mesh.exterior_facet_indices(space.mesh.topology)
    return dolfinx.fem.dirichletbc(0.0, dolfinx.fem.locate_dofs_topological(space, dim - 1, facets), space)


def tabulate(mesh: dolfinx.mesh.Mesh, formula: Callable[..., Any]) -> dolfinx_adjoint.Function:
    """A formula of the coordinates at the quadrature points of `dx`, so that no sweep evaluates it again."""
    element = basix.ufl.quadrature_element(mesh.basix_cell(), degree=DEGREE)
    values = dolfinx_adjoint.Function(dolfinx.fem.functionspace(mesh, element))
    values.interpolate(lambda points: formula(*points[: mesh.topology.dim]))
    return values


def minimise(
    objective: pyadjoint.AdjFloat,
    controls: list[dolfinx_adjoint.Function],
    *,
    bounds: tuple[float, float],
    curvature: float,
    record: protocol.Record,
) -> None:
    """L-BFGS-B on the taped objective.

    `curvature` is alpha × step × cell volume, the control cost's second derivative in one unknown. Dividing
    by it gives SciPy the L2 gradient of J/alpha, since the mesh is uniform (boundary nodes apart).
    """
    pyadjoint.pause_annotation()
    reduced = pyadjoint.ReducedFunctional(
        objective,
        [pyadjoint.Control(control) for control in controls],
        eval_cb_post=lambda value, _: record(float(value) * curvature),
    )
    pyadjoint.minimize(
        reduced,
        method="L-BFGS-B",
        scale=1 / curvature,
        bounds=[[bound] * len(controls) for bound in bounds],
        options=dict(protocol.LBFGSB_OPTIONS),
    )
