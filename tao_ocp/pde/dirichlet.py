"""Prescribed values on the boundary."""

from collections.abc import Sequence

import numpy as np

from tao_ocp.fem.integrands import Moment, Piece, Sample, values_of
from tao_ocp.fem.region import ON_AXIS, Region
from tao_ocp.fem.sampler import Sampler
from tao_ocp.fem.sites import NodeSites
from tao_ocp.fem.unknowns import Choice, Unknowns
from tao_ocp.parallel import Array, anywhere
from tao_ocp.pde.melting import Ramps
from tao_ocp.problem import Boundary
from tao_ocp.problem.formulas.slots import unknowns_in


class Dirichlet:
    """Where two conditions meet at a node, the later one holds. One with unknowns holds from the first step's end."""

    def __init__(self, unknowns: Unknowns, boundaries: Sequence[Boundary]) -> None:
        self.where = where = unknowns.where
        parts = [
            (Region(where, boundary.on, f"{boundary.key}.on", facets=True, may_vanish=True), boundary, boundary.value)
            for boundary in boundaries
            if boundary.value is not None
        ]
        self.nodes = np.unique(np.concatenate([np.zeros(0, np.intp), *(region.nodes for region, *_ in parts)]))
        self.present = anywhere(where.comm, len(self.nodes))
        self.varies = any("t" in value.expr.variables or unknowns_in(value.expr) for *_, value in parts)
        times = where.grid.times if self.varies else where.grid.times[:1]
        self._values = np.zeros((len(times), len(self.nodes)))
        self.keys = [boundary.key for _, boundary, _ in parts]
        self.regions = [region for region, *_ in parts]
        self.conditions = np.zeros(len(self.nodes), np.intp)
        """For each node, the place in `keys` of the condition that holds there."""
        for index, (region, *_) in enumerate(parts):
            self.conditions[self.nodes.searchsorted(region.nodes)] = index
        self.chosen = np.zeros(len(self.nodes), dtype=bool)
        """Whether a node's value depends on unknowns."""
        self.slots = unknowns_in(*(value.expr for *_, value in parts))
        self.pieces: list[Piece] = []
        for index, (region, boundary, value) in enumerate(parts):
            if region.vanishes:
                hint = "the axis needs no condition; for a wire or a bore, let the mesh begin at its radius"
                where.findings.fault(f"{boundary.key}.on", f"{ON_AXIS} to hold a value", hint)
            columns = self.nodes.searchsorted(region.nodes)
            holds = self.conditions[columns] == index
            if anywhere(where.comm, len(holds)) and not anywhere(where.comm, holds.any()):
                hint = "where two meet the later one holds, so put the general condition first"
                where.findings.warn(boundary.key, "has no effect, as later values cover all of it", hint)
            if unknowns_in(value.expr):
                sites, self.chosen[columns[holds]] = NodeSites(region, chosen=holds), True
                self.pieces.append(Piece.on(unknowns, value, sites, sites.state("")))
                continue
            sampler = Sampler(where, value, region.node_points())
            for row, time in zip(self._values, times, strict=True):
                row[columns[holds]] = np.broadcast_to(sampler.at(time), holds.shape)[holds]

    def keep_latent_heat(self, ramps: Ramps) -> None:
        """Collective. For material that flows in, and so starts at these values."""
        stated = ~self.chosen
        nodes = self.nodes[~self.chosen]
        state = np.full(self.where.owned, np.nan)
        for index, key in enumerate(self.keys):
            state[nodes] = np.where(self.conditions == index, self._values[0], np.nan)[stated]
            ramps.warn_of(f"{key}.value", state, boundary=True)
        for row in self._values:
            state[nodes] = row[stated]
            row[stated] = ramps.cleared(state)[nodes]

    def at(self, level: int, choice: Choice | None = None) -> Array:
        """Without a choice, zero where the value depends on it."""
        values = self._values[level if self.varies else 0]
        if choice is None or not self.pieces:
            return values
        return values + values_of(self.samples(choice, level), self.where.owned)[self.nodes]

    def samples(self, choice: Choice, level: int) -> list[Sample]:
        moment = Moment(level - 1, float(self.where.grid.times[level]))
        return [Sample(piece, moment, choice.window(level - 1)) for piece in self.pieces]
