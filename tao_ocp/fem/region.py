"""A set of cells or facets to integrate over."""

import copy
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from tao_ocp.errors import InputError
from tao_ocp.fem.patch import LumpedPatch, Patch
from tao_ocp.fem.reference import PRODUCT_DEGREE, rule
from tao_ocp.fem.sampler import Points, Sampler
from tao_ocp.fem.space_time import SpaceTime
from tao_ocp.mesh import Block
from tao_ocp.parallel import Array, anywhere, total
from tao_ocp.problem import Expr, Formula, tables
from tao_ocp.problem.formulas.properties import in_groups

ON_AXIS = "lies on the axis x = 0, where a round body has no surface"

# Patches of this many points stay in the processor's cache, and bound the temporaries on large meshes.
_PATCH_POINTS = 32_768
# Compiled loops make few temporaries, and are so quick that the calls to them count.
_COMPILED_PATCH_POINTS = 131_072
# In space-time nodes, summed over the sweeps.
_COMPILED_FROM = 100_000


def repays_compiling(where: SpaceTime, sweeps: int) -> bool:
    """Whether loops that run on every step of so many sweeps save more than the compiler's time."""
    return where.nodes.total * where.grid.steps * sweeps >= _COMPILED_FROM


class Region:
    def __init__(
        self,
        where: SpaceTime,
        on: tuple[str, ...] | None = None,
        key: str = "",
        *,
        facets: bool = False,
        may_vanish: bool = False,
    ) -> None:
        """The groups `on`, or all cells. An unknown group is recorded as a fault and leaves it empty.

        The axis of a round body is no surface, and is left out; unless it `may_vanish`, something must remain.
        """
        self.where, mesh = where, where.mesh
        self.kind, self.blocks, self.everything = "cells", mesh.cells, True
        self.rows: Any = [np.arange(len(block.nodes)) for block in mesh.cells]
        self.vanishes, self.patch_type = False, Patch
        if on is None:
            return
        try:
            chosen = mesh.select(on, key, "facets" if facets else "cells", only=facets)
        except InputError as error:
            where.findings.record(error)
            self.blocks, self.rows, self.everything = [], [], False
            return
        self.kind, self.blocks, self.rows, self.everything = chosen.kind, chosen.blocks, chosen.rows, chosen.everything
        if self.kind == "facets" and where.space.radial_power:
            self._keep([mesh.points[block.nodes, 0].any(axis=1) for block in self.blocks])
            self.vanishes = not anywhere(where.comm, any(len(block.nodes) for block in self.blocks))
            if self.vanishes and not may_vanish:
                where.findings.fault(key, ON_AXIS, "name a surface of the body, or its cells")

    @classmethod
    def of_contact(cls, where: SpaceTime, index: int) -> "Region":
        """On it, a function's value is its jump. Per-group tables take the first side's cells."""
        region = cls(where)
        region.blocks, region.rows, region.everything = where.space.contacts[index], None, False
        return region

    @classmethod
    def of_all(cls, where: SpaceTime, kind: str) -> "Region":
        """All "cells", or all "facets": the outer ones and those in a group."""
        region = cls(where)
        if kind == "facets":
            region.kind, region.blocks, region.everything = kind, where.mesh.facets, False
            region.rows = [np.arange(len(block.nodes)) for block in region.blocks]
        return region

    def lumped(self) -> "Region":
        """The same, with integrals lumped at the nodes."""
        region = copy.copy(self)
        region.patch_type = LumpedPatch
        return region

    def within(self, other: "Region") -> "Region":
        """Its cells or facets that are the other's too."""
        theirs = np.concatenate([np.zeros(0, np.intp), *other.numbers])
        region = self.only([np.isin(numbers, theirs) for numbers in self.numbers])
        region.everything = self.everything and other.everything
        return region

    def only(self, masks: list[Any]) -> "Region":
        """The rows of each block that have these flags."""
        region = copy.copy(self)
        for cached in ("shares", "nodes"):
            vars(region).pop(cached, None)
        region._keep(masks)
        region.everything = False
        return region

    def by_material(self, formulas: Sequence[Formula]) -> list[tuple["Region", list[Formula]]]:
        """All cells, split so that no per-group table is left in the formulas."""
        mesh, groups = self.where.mesh, [name for f in formulas for names in tables(f.expr) for name in names]
        if not groups:
            return [(self, list(formulas))]
        for patch in self.patches(1):
            for formula in formulas:
                Sampler(self.where, formula, patch.points)  # It finds unknown groups, and cells that are left out.
        classes: dict[tuple[Expr, ...], list[int]] = {}
        for tag in np.flatnonzero(mesh.class_sizes["cells"]).tolist():
            inside = {name for name in groups if mesh.has_group(name, "cells") and mesh.in_group(name, "cells", tag)}
            classes.setdefault(tuple(in_groups(formula.expr, inside) for formula in formulas), []).append(tag)
        parts = []
        for exprs, tags in classes.items():
            part = Region(self.where)
            part._keep([np.isin(block.tags, tags) for block in part.blocks])
            part.everything = len(classes) == 1
            parts.append((part, [Formula(formula.key, expr) for formula, expr in zip(formulas, exprs, strict=True)]))
        return parts

    def _support(self, formulas: Sequence[Formula]) -> "Region":
        """For `patches`: the same, less the groups in which per-group tables make all these formulas vanish."""
        mesh = self.where.mesh
        groups = {name for formula in formulas for names in tables(formula.expr) for name in names}
        # Sampling is what reports an unknown group, so then nothing is left out.
        if not groups or self.rows is None or not all(mesh.has_group(name, self.kind) for name in groups):
            return self
        matters = np.zeros(len(mesh.class_sizes[self.kind]), dtype=bool)
        for tag in np.arange(len(matters)).tolist():
            inside = {name for name in groups if mesh.in_group(name, self.kind, tag)}
            matters[tag] = any(in_groups(formula.expr, inside).constant != 0 for formula in formulas)
        part = copy.copy(self)
        part._keep([matters[block.tags] for block in self.blocks])
        return part

    def _keep(self, masks: list[Any]) -> None:
        self.blocks = [Block(b.shape, b.nodes[mask], b.tags[mask]) for b, mask in zip(self.blocks, masks, strict=True)]
        self.rows = [rows[mask] for rows, mask in zip(self.rows, masks, strict=True)]

    def patches_for(self, formulas: Sequence[Formula], degree: int) -> Iterator[Patch]:
        """Those on which the formulas' integrals may be other than zero."""
        return self._support(formulas).patches(degree)

    def patches(self, degree: int, *, with_corners: bool = False, sweeps: int = 0) -> Iterator[Patch]:
        """Patches that serve every step of some `sweeps` get compiled loops, where that pays."""
        space = self.where.space
        compiled = repays_compiling(self.where, sweeps)
        for block, numbers in zip(self.blocks, self.numbers, strict=True):
            element = rule(block.shape, degree + space.radial_power, with_corners)
            size = (_COMPILED_PATCH_POINTS if compiled else _PATCH_POINTS) // len(element.weights)
            for first in range(0, len(block.nodes), size):
                part = slice(first, first + size)
                cells = Block(block.shape, block.nodes[part], block.tags[part])
                yield self.patch_type(space, self.kind, cells, element, numbers[part], compiled=compiled)

    @property
    def numbers(self) -> list[Any]:
        """For each block, the numbers of its rows among all this rank's cells or facets. A contact's have none."""
        if self.rows is None:
            return [np.full(len(block.nodes), -1) for block in self.blocks]
        mesh = self.where.mesh
        starts = np.cumsum([0, *(len(block.nodes) for block in (mesh.cells if self.kind == "cells" else mesh.facets))])
        return [start + rows for start, rows in zip(starts, self.rows, strict=False)]

    @cached_property
    def shares(self) -> Array:
        """Each owned node's share of the region's measure: the lumped mass."""
        nodes = self.where.nodes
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
        mesh = self.where.mesh

        def in_group(name: str) -> Any:
            if (classes := mesh.table.classes(name, self.kind)) is None:
                raise KeyError(name)
            return self._beside(classes)

        return Points([mesh.points[self.nodes, axis] for axis in range(mesh.dim)], in_group, sides=self.sides)

    def sides(self, names: Sequence[str]) -> list[tuple[set[str], Any]]:
        """Collective. Each combination of these groups that occurs, and which of `nodes` lie beside it."""
        mesh, kinds = self.where.mesh, dict[frozenset[str], list[int]]()
        sizes = mesh.class_sizes[self.kind]
        for tag in np.flatnonzero(sizes).tolist():
            inside = (name for name in names if mesh.has_group(name, self.kind) and mesh.in_group(name, self.kind, tag))
            kinds.setdefault(frozenset(inside), []).append(tag)
        return [(set(groups), self._beside(np.isin(np.arange(len(sizes)), tags))) for groups, tags in kinds.items()]

    def _beside(self, classes: Any) -> Any:
        touched = np.zeros(self.where.nodes.local)
        for block in self.blocks:
            touched[block.nodes[classes[block.tags]]] = 1
        return self.where.nodes.reduce(touched)[self.nodes] > 0
