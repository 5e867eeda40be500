"""A sum of bilinear forms whose coefficients may change from step to step."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sparse

from tao_ocp.events import logged
from tao_ocp.fem.forms import Form, element_matrices, local_matrix
from tao_ocp.fem.matrix import Matrix
from tao_ocp.fem.region import Region
from tao_ocp.fem.sampler import time_means
from tao_ocp.fem.space_time import SpaceTime
from tao_ocp.parallel import Array, anywhere
from tao_ocp.problem import Expr, Formula, constant, separate


class Entries(NamedTuple):
    """This rank's share of a sparse matrix, by the numbers of all ranks. Entries in one place add up."""

    rows: Any
    columns: Any
    values: Array


def _identity(region: Region) -> tuple[Any, ...]:
    """Collective. It is the same for regions with the same cells or facets and the same rule."""
    digest = hashlib.sha256()
    for block in region.blocks:
        digest.update(np.ascontiguousarray(block.nodes).tobytes())
    # Regions that differ may be alike on some ranks.
    return region.kind, region.patch_type, *region.where.comm.allgather(digest.digest())


class Operator:
    """Coefficients of the form Σ g(t) f(x) are assembled once; the rest, anew for each step."""

    def __init__(self, where: SpaceTime, forms: Sequence[Form], *, keep: bool = False) -> None:
        """With `keep`, its matrices also hold this rank's own part."""
        self._where, self._keep = where, keep
        self._moving: list[Form] = []
        by_factor: dict[Expr, list[Form]] = {}
        for form in forms:
            products = separate(form.coefficient.expr)
            if products is None:
                self._moving.append(form)
            for in_time, in_space in products or ():
                part = replace(form, coefficient=Formula(form.coefficient.key, in_space))
                by_factor.setdefault(in_time, []).append(part)
        self._fixed = [
            (time_means(where, Formula(parts[0].coefficient.key, factor)), self._shared(parts))
            for factor, parts in by_factor.items()
        ]
        self.varies = bool(self._moving) or any(factor is not constant(1.0) for factor in by_factor)
        self._latest: tuple[int, Matrix] | None = None
        # Evaluate every step now, so that bad data are reported before the solve begins.
        for step in range(where.grid.steps) if self._moving else ():
            for _ in element_matrices(self._moving, step):
                pass

    def terms(self, step: int) -> list[tuple[float, Matrix]]:
        terms = [(float(factors[step]), matrix) for factors, matrix in self._fixed]
        if self._moving:
            if self._latest is None or self._latest[0] != step:
                self._latest = (step, self._assemble(self._moving, step))
            terms.append((1.0, self._latest[1]))
        return terms

    def apply(self, step: int, values: Array, transpose: bool = False) -> Array:
        if not self.varies and self._fixed:
            return self._fixed[0][1].apply(values, transpose)
        result = None
        for factor, matrix in self.terms(step):
            image = matrix.apply(values, transpose)
            if factor != 1:
                image *= factor
            result = image if result is None else result + image
        return np.zeros(len(values)) if result is None else result

    def entries(self, step: int) -> Entries:
        """Of its matrix, in the rows of the owned nodes."""
        nodes = self._where.nodes
        whole = sparse.csr_matrix((nodes.owned, nodes.total))
        for factor, matrix in self.terms(step):
            whole += factor * sparse.csr_matrix(matrix.petsc.getValuesCSR()[::-1], whole.shape)
        entries = whole.tocoo()
        return Entries(nodes.start + entries.row, entries.col, entries.data)

    def project(self, basis: Array, *, frozen: bool = True) -> Callable[[int], Array]:
        """On a reduced basis, by step. Parts that do not separate are `frozen` at mid-time, or else collective."""
        reduced = [(factors, matrix.project(basis)) for factors, matrix in self._fixed]

        @lru_cache(1)
        def moving(step: int) -> Array:
            return self.terms(step)[-1][1].project(basis) if self._moving else np.zeros((len(basis), len(basis)))

        def at(step: int) -> Array:
            rest = moving(self._where.grid.steps // 2 if frozen or not self._moving else step)
            return sum((factors[step] * matrix for factors, matrix in reduced), rest)

        if self.varies:
            return at
        always = at(0)
        return lambda step: always

    def _shared(self, forms: Sequence[Form]) -> Matrix:
        """The matrix of forms without t, which another term or problem on the same space may have assembled."""
        known = self._where.space.matrices
        regions = {region: _identity(region) for region in dict.fromkeys(form.region for form in forms)}
        key = self._keep, *((form.coefficient.expr, form.test, form.trial, regions[form.region]) for form in forms)
        matrix = known.get(key)
        # The ranks drop a matrix that is no longer used at different times.
        if anywhere(self._where.comm, matrix is None):
            matrix = known[key] = self._assemble(forms, 0)
        return matrix  # type: ignore[return-value]

    @logged("OcpAssembly")
    def _assemble(self, forms: Sequence[Form], step: int) -> Matrix:
        local = local_matrix(self._where.nodes.local, element_matrices(forms, step))
        local.eliminate_zeros()
        return Matrix(self._where.space, local, keep=self._keep)
