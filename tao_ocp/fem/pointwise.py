"""Terms ∫ f(x, t, fields, ∇fields) v of any form, with their first and second derivatives by the fields.

A field is a nodal function with a name. An integrand names its value by that name, and its derivatives as in
"state_x". It may also use "step", "start" and "end": the step's length and the times of its two levels; and unknowns
and further states, which are given numbers here.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
import scipy.sparse as sparse

from tao_ocp.events import logged
from tao_ocp.fem.detours import Detour
from tao_ocp.fem.forms import Form, is_symmetric
from tao_ocp.fem.integrands import Moment, Piece, derivatives
from tao_ocp.fem.nodal_patch import THROUGH_FORMS, MergedPatch, NodalPatch
from tao_ocp.fem.patch import Axis, Patch, Product
from tao_ocp.fem.reference import PRODUCT_DEGREE
from tao_ocp.fem.region import Region
from tao_ocp.fem.sampler import NOWHERE, Sampler, Values
from tao_ocp.fem.scaled import MatrixPatch
from tao_ocp.fem.sites import CornerSites, PatchSites, Sites
from tao_ocp.fem.space import pairs_in
from tao_ocp.fem.traces import Trace
from tao_ocp.fem.unknowns import Choice, Unknowns
from tao_ocp.parallel import Array, anywhere, summed
from tao_ocp.problem import Expr, Formula
from tao_ocp.problem.formulas.expr import AXES
from tao_ocp.problem.formulas.slots import TIMING, given_in, kind_of

Fields = Mapping[str, Array]
"""Values at the owned nodes, by name."""

Parts = dict[Any, list[Product]]
"""Of a derivative, by patch."""

Arguments = Mapping["TermPiece", dict[str, Values]]
"""Of the formulas of some pieces."""

IRRADIATION = "irradiation"
"""A variable of a term's formula that depends on the state far away. Whoever makes such a term must give it."""

_NUDGE = 4 * np.finfo(float).eps
_NO_FIELDS = frozenset({*AXES, "t", "step", "start", "end", "anchor", IRRADIATION})


@dataclass(frozen=True)
class Term:
    """∫ integrand v over the region, or with the derivative `test` of v.

    With `forms`, the integrand is instead interpolated from the corners, and is their trial function. As they take
    only its gradient, it may be measured from "anchor": the state at another node.
    """

    name: str
    integrand: Formula
    region: Region
    test: Axis = None
    forms: tuple[Form, ...] = ()
    factor: Expr | None = None
    """If it is given, the integrand is this formula of numbers times new - old, and the `forms` are assembled once."""

    @property
    def slots(self) -> list[str]:
        """The values and derivatives of fields that it uses."""
        return sorted(name for name in self.integrand.expr.variables - _NO_FIELDS if not kind_of(name))


def field_of(slot: str) -> tuple[str, Axis]:
    name, _, axis = slot.partition("_")
    return name, AXES.index(axis) if axis else None


