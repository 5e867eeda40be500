"""Bilinear forms, as element matrices (cells, test corner, trial corner), and their assembly."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sparse

from tao_ocp.fem.patch import Axis, Patch
from tao_ocp.fem.reference import DATA_DEGREE, PRODUCT_DEGREE
from tao_ocp.fem.region import Region
from tao_ocp.fem.sampler import Sampler, Values
from tao_ocp.parallel import Array
from tao_ocp.problem import Expr, Formula


@dataclass(frozen=True)
class Form:
    """∫ coefficient u v over the region, with these derivatives of the test function v and the trial function u."""

    coefficient: Formula
    region: Region
    test: Axis = None
    trial: Axis = None

    @property
    def degree(self) -> int:
        return DATA_DEGREE if self.coefficient.expr.variables - {"t"} else PRODUCT_DEGREE


def element_matrices(forms: Sequence[Form], step: int) -> Iterator[tuple[Patch, Array]]:
    """Forms with one region and rule share their patches."""
    groups: dict[tuple[Region, int], list[Form]] = {}
    for form in forms:
        groups.setdefault((form.region, form.degree), []).append(form)
    for (region, degree), group in groups.items():
        for patch in region.patches(degree):
            yield patch, summed_on(patch, group, step)


def summed_on(patch: Patch, forms: Sequence[Form], step: int) -> Array:
    coefficients: dict[Expr, Values] = {}
    for form in forms:
        expr = form.coefficient.expr
        if expr.constant is not None and np.isfinite(expr.constant):
            coefficients[expr] = expr.constant
        elif expr not in coefficients:
            coefficients[expr] = Sampler(form.region.where, form.coefficient, patch.points).mean(step)
    return patch.element_matrices((coefficients[form.coefficient.expr], form.test, form.trial) for form in forms)


def is_symmetric(forms: Sequence[Form]) -> bool:
    entries = {(form.region, form.coefficient.expr, form.test, form.trial) for form in forms}
    return all((region, expr, trial, test) in entries for region, expr, test, trial in entries)


def local_matrix(size: int, parts: Iterable[tuple[Patch, Array]]) -> sparse.csr_matrix:
    """Sum element matrices over this rank's nodes."""
    rows, columns, values = [np.zeros(0, np.int32)], [np.zeros(0, np.int32)], [np.zeros(0)]
    for patch, matrices in parts:
        corners = patch.corners.astype(np.int32)
        first = corners.min()
        trial = np.broadcast_to(corners[:, None, :], matrices.shape).ravel()
        starts = np.arange(corners.size + 1, dtype=np.int32)
        stacked = sparse.csr_matrix((matrices.ravel(), trial, starts * corners.shape[1]), (corners.size, size))
        tests = corners.ravel() - first
        gathering = sparse.csc_matrix((np.ones(corners.size), tests, starts), (tests.max() + 1, corners.size))
        # A product sums the rows of each node without sorting their entries. Doing that patch by patch keeps the peak
        # memory near that of the result.
        summed = (gathering.tocsr() @ stacked).tocoo()
        rows.append(summed.row + first)
        columns.append(summed.col)
        values.append(summed.data)
    entries = (np.concatenate(values), (np.concatenate(rows), np.concatenate(columns)))
    return sparse.csr_matrix(entries, shape=(size, size))
