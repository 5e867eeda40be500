"""A set of cells or facets to integrate over."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from tao_ocp.errors import InputError
from tao_ocp.fem.patch import Patch
from tao_ocp.fem.reference import PRODUCT_DEGREE, rule
from tao_ocp.fem.sampler import Points
from tao_ocp.fem.space_time import SpaceTime
from tao_ocp.mesh import Block
from tao_ocp.parallel import Array, total

# Patches of this many points stay in the processor's cache, and bound the temporaries on large meshes.
_PATCH_POINTS = 32_768
# In space-time nodes.
_COMPILED_FROM = 100_000


class Region:
    def __init__(
        self, where: SpaceTime, on: tuple[str, ...] | None = None, key: str = "", *, facets: bool = False
    ) -> None:
        """The groups `on`, or all cells. An unknown group is recorded as a fault and leaves it empty."""
        self.where, mesh = where, where.mesh
        self.kind, self.blocks, self.everything = "cells", mesh.cells, True
        self.rows: list[Any] = [np.arange(len(block.nodes)) for block in mesh.cells]
        if on is None:
            return
        try:
            chosen = mesh.select(on, key, "facets" if facets else "cells", only=facets)
        except InputError as error:
            for fault in error.faults:
                where.findings.fault(fault.key, fault.cause, fault.hint)
            self.blocks, self.rows, self.everything = [], [], False
        else:
            self.kind, self.blocks, self.rows = chosen.kind, chosen.blocks, chosen.rows
            self.everything = chosen.everything

    def patches(self, degree: int, *, with_corners: bool = False, every_step: bool = False) -> Iterator[Patch]:
        """Patches that serve `every_step` get compiled loops, where the work repays the compiler's time."""
        compiled = every_step and self.where.mesh.nodes.total * self.where.grid.steps >= _COMPILED_FROM
        for block in self.blocks:
            element = rule(block.shape, degree, with_corners)
            size = _PATCH_POINTS // len(element.weights)
            for first in range(0, len(block.nodes), size):
                part = slice(first, first + size)
                cells = Block(block.shape, block.nodes[part], block.tags[part])
                yield Patch(self.where.mesh, self.kind, cells, element, compiled=compiled)

    @cached_property
    def shares(self) -> Array:
        """Each owned node's share of the region's measure: the lumped mass."""
        nodes = self.where.mesh.nodes
        local = np.zeros(nodes.local)
        for patch in self.patches(PRODUCT_DEGREE):
            patch.add_load(1.0, local)
        return nodes.reduce(local)

    @cached_property
    def nodes(self) -> Any:
        """The owned nodes that lie in the region."""
        return np.flatnonzero(self.shares > 0)

    @property
    def measure(self) -> float:
        return total(self.where.comm, self.shares.sum())

    def node_points(self) -> Points:
        """The points of `nodes`. Sampling a per-group table on them is collective."""
        mesh, chosen, kind, blocks = self.where.mesh, self.nodes, self.kind, self.blocks

        def in_group(name: str) -> Any:
            if not mesh.has_group(name, kind):
                raise KeyError(name)
            touched = np.zeros(mesh.nodes.local)
            for block in blocks:
                touched[block.nodes[mesh.in_group(name, kind, block.tags)]] = 1
            return mesh.nodes.reduce(touched)[chosen] > 0

        return Points([mesh.points[chosen, axis] for axis in range(mesh.dim)], in_group)