class TermPiece:
    """One term on one patch."""

    def __init__(
        self, unknowns: Unknowns, term: Term, patch: Patch, derivatives: dict[tuple[str, ...], Formula]
    ) -> None:
        where, self._unknowns, self.integrand = unknowns.where, unknowns, term.integrand
        self._grid, self._variables = where.grid, term.integrand.expr.variables
        self._cells = NodalPatch(patch, term.forms) if term.forms else patch
        self._patch: Any = self._cells
        uniform = all(kind_of(name) in ("n", "u") for name in self._variables - {"state", "anchor", "t"})
        if isinstance(self._cells, NodalPatch) and uniform and not self._cells.varies:
            self._patch = MergedPatch(self._cells)
        self.name, self.test = term.name, THROUGH_FORMS if term.forms else term.test
        self.slots = {slot: field_of(slot) for slot in term.slots}
        points, compiled = self._patch.points, patch.compiled
        self.samplers = {by: Sampler(where, formula, points, compiled=compiled) for by, formula in derivatives.items()}
        self._chosen = {slot: self.whole.traces[slot] for slot in given_in(term.integrand.expr)}

    @cached_property
    def whole(self) -> Piece:
        """The term on all of the patch, with the traces of a step's variables."""
        patch = self._cells
        if isinstance(patch, NodalPatch):
            return Piece.on(self._unknowns, self.integrand, CornerSites(patch))
        sites = PatchSites(self._unknowns.where.mesh, patch)
        return Piece.on(
            self._unknowns, self.integrand, sites, sites.state("" if self.test is None else AXES[self.test])
        )

    def pieces(self, choice: Choice, moment: Moment) -> list[Piece]:
        """As an integrand of all the step's variables."""
        if not isinstance(self._cells, NodalPatch):
            return [self.whole]
        return [replace(self.whole, test=Trace(self._cells.corners, self._cells.on_step(moment.step).tests))]

    def mean(self, by: tuple[str, ...], step: int, given: Mapping[str, Values]) -> Values:
        return self.samplers[by].mean(step, given, self.integrand.expr)

    def values(self, step: int, given: dict[str, Values]) -> Values:
        if "anchor" not in self._variables:
            return self.mean((), step, given)
        return self._patch.from_anchors(given["state"], lambda anchor: self.mean((), step, given | {"anchor": anchor}))

    def patch(self, step: int) -> Any:
        return self._patch.on_step(step) if isinstance(self._patch, NodalPatch) else self._patch

    def arguments(self, step: int, local: Fields, window: Array, known: dict[Any, Array]) -> dict[str, Values]:
        """`known` keeps what is interpolated, for other terms on the same patch."""
        given: dict[str, Values] = {}
        for slot, (name, axis) in self.slots.items():
            if (key := (self._patch, slot)) not in known:
                known[key] = self._patch.interpolate(local[name], axis)
            given[slot] = known[key]
        for slot, trace in self._chosen.items():
            given[slot] = window[trace.start] if kind_of(slot) in "nuw" else trace.of(window)
        if not self._variables.isdisjoint(TIMING):
            grid = self._grid
            given.update(step=grid.sizes[step], start=grid.times[step], end=grid.times[step + 1])
        return given


class ScaledPiece(TermPiece):
    """A term with a `factor`, on all of this rank's nodes."""

    def __init__(self, unknowns: Unknowns, term: Term, derivatives: dict[tuple[str, ...], Formula]) -> None:
        assert term.factor is not None
        self.name = term.name
        self.test = THROUGH_FORMS
        self.integrand = term.integrand
        self.slots = {slot: field_of(slot) for slot in term.slots}
        self._grid = unknowns.where.grid
        self._variables = term.integrand.expr.variables
        self._patch = MatrixPatch(unknowns.where, term.forms)
        self.samplers = {by: Sampler(unknowns.where, formula, NOWHERE) for by, formula in derivatives.items()}
        self.factor = Piece.on(unknowns, Formula(term.integrand.key, term.factor), Sites())
        self._chosen = dict(self.factor.traces)


