"""Prescribed values on the boundary."""

from collections.abc import Sequence

import numpy as np

from tao_ocp.fem.region import ON_AXIS, Region
from tao_ocp.fem.sampler import Sampler
from tao_ocp.fem.space_time import SpaceTime
from tao_ocp.parallel import Array, anywhere
from tao_ocp.problem import Boundary


class Dirichlet:
    """Where two conditions meet at a node, the later one holds."""

    def __init__(self, where: SpaceTime, boundaries: Sequence[Boundary]) -> None:
        parts = [
            (Region(where, boundary.on, f"{boundary.key}.on", facets=True, may_vanish=True), boundary)
            for boundary in boundaries
            if boundary.value is not None
        ]
        self.nodes = np.unique(np.concatenate([np.zeros(0, np.intp), *(region.nodes for region, _ in parts)]))
        self.present = anywhere(where.comm, len(self.nodes))
        self.varies = any("t" in boundary.value.expr.variables for _, boundary in parts if boundary.value)
        times = where.grid.times if self.varies else where.grid.times[:1]
        self._values = np.zeros((len(times), len(self.nodes)))
        self.keys = [boundary.key for _, boundary in parts]
        self.conditions = np.zeros(len(self.nodes), np.intp)
        """For each node, the place in `keys` of the condition that holds there."""
        for index, (region, boundary) in enumerate(parts):
            assert boundary.value is not None
            if region.vanishes:
                hint = "the axis needs no condition; for a wire or a bore, let the mesh begin at its radius"
                where.findings.fault(f"{boundary.key}.on", f"{ON_AXIS} to hold a value", hint)
            sampler, columns = (
                Sampler(where, boundary.value, region.node_points()),
                self.nodes.searchsorted(region.nodes),
            )
            self.conditions[columns] = index
            for row, time in zip(self._values, times, strict=True):
                row[columns] = sampler.at(time)

    def at(self, level: int) -> Array:
        return self._values[level if self.varies else 0]
