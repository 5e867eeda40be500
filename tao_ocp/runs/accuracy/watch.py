"""Where the state's error counts: where it is constrained or sensed, or else everywhere."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sparse

from tao_ocp.fem.probes import Probe
from tao_ocp.fem.region import Region
from tao_ocp.parallel import Array, summed, total
from tao_ocp.problem import Formula, Sensor, variable
from tao_ocp.problem.formulas.slots import dependencies
from tao_ocp.runs.model import Model


class Watch:
    """Collective throughout. A mean of the state counts as such, and any other sensor at all of its nodes."""

    def __init__(self, model: Model, only: Sequence[Sensor] = ()) -> None:
        """It may watch `only` some sensors."""
        problem, self._where = model.problem, model.where
        where = self._where.quietly()
        regions = [c.on for c in (() if only else problem.constraints) if c.on and "state" in dependencies(c.of.expr)]
        self._probes: list[Probe] = []
        self._means: list[Array] = []
        for sensor in (sensor for sensor in only or problem.sensors if "state" in dependencies(sensor.of.expr)):
            if sensor.on is None:
                at = [Formula(axis.key, model.unknowns.guessed(axis.expr)) for axis in sensor.at]
                self._probes.append(Probe(where, problem.mesh, sensor.key, at, where.grid.times))
            elif sensor.of.expr is variable("state") and sensor.kind in ("mean", "integral"):
                self._means.append((region := Region(where, sensor.on)).shares / region.measure)
            else:
                regions.append(sensor.on)
        self.nodes = np.zeros(where.owned, dtype=bool)
        for on in regions:
            self.nodes[Region(where, on).nodes] = True
        has_camera = not only and any(measurement.sensor is None for measurement in problem.measurements)
        self.nodes |= not (regions or self._probes or self._means) or has_camera
        self._shares = model.equation.domain.shares * self.nodes

    def _at_points(self, level: int) -> sparse.csr_matrix:
        rows = [probe.weights[level * probe.moves] for probe in self._probes]
        return sparse.vstack([sparse.csr_matrix((0, self._where.nodes.local)), *rows], format="csr")

    def largest(self, level: int, errors: Array) -> tuple[float, list[float]]:
        """With its place, unless it is that of a mean."""
        where, sizes, found = self._where, np.abs(errors) * self.nodes, [(0.0, list[float]())]
        if where.owned:
            found.append((float(sizes.max()), where.mesh.points[sizes.argmax()].tolist()))
        if self._probes:
            readings = np.abs(self._at_points(level) @ where.nodes.expand(errors))
            probe = self._probes[int(readings.argmax())]
            found.append((float(readings.max()), probe.places[:, level * probe.moves].tolist()))
        found += [(abs(total(where.comm, shares @ errors)), []) for shares in self._means]
        return max(where.comm.allgather(max(found)))

    def points(self, level: int) -> Array:
        """The sum of the point sensors' weights."""
        return self._where.nodes.reduce(np.asarray(self._at_points(level).sum(axis=0)).ravel())

    def read_nodes(self) -> Array:
        """Flags for the `nodes`, and for those that the point sensors read on their way."""
        steps = self._where.grid.steps
        return self.nodes | (sum(map(self.points, range(0, steps + 1, steps // 50 + 1))) > 0)

    def weights(self, level: int) -> Array:
        """Of a mean of all that is watched."""
        (measure,) = summed(self._where.comm, self._shares.sum(keepdims=True))
        parts = sum(self._means, self.points(level) + self._shares / (measure or 1.0))
        return parts / (len(self._means) + len(self._probes) + bool(measure))
