"""The choice of a linear solver by dimension, size, symmetry and number of ranks."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from petsc4py import PETSc

from tao_ocp.mesh import Mesh
from tao_ocp.native import fronts, relaxation
from tao_ocp.parallel import anywhere
from tao_ocp.pde.cycle import Cycle
from tao_ocp.petsc_options import default_options

# Sizes in nodes up to which a sparse factorisation beats an iteration.
_DIRECT_2D = 2_000_000
_DIRECT_3D = 6_000
_DIRECT_3D_SUPERNODAL, _SOLVES_A_LARGE_FACTORISATION = 40_000, 200
_LU_NODES, _LU_SOLVES = 600_000, 200
# In nodes times solves.
_COMPILED_FROM, _SOLVES_A_FACTORISATION = 200_000, 50
_FOR_PETSCS_FACTORS = ("pc_factor_mat_solver_type", "pc_factor_mat_ordering_type", "ksp_type")
# Beyond this many interface nodes the dense Schur complement costs more than multigrid.
_INTERFACE_NODES, _INTERFACE_NODES_FEW_SOLVES = 3_000, 1_200
# Below this ratio of stiffness to mass on the diagonal, a one-level preconditioner is quicker than multigrid.
_ALGEBRAIC_STIFFNESS = 150.0
# Geometric multigrid is about twice as quick, but where there is a flow, so is an incomplete factorisation.
_GEOMETRIC_STIFFNESS = 40.0
# So many solutions are kept for first guesses. Each costs about a hundredth of an iteration.
_RECYCLED = 50


@dataclass(frozen=True)
class SystemKind:
    symmetric: bool
    definite: bool
    stiffness_ratio: float
    """Of the diagonal to its share from the mass."""
    solves: int
    """Roughly how many there will be."""
    renewals: int
    """How often the steps' sizes will call for a new matrix."""
    recurring: bool
    """Whether the solutions resemble earlier ones, as those of a sweep's steps do."""


def has_compiled_factors(mesh: Mesh, solves: int) -> bool:
    """Whether they can be had on this rank, and the work repays the compiler's time."""
    work = mesh.nodes.total * max(solves, _SOLVES_A_FACTORISATION)
    return mesh.dim > 1 and work >= _COMPILED_FROM and fronts.can_be_built()