class PointwiseTerms:
    def __init__(self, unknowns: Unknowns, terms: Sequence[Term]) -> None:
        self.where, self.names = unknowns.where, list(dict.fromkeys(term.name for term in terms))
        self.fields = sorted({field_of(slot)[0] for term in terms for slot in term.slots})
        self.symmetric = all(map(_is_symmetric, terms))
        self.on_facets = all(term.region.kind != "cells" for term in terms)
        self._reads_window = bool(given_in(*(term.integrand.expr for term in terms)))
        self.varies = False
        """Whether the first derivatives depend on time other than through the fields."""
        self.curved: set[tuple[str, ...]] = set()
        """The pairs of fields by which some second derivative does not vanish."""
        self.pieces: list[TermPiece] = []
        self._by_patch: dict[Patch, list[TermPiece]] = {}
        patches: dict[tuple[Region, int], list[Patch]] = {}
        for term in terms:
            found = derivatives(term.integrand.expr, tuple(term.slots))
            timed = {"t", "start", *(name for name in given_in(term.integrand.expr) if kind_of(name) in "ugaw")}
            self.varies |= any(timed & expr.variables for by, expr in found.items() if by)
            formulas = {by: Formula(term.integrand.key, expr) for by, expr in found.items()}
            pairs = [tuple(field_of(slot)[0] for slot in by) for by in found if len(by) == 2]
            self.curved.update(pairs, (pair[::-1] for pair in pairs))
            if term.factor is not None:
                self.pieces.append(ScaledPiece(unknowns, term, formulas))
                self._by_patch[self.pieces[-1].patch(0)] = self.pieces[-1:]
                continue
            key = term.region, max((form.degree for form in term.forms), default=PRODUCT_DEGREE)
            if key not in patches:
                patches[key] = list(term.region.patches(key[1], sweeps=self.where.sweeps))
            for patch in patches[key]:
                self.pieces.append(TermPiece(unknowns, term, patch, formulas))
                self._by_patch.setdefault(patch, []).append(self.pieces[-1])

    def values(self, step: int, fields: Fields, choice: Choice) -> Array:
        """The nodal loads, with a row for each of `names`."""
        return self._values(step, self.with_ghosts(fields), choice, {})

    def linearised(self, step: int, fields: Fields, choice: Choice) -> "Linearised":
        return Linearised(self, step, self.with_ghosts(fields), choice, {})

    def _values(self, step: int, local: Fields, choice: Choice, ready: Arguments) -> Array:
        loads = np.zeros((len(self.names), self.where.nodes.local))
        window = self.window(step, choice)
        for pieces in self._by_patch.values():
            known: dict[Any, Array] = {}
            for piece in pieces:
                values = piece.values(step, ready.get(piece) or piece.arguments(step, local, window, known))
                piece.patch(step).add_load(values, loads[self.names.index(piece.name)], piece.test)
        return self.where.nodes.reduce(loads)

    def window(self, step: int, choice: Choice) -> Array:
        """The choice's, unless no term reads it: that of a large field is dear to make."""
        return choice.window(step) if self._reads_window else np.zeros(0)

    def with_ghosts(self, fields: Fields) -> Fields:
        return {name: self.where.nodes.expand(fields[name]) for name in self.fields}

    def columns(self, basis: Array) -> Array:
        """Functions in rows, as `Derivative.project` takes them."""
        return np.ascontiguousarray(self.where.nodes.expand(basis).T)

    @logged("OcpAssembly")
    def assemble(self, parts: Parts) -> sparse.csr_matrix:
        """Over this rank's nodes."""
        pattern, places = self._layout
        entries = np.zeros(pattern.nnz)
        scales, parts = _scaled_apart(parts)
        for patch, products in parts.items():
            first, offsets = places[id(patch.corners)]
            sums = np.bincount(offsets, patch.element_matrices(products).ravel())
            entries[first : first + len(sums)] += sums
        matrix = sparse.csr_matrix((entries, pattern.indices, pattern.indptr), shape=pattern.shape)
        return sum((scale * patch.matrix for patch, scale in scales.items()), matrix)

    @cached_property
    def _layout(self) -> tuple[sparse.csr_matrix, dict[int, tuple[int, Any]]]:
        """The pairs of nodes that the terms couple, and where the element matrices on these corners go among them."""
        size = self.where.nodes.local
        corners = [patch.corners for patch in self._by_patch if not isinstance(patch, MatrixPatch)]
        pattern = pairs_in(corners, size)
        numbers = sparse.csr_matrix((np.arange(pattern.nnz), pattern.indices, pattern.indptr), pattern.shape)
        layout = {}
        for nodes in corners:
            rows, columns = np.broadcast_arrays(nodes[:, :, None], nodes[:, None, :])
            places = np.asarray(numbers[rows.ravel(), columns.ravel()]).ravel()
            layout[id(nodes)] = int(places.min()), (places - places.min()).astype(np.int32)
        return pattern, layout


def _is_symmetric(term: Term) -> bool:
    if term.factor is not None:
        return is_symmetric(term.forms)
    return not (term.forms or term.test is not None or "_" in "".join(term.slots))


def _scaled_apart(parts: Parts) -> tuple[dict[MatrixPatch, float], Parts]:
    """The factor on each assembled matrix, and the other parts."""
    scales = {p: float(sum(own[0] for own in products)) for p, products in parts.items() if isinstance(p, MatrixPatch)}
    return scales, {patch: products for patch, products in parts.items() if patch not in scales}


