"""A steady equation is singular unless each connected part of the body can lose its heat."""

from collections.abc import Sequence

import numpy as np

from tao_ocp.fem.enclosed import Enclosed
from tao_ocp.fem.forms import Form
from tao_ocp.fem.reference import PRODUCT_DEGREE
from tao_ocp.fem.region import Region
from tao_ocp.fem.sampler import Sampler
from tao_ocp.mesh.arrays import place
from tao_ocp.parallel import summed
from tao_ocp.pde.dirichlet import Dirichlet
from tao_ocp.pde.enclosures import joined_parts


def require_outlets(
    dirichlet: Dirichlet, exchanges: Sequence[Form], nonlinear: Sequence[Region], enclosures: Sequence[Enclosed]
) -> None:
    """Collective. Records a fault."""
    where = dirichlet.where
    outlets = np.zeros(where.nodes.local)
    outlets[dirichlet.nodes] = 1
    open_surfaces = [region for enclosed in enclosures if enclosed.is_open for region in enclosed.surfaces.values()]
    for block in (block for region in (*nonlinear, *open_surfaces) for block in region.blocks):
        outlets[block.nodes] = 1
    for form in exchanges:
        for patch in form.region.patches(PRODUCT_DEGREE):
            patch.add_load(np.abs(Sampler(where, form.coefficient, patch.points).at(0.0)), outlets)
    count, parts = joined_parts(where, enclosures)
    closed = summed(where.comm, np.bincount(parts, outlets, count).astype(float)) == 0
    # A condition on a group that is not there has its own fault.
    if not closed.any() or any(fault.key.startswith(("boundary[", "enclosure[")) for fault in where.findings.faults):
        return
    whole = "the steady equation is singular: with no fixed value, and no reaction or flux that depends on state"
    cause = f"{whole}, any constant can be added to a solution"
    if not closed.all() and len(points := where.mesh.points[parts == closed.argmax()]):
        cause = f"{whole}, the part of the mesh at {place(points[0])}, joined to no other, keeps its heat"
    elif not closed.all():
        return
    hint = 'give a [[boundary]] with a value, or a flux such as "h * (ambient - state)", or add [time]'
    if closed.all() and exchanges:
        cause = (
            "the steady equation is singular: its reactions and fluxes do not depend on state at any quadrature point"
        )
        hint = "check their coefficients. A patch that is narrower than the cells needs a finer mesh, or its own group"
    for warning in where.findings.warnings if not closed.all() else ():
        hint = f"{warning.cause}; {warning.hint}" if "not joined" in warning.cause else hint
    where.findings.fault("boundary", cause, hint)