def candidates(mesh: Mesh, kind: SystemKind, prefix: str) -> list[dict[str, str]]:
    """PETSc options for the solvers to try, the quickest first and the sturdiest last."""
    nodes, ranks = mesh.nodes.total, mesh.comm.size
    positive = kind.symmetric and kind.definite
    sturdy = pivoting(ranks) or (_factorisation("lu") if ranks == 1 else _SCHWARZ)
    if mesh.dim == 1:
        small, interface = True, ranks - 1.0
    elif mesh.dim == 2:
        small = nodes <= _DIRECT_2D * ranks
        interface = 2 * (ranks**0.5 - 1) * nodes**0.5
    else:
        small = nodes <= _DIRECT_3D
        interface = 3 * (ranks ** (1 / 3) - 1) * nodes ** (2 / 3)
    lasting = kind.solves >= _SOLVES_A_LARGE_FACTORISATION * (1 + kind.renewals)
    supernodal = mesh.dim == 3 and nodes <= _DIRECT_3D_SUPERNODAL and positive and lasting
    own_package, *own_others = map(PETSc.Options(prefix).hasName, _FOR_PETSCS_FACTORS)
    may_compile = ranks == 1 and (small or supernodal) and not (own_package or any(own_others))
    if may_compile and has_compiled_factors(mesh, kind.solves):
        return [_own("frontal.Frontal"), sturdy]
    if small and ranks == 1:
        # PETSc substitutes quicker with LU, at twice the memory. A package of the user's may know only Cholesky.
        cholesky = kind.symmetric and (nodes > _LU_NODES or kind.solves < _LU_SOLVES or own_package)
        return [_factorisation("cholesky" if cholesky else "lu"), sturdy]
    if small and interface <= (_INTERFACE_NODES if kind.solves >= interface / 4 else _INTERFACE_NODES_FEW_SOLVES):
        if nodes <= _LU_NODES * ranks:
            return [_substructuring("Substructuring"), sturdy]
        if positive:
            return [_substructuring("CholeskySubstructuring"), sturdy]
    if small and pivoting(ranks) and (ranks <= 8 or not positive):
        return [sturdy]
    if supernodal and ranks == 1 and PETSc.Sys.hasExternalPackage("suitesparse"):
        return [{"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "cholmod"}, sturdy]
    # The flexible GMRES spares a last use of the preconditioner, which counts where a solve has one or two iterations.
    krylov = {"ksp_type": "cg"} if positive else {"ksp_type": "fgmres", "ksp_gmres_restart": "60"}
    krylov |= {"ksp_norm_type": "unpreconditioned", "ksp_max_it": "1000"}
    if kind.recurring and not small and not PETSc.Options(prefix).hasName("ksp_type"):
        # Fischer (1998): start from the best combination of earlier solutions, in the energy or else in the residual.
        krylov |= {"ksp_guess_type": "fischer", "ksp_guess_fischer_model": f"{2 if positive else 1},{_RECYCLED}"}
    one_level = krylov | {"pc_type": "bjacobi", "sub_pc_type": "icc" if positive else "ilu"}
    is_nested = anywhere(mesh.comm, mesh.depths.any())
    if kind.stiffness_ratio < (_GEOMETRIC_STIFFNESS if is_nested and kind.symmetric else _ALGEBRAIC_STIFFNESS):
        return [one_level, sturdy]
    # Over-relaxing saves up to an eighth of the iterations, but is safe only for a positive definite matrix.
    algebraic = _ALGEBRAIC | {"mg_levels_pc_sor_omega": "1.3" if positive else "1"}
    geometric = _GEOMETRIC | {"mg_levels_pc_sor_omega": "1.2" if positive else "1"}
    if not is_nested:
        return [krylov | algebraic, one_level, sturdy]
    # The coarsest mesh may be of any size. A small one gets a single level of this, which is a factorisation.
    coarsest = {f"mg_coarse_{name}": value for name, value in algebraic.items()}
    return [krylov | geometric | coarsest, one_level, sturdy]


_SMOOTHER = {"mg_levels_ksp_type": "richardson", "mg_levels_ksp_max_it": "1", "mg_levels_pc_type": "sor"}
_ALGEBRAIC = {"pc_type": "gamg", "pc_gamg_threshold": "0", "pc_gamg_coarse_eq_limit": "500"} | _SMOOTHER
_GEOMETRIC = {"pc_type": "mg"} | _SMOOTHER
_SCHWARZ = {
    "ksp_type": "gmres",
    "ksp_gmres_restart": "200",
    "ksp_pc_side": "right",
    "ksp_norm_type": "unpreconditioned",
    "pc_type": "asm",
    "pc_asm_overlap": "4",
    "sub_pc_type": "lu",
}


def _factorisation(kind: str) -> dict[str, str]:
    return {"ksp_type": "preonly", "pc_type": kind, "pc_factor_mat_ordering_type": "nd"}


def _substructuring(name: str) -> dict[str, str]:
    return _own(f"substructuring.{name}")


def _own(name: str) -> dict[str, str]:
    return {"ksp_type": "preonly", "pc_type": "python", "pc_python_type": f"tao_ocp.pde.{name}"}


def pivoting(ranks: int) -> dict[str, str]:
    for package in ("mumps", "superlu_dist"):
        if PETSc.Sys.hasExternalPackage(package):
            return {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": package}
    return {}


def configure(
    ksp: PETSc.KSP,
    matrix: PETSc.Mat,
    defaults: Mapping[str, str],
    prolongations: Callable[[], list[PETSc.Mat]] = list,
    operator: PETSc.Mat | None = None,
) -> None:
    """Set a solver up for this matrix, or for an `operator` that it only preconditions.

    Inner solvers read their options late, so all of it happens here. A preconditioner that the user has tuned stays
    PETSc's own.
    """
    is_users = any(name.startswith(("pc_", "mg_")) for name in PETSc.Options(ksp.getOptionsPrefix()).getAll())
    with default_options(ksp.getOptionsPrefix(), defaults):
        ksp.getPC().setType("none")
        ksp.setOperators(operator or matrix, matrix)
        is_geometric = PETSc.Options(ksp.getOptionsPrefix()).getString("pc_type") == "mg"
        if is_geometric:
            _set_levels(ksp.getPC(), prolongations())
        # The levels have no other matrices, also where it is the user who asks for them.
        with default_options(ksp.getOptionsPrefix(), {"pc_mg_galerkin": "both"} if is_geometric else {}):
            ksp.setFromOptions()
        ksp.setUp()
        ksp.setUpOnBlocks()
        smooths_by_sor = defaults.get("mg_levels_pc_type") == "sor" and not is_users
        if smooths_by_sor and not anywhere(ksp.getComm().tompi4py(), not relaxation.can_be_built()):
            _compile_cycle(ksp, defaults)


def _compile_cycle(ksp: PETSc.KSP, options: Mapping[str, str]) -> None:
    """Put the compiled cycle in place of the solver's multigrid."""
    hierarchy = ksp.getPC()
    omega = options["mg_levels_pc_sor_omega"]
    omegas = {"mg": float(omega), "gamg": float(options.get("mg_coarse_mg_levels_pc_sor_omega", omega))}
    cycle = PETSc.PC().createPython(Cycle(hierarchy, omegas), ksp.getComm())
    cycle.setOptionsPrefix(ksp.getOptionsPrefix())
    cycle.setOperators(*hierarchy.getOperators())
    ksp.setPC(cycle)
    # The solvers on the coarsest level read their options only now.
    cycle.setUp()


def preconditioner_of(ksp: PETSc.KSP) -> str:
    """PETSc's name for its type. A compiled cycle goes by that of its multigrid."""
    pc = ksp.getPC()
    context = pc.getPythonContext() if pc.getType() == "python" else None
    return str((context.hierarchy if isinstance(context, Cycle) else pc).getType())


def _set_levels(pc: PETSc.PC, prolongations: list[PETSc.Mat]) -> None:
    """PETSc counts the levels from the coarsest."""
    pc.setType("mg")
    pc.setMGLevels(len(prolongations) + 1)
    for level, prolongation in enumerate(reversed(prolongations), start=1):
        pc.setMGInterpolation(level, prolongation)
