"""The small model: the problem linearised at one choice and projected on a basis, as a chain of stages.

It is the subproblem of SQP, the preconditioner of the other methods, and the source of a fit's covariance. The basis
alone makes it inexact, unless the nonlinear terms are projected on spans of time. It is the same on every rank.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import scipy.sparse as sparse

from tao_ocp.errors import StateError
from tao_ocp.events import logged
from tao_ocp.fem.discrete import Discrete
from tao_ocp.objective.trial import Functional, Trial
from tao_ocp.parallel import Array, anywhere, summed
from tao_ocp.pde.inputs import FieldInput
from tao_ocp.reduced.chain import Chain, Stage
from tao_ocp.reduced.projection import ProjectedStep, Projection
from tao_ocp.reduced.step_map import StepMap, used_by
from tao_ocp.reduced.variables import Variables

# Steps are condensed into a stage until so many variables are born in it, or as many as the basis has functions.
# Shorter stages would be all Python's overhead. Up to the second number, there is one dense stage.
_MOST_BORN = 60
_ONE_STAGE = 150

_Kinds = tuple[Sequence[Discrete], Sequence[Discrete]]
"""The explicit unknowns and the wide ones."""


@dataclass(frozen=True)
class Curvature:
    """The second derivatives that go into a model."""

    pointwise: Callable[[int], sparse.csr_matrix]
    """Half of those by a step's variables."""
    adjoint: Array | None = None
    """With it, the equation's curvature by the state counts."""
    assembled: bool = True
    """Whether the assembled costs of the state count."""
    prices: bool = False
    """Whether the explicit unknowns' prices do."""
    convex: bool = False
    """Whether the equation's curvature is to count only as far as each step stays convex."""
    level_costs: Array | None = None
    """A further Hessian on the basis, for the end of each step."""


