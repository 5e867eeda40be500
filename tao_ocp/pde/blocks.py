"""The derivatives of a step's residual, and of the prescribed values, by the step's variables.

They are sparse matrices over this rank's own cells, so the rows of ghost nodes are yet to be added to their owners'.
"""

from functools import lru_cache
from typing import Any

import numpy as np
import scipy.sparse as sparse

from tao_ocp.fem.integrands import Sample
from tao_ocp.fem.unknowns import Choice
from tao_ocp.parallel import Array
from tao_ocp.pde.driven import pointwise_terms
from tao_ocp.pde.radiation_samples import RadiatedResidual
from tao_ocp.pde.sweeps import Sweeps
from tao_ocp.problem.formulas.slots import unknowns_in


class Blocks:
    def __init__(self, sweeps: Sweeps) -> None:
        self._equation = sweeps.equation
        self._initial = sweeps.initial
        nonlinear = pointwise_terms(self._equation.nonlinear)
        chosen = [term for term in nonlinear if term.slots]
        self._terms = {True: [*self._equation.driven, *nonlinear], False: [*self._equation.driven, *chosen]}
        self._linear = lru_cache(1)(self._assembled)
        self._laws = self._equation.laws
        self.slots = self._equation.pointwise_slots | (self._laws.slots if self._laws else set())
        """Of the unknowns that the residual reads, but for its assembled loads."""
        self._initial_slots = unknowns_in(self._equation.stated.initial.expr)
        self._initial_slots += self._laws.initial_slots if self._laws else []
        self.prescribing = self.prescribes(0) or self.prescribes(1)

    def samples(self, choice: Choice, step: int, variables: Array, *, by_state: bool = True) -> list[Any]:
        """The residual but for its linear terms; unless `by_state`, only the terms with unknowns."""
        radiated = [
            RadiatedResidual(one, step, variables) for one in self._equation.radiations if by_state or one.slots
        ]
        return [sample for term in self._terms[by_state] for sample in term.samples(choice, step, variables)] + radiated

    def prescribes(self, level: int) -> bool:
        """Whether unknowns set the state at some nodes of this level."""
        return bool(self.prescribing_slots(min(level, 1)))

    def prescribing_slots(self, level: int) -> list[str]:
        """Of the unknowns that do."""
        return self._equation.dirichlet.slots if level else self._initial_slots

    def prescribed(self, choice: Choice, level: int) -> list[Sample]:
        """These values, from the window of the step that ends at the level, or else of the first."""
        if level:
            return self._equation.dirichlet.samples(choice, level)
        return self._initial.samples(choice) + (self._laws.initial_samples(choice) if self._laws else [])

    def linear(self, step: int, width: int) -> sparse.csr_matrix:
        equation = self._equation
        varies = equation.mass.varies or equation.stiffness.varies
        return self._linear(step * varies, 1 / float(f"{equation.where.grid.sizes[step]:.14g}"), width)

    def _assembled(self, step: int, rate: float, width: int) -> sparse.csr_matrix:
        equation = self._equation
        total = sparse.csr_matrix((equation.where.nodes.local, width))
        parts = (equation.mass, "old", -rate), (equation.mass, "new", rate), (equation.stiffness, "state", 1.0)
        for operator, level, scale in parts:
            for factor, matrix in operator.terms(step):
                assert matrix.local is not None
                columns = matrix.local.indices + np.int32(equation.unknowns.block(level).start)
                total += sparse.csr_matrix(
                    (scale * factor * matrix.local.data, columns, matrix.local.indptr), total.shape
                )
        total.resize(equation.where.layout.local, width)
        return total
