"""The bilinear forms, as element matrices (cells, test corner, trial corner), and their assembly."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sparse

from tao_ocp.fem.patch import Patch
from tao_ocp.fem.reference import DATA_DEGREE, PRODUCT_DEGREE
from tao_ocp.fem.region import Region
from tao_ocp.fem.sampler import Sampler, Values
from tao_ocp.mesh import Mesh
from tao_ocp.parallel import Array
from tao_ocp.problem import Formula

Kernel = Callable[[Patch, Values], Array]


def mass(patch: Patch, coefficient: Values) -> Array:
    """∫ c u v."""
    values = patch.rule.values
    products = (values[:, :, None] * values[:, None, :]).reshape(len(values), -1)
    return ((coefficient * patch.weights) @ products).reshape(-1, values.shape[1], values.shape[1])


def diffusion(patch: Patch, coefficient: Values) -> Array:
    """∫ c ∇u·∇v."""
    axes = range(len(patch.gradients))
    return sum(diffusion_entry(axis, axis)(patch, coefficient) for axis in axes)  # type: ignore[return-value]


def diffusion_entry(row: int, column: int) -> Kernel:
    """∫ c ∂u/∂x[column] ∂v/∂x[row]."""

    def kernel(patch: Patch, coefficient: Values) -> Array:
        test = weighted_gradient(patch, row, coefficient).swapaxes(1, 2)
        trial = patch.gradients[column]
        return test * trial if trial.shape[1] == 1 else test @ trial

    return kernel


def convection(axis: int) -> Kernel:
    """∫ c ∂u/∂x[axis] v."""

    def kernel(patch: Patch, coefficient: Values) -> Array:
        weights, trial = coefficient * patch.weights, patch.gradients[axis]
        if trial.shape[1] == 1:
            return (weights @ patch.rule.values)[:, :, None] * trial
        return patch.rule.values.T @ (weights[:, :, None] * trial)

    return kernel


def weighted_gradient(patch: Patch, axis: int, coefficient: Values) -> Array:
    """Quadrature weight times c ∂v/∂x[axis], already summed over the points where the gradient is constant."""
    weights, gradient = coefficient * patch.weights, patch.gradients[axis]
    if gradient.shape[1] == 1:
        weights = weights.sum(axis=1, keepdims=True)
    return weights[:, :, None] * gradient


@dataclass(frozen=True)
class Form:
    kernel: Kernel
    coefficient: Formula
    region: Region

    def element_matrices(self, step: int) -> Iterable[tuple[Patch, Array]]:
        uniform = not self.coefficient.expr.variables - {"t"}
        for patch in self.region.patches(PRODUCT_DEGREE if uniform else DATA_DEGREE):
            coefficient = self.coefficient.expr.constant
            if coefficient is None or not np.isfinite(coefficient):
                coefficient = Sampler(self.region.where, self.coefficient, patch.points).mean(step)
            yield patch, self.kernel(patch, coefficient)


def local_matrix(size: int, parts: Iterable[tuple[Patch, Array]]) -> sparse.csr_matrix:
    """Sum element matrices over this rank's nodes. Entries that happen to be zero keep their place."""
    rows, columns, values = [np.zeros(0, np.int32)], [np.zeros(0, np.int32)], [np.zeros(0)]
    for patch, matrices in parts:
        corners = patch.corners.astype(np.int32)
        first = corners.min()
        test = np.broadcast_to(corners[:, :, None] - first, matrices.shape).ravel()
        trial = np.broadcast_to(corners[:, None, :], matrices.shape).ravel()
        # Summing duplicates patch by patch keeps the peak memory near that of the result.
        summed = sparse.csr_matrix((matrices.ravel(), (test, trial)), shape=(test.max() + 1, size)).tocoo()
        rows.append(summed.row + first)
        columns.append(summed.col)
        values.append(summed.data)
    entries = (np.concatenate(values), (np.concatenate(rows), np.concatenate(columns)))
    return sparse.csr_matrix(entries, shape=(size, size))


def pattern(mesh: Mesh) -> sparse.csr_matrix:
    """A positive entry for each pair of nodes that share a cell."""
    total = sparse.identity(mesh.nodes.local, format="csr")
    for block in mesh.cells:
        count, corners = block.nodes.shape
        layout = (np.ones(block.nodes.size), block.nodes.ravel(), corners * np.arange(count + 1))
        incidence = sparse.csr_matrix(layout, shape=(count, mesh.nodes.local))
        total = total + incidence.T.tocsr() @ incidence
    return total