class SmallModel:
    """All is collective. `linearise` makes its `chain`."""

    def __init__(
        self, functional: Functional, functions: Array, coarse: _Kinds | None = None, *, dense: bool = False
    ) -> None:
        """A `coarse` one is a preconditioner, and has no `rows` or `levels`. A `dense` one has one stage."""
        explicit, wide = coarse or (functional.unknowns.each, ())
        self.functional = functional
        self._where = functional.where
        self._rough = coarse is not None
        self.projection = Projection(functional, functions, rough=self._rough)
        self.size = len(functions)
        self.variables = Variables(functional, explicit, wide, self.size)
        one_stage = dense or self.variables.size <= _ONE_STAGE
        self.stages = self.variables.stages(self.variables.size if one_stage else max(_MOST_BORN, self.size))
        """The steps of each."""
        self._live = self.variables.of_stages(self.stages)
        inputs = functional.equation.inputs
        self._shapes = summed(self._where.comm, inputs.shapes @ self.projection.nodal.T)
        firsts = np.full(functional.unknowns.scalar_count, -1)
        for unknown, span in functional.unknowns.scalar_spans.items():
            firsts[span] = np.arange(self.variables.spans[unknown].start, self.variables.spans[unknown].stop)
        self._scalar_variables = firsts[inputs.places]
        self._field_loads = lru_cache(len(inputs.fields))(self._gathered_loads)
        self._is_pointwise = bool(functional.pointwise) or functional.goals.is_pointwise

    def _gathered_loads(self, source: FieldInput, step: int) -> Array:
        """A field's load on each function, as (functions, sites of all ranks), and without its profile in time."""
        own = [source.coupling.transposed(step, function) for function in self.projection.nodal]
        return np.hstack(self._where.comm.allgather(np.reshape(own, (self.size, len(source.unknown.measures)))))

    @logged("OcpSmallModel")
    def linearise(self, trial: Trial, curvature: Curvature, spans: int) -> Chain:
        """With the nonlinear terms projected on so many `spans` of time. Raises StateError."""
        self._trial = trial
        self._curvature = curvature
        self._maps: list[StepMap] = []
        adjoint = None if self.functional.blocks.prescribing else curvature.adjoint
        projected = self.projection.steps(trial, spans, adjoint, convex=curvature.convex)
        stages: list[Stage] = []
        earlier = None
        for steps, (variables, born) in zip(self.stages, self._live, strict=True):
            matrices = [next(projected) for _ in steps]
            # Wide fields alone leave most stages alike, and these share their matrices.
            is_plain = not (self.variables.explicit.size or self._is_pointwise) and len(variables) == born
            is_plain = is_plain and len(steps) == 1 and 0 < steps.start < self._where.grid.steps - 1
            if is_plain and matrices[0] is earlier:
                stage = replace(stages[-1], variables=variables)
                self._maps += self._maps[-1:]
            else:
                stage = self._stage(steps, matrices, variables, born)
            earlier = matrices[0] if is_plain else None
            if curvature.level_costs is not None:
                stage = replace(stage, level_cost=curvature.level_costs[steps[-1]])
            stages.append(stage)
        self.chain = Chain(stages, self.variables.size)
        if self._rough:
            del self._trial, self._curvature
        return self.chain

    def levels(self, points: Sequence[Array]) -> Array:
        """The change of the state's levels at these points, without the values that unknowns set."""
        coefficients = np.zeros((len(self._maps) + 1, self.size))
        for steps, point in zip(self.stages, points, strict=True):
            for step in steps:
                coefficients[step + 1] = self._maps[step].new @ point
        return np.matmul(coefficients, self.projection.functions, out=self._where.trajectory(len(coefficients)))

    def rows(self, chosen: Any) -> Iterator[tuple[Any, Array]]:
        """For each stage, those of this rank's `chosen` rows that it adds to, and their derivatives by its point."""
        goals = self.functional.goals
        for steps, stage in zip(self.stages, self.chain.stages, strict=True):
            numbers = [np.zeros(0, np.intp)]
            parts = [np.zeros((0, len(stage.hessian)))]
            for step in steps:
                for limit in goals.linear_limits:
                    if (row := limit.row_at(step)) is not None and len(sites := np.flatnonzero(limit.of(chosen)[row])):
                        numbers.append(limit.span.start + row * limit.shape[1] + sites)
                        parts.append(limit.slope * self._maps[step].at_nodes("new", limit.nodes[sites]))
                if goals.pointwise_limits and step in goals.pointwise_steps:
                    rows = goals.rows_of(step)
                    slopes = self._trial.slopes(step).outputs
                    wanted = np.flatnonzero(chosen[rows] & (np.diff(slopes.indptr)[len(goals.costs) :] > 0))
                    if len(wanted):
                        numbers.append(rows[wanted])
                        parts.append(self._maps[step].times(slopes[len(goals.costs) + wanted]))
            yield np.concatenate(numbers), np.vstack(parts)

    def pointwise_gradients(self) -> Array:
        """Of the pointwise part of each cost, without its automatic weight, as columns."""
        goals = self.functional.goals
        slopes = [np.zeros((len(stage.hessian), len(goals.costs))) for stage in self.chain.stages]
        for steps, own in zip(self.stages, slopes, strict=True):
            for step in steps:
                own += self._maps[step].times(self._trial.slopes(step).outputs[: len(goals.costs)]).T
        return summed(self._where.comm, self.chain.pull(slopes))

    def _stage(self, steps: range, matrices: list[ProjectedStep], variables: Any, born: int) -> Stage:
        """Carry the state's derivative by z through the steps, and sum their costs."""
        states = self.size if steps.start else 0
        self._width = width = states + len(variables)
        # The last entry is for the number -1.
        self._places = np.full(self.variables.size + 1, -1)
        self._places[variables] = np.arange(states, width)
        hessian = np.zeros((width, width))
        own = np.zeros((width, width) if self._is_pointwise else 0)
        state = np.eye(self.size, width) * bool(states)
        for step, projected in zip(steps, matrices, strict=True):
            step_map = self._advanced(step, projected, state, is_first=step == steps.start)
            state = step_map.new
            if self._is_pointwise:
                self._add_pointwise(step, step_map, own)
            if self._curvature.level_costs is not None and step != steps[-1]:
                hessian += state.T @ (self._curvature.level_costs[step] @ state)
            if self._curvature.assembled:
                self._add_assembled(step, step_map, projected, hessian)
            if not self._rough:
                self._maps.append(step_map)
        if self._is_pointwise:
            own = summed(self._where.comm, own)
            hessian += own + own.T
        if self._curvature.prices:
            self._add_prices(variables[len(variables) - born :], hessian)
        if anywhere(self._where.comm, not np.isfinite(hessian).all()):
            raise StateError("the second derivatives overflowed")
        is_sparse = self.projection.is_diagonal and not self.variables.explicit.size
        return Stage(variables, born, sparse.csr_matrix(state) if is_sparse else state, hessian)

    def _advanced(self, step: int, projected: ProjectedStep, old: Array, *, is_first: bool) -> StepMap:
        """Solve a linearised step for its new level."""
        functional = self.functional
        columns = self.projection.columns if self._is_pointwise or not self._rough else old[:0]
        places = self._places[self.variables.of_window(step)] if self._is_pointwise else np.zeros(0, np.intp)
        step_map = StepMap(functional, columns, places, old, old, (self._lift(step), self._lift(step + 1)))
        load = self._assembled_loads(step, old.shape[1])
        if functional.acting_pointwise:
            jacobian = self._trial.jacobian(step)
            used = used_by(jacobian)
            tested = (jacobian.T @ step_map.columns)[used]
            load -= summed(self._where.comm, tested.T @ step_map.moves(used, on_basis=False))
        loaded = np.flatnonzero(load.any(axis=0))
        step_map.new = np.zeros(old.shape) if is_first else projected.advance @ old
        if is_first and step:
            step_map.new[:, : self.size] = projected.advance
        step_map.new[:, loaded] += projected.inject @ load[:, loaded]
        return step_map

    def _assembled_loads(self, step: int, width: int) -> Array:
        """On the basis, by z."""
        inputs = self.functional.equation.inputs
        load = np.zeros((self.size, width))
        np.add.at(load.T, self._places[self._scalar_variables[step]], inputs.factors[step][:, None] * self._shapes)
        for source in (source for source in inputs.fields if source.unknown in self.variables.spans):
            field = source.unknown
            places = self._places[self.variables.of_row(field, field.row_of_step[step])]
            if field in self.variables.explicit.spans:
                load[:, places] += source.profile[step] * self._field_loads(source, 0 if source.separable else step)
            else:
                load[np.arange(self.size), places] += 1.0 if has_own_steps(field) else source.profile[step]
        return load

    def _lift(self, level: int) -> sparse.csr_matrix | None:
        """From z to the values that unknowns prescribe at a level, at this rank's nodes and ghosts."""
        if (lift := self._trial.lift(level)) is None:
            return None
        places = self._places[self.variables.of_window(max(level - 1, 0))]
        free = np.flatnonzero(places >= 0)
        by_point = lift @ sparse.csr_matrix((np.ones(len(free)), (free, places[free])), (len(places), self._width))
        if self._where.comm.size == 1:
            return by_point
        return sparse.csr_matrix(self._where.layout.expand(self._where.layout.reduce(by_point.toarray().T)).T)

    def _add_pointwise(self, step: int, step_map: StepMap, half: Array) -> None:
        """Find the step's readings, and add this rank's share of half the pointwise terms' Hessian."""
        sensors = self._trial.slopes(step).sensors
        curvature = self._curvature.pointwise(step)
        if sensors.shape[0]:
            step_map.readings = summed(self._where.comm, step_map.times(sensors))
        if curvature.nnz:
            half += step_map.quadratic_form(curvature)

    def _add_assembled(self, step: int, step_map: StepMap, projected: ProjectedStep, hessian: Array) -> None:
        """Add the Hessians that are known on the basis."""
        grid = self._where.grid
        for (first, second), matrix in projected.curvatures.items():
            hessian += step_map.level(first).T @ (grid.sizes[step] * matrix @ step_map.level(second))
        ending = step + 1 == grid.steps
        if ending and self.projection.final_cost is not None:
            hessian += step_map.new.T @ (self.projection.final_cost @ step_map.new)
        for term in self.functional.goals.quadratics if self.functional.blocks.prescribing else ():
            if ending or not term.at_end:
                self._add_prescribed(step, step_map, term, hessian)

    def _add_prescribed(self, step: int, step_map: StepMap, term: Any, hessian: Array) -> None:
        """Add what an assembled cost takes for the values that unknowns prescribe, which lie outside the basis."""
        name = "new" if term.at_end else "state"
        lift = step_map.at_nodes(name, np.arange(self._where.owned), on_basis=False)
        used = np.flatnonzero(summed(self._where.comm, 1.0 * lift.any(axis=0)))
        if not len(used):
            return
        lift = np.ascontiguousarray(lift[:, used].T)
        images = np.array([term.curvature(step, function) for function in lift])
        images *= 1.0 if term.at_end else self._where.grid.sizes[step]
        crossed = summed(self._where.comm, images @ self.projection.nodal.T) @ step_map.level(name)
        hessian[used] += crossed
        hessian[:, used] += crossed.T
        hessian[np.ix_(used, used)] += summed(self._where.comm, images @ lift.T)

    def _add_prices(self, born: Any, hessian: Array) -> None:
        explicit = born[born < self.variables.explicit.size]
        places = self._places[explicit]
        hessian[np.ix_(places, places)] += self._price_hessian[explicit][:, explicit].toarray()

    @cached_property
    def _price_hessian(self) -> sparse.csr_matrix:
        """By the explicit variables."""
        comm = self._where.comm
        blocks = [sparse.csr_matrix((0, 0))]
        for unknown in self.variables.explicit.spans:
            curvature = self.functional.goals.prices[unknown].curvature
            mass = sparse.diags(np.concatenate(comm.allgather(unknown.measures)))
            if curvature and unknown.space is not None and unknown.space.lowest_mass < 1:
                units = np.eye(unknown.sites, len(unknown.measures), -unknown.first_site)
                own = np.reshape([unknown.measures * unknown.space.mass(unit) for unit in units], units.shape)
                mass = sparse.csr_matrix(np.hstack(comm.allgather(own)))
            blocks.append(sparse.kron(sparse.diags(curvature * unknown.durations), mass))
        return sparse.block_diag(blocks, format="csr")


def has_own_steps(field: Discrete) -> bool:
    """Whether a wide field has a row for each step. Its variables then hold its load's profile in time."""
    return field.rows == field.where.grid.steps
