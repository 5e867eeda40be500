"""The heat that leaves through a boundary in a unit of time, from the discrete equation's own terms.

Through a flux condition that is the flux's integral. A fixed value takes what its nodes' equations lack on a step,
which is far more exact than the state's gradient there.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from tao_ocp.fem.integrands import Fixed, Moment, Piece
from tao_ocp.fem.reference import DATA_DEGREE, PRODUCT_DEGREE
from tao_ocp.fem.region import Region
from tao_ocp.fem.sites import PatchSites
from tao_ocp.fem.traces import Assembly, Trace
from tao_ocp.fem.unknowns import Choice
from tao_ocp.parallel import Array, anywhere
from tao_ocp.pde.driven import pointwise_terms
from tao_ocp.pde.radiation import Radiation
from tao_ocp.pde.radiation_samples import RadiatedFlow
from tao_ocp.problem import Formula, Sensor
from tao_ocp.problem.formulas.expr import ZERO, slot
from tao_ocp.problem.formulas.slots import at_level, unknowns_in

if TYPE_CHECKING:
    from tao_ocp.pde.equation import DiscreteEquation


class _Affine(NamedTuple):
    """It stands in for a `Sample` whose value is linear in the step's variables."""

    value: float
    slopes: Trace
    test: Trace

    def add_values(self, vector: Array) -> None:
        self.test.add(np.full((1, 1), self.value), vector)

    def add_slopes(self, assembly: Assembly, *, by_state: bool) -> None:
        assembly.add(self.test, self.slopes, np.ones((1, 1)))

    def add_curvatures(self, assembly: Assembly, multipliers: Array, *, by_state: bool = True) -> None:
        """It has none."""


class HeatFlow:
    """One sensor of this kind. All is collective."""

    def __init__(self, equation: DiscreteEquation, sensor: Sensor) -> None:
        self._equation = equation
        self._where = where = equation.where
        key = sensor.of.key
        region = Region(where, sensor.on, key, facets=True)
        if region.measure - region.within(Region(where, ("boundary",), facets=True)).measure > 1e-9 * region.measure:
            cause = "lies inside the body, where the equation keeps no balance"
            where.findings.fault(key, cause, 'name a boundary, or take { integral = "-k * diff(state, x)", on = ... }')
        parts = ((term, term.region.within(region), is_nonlinear) for term, is_nonlinear in equation.fluxes)
        self._fluxes = [
            (term.integrand, list(shared.patches(PRODUCT_DEGREE if is_nonlinear else DATA_DEGREE)))
            for term, shared, is_nonlinear in parts
            if shared.measure
        ]
        self.timing = sum((flux.expr for flux, _ in self._fluxes), ZERO)
        """An expression that depends on time as the fluxes do."""
        self._shares = self._fixed_shares(region)
        self._is_fixed = anywhere(where.comm, self._shares.any())
        self._ghosted = where.nodes.expand(self._shares)
        self._pointwise = [*equation.driven, *pointwise_terms(equation.nonlinear)] * self._is_fixed
        self.slots: set[str] = set()
        """Of the unknowns in the fixed nodes' equations."""
        if self._is_fixed:
            fields = (source.unknown.stated.slot for source in equation.inputs.fields)
            self.slots = {*equation.pointwise_slots, *equation.inputs.slots, *fields}
        weights = {radiation: self._radiated_shares(radiation, region) for radiation in equation.radiations}
        self._radiated = {one: own for one, own in weights.items() if anywhere(where.comm, any(map(np.any, own)))}
        self.slots |= set(unknowns_in(*(slot(name) for radiation in self._radiated for name in radiation.slots)))

    def fluxes(self, level: str) -> Fixed:
        """What leaves through the flux conditions, at one of the `LEVELS`."""
        unknowns = self._equation.unknowns
        return Fixed(
            [
                Piece.on(unknowns, Formula(flux.key, at_level(flux.expr, level)), PatchSites(self._where.mesh, patch))
                for flux, patches in self._fluxes
                for patch in patches
            ]
        )

    def through_fixed_nodes(self, choice: Choice, moment: Moment, variables: Array, test: Trace) -> list[Any]:
        """Samples of what leaves there on the moment's step: minus the residual, summed with the nodes' shares.

        What is radiated into an enclosure comes with them, as it too belongs to a step rather than to a level.
        """
        shared = test._replace(shapes=moment.share * test.shapes)
        samples: list[Any] = [
            RadiatedFlow(one, moment.step, variables, own, shared) for one, own in self._radiated.items()
        ]
        if not self._is_fixed:
            return samples
        samples.append(self._assembled(moment.step, variables, test))
        for term in self._pointwise:
            samples += term.summed(choice, moment.step, variables, -self._ghosted, test)
        return samples

    def _fixed_shares(self, region: Region) -> Array:
        """For each owned node, the share of its fixed boundary that lies in the region."""
        dirichlet = self._equation.dirichlet
        shares = np.zeros(self._where.owned)
        for index, fixed in enumerate(dirichlet.regions):
            nodes = dirichlet.nodes[dirichlet.conditions == index]
            shares[nodes] = fixed.within(region).shares[nodes] / fixed.shares[nodes]
        return shares

    def _radiated_shares(self, radiation: Radiation, region: Region) -> list[Array]:
        """The weight of an enclosure's loss at each of its points: as a flux, less its share in the fixed nodes."""
        numbers = np.concatenate([np.zeros(0, np.intp), *region.numbers])
        facets = (part.facets for part in radiation.parts)
        return [np.isin(some.numbers, numbers)[:, None] - some.interpolate(self._ghosted) for some in facets]

    def _assembled(self, step: int, variables: Array, test: Trace) -> _Affine:
        slopes = np.zeros(len(variables))
        for entries, values in self._slopes(step):
            np.add.at(slopes, entries, values)
        used = np.flatnonzero(slopes) if slopes.any() else np.zeros(1, np.intp)
        data = sum(self._shares @ load.at(step) for _, load in self._equation.loads)
        value = data + slopes[used] @ np.nan_to_num(variables[used])
        return _Affine(float(value), Trace(used[None], slopes[used][None, None]), test)

    def _slopes(self, step: int) -> Iterator[tuple[Any, Array]]:
        """Of the assembled terms, by some of the step's variables."""
        equation = self._equation
        unknowns = equation.unknowns
        inputs = equation.inputs
        owned = np.arange(self._where.owned)
        stored = equation.mass.apply(step, self._shares, True) / self._where.grid.sizes[step]
        yield unknowns.block("old").start + owned, stored
        yield unknowns.block("new").start + owned, -stored
        yield unknowns.block("state").start + owned, -equation.stiffness.apply(step, self._shares, True)
        if inputs.names:
            columns = [unknowns.columns[name].start for name in inputs.slots]
            yield columns, inputs.factors[step] * (inputs.shapes @ self._shares)
        for source in inputs.fields:
            slopes = source.transposed(step, self._shares)
            yield unknowns.columns[source.unknown.stated.slot].start + np.arange(len(slopes)), slopes