class Linearised:
    """The terms' derivatives at given fields."""

    def __init__(self, terms: PointwiseTerms, step: int, local: Fields, choice: Choice, ready: Arguments) -> None:
        """The fields are given with their ghosts."""
        self._terms = terms
        self._step = step
        window = terms.window(step, choice)
        known: dict[Any, Array] = {}
        self._arguments = [ready.get(piece) or piece.arguments(step, local, window, known) for piece in terms.pieces]
        self._slopes = [dict(self._first(*pair)) for pair in zip(terms.pieces, self._arguments, strict=True)]

    def _first(self, piece: TermPiece, given: dict[str, Values]) -> Iterator[tuple[str, Values]]:
        for slot in (slot for slot in piece.slots if (slot,) in piece.samplers):
            slope = piece.mean((slot,), self._step, given)
            if math.isnan(np.sum(slope)):
                # The product rule gives 0 · ∞ for the likes of |y|^¼ y at 0, so the limit is taken.
                slope = np.array(slope)
                beside = given | {slot: given[slot] + np.maximum(_NUDGE * np.abs(given[slot]), 1e-100)}
                slope = np.where(np.isnan(slope), piece.mean((slot,), self._step, beside), slope)
            yield slot, slope

    def derivative(self, weights: Mapping[str, float]) -> "Derivative":
        """By a nodal function that moves each of these fields by its weight."""
        parts: Parts = {}
        for piece, slopes in zip(self._terms.pieces, self._slopes, strict=True):
            for slot, slope in slopes.items():
                name, axis = piece.slots[slot]
                if weight := weights.get(name):
                    product = slope if weight == 1 else weight * slope, piece.test, axis
                    parts.setdefault(piece.patch(self._step), []).append(product)
        return Derivative(self._terms, parts)

    def curvatures(self, adjoint: Array) -> dict[tuple[str, str], "Derivative"]:
        """The second derivatives of adjoint·terms, by pairs of fields."""
        return self._curvatures(self._terms.where.nodes.expand(adjoint), {})

    def _curvatures(self, adjoint: Array, ready: Mapping[TermPiece, Values]) -> dict[tuple[str, str], "Derivative"]:
        """The pieces in `ready` take those values in place of the adjoint's."""
        parts: dict[tuple[str, str], Parts] = {}
        for piece, given in zip(self._terms.pieces, self._arguments, strict=True):
            patch = piece.patch(self._step)
            tested = ready[piece] if piece in ready else patch.interpolate(adjoint, piece.test)
            for by in (by for by in piece.samplers if len(by) == 2):
                second = piece.mean(by, self._step, given)
                if not math.isfinite(np.sum(second)):
                    # Newton's method does without the curvature at the single states where there is none.
                    second = np.where(np.isfinite(second), second, 0.0)
                bend = second * tested
                for pair in dict.fromkeys([by, by[::-1]]):
                    (name, axis), (other, along) = map(piece.slots.__getitem__, pair)
                    parts.setdefault((name, other), {}).setdefault(patch, []).append((bend, axis, along))
        every = ((name, other) for name in self._terms.fields for other in self._terms.fields)
        return {pair: Derivative(self._terms, parts.get(pair, {})) for pair in every if pair in self._terms.curved}


class Derivative:
    """A linear operator on nodal functions, applied without a matrix."""

    def __init__(self, terms: PointwiseTerms, parts: Parts) -> None:
        self._terms, self._parts = terms, parts
        self.detours: list[Detour] = []
        """Its part that joins distant nodes, which the `local_matrix` lacks."""

    def __add__(self, other: "Derivative") -> "Derivative":
        patches = self._parts | other._parts
        total = Derivative(self._terms, {p: self._parts.get(p, []) + other._parts.get(p, []) for p in patches})
        total.detours = self.detours + other.detours
        return total

    def apply(self, direction: Array, transpose: bool = False) -> Array:
        nodes = self._terms.where.nodes
        local, image = nodes.expand(direction), np.zeros(nodes.local)
        for patch, products in self._parts.items():
            flipped = ((values, trial, test) for values, test, trial in products)
            patch.add_products(flipped if transpose else products, local, image)
        for detour in self.detours:
            (detour.transposed() if transpose else detour).add_product(local, image)
        return nodes.reduce(image)

    def local_matrix(self) -> sparse.csr_matrix:
        return self._terms.assemble(self._parts)

    def project(self, columns: Array) -> Array:
        """On functions given at owned and ghost nodes. Only the nodes that it touches take part: for radiation, few."""
        scales, others = _scaled_apart(self._parts)
        assembled = sum(scale * patch.projected(columns) for patch, scale in scales.items())
        matrix = self._terms.assemble(others)
        touched = np.flatnonzero(np.diff(matrix.indptr))
        own = (
            columns.T @ (matrix @ columns)
            if len(touched) == matrix.shape[0]
            else columns[touched].T @ (matrix[touched] @ columns)
        )
        return summed(self._terms.where.comm, own) + assembled + sum(one.project(columns) for one in self.detours)

    def monotone(self) -> bool:
        """Whether no term's value falls as a field's value rises."""
        products = chain.from_iterable(self._parts.values())
        slopes = (slope for slope, test, trial in products if test is None and trial is None)
        return not anywhere(self._terms.where.comm, any(np.any(slope < 0) for slope in slopes))
