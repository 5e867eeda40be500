"""P1: a continuous control in the mesh's own element, with its true mass matrix and bounds at the nodes."""

import numpy as np

from tao_ocp.control.field import FieldSpace, OnPatch
from tao_ocp.control.space import ControlRows
from tao_ocp.fem.forms import Form
from tao_ocp.fem.operator import Operator
from tao_ocp.fem.reference import lowest_mass_eigenvalue
from tao_ocp.fem.sampler import Points
from tao_ocp.parallel import Array
from tao_ocp.problem import Formula, constant


class ContinuousSpace(FieldSpace):
    def _build(self) -> Points:
        where, region = self.where, self.region
        self._everywhere = len(region.nodes) == where.owned
        self.measures = region.shares[region.nodes]
        self._inverse_measures = 1 / self.measures
        power = where.space.radial_power
        self.lowest_mass = min((lowest_mass_eigenvalue(block.shape, power) for block in region.blocks), default=0.25)
        # A mass matrix of single points is diagonal, which is to say 1, without rounding.
        self.lowest_mass = round(self.lowest_mass, 12)
        self._mass = self._coupling = Operator(where, [Form(Formula("", constant(1.0)), region)])
        forms = [Form(gain, region, test) for test, gain in self.tested(self.gain_in_space, region)]
        self._upwinded = len(forms) > 1
        if self.gain_in_space.expr.constant != 1 or self._upwinded:
            self._coupling = Operator(where, forms)
        return region.node_points()

    def addresses(self) -> Array:
        return self.where.space.addresses[self.region.nodes]

    def spread_in_space(self, step: int, weighted: Array) -> Array:
        return self._coupling.apply(step, self.at_nodes(weighted * self._inverse_measures))

    def pull_in_space(self, step: int, adjoint: Array) -> Array:
        return self._density(self._coupling.apply(step, adjoint, self._upwinded))

    def mass(self, values: Array) -> Array:
        return self._density(self._mass.apply(0, self.at_nodes(values)))

    def at_nodes(self, values: Array) -> Array:
        if self._everywhere:
            return values
        nodal = np.zeros(self.where.owned)
        nodal[self.region.nodes] = values
        return nodal

    def on_patches(self, control: ControlRows) -> OnPatch:
        nodes = self.where.nodes
        local = self.where.storage.zeros(self.rows, nodes.local)
        for row in range(self.rows):
            local[row] = nodes.expand(self.at_nodes(control(row)))
        return lambda patch, cells, row: patch.interpolate(local[row])

    def _density(self, load: Array) -> Array:
        density = load if self._everywhere else load[self.region.nodes]
        density *= self._inverse_measures
        return density
