"""What the equation's coefficients are like on the mesh, and whether they can be used."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tao_ocp.fem.forms import Form
from tao_ocp.fem.reference import PRODUCT_DEGREE
from tao_ocp.fem.region import Region
from tao_ocp.fem.sampler import Sampler
from tao_ocp.fem.space_time import SpaceTime
from tao_ocp.fem.unknowns import Unknowns
from tao_ocp.parallel import largest
from tao_ocp.pde.upwinding import cell_peclet
from tao_ocp.problem import Equation, Formula, constant

# Plain Galerkin convection oscillates once |b| h / (2 diffusion) passes 1; a little more does no visible harm.
_PECLET_LIMIT = 2.0


def fitted_to_mesh(where: SpaceTime, equation: Equation) -> Equation:
    """Record lists that do not fit the mesh's dimension, and drop them so that set-up can go on."""
    dim = where.mesh.dim
    for name in ("convection", "velocity"):
        if len(speeds := getattr(equation, name)) not in (0, dim):
            cause = f"has {len(speeds)} components, but the mesh has {dim} dimensions"
            where.findings.fault(f"equation.{name}", cause, "give one formula an axis")
            equation = replace(equation, **{name: ()})  # type: ignore[arg-type]
    if isinstance(equation.diffusion, tuple) and len(equation.diffusion) != dim:
        cause = f"has {len(equation.diffusion)} rows, but the mesh has {dim} dimensions"
        where.findings.fault("equation.diffusion", cause, f"give one formula, or a {dim} by {dim} matrix")
        equation = replace(equation, diffusion=Formula("equation.diffusion", constant(1.0)))
    return equation


def extremes(where: SpaceTime, terms: Sequence[Form]) -> tuple[float, float]:
    """The least and the greatest value of the forms' coefficients and zero."""
    lowest = highest = 0.0
    for form in terms:
        for patch in form.region.patches(PRODUCT_DEGREE):
            sampler = Sampler(where, form.coefficient, patch.points)
            for step in range(where.grid.steps if "t" in form.coefficient.expr.variables else 1):
                values = sampler.mean(step)
                lowest, highest = min(lowest, np.min(values)), max(highest, np.max(values))
    return -largest(where.comm, -lowest), largest(where.comm, highest)


def warn_of_unresolved_flow(unknowns: Unknowns, domain: Region, equation: Equation) -> None:
    where, key = domain.where, "equation.velocity" if equation.velocity else "equation.convection"
    if equation.stabilise or not equation.flow():
        return
    number = Formula(key, unknowns.guessed(cell_peclet(equation, where.mesh.dim)))
    _, peclet = extremes(where.quietly(), [Form(number, domain)])
    if peclet > _PECLET_LIMIT:
        where.findings.warn(
            key,
            f"the cell Péclet number reaches {peclet:.3g}, so the state may oscillate",
            f"make the cells {peclet:.2g} times smaller (mesh.refine = {int(np.ceil(np.log2(peclet)))} more), "
            "or set equation.stabilise = true",
        )
