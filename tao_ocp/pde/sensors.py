"""Sensors: functions of time that are read off the state, at a point or over a region."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from tao_ocp.fem.at_point import AtPoint
from tao_ocp.fem.integrands import Fixed, Integrand, Moment, Piece, Sample, values_of
from tao_ocp.fem.reference import DATA_DEGREE
from tao_ocp.fem.region import Region
from tao_ocp.fem.sites import PatchSites, Sites, sites_of_extremes
from tao_ocp.fem.traces import Trace, entry
from tao_ocp.fem.unknowns import Choice
from tao_ocp.parallel import Array, Comm, summed
from tao_ocp.pde.heat_flow import HeatFlow
from tao_ocp.problem import Expr, Formula, MeshSpec, Sensor
from tao_ocp.problem.formulas.slots import at_level, level_of, number_of, sensors_in

if TYPE_CHECKING:
    from tao_ocp.pde.equation import DiscreteEquation

Reader = Callable[[Choice, Moment, Array, Trace], list[Any]]
"""Collective. From a step's variables to this rank's samples of a sensor, which add to the given entry."""

_SIGNS = {"max": (1,), "min": (-1,), "range": (1, -1)}


class Sensors:
    """All sensors of a problem, made discrete."""

    def __init__(self, equation: DiscreteEquation, mesh: MeshSpec, stated: Sequence[Sensor]) -> None:
        self._unknowns = equation.unknowns
        self._where = equation.where
        self._mesh = mesh
        self._stated = stated
        self.names = [sensor.name for sensor in stated]
        self._flows = {sensor: HeatFlow(equation, sensor) for sensor in stated if sensor.kind == "heat_flow"}
        self._spread = {sensor: self._sites(sensor) for sensor in stated if sensor.on and sensor not in self._flows}
        grid = self._where.grid
        ends = [Moment(step, float(time)) for step, time in enumerate(grid.times[1:])] if stated else []
        self._moments = {"old": [Moment(0, 0.0)] * (not grid.steady), "new": ends}
        self._readers = {
            level: [self.reader(number, level, moments) for number in range(len(stated))]
            for level, moments in self._moments.items()
            if moments
        }
        values = {number: sensor.of for number, sensor in enumerate(stated) if sensor.kind == "value"}
        self._values = {
            level: {
                n: Piece.on(self._unknowns, replace(f, expr=at_level(f.expr, level)), Sites())
                for n, f in values.items()
            }
            for level in self._moments
        }

    def timing(self, number: int) -> Expr:
        """An expression that depends on time in every way that the sensor does."""
        sensor = self._stated[number]
        if sensor in self._flows:
            return self._flows[sensor].timing
        return sum((axis.expr for axis in sensor.at), sensor.of.expr)

    def balanced_slots(self, number: int) -> set[str]:
        """Of the unknowns that a sensor reads through the equation's balance."""
        flow = self._flows.get(self._stated[number])
        return flow.slots if flow else set()

    def reader(self, number: int, level: str, moments: Sequence[Moment]) -> Reader:
        """Collective. Of a sensor on one of the `LEVELS`, to be read at these moments."""
        sensor = self._stated[number]
        if sensor.kind == "value":
            return lambda *arguments: []
        if sensor in self._flows:
            flow = self._flows[sensor]
            fluxes = partial(_samples, flow.fluxes(level))
            return lambda *arguments: fluxes(*arguments) + flow.through_fixed_nodes(*arguments)
        of, *at = (Formula(formula.key, at_level(formula.expr, level)) for formula in (sensor.of, *sensor.at))
        if not sensor.on:
            return partial(_samples, AtPoint(self._unknowns, self._mesh, f"{sensor.key}.at", at, of, moments))
        factor, sites = self._spread[sensor]
        pieces = [Piece.on(self._unknowns, replace(of, expr=factor * of.expr), some) for some in sites]
        if sensor.kind in _SIGNS:
            return partial(_at_extremes, self._where.comm, pieces, sensor.kind)
        return partial(_samples, Fixed(pieces))

    def _sites(self, sensor: Sensor) -> tuple[float, list[Sites]]:
        region = Region(self._where, sensor.on, f"{sensor.key}.on")
        if sensor.kind in _SIGNS:
            return 1.0, sites_of_extremes(region, at_nodes=self._unknowns.is_nodal(sensor.of.expr))
        factor = 1 / (region.measure or 1.0) if sensor.kind == "mean" else 1.0
        return factor, [PatchSites(self._where.mesh, patch) for patch in region.patches(DATA_DEGREE)]

    def read(self, levels: Array, choice: Choice) -> Array:
        """A row for each level, and a column for each sensor. What is no number gets a warning. Collective."""
        where, rows, times = self._where, [], []
        given = []
        for level, readers in self._readers.items():
            for moment in self._moments[level]:
                step = moment.step
                variables = self._unknowns.stacked(choice.window(step), *where.layout.expand(levels[step : step + 2]))
                parts = [
                    sample
                    for number, reader in enumerate(readers)
                    for sample in reader(choice, moment, variables, entry(number))
                ]
                rows.append(values_of(parts, len(readers)))
                times.append(moment.time)
                traces = (piece.traces for piece in self._values[level].values())
                given.append((level, moment, [{name: t.of(variables) for name, t in own.items()} for own in traces]))
        readings = summed(where.comm, np.array(rows).reshape(len(rows), len(self.names)))
        for row, (level, moment, own) in zip(readings, given, strict=True):
            self._fill_in_values(row, readings, level, moment, own)
        for sensor, bad in zip(self._stated, ~np.isfinite(readings).T, strict=True):
            if bad.any():
                when = "" if where.grid.steady else f" for t = {times[bad.argmax()]:g}"
                where.findings.warn(sensor.of.key, f"is not a finite number{when}", NOT_FINITE_HINT)
        return readings

    def _fill_in_values(
        self, row: Array, readings: Array, level: str, moment: Moment, given: list[dict[str, Any]]
    ) -> None:
        """Those of the controllers follow from the other sensors' readings."""
        grid = self._where.grid
        step = moment.step
        rows = {"state": row, "old": readings[step], "new": readings[min(step + 1, len(readings) - 1)]}
        for (number, piece), own in zip(self._values[level].items(), given, strict=True):
            own |= {name: rows[level_of(name)][number_of(name)] for name in sensors_in(piece.calculus.formula.expr)}
            own.update(step=grid.sizes[step], start=grid.times[step], end=grid.times[step + 1])
            row[number] = np.ravel(piece.calculus.value.given(moment.time, own))[0]


