"""Actuators: the control is Σ uᵢ(t) shapeᵢ(x), with ‖u‖² = Σ ∫ uᵢ². Rank 0 holds the amplitudes."""

from collections import defaultdict

import numpy as np
import scipy.sparse as sparse

from tao_ocp.control.field import CROSSED, CROSSED_HINT, crossed_bounds
from tao_ocp.control.space import ControlSpace
from tao_ocp.fem.reference import DATA_DEGREE
from tao_ocp.fem.region import Region
from tao_ocp.fem.sampler import Sampler, time_means
from tao_ocp.fem.space_time import SpaceTime
from tao_ocp.parallel import Array, summed
from tao_ocp.problem import Control


class ActuatorSpace(ControlSpace):
    def __init__(self, where: SpaceTime, control: Control, threshold: float) -> None:
        super().__init__(where, control, threshold)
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
            initial = np.average(initial, axis=0, weights=where.grid.sizes, keepdims=True)
        self.lower, self.upper, self._initial = lower, upper, initial
        for actuator, crossed in zip(actuators, crossed_bounds(lower, upper).T, strict=True):
            if crossed.any():
                when = "" if crossed.all() else f" in {where.grid.describe(int(crossed.argmax()))}"
                where.findings.fault(actuator.lower.key, CROSSED + when, CROSSED_HINT)
        self._assemble()

    def _assemble(self) -> None:
        where, actuators, nodes = self.where, self.stated.actuators, self.where.mesh.nodes
        by_groups = defaultdict(list)
        for index, actuator in enumerate(actuators):
            by_groups[actuator.on].append(index)
        loads, shapes = {}, {}
        for on, indices in by_groups.items():
            region = Region(where, on, f"{actuators[indices[0]].key}.on")
            patches, shares = list(region.patches(DATA_DEGREE)), np.where(region.shares > 0, region.shares, 1)
            for index in indices:
                local = np.zeros(nodes.local)
                for patch in patches:
                    patch.add_load(Sampler(where, actuators[index].shape, patch.points).at(0.0), local)
                load = nodes.reduce(local)
                loads[index], shapes[index] = (
                    sparse.csr_matrix(load[None]),
                    sparse.csr_matrix(load[None] / shares),
                )
        self._loads = sparse.vstack([loads[index] for index in range(len(actuators))], format="csr")
        self._shapes = sparse.vstack([shapes[index] for index in range(len(actuators))], format="csr")
        if 3 * self._loads.nnz > 2 * len(actuators) * nodes.owned:
            self._loads = self._loads.toarray()
        self._loads_transposed = self._loads.T

    def everywhere(self, values: Array) -> Array:
        """Rank 0's amplitudes, on every rank."""
        amplitudes = np.zeros(len(self.names))
        amplitudes[self._held] = values
        return summed(self.where.comm, amplitudes)

    def spread_in_space(self, step: int, weighted: Array) -> Array:
        return self._loads_transposed @ self.everywhere(weighted)

    def pull_in_space(self, step: int, adjoint: Array) -> Array:
        return summed(self.where.comm, self._loads @ adjoint)[self._held]

    def bounds(self, row: int) -> tuple[Array, Array]:
        return self.lower[row, self._held], self.upper[row, self._held]

    def initial(self, row: int) -> Array:
        return self._initial[row, self._held].copy()

    def at_nodes(self, values: Array) -> Array:
        return self._shapes.T @ self.everywhere(values)
