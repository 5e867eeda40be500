"""Sensors: functions of time that are read off the state, at a point or over a region."""

from collections.abc import Sequence

import numpy as np

from tao_ocp.fem.probes import Probe
from tao_ocp.fem.reference import DATA_DEGREE
from tao_ocp.fem.region import Region
from tao_ocp.fem.sampler import Sampler
from tao_ocp.fem.space_time import SpaceTime
from tao_ocp.parallel import Array, summed
from tao_ocp.problem import MeshSpec, Sensor


class Sensors:
    def __init__(self, where: SpaceTime, mesh: MeshSpec, stated: Sequence[Sensor]) -> None:
        self._where, self._stated, self.names = where, stated, [sensor.name for sensor in stated]
        self._first = int(where.grid.steady)
        self._times = where.grid.times[self._first :]
        self._readers = [_Spread(where, s) if s.on else _AtPoint(where, mesh, s, self._times) for s in stated]

    def read(self, levels: Array) -> Array:
        """A row for each level, and a column for each sensor. What is no number gets a warning. Collective."""
        readings = np.zeros((len(self._times), len(self._readers)))
        for index, time in enumerate(self._times) if self._readers else ():
            local = self._where.nodes.expand(levels[self._first + index])
            readings[index] = [reader.share(index, time, local) for reader in self._readers]
        readings = summed(self._where.comm, readings)
        for sensor, bad in zip(self._stated, ~np.isfinite(readings).T, strict=True):
            if bad.any():
                when = "" if self._where.grid.steady else f" for t = {self._times[bad.argmax()]:g}"
                hint = "look for a division by zero, or a root or logarithm of a negative number"
                self._where.findings.warn(sensor.of.key, f"is not a finite number{when}", hint)
        return readings


class _AtPoint:
    def __init__(self, where: SpaceTime, mesh: MeshSpec, sensor: Sensor, times: Array) -> None:
        self._probe = probe = Probe(where, mesh, f"{sensor.key}.at", sensor.at, times)
        self._samplers = {int(i): Sampler(where, sensor.of, probe.points(i)) for i in np.flatnonzero(probe.held)}

    def share(self, index: int, time: float, local: Array) -> float:
        """This rank's part of the reading."""
        index, weights = index * self._probe.moves, self._probe.weights
        if index not in self._samplers:
            return 0.0
        entries = slice(weights.indptr[index], weights.indptr[index + 1])
        state = weights.data[entries] @ local[weights.indices[entries]]
        return float(np.sum(self._samplers[index].given(time, {"state": state})))


class _Spread:
    def __init__(self, where: SpaceTime, sensor: Sensor) -> None:
        region = Region(where, sensor.on, f"{sensor.key}.on")
        self._factor = 1 / (region.measure or 1.0) if sensor.mean else 1.0
        patches = region.patches(DATA_DEGREE, every_step=True)
        self._parts = [(patch, Sampler(where, sensor.of, patch.points)) for patch in patches]

    def share(self, index: int, time: float, local: Array) -> float:
        values = ((patch, sampler.given(time, {"state": patch.interpolate(local)})) for patch, sampler in self._parts)
        return self._factor * float(sum(np.sum(patch.weights * part) for patch, part in values))
