"""What enclosures mean for the body as a whole: the parts that they join, and a first guess for a steady state."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from tao_ocp.fem.enclosed import Enclosed
from tao_ocp.fem.space_time import SpaceTime
from tao_ocp.mesh.conformity import linked
from tao_ocp.parallel import Array, largest, summed, total


def joined_parts(where: SpaceTime, enclosures: Sequence[Enclosed]) -> tuple[int, Any]:
    """As `Space.parts`, but the parts in one enclosure count as one. Collective."""
    count, parts = where.space.parts
    if count == 1 or not enclosures:
        return count, parts
    count, merged = linked(count, (np.flatnonzero(_parts_in(enclosed))[None] for enclosed in enclosures))
    return count, merged[parts]


def excuse_loose_parts(where: SpaceTime, enclosures: Sequence[Enclosed]) -> None:
    """Withdraw the mesh's warning of parts that lie apart, if heat does cross between them all. Collective."""
    if enclosures and joined_parts(where, enclosures)[0] == 1:
        findings = where.findings
        findings.warnings = [warning for warning in findings.warnings if "parts that lie apart" not in warning.cause]


def warm_guess(enclosed: Enclosed, state: Array, load: Array) -> None:
    """Raise a steady problem's first guess to where the surfaces could radiate all of the load. Collective.

    Near absolute zero the matrix is singular, and from below Newton's method overshoots far.
    """
    where = enclosed.where
    stated = enclosed.stated
    inside = _parts_in(enclosed)[where.space.parts[1][: where.owned]]
    hottest = max(largest(where.comm, state[inside].max(initial=-np.inf)) - stated.absolute_zero, 0.0)
    flux = total(where.comm, np.abs(load[inside]).sum()) / enclosed.factors().areas.sum()
    state[inside] = stated.absolute_zero + (hottest**4 + flux / stated.stefan_boltzmann) ** 0.25


def _parts_in(enclosed: Enclosed) -> Any:
    """Flags for the body's connected parts."""
    count, parts = enclosed.where.space.parts
    touched = np.zeros(count)
    for block in (block for region in enclosed.surfaces.values() for block in region.blocks):
        touched[parts[block.nodes]] = 1
    return summed(enclosed.where.comm, touched) > 0
