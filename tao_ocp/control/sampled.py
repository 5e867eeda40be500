"""Controls whose optimum is a pointwise function of the adjoint: P0, and the variational control."""

from abc import abstractmethod

import numpy as np
import scipy.sparse as sparse

from tao_ocp.control.field import FieldSpace, OnPatch
from tao_ocp.control.space import ControlRows
from tao_ocp.fem.patch import Patch
from tao_ocp.fem.reference import DATA_DEGREE, PRODUCT_DEGREE
from tao_ocp.fem.sampler import Points, Sampler, Values
from tao_ocp.parallel import Array


class SampledSpace(FieldSpace):
    """Each site takes a weighted mean of gain times a nodal function, over quadrature points of one cell."""

    @abstractmethod
    def _degree(self) -> int: ...

    @abstractmethod
    def _sites(self, patch: Patch) -> tuple[Array, list[Array]]:
        """Measures and coordinates, each as (cells, sites a cell)."""

    @abstractmethod
    def _corner_weights(self, patch: Patch, tests: Array) -> Array:
        """From gain times the test functions, as (cells, points, corners)."""

    def _build(self) -> Points:
        mesh, kind = self.where.mesh, self.region.kind
        columns: list[list[Array]] = [[np.zeros(0)] for _ in range(mesh.dim + 1)]
        tag_parts = [np.zeros(0, np.int32)]
        for patch in self.region.patches(self._degree()):
            measures, axes = self._sites(patch)
            for column, values in zip(columns, (measures, *axes), strict=True):
                column.append(values.ravel())
            tag_parts.append(np.repeat(patch.tags, measures.shape[1]))
        self.measures, *axes = (np.concatenate(column) for column in columns)
        tags = np.concatenate(tag_parts)
        self._latest: tuple[int, sparse.csr_matrix, sparse.csc_matrix] | None = None
        for step in range(1 if self.separable else self.where.grid.steps):
            self.coupling(step)
        self._plain: sparse.csr_matrix | None = None
        return Points(axes, lambda name: mesh.in_group(name, kind, tags))

    def coupling(self, step: int) -> sparse.csr_matrix:
        """The matrix from this rank's owned and ghost nodes to its sites."""
        if self._latest is None or not (self.separable or self._latest[0] == step):
            matrix = self._assemble(step)
            self._latest = (step, matrix, matrix.T)
        return self._latest[1]

    def spread_in_space(self, step: int, weighted: Array) -> Array:
        self.coupling(step)
        return self.where.nodes.reduce(self._latest[2] @ weighted)  # type: ignore[index]

    def pull_in_space(self, step: int, adjoint: Array) -> Array:
        return self.coupling(step) @ self.where.nodes.expand(adjoint)

    def at_nodes(self, values: Array) -> Array:
        if self._plain is None:
            plain = self.gain_in_space.expr.constant == 1 and not self.upwind
            self._plain = self.coupling(0) if plain else self._assemble(None)
        load = self.where.nodes.reduce(self._plain.T @ (self.measures * values))
        shares = self.region.shares
        return np.divide(load, shares, out=np.zeros(len(load)), where=shares > 0)

    def _assemble(self, step: int | None) -> sparse.csr_matrix:
        parts = [sparse.csr_matrix((0, self.where.nodes.local))]
        for patch in self.region.patches(self._degree()):
            tests: Values = patch.values[None]
            if step is not None:
                tests = sum(
                    np.asarray(Sampler(self.where, gain, patch.points).mean(step))[..., None]
                    * (tests if axis is None else patch.gradients[axis])
                    for axis, gain in self.tested(self.gain_in_space, self.region)
                )
            tests = np.broadcast_to(tests, (*patch.weights.shape, tests.shape[-1]))
            parts.append(patch.evaluation_matrix(self._corner_weights(patch, tests)))
        return sparse.vstack(parts, format="csr")


class CellwiseSpace(SampledSpace):
    """P0: one value a cell. Bounds hold at the cells' centroids."""

    def _degree(self) -> int:
        return PRODUCT_DEGREE if self.gain_in_space.expr.constant is not None else DATA_DEGREE

    def _sites(self, patch: Patch) -> tuple[Array, list[Array]]:
        measures = patch.weights.sum(axis=1, keepdims=True)
        return measures, [(patch.weights * axis).sum(axis=1, keepdims=True) / measures for axis in patch.points.axes]

    def _corner_weights(self, patch: Patch, tests: Array) -> Array:
        means = np.einsum("cq,cqv->cv", patch.weights, tests) / patch.weights.sum(axis=1, keepdims=True)
        return means[:, None, :]

    def on_patches(self, control: ControlRows) -> OnPatch:
        values = self.where.storage.zeros(self.rows, len(self.measures))
        for row in range(self.rows):
            values[row] = control(row)
        return lambda patch, cells, row: values[row, cells, None]


class VariationalSpace(SampledSpace):
    """The control is not discretised in space: it is known wherever an integral needs it."""

    def _degree(self) -> int:
        # Six points in a tetrahedron, as in a triangle: more would not resolve the kinks any better.
        return DATA_DEGREE if self.where.mesh.dim < 3 else DATA_DEGREE - 1

    def _sites(self, patch: Patch) -> tuple[Array, list[Array]]:
        return patch.weights, list(patch.points.axes)

    def _corner_weights(self, patch: Patch, tests: Array) -> Array:
        return tests

    def on_patches(self, control: ControlRows) -> None:
        return None