def _samples(integrand: Integrand, choice: Choice, moment: Moment, variables: Array, test: Trace) -> list[Sample]:
    return [Sample(piece, moment, variables, test) for piece in integrand.pieces(choice, moment)]


@np.errstate(all="ignore")
def _at_extremes(
    comm: Comm, pieces: list[Piece], kind: str, choice: Choice, moment: Moment, variables: Array, test: Trace
) -> list[Sample]:
    """Samples at the sites of the greatest and the least value. Their slopes are the sensor's, but for ties."""
    values = [Sample(piece, moment, variables, test).at_sites() for piece in pieces]
    found = []
    for sign in _SIGNS[kind]:
        # What is no number must show in the reading.
        scores = [np.nan_to_num(sign * own, nan=np.inf) for own in values]
        bests = [own.max(initial=-np.inf) for own in scores]
        everyone = comm.allgather(max(bests, default=-np.inf))
        if np.argmax(everyone) == comm.rank and max(everyone) > -np.inf:
            index = int(np.argmax(bests))
            weights = np.zeros(scores[index].shape)
            weights.flat[scores[index].argmax()] = sign if kind == "range" else 1.0
            found.append(Sample(replace(pieces[index], weights=weights), moment, variables, test))
    return found


NOT_FINITE_HINT = "look for a division by zero, or a root or logarithm of a negative number"
