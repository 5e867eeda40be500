"""What the equation's coefficients are like on the mesh, and whether they can be used."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tao_ocp.fem import forms
from tao_ocp.fem.forms import Form
from tao_ocp.fem.patch import Patch
from tao_ocp.fem.reference import PRODUCT_DEGREE
from tao_ocp.fem.region import Region
from tao_ocp.fem.sampler import Sampler, Values
from tao_ocp.fem.space_time import SpaceTime
from tao_ocp.parallel import largest
from tao_ocp.problem import Equation, Formula, constant

# Plain Galerkin convection oscillates once |b| h / (2 diffusion) passes 1; a little more does no visible harm.
_PECLET_LIMIT = 2.0


def fitted_to_mesh(where: SpaceTime, equation: Equation) -> Equation:
    """Record lists that do not fit the mesh's dimension, and drop them so that set-up can go on."""
    dim = where.mesh.dim
    if equation.convection and len(equation.convection) != dim:
        cause = f"has {len(equation.convection)} components, but the mesh has {dim} dimensions"
        where.findings.fault("equation.convection", cause, "give one formula an axis")
        equation = replace(equation, convection=())
    if isinstance(equation.diffusion, tuple) and len(equation.diffusion) != dim:
        cause = f"has {len(equation.diffusion)} rows, but the mesh has {dim} dimensions"
        where.findings.fault("equation.diffusion", cause, f"give one formula, or a {dim} by {dim} matrix")
        equation = replace(equation, diffusion=Formula("equation.diffusion", constant(1.0)))
    return equation


def diffusion_entries(equation: Equation, dim: int) -> list[tuple[int, int, Formula]]:
    if isinstance(equation.diffusion, Formula):
        return [(axis, axis, equation.diffusion) for axis in range(dim)]
    return [(i, j, entry) for i, row in enumerate(equation.diffusion) for j, entry in enumerate(row)]


def diffusion_forms(domain: Region, equation: Equation) -> list[Form]:
    if isinstance(equation.diffusion, Formula):
        return [Form(forms.diffusion, equation.diffusion, domain)]
    entries = diffusion_entries(equation, domain.where.mesh.dim)
    return [Form(forms.diffusion_entry(i, j), entry, domain) for i, j, entry in entries]


def has_symmetric_diffusion(equation: Equation) -> bool:
    matrix = equation.diffusion
    if isinstance(matrix, Formula):
        return True
    return all(matrix[i][j].expr is matrix[j][i].expr for i in range(len(matrix)) for j in range(i))


def extremes(where: SpaceTime, terms: Sequence[Form]) -> tuple[float, float]:
    """The least and the greatest value of the forms' coefficients and zero."""
    lowest = highest = 0.0
    for form in terms:
        for patch in form.region.patches(PRODUCT_DEGREE):
            sampler = Sampler(where, form.coefficient, patch.points)
            for step in _steps(where, [form.coefficient]):
                values = sampler.mean(step)
                lowest, highest = min(lowest, np.min(values)), max(highest, np.max(values))
    return -largest(where.comm, -lowest), largest(where.comm, highest)


def check_transport(domain: Region, equation: Equation) -> None:
    """Capacity and diffusion must be positive, and the mesh should resolve the convection."""
    where = domain.where
    entries = diffusion_entries(equation, where.mesh.dim)
    formulas = [equation.capacity, *equation.convection, *(entry for _, _, entry in entries)]
    uniform = not equation.convection and not any(f.expr.variables - {"t"} for f in formulas)
    peclet = 0.0
    for patch in domain.patches(PRODUCT_DEGREE):
        samplers = {formula: Sampler(where, formula, patch.points) for formula in formulas}
        for step in _steps(where, formulas):
            values = {formula: sampler.mean(step) for formula, sampler in samplers.items()}
            diffusion = _least_diffusion(equation, values)
            if not where.grid.steady:
                _require_positive(where, patch, "equation.capacity", "positive", values[equation.capacity])
            kind = "positive" if isinstance(equation.diffusion, Formula) else "positive definite"
            if _require_positive(where, patch, "equation.diffusion", kind, diffusion) and equation.convection:
                velocity = [values[speed] for speed in equation.convection]
                peclet = max(peclet, _cell_peclet(patch, velocity, diffusion))
        if uniform:
            break
    peclet = largest(where.comm, peclet)
    if peclet > _PECLET_LIMIT:
        where.findings.warn(
            "equation.convection",
            f"the cell Péclet number reaches {peclet:.3g}, so the state may oscillate",
            f"make the cells {peclet:.2g} times smaller (mesh.refine = {int(np.ceil(np.log2(peclet)))} more), "
            "or raise the diffusion",
        )


def _steps(where: SpaceTime, formulas: Sequence[Formula]) -> range:
    return range(where.grid.steps if any("t" in formula.expr.variables for formula in formulas) else 1)


def _least_diffusion(equation: Equation, values: dict[Formula, Values]) -> Values:
    if isinstance(equation.diffusion, Formula):
        return values[equation.diffusion]
    entries = np.stack(np.broadcast_arrays(*(values[f] for row in equation.diffusion for f in row)), axis=-1)
    matrix = entries.reshape(*entries.shape[:-1], len(equation.diffusion), -1)
    return np.linalg.eigvalsh(matrix + matrix.swapaxes(-1, -2))[..., 0] / 2


def _require_positive(where: SpaceTime, patch: Patch, key: str, kind: str, values: Values) -> bool:
    bad = np.asarray(values) <= 0
    if bad.any():
        what = "its least eigenvalue" if "definite" in kind else "it"
        cause = f"is not {kind}{patch.points.place(bad)}: {what} falls to {np.min(values):.6g}"
        where.findings.fault(key, cause, f"it must be {kind} everywhere and at all times")
    return not bad.any()


def _cell_peclet(patch: Patch, velocity: list[Values], diffusion: Values) -> float:
    """|b| h / (2 diffusion), with h = 2 |b| / Σ |b·∇φ| the cell's length along the flow."""
    components = [np.broadcast_to(speed, patch.weights.shape) for speed in velocity]
    along = sum(speed[..., None] * gradient for speed, gradient in zip(components, patch.gradients, strict=True))
    crossing = np.maximum(np.abs(along).sum(axis=-1), np.finfo(float).tiny)
    return float(np.max(sum(speed**2 for speed in components) / crossing / diffusion))
