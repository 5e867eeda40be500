"""Quadrature for a formula that is finer than the mesh. It corrects the usual rule, on the cells that need it."""

from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import numpy as np

from tao_ocp.fem.patch import Patch
from tao_ocp.fem.reference import DATA_DEGREE, rule
from tao_ocp.fem.region import Region
from tao_ocp.fem.sampler import Points, Sampler
from tao_ocp.fem.time_grid import TimeRule
from tao_ocp.fem.traces import Trace
from tao_ocp.mesh import Block
from tao_ocp.mesh.arrays import chunks
from tao_ocp.mesh.refine import CHILDREN
from tao_ocp.mesh.shapes import SHAPES
from tao_ocp.parallel import Array, largest, total
from tao_ocp.problem import Expr, Formula
from tao_ocp.problem.formulas.enclosure import enclose, sharp_parts

# A piece is split while its doubt is over this share of the whole integral, and there are no more pieces than this.
_ONCE, _EACH_STEP = (1e-5, 300_000), (1e-4, 30_000)
_MOST_LEVELS, _PROBES = 20, 9
# The usual rule stays if it is right to this share, so that data which the mesh resolves cost and change nothing.
_MATTERS = 0.01
# A cell with a kink is split if it spans this share of the formula's whole range, and a piece of it at the second.
_KINK, _KINK_INSIDE = 0.25, 0.04


@dataclass(frozen=True, eq=False)
class Subcells:
    """Points in some cells. Negative weights take the usual rule's part back."""

    points: Points
    weights: Array
    test: Trace


@dataclass
class Correction:
    parts: list[Subcells] = field(default_factory=list)
    size: float = 0.0
    """The integral of the formula's absolute value; zero if the bounds alone show that it needs no correction."""
    missed: float = 0.0
    """By how much that is more than the usual rule finds."""
    moved: float = 0.0
    """The sum of the changes in each cell."""
    doubt: float = 0.0
    """What the last level changed, if the pieces ran out."""


class Refined:
    """Collective throughout. One that depends on time is tried on a few steps."""

    def __init__(self, region: Region, formula: Formula) -> None:
        self._region, self.formula, grid = region, formula, region.where.grid
        self._timed = "t" in formula.expr.variables
        steps = np.unique(np.linspace(0, grid.steps - 1, _PROBES if self._timed else 1).astype(int))
        times = grid.times[steps] + 0.382 * grid.sizes[steps] if sharp_parts(formula.expr) else []
        self.probes = [
            _corrected(region, formula.expr, time, *(_EACH_STEP if self._timed else _ONCE)) for time in times
        ]
        self.size = sum(probe.size for probe in self.probes)
        self.matters = sum(probe.moved for probe in self.probes) > _MATTERS * self.size
        self.unsettled = sum(probe.doubt for probe in self.probes) > 3 * _MATTERS * self.size

    def at(self, time: float) -> list[Subcells]:
        if not self.matters:
            return []
        return (_corrected(self._region, self.formula.expr, time, *_EACH_STEP) if self._timed else self.probes[0]).parts

    def load(self, times: TimeRule = ((0.0, 1.0),)) -> Array:
        """What the usual rule's nodal load lacks."""
        where = self._region.where
        local = np.zeros(where.nodes.local)
        for time, share in times:
            for part in self.at(time):
                part.test.add(share * part.weights * Sampler(where, self.formula, part.points).at(time), local)
        return where.nodes.reduce(local)


def refined_for_load(region: Region, formula: Formula) -> Refined:
    refined = Refined(region, formula)
    if refined.unsettled:
        cause = "is so much finer than the mesh that its integral could not be found"
        region.where.findings.warn(formula.key, cause, "refine the mesh, widen it, or use a [[point_source]]")
    return refined


@dataclass(frozen=True, eq=False)
class _Pieces:
    """Of the cells `rows` of a block. `shares[piece, corner]` are the weights of its cell's corners."""

    region: Region
    block: Block
    rows: Any
    shares: Array | None = None

    def only(self, chosen: Any) -> "_Pieces":
        return replace(self, rows=self.rows[chosen], shares=None if self.shares is None else self.shares[chosen])

    def split(self) -> "_Pieces":
        children = _children(self.block.shape)
        shares = (
            np.tile(children, (len(self.rows), 1, 1, 1)) if self.shares is None else children @ self.shares[:, None]
        )
        return replace(self, rows=np.repeat(self.rows, len(children)), shares=shares.reshape(-1, *children.shape[1:]))

    def patch(self, degree: int) -> Patch:
        region, block, space = self.region, self.block, self.region.where.space
        cells = Block(block.shape, block.nodes[self.rows], block.tags[self.rows])
        kind = region.patch_type if self.shares is None and degree == DATA_DEGREE else Patch
        patch = kind(
            space, region.kind, cells, rule(block.shape, degree + space.radial_power), self.rows, compiled=False
        )
        if self.shares is not None:
            patch.corner_axes = [(self.shares @ axis[:, :, None])[:, :, 0] for axis in patch.corner_axes]
        return patch

    def subcells(self, sign: float) -> Subcells:
        patch = self.patch(DATA_DEGREE)
        shapes = patch.values[None] if self.shares is None else patch.values @ self.shares
        return Subcells(replace(patch.points, metric=None), sign * patch.weights, Trace(patch.corners, shapes))


@cache
def _children(shape: str) -> Array:
    corners = np.arange(SHAPES[shape].corners)
    return np.array([[np.isin(corners, vertex) / len(vertex) for vertex in child] for child in CHILDREN[shape]])


