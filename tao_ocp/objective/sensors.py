"""Sensors: functions of time that are read off the state, at a point or over a region."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tao_ocp.fem.at_point import AtPoint
from tao_ocp.fem.integrands import Fixed, Integrand, Moment, Piece, Sample, values_of
from tao_ocp.fem.reference import DATA_DEGREE
from tao_ocp.fem.region import Region
from tao_ocp.fem.sites import PatchSites
from tao_ocp.fem.traces import entry
from tao_ocp.fem.unknowns import Choice, Unknowns
from tao_ocp.parallel import Array, summed
from tao_ocp.problem import Expr, Formula, MeshSpec, Sensor
from tao_ocp.problem.formulas.slots import at_level


class Sensors:
    def __init__(self, unknowns: Unknowns, mesh: MeshSpec, stated: Sequence[Sensor]) -> None:
        self._unknowns, self._where, self._mesh = unknowns, unknowns.where, mesh
        self._stated, self.names = stated, [sensor.name for sensor in stated]
        self._spread = {sensor: self._sites(sensor) for sensor in stated if sensor.on}
        grid = self._where.grid
        ends = [Moment(step, float(time)) for step, time in enumerate(grid.times[1:])] if stated else []
        self._moments = {"old": [Moment(0, 0.0)] * (not grid.steady), "new": ends}
        self._readers = {
            level: [self.integrand(number, level, moments) for number in range(len(stated))]
            for level, moments in self._moments.items()
            if moments
        }

    def timing(self, number: int) -> Expr:
        """An expression that depends on time in every way that the sensor does."""
        sensor = self._stated[number]
        return sum((axis.expr for axis in sensor.at), sensor.of.expr)

    def integrand(self, number: int, level: str, moments: Sequence[Moment]) -> Integrand:
        """Collective. A sensor on one of the `LEVELS`, to be read at these moments."""
        sensor = self._stated[number]
        of, *at = (Formula(formula.key, at_level(formula.expr, level)) for formula in (sensor.of, *sensor.at))
        if not sensor.on:
            return AtPoint(self._unknowns, self._mesh, f"{sensor.key}.at", at, of, moments)
        factor, sites = self._spread[sensor]
        return Fixed([Piece.on(self._unknowns, replace(of, expr=factor * of.expr), some) for some in sites])

    def _sites(self, sensor: Sensor) -> tuple[float, list[PatchSites]]:
        region = Region(self._where, sensor.on, f"{sensor.key}.on")
        factor = 1 / (region.measure or 1.0) if sensor.mean else 1.0
        return factor, [PatchSites(self._where.mesh, patch) for patch in region.patches(DATA_DEGREE)]

    def read(self, levels: Array, choice: Choice) -> Array:
        """A row for each level, and a column for each sensor. What is no number gets a warning. Collective."""
        where, rows, times = self._where, [], []
        for level, readers in self._readers.items():
            for moment in self._moments[level]:
                step = moment.step
                variables = self._unknowns.stacked(choice.window(step), *where.nodes.expand(levels[step : step + 2]))
                parts = [
                    Sample(piece, moment, variables, entry(number))
                    for number, reader in enumerate(readers)
                    for piece in reader.pieces(choice, moment)
                ]
                rows.append(values_of(parts, len(readers)))
                times.append(moment.time)
        readings = summed(where.comm, np.array(rows).reshape(len(rows), len(self.names)))
        for sensor, bad in zip(self._stated, ~np.isfinite(readings).T, strict=True):
            if bad.any():
                when = "" if where.grid.steady else f" for t = {times[bad.argmax()]:g}"
                where.findings.warn(sensor.of.key, f"is not a finite number{when}", NOT_FINITE_HINT)
        return readings


NOT_FINITE_HINT = "look for a division by zero, or a root or logarithm of a negative number"
