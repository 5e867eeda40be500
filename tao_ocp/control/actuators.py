"""Actuators: the control is Σ uᵢ(t) shapeᵢ(x), with ‖u‖² = Σ ∫ uᵢ². Rank 0 holds the amplitudes."""

from itertools import product
from typing import Any

import numpy as np
import scipy.sparse as sparse

from tao_ocp.control.space import ControlSpace
from tao_ocp.fem.bounds import CROSSED, CROSSED_HINT, crossed_bounds
from tao_ocp.fem.reference import DATA_DEGREE
from tao_ocp.fem.region import Region
from tao_ocp.fem.sampler import Sampler, time_means
from tao_ocp.fem.space_time import SpaceTime
from tao_ocp.fem.subcells import refined_for_load
from tao_ocp.parallel import Array, summed
from tao_ocp.problem import Control, Expr


class ActuatorSpace(ControlSpace):
    def __init__(self, where: SpaceTime, control: Control, upwind: list[Expr]) -> None:
        super().__init__(where, control, upwind)
        actuators = control.actuators
        self.names = [actuator.name for actuator in actuators]
        self._held = slice(len(actuators) if where.comm.rank == 0 else 0)
        self.measures = np.ones(len(actuators))[self._held]
        self.locations = np.arange(len(actuators), dtype=float)[self._held, None]
        lower = np.column_stack([time_means(where, actuator.lower, bound=True) for actuator in actuators])
        upper = np.column_stack([time_means(where, actuator.upper, bound=True) for actuator in actuators])
        initial = np.column_stack([time_means(where, actuator.initial) for actuator in actuators])
        if control.constant_in_time:
            lower, upper = lower.max(axis=0, keepdims=True), upper.min(axis=0, keepdims=True)
        else:
            lower, upper = (where.grid.means(bound, self.edges) for bound in (lower, upper))
        self.lower, self.upper, self._initial = lower, upper, where.grid.means(initial, self.edges)
        for actuator, crossed in zip(actuators, crossed_bounds(lower, upper).T, strict=True):
            if crossed.any():
                when = "" if crossed.all() else f" in {where.grid.describe(self.edges[crossed.argmax()])}"
                where.findings.fault(actuator.lower.key, CROSSED + when, CROSSED_HINT)
        keys = {actuator.on: f"{actuator.key}.on" for actuator in reversed(actuators)}
        self._regions = {on: Region(where, on, keys[on]) for on in dict.fromkeys(a.on for a in actuators)}
        self._moves = any("t" in weight.variables for weight in upwind)
        self._latest: tuple[int, Any, Any] | None = None
        self._missed = [
            sparse.csr_matrix(refined_for_load(self._regions[actuator.on], actuator.shape).load()[None])
            for actuator in actuators
        ]
        plain = self._assemble(None)
        self.totals = np.asarray(plain.sum(axis=1)).ravel()
        """This rank's share of each shape's integral."""
        shares = [self._regions[actuator.on].shares for actuator in actuators]
        self._shapes = sparse.vstack(
            [row.multiply(1 / np.where(s > 0, s, 1)) for row, s in zip(plain, shares, strict=True)], "csr"
        )
        if not upwind:
            self._keep(0, plain)

    def _assemble(self, step: int | None) -> sparse.csr_matrix:
        """Each actuator's load as a row; without a step, for the plain test functions."""
        where, actuators, rows = self.where, self.stated.actuators, {}
        for on, region in self._regions.items():
            patches = list(region.patches(DATA_DEGREE))
            for index, actuator in ((i, actuator) for i, actuator in enumerate(actuators) if actuator.on == on):
                local = np.zeros(where.nodes.local)
                for (axis, shape), patch in product(
                    self.tested(actuator.shape, region)[: 1 if step is None else None], patches
                ):
                    patch.add_load(Sampler(where, shape, patch.points).mean(step or 0), local, axis)
                rows[index] = sparse.csr_matrix(where.nodes.reduce(local)[None]) + self._missed[index]
        return sparse.vstack([rows[index] for index in range(len(actuators))], format="csr")

    def _keep(self, step: int, loads: sparse.csr_matrix) -> None:
        kept = loads.toarray() if 3 * loads.nnz > 2 * loads.shape[0] * loads.shape[1] else loads
        self._latest = step, kept, kept.T

    def _loads(self, step: int) -> tuple[Any, Any]:
        """As rows and as columns. Collective."""
        if self._latest is None or (self._moves and self._latest[0] != step):
            self._keep(step, self._assemble(step))
        assert self._latest is not None
        return self._latest[1:]

    def powers(self, step: int, values: Array, load: Array) -> dict[str, float]:
        powers = self.profile[step] * self.totals * self.everywhere(values)
        return dict(zip(self.names, powers.tolist(), strict=True))

    def everywhere(self, values: Array) -> Array:
        """Rank 0's amplitudes, on every rank."""
        amplitudes = np.zeros(len(self.names))
        amplitudes[self._held] = values
        return summed(self.where.comm, amplitudes)

    def spread_in_space(self, step: int, weighted: Array) -> Array:
        return self._loads(step)[1] @ self.everywhere(weighted)

    def pull_in_space(self, step: int, adjoint: Array) -> Array:
        return summed(self.where.comm, self._loads(step)[0] @ adjoint)[self._held]

    def bounds(self, row: int) -> tuple[Array, Array]:
        return self.lower[row, self._held], self.upper[row, self._held]

    def initial(self, row: int) -> Array:
        return self._initial[row, self._held].copy()

    def at_nodes(self, values: Array) -> Array:
        return self._shapes.T @ self.everywhere(values)