def _bounds(pieces: _Pieces, expr: Expr, time: float) -> Array:
    """For each piece: its box's size, the formula's width and greatest size on it, and if it is steep or kinked."""
    mesh, kind, rows = pieces.region.where.mesh, pieces.region.kind, [np.zeros((5, 0))]
    axes = mesh.points.T.copy() if len(pieces.rows) > len(mesh.points) / 10 else mesh.points.T
    for chunk in chunks(len(pieces.rows)):
        some = pieces.only(chunk)
        nodes, tags = some.block.nodes[some.rows].T.astype(np.intp, order="C"), some.block.tags[some.rows]
        corners = [axis[nodes] for axis in axes]
        if some.shares is not None:
            corners = [np.einsum("pab,bp->ap", some.shares, axis) for axis in corners]
        lows, highs = (np.array([extreme(axis, axis=0) for axis in corners]) for extreme in (np.min, np.max))
        lengths = highs - lows

        def in_group(name: str, tags: Any = tags) -> Any:
            return mesh.in_group(name, kind, tags) if mesh.has_group(name, kind) else True

        # A jump on a face is none inside.
        boxes = list(zip(lows + 1e-7 * lengths, highs - 1e-7 * lengths, strict=True))
        low, high, *flags = enclose(expr, boxes, time, in_group)
        sizes = lengths.prod(axis=0) if kind == "cells" else lengths.max(axis=0) ** (mesh.dim - 1)
        with np.errstate(invalid="ignore"):
            rows.append(np.array(np.broadcast_arrays(sizes, high - low, np.maximum(-low, high), *flags)))
    bounds = np.hstack(rows)
    bounds[np.isnan(bounds)] = 0
    return bounds


def _measures(pieces: _Pieces) -> Array:
    parts = (pieces.only(chunk).patch(1).weights.sum(axis=1) for chunk in chunks(len(pieces.rows)))
    return np.concatenate([np.zeros(0), *parts])


def _integrals(pieces: _Pieces, expr: Expr, time: float) -> Array:
    """Of the formula on each piece, and of its absolute value."""
    if not len(pieces.rows):
        return np.zeros((2, 0))
    patch = pieces.patch(DATA_DEGREE)
    weighted = patch.weights * Sampler(pieces.region.where.quietly(), Formula("", expr), patch.points).at(time)
    return np.array([weighted.sum(axis=1), np.abs(weighted).sum(axis=1)])


def _corrected(region: Region, expr: Expr, time: float, tolerance: float, most: int) -> Correction:
    comm, found = region.where.comm, Correction()
    active = [_Pieces(region, b, np.arange(len(b.nodes))) for b in region.blocks if b.shape in CHILDREN]
    changes = [np.zeros(len(pieces.rows)) for pieces in active]
    bounds = [_bounds(pieces, expr, time) for pieces in active]
    finite = [np.where(np.isfinite(size), size, 0.0) for _, _, size, *_ in bounds]
    peak = largest(comm, max((size.max(initial=0) for size in finite), default=0))

    def doubts(bounds: Array, level: int = 0) -> Array:
        measure, width, _, steep, kinked = bounds
        wide = width > (_KINK_INSIDE if level else _KINK) * peak
        return np.where((steep > 0) | ((kinked > 0) & wide), width * measure, 0.0)

    floor = total(comm, sum(np.fmax(size - some[1], 0) @ some[0] for size, some in zip(finite, bounds, strict=True)))
    if total(comm, sum(doubts(some).sum() for some in bounds)) <= _MATTERS / 10 * floor:
        return found
    for pieces, some in zip(active, bounds, strict=True):
        some[0] = _measures(pieces)
    ceiling = total(comm, sum(size @ some[0] for size, some in zip(finite, bounds, strict=True)))
    # Most cells need no closer look, and their share of the integral is known well enough from the bounds.
    close = [doubts(some) > 1e-13 * ceiling for some in bounds]
    settled = total(comm, sum((size * some[0])[~c].sum() for size, some, c in zip(finite, bounds, close, strict=True)))
    active, bounds = (
        [a.only(c) for a, c in zip(active, close, strict=True)],
        [b[:, c] for b, c in zip(bounds, close, strict=True)],
    )
    for level in range(_MOST_LEVELS + 1):
        integrals = [_integrals(pieces, expr, time) for pieces in active]
        before, found.size = found.size, settled + total(comm, sum(some[1].sum() for some in integrals))
        found.missed += (found.size - before) * bool(level)
        rough = [doubts(some, level) > tolerance * found.size for some in bounds]
        count = total(comm, sum(r.sum() * len(_children(a.block.shape)) for r, a in zip(rough, active, strict=True)))
        if count > most or (count and level == _MOST_LEVELS):
            found.doubt = abs(found.size - before) * bool(level) if found.size else np.inf
            rough, count = [np.zeros_like(some) for some in rough], 0
        for pieces, (values, _), split, change in zip(active, integrals, rough, changes, strict=True):
            kept, sign = (~split, 1.0) if level else (split, -1.0)
            if kept.any():
                found.parts.append(pieces.only(kept).subcells(sign))
                np.add.at(change, pieces.rows[kept], sign * values[kept])
        if not count:
            break
        settled += total(comm, sum(some[1][~split].sum() for some, split in zip(integrals, rough, strict=True)))
        active = [pieces.only(split).split() for pieces, split in zip(active, rough, strict=True)]
        bounds = [np.vstack([_measures(pieces), _bounds(pieces, expr, time)[1:]]) for pieces in active]
    found.moved = total(comm, sum(np.abs(change).sum() for change in changes))
    return found
