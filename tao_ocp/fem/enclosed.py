"""An enclosure on the mesh: its surfaces, the patch of each facet, and the view factors between the patches."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from mpi4py import MPI

from tao_ocp.fem.reference import PRODUCT_DEGREE
from tao_ocp.fem.region import Region
from tao_ocp.fem.sites import PatchSites
from tao_ocp.fem.space_time import SpaceTime
from tao_ocp.fem.view_factors.factors import Progress, ViewFactors, view_factors
from tao_ocp.fem.view_factors.kept import kept_factors
from tao_ocp.fem.view_factors.patches import patches_of, usual_count
from tao_ocp.fem.view_factors.surfaces import SHADING, Facets
from tao_ocp.mesh.arrays import centres, place
from tao_ocp.mesh.capacity import machine_memory
from tao_ocp.parallel import Array, anywhere, on_root
from tao_ocp.problem.formulas.expr import AXES

if TYPE_CHECKING:
    from tao_ocp.problem.sections.enclosures import Enclosure

# A mirror may miss the body's face by this share of the body's size.
_ON_MIRROR = 1e-6
# To look for leaks, the patches are merged into about so many.
_ROUGH_PATCHES = 100
# A smaller share of lost radiation is given back to the patches without a word.
_LEAK = 1e-4
# Surfaces outside the enclosure are pointed out if they stop more than this share.
_STOPPED = 0.01
# For each pair of patches, on each rank: the view factors, the exchange, and two more matrices while that is made.
_BYTES_A_PAIR = 32


class Enclosed:
    """Making one is collective, and records faults. One that has any has no `surfaces`."""

    def __init__(self, where: SpaceTime, stated: Enclosure) -> None:
        self.where = where
        self.stated = stated
        self.surfaces: dict[str, Region] = {}
        """By group. A facet in several belongs to the first."""
        self.count = 0
        """Of the patches."""
        self.lookup = np.full(sum(len(block.nodes) for block in where.mesh.facets), -1)
        """The patch of each of this rank's facets."""
        self.is_open = False
        """Whether it sees its surroundings."""
        self._factors: ViewFactors | None = None
        earlier = len(where.findings.faults)
        self._mirrors = self._checked_mirrors()
        outer = self._off_mirrors(Region(where, ("boundary",), facets=True, may_vanish=True))
        surfaces = self._surfaces(outer)
        if anywhere(where.comm, len(where.findings.faults) > earlier) or not surfaces:
            return
        self._make_patches(outer, surfaces)
        if self._fits_in_memory():
            self.surfaces = surfaces
            self._look_for_leaks()

    def factors(self, progress: Progress = lambda done, rounds: None) -> ViewFactors:
        """Collective when it is first called, as it then traces the rays."""
        if self._factors is None:
            self._factors = self._traced(progress, rough=False)
        return self._factors

    def _traced(self, progress: Progress, *, rough: bool) -> ViewFactors:
        comm = self.where.comm
        options: dict[str, Any] = {
            "radial_power": self.where.space.radial_power,
            "mirrors": self._mirrors,
            "closed": self.stated.ambient is None,
            "rough": rough,
        }
        patches = self._patches // (1 + self.count // _ROUGH_PATCHES) if rough else self._patches
        make = partial(view_factors, self._facets, patches, comm, progress=progress, **options)
        return kept_factors(self._facets, (patches, *options.values()), comm, make)

    def _checked_mirrors(self) -> Array:
        """As (low and high, axes), and infinite where there is none."""
        mesh = self.where.mesh
        mirrors = np.full((2, mesh.dim), np.inf) * [[-1], [1]]
        slack = _ON_MIRROR * np.ptp(mesh.bounds, axis=0).max()
        for axis, value in self.stated.mirrors:
            fault = partial(self.where.findings.fault, f"{self.stated.key}.mirrors.{AXES[axis]}")
            if axis >= mesh.dim:
                fault(f"the mesh has no axis {AXES[axis]}", "remove this mirror")
                continue
            low, high = mesh.bounds[:, axis]
            side = int(value > (low + high) / 2)
            if axis == 0 and self.where.space.radial_power:
                fault("x is the radius of a round body, which has no plane there", "the axis needs no mirror")
            elif low + slack < value < high - slack:
                cause = f"{AXES[axis]} = {value:g} cuts through the body, which reaches from {low:.6g} to {high:.6g}"
                fault(cause, "mesh only what lies on one side of a mirror")
            elif np.isfinite(mirrors[side, axis]):
                fault("both mirrors lie on one side of the body", "give one for each side")
            else:
                mirrors[side, axis] = max(value, high) if side else min(value, low)
        return mirrors

    def _off_mirrors(self, region: Region) -> Region:
        """Facets in a mirror are a cut through the body, and no surface."""
        mesh = self.where.mesh
        slack = _ON_MIRROR * np.ptp(mesh.bounds, axis=0).max()
        gaps = (np.abs(mesh.points[block.nodes][:, :, None] - self._mirrors) for block in region.blocks)
        return region.only([~(gap <= slack).all(axis=1).any(axis=(1, 2)) for gap in gaps])

    def _surfaces(self, outer: Region) -> dict[str, Region]:
        where = self.where
        key = f"{self.stated.key}.on"
        boundary = Region(where, ("boundary",), facets=True, may_vanish=True)
        taken = np.zeros(len(self.lookup), dtype=bool)
        surfaces = {}
        for name in self.stated.on:
            region = Region(where, (name,), key, facets=True)
            if anywhere(where.comm, _size(region.within(boundary)) < _size(region)):
                cause = f"'{name}' lies inside the body, wholly or in part, where nothing radiates"
                where.findings.fault(key, cause, "name outer surfaces, and leave the space between them unmeshed")
            region = region.within(outer)
            region = region.only([~taken[numbers] for numbers in region.numbers])
            for numbers in region.numbers:
                taken[numbers] = True
            if anywhere(where.comm, _size(region)):
                surfaces[name] = region
        if not surfaces:
            where.findings.fault(key, "has no facets outside the mirrors", "name the surfaces that face each other")
        return surfaces

    def _make_patches(self, outer: Region, surfaces: dict[str, Region]) -> None:
        mesh = self.where.mesh
        groups = np.full(len(self.lookup), -1)
        for index, region in enumerate(surfaces.values()):
            groups[np.concatenate([np.zeros(0, np.intp), *region.numbers])] = index
        middles = np.concatenate([centres(mesh.points, block.nodes) for block in mesh.cells])
        corners = np.zeros((0, (1, 2, 4)[mesh.dim - 1], mesh.dim))
        numbers: list[Any] = [np.zeros(0, np.intp)]
        parts = [Facets(corners, corners[:, 0], np.zeros(0), numbers[0])]
        for patch in outer.patches(PRODUCT_DEGREE):
            own = groups[patch.numbers]
            # The class of a facet tells its material too, and the group keeps the heat balance apart.
            kinds = np.where(own < 0, SHADING, own + len(surfaces) * patch.tags.astype(np.intp))
            inside = middles[PatchSites(mesh, patch).numbers("cells")]
            parts.append(Facets.of(mesh.points[patch.corners], inside, patch.weights.sum(axis=1), kinds))
            numbers.append(patch.numbers)
        self._facets, places = Facets.joined(parts).gathered(mesh.comm)
        radiating = self._facets.kinds != SHADING
        self._patches = np.full(len(radiating), -1)
        self.facet_count = int(radiating.sum())
        self._wanted = self.stated.patches or usual_count(self.facet_count)
        self._patches[radiating] = on_root(mesh.comm, lambda: patches_of(self._facets[radiating], self._wanted))
        self.lookup[np.concatenate(numbers)] = self._patches[places]
        self.count = int(self._patches.max()) + 1
        self.groups = np.zeros(self.count, np.intp)
        """For each patch, its place among the `surfaces`."""
        self.groups[self._patches[radiating]] = self._facets.kinds[radiating] % len(surfaces)

    def _fits_in_memory(self) -> bool:
        comm = self.where.comm
        neighbours = comm.Split_type(MPI.COMM_TYPE_SHARED)
        needed = _BYTES_A_PAIR * self.count**2 * neighbours.size
        neighbours.Free()
        available = machine_memory()
        if needed > available:
            cause = f"{self.count:,} patches need {needed / 1e9:,.1f} GB on a machine that has {available / 1e9:.1f} GB"
            if self.count > self._wanted:
                hint = "each face of the surface needs a patch: leave small parts out, or use fewer ranks on a machine"
                self.where.findings.fault(f"{self.stated.key}.on", cause, hint)
            else:
                self.where.findings.fault(
                    f"{self.stated.key}.patches", cause, "ask for fewer, or use fewer ranks on a machine"
                )
        return not anywhere(comm, needed > available)

    def _look_for_leaks(self) -> None:
        """With a few rays, so that a fault need not wait for the view factors."""
        key = self.stated.key
        findings = self.where.findings
        found = self._traced(lambda done, rounds: None, rough=True)
        self.is_open = self.stated.ambient is not None and found.escaped.share + found.stopped.share > 0
        escaped, stopped = (f"{100 * loss.share:.3g}% of its radiation" for loss in (found.escaped, found.stopped))
        stopped += f" meets surfaces that are not in {key}.on, as from {place(found.stopped.start)}"
        stopped += f" to {place(found.stopped.end)}"
        if self.stated.ambient is not None:
            if not self.is_open:
                findings.warn(f"{key}.ambient", "has no effect, as the enclosure is closed", "remove it")
            elif found.stopped.share > _STOPPED:
                hint = "add their groups to on. With an emissivity of 0 they reflect all, as an insulated wall does"
                findings.warn(f"{key}.on", f"{stopped}. These count as black, and at the ambient temperature", hint)
        elif found.stopped.share > max(_LEAK, found.escaped.share):
            hint = "add their groups to on; or give ambient, the temperature at which they are to count as black"
            findings.fault(f"{key}.ambient", f"is missing, but the enclosure leaks: {stopped}", hint)
        elif found.escaped.share > _LEAK:
            way = f"as from {place(found.escaped.start)} through {place(found.escaped.end)}"
            hint = "give the temperature of the surroundings, name a plane of symmetry in mirrors, or close the gap"
            findings.fault(f"{key}.ambient", f"is missing, but the enclosure leaks: {escaped} escapes, {way}", hint)


def _size(region: Region) -> int:
    return sum(len(block.nodes) for block in region.blocks)
