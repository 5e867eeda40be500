"""½ Σ ((sensor - reading) / noise)² over the readings, with each sensor linear in time between the levels.

On a step, the readings of one place count only through the straight line that fits them, and their scatter about it.
So the work does not grow with their number.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from tao_ocp.fem.integrands import Calculus, Piece
from tao_ocp.fem.probes import Probe
from tao_ocp.fem.sampler import NOWHERE
from tao_ocp.fem.traces import Trace, entry
from tao_ocp.fem.unknowns import Unknowns
from tao_ocp.parallel import Array, summed
from tao_ocp.problem import Expr, Formula, Measurement, Problem, constant, variable
from tao_ocp.problem.formulas.expr import AXES, slot

_CONSTANTS = "weight", "share", "mean", "spread", "slope", "scatter"


class _Lines:
    """For each step and place that has readings, sorted by step."""

    def __init__(self, steps: Any, places: Any, shares: Array, values: Array, weights: Array) -> None:
        keys, line = np.unique(steps * (count := places.max(initial=0) + 1) + places, return_inverse=True)
        self.steps, self.places = np.divmod(keys, count)

        def total(amounts: Any) -> Any:
            return np.bincount(line, weights * amounts, len(keys))

        weight = total(1.0)
        share, mean = total(shares) / weight, total(values) / weight
        later, higher = shares - share[line], values - mean[line]
        spread = total(later**2) * (total(later**2) > 1e-20 * weight)
        slope = np.divide(total(later * higher), spread, out=np.zeros(len(keys)), where=spread > 0)
        scatter = total((higher - slope[line] * later) ** 2)
        self._columns = dict(zip(_CONSTANTS, (weight, share, mean, spread, slope, scatter), strict=True))

    def of(self, step: int) -> tuple[Any, dict[str, Array]]:
        """The places, and the constants of the formula."""
        part = slice(*self.steps.searchsorted([step, step + 1]))
        return self.places[part], {name: column[part, None] for name, column in self._columns.items()}


def _formula(key: str, old: Expr, new: Expr) -> Formula:
    weight, share, mean, spread, slope, scatter = map(slot, _CONSTANTS)
    rise = new - old
    return Formula(key, (weight * (old + share * rise - mean) ** 2 + spread * (rise - slope) ** 2 + scatter) / 2)


class Misfit:
    """It adds to a step's first output."""

    def __init__(self, unknowns: Unknowns, problem: Problem) -> None:
        self._unknowns, self._where, self.measurements = unknowns, unknowns.where, problem.measurements
        self.count = sum(len(measurement.values) for measurement in self.measurements)
        self._probes: dict[Measurement, tuple[Probe, Any]] = {}
        self._others: list[tuple[Calculus, _Lines]] = []
        steady = self._where.grid.steady
        for measurement in self.measurements:
            if (places := self._fixed_places(problem, measurement)) is not None:
                distinct, numbers = np.unique(places, axis=0, return_inverse=True)
                key = measurement.key + ".at" * (measurement.sensor is not None)
                at = [Formula("", constant(0))] * places.shape[1]
                probe = Probe(self._where, problem.mesh, key, at, None, distinct.T)
                self._probes[measurement] = probe, numbers.ravel()
                continue
            old, new = (slot(f"s{measurement.sensor}{level}") for level in ("new" if steady else "old", "new"))
            calculus = Calculus(unknowns, _formula(measurement.key, old, new), NOWHERE)
            self._others.append((calculus, self._lines([(measurement, np.zeros(len(measurement.values), np.intp))])))
        plain = _formula("sensors", slot("new" if steady else "old"), slot("new"))
        self._gather_probes(Calculus(unknowns, plain, NOWHERE))

    def _fixed_places(self, problem: Problem, measurement: Measurement) -> Array | None:
        """Of readings of the state itself at points that never move. These are all taken in one go."""
        if measurement.sensor is None:
            return measurement.places
        sensor = problem.sensors[measurement.sensor]
        place = [axis.expr.constant for axis in sensor.at]
        if not place or None in place or sensor.of.expr is not variable("state") or len(place) > len(AXES):
            return None
        return np.tile(np.array(place, dtype=float), (len(measurement.values), 1))

    def _gather_probes(self, calculus: Calculus) -> None:
        nodes, shares, parts = [np.zeros((0, 8), np.intp)], [np.zeros((0, 8))], []
        for measurement, (probe, numbers) in self._probes.items():
            parts.append((measurement, np.where(probe.held[numbers], numbers + sum(map(len, nodes)), -1)))
            nodes.append(probe.nodes)
            shares.append(probe.shares)
        width = max(np.flatnonzero(np.vstack(shares).any(axis=0)), default=0) + 1
        self._nodes, self._shares = np.vstack(nodes)[:, :width], np.vstack(shares)[:, None, :width]
        self._plain = calculus, self._lines(parts)

    def _lines(self, parts: Sequence[tuple[Measurement, Any]]) -> _Lines:
        """From the places of each measurement's readings; -1 for those of other ranks."""
        columns = [np.zeros((5, 0))]
        for measurement, places in parts:
            weights = np.full(len(places), measurement.noise**-2)
            steps, shares = self._placed(measurement.times)
            columns.append(np.array([steps, places, shares, measurement.values, weights])[:, places >= 0])
        steps, places, *rest = np.hstack(columns)
        return _Lines(steps.astype(np.int64), places.astype(np.int64), *rest)

    def _placed(self, times: Array) -> tuple[Any, Array]:
        """Each time's step, and the share of it that has passed."""
        grid = self._where.grid
        steps = grid.times[1:-1].searchsorted(times)
        shares = np.ones(len(times)) if grid.steady else (times - grid.times[steps]) / grid.sizes[steps]
        return steps, shares.clip(0, 1)

    def formulas(self, step: int) -> list[tuple[Expr, list[Piece]]]:
        """Those that have readings on a step, each with this rank's pieces."""
        found, root = [], self._where.comm.rank == 0
        for calculus, lines in self._others:
            places, constants = lines.of(step)
            if len(places):
                piece = Piece(calculus, {}, np.ones((1, 1)), entry(0), constants)
                found.append((calculus.formula.expr, [piece] * root))
        calculus, lines = self._plain
        places, constants = lines.of(step)
        if len(places):
            nodes, shares = self._nodes[places], self._shares[places]
            traces = {level: Trace(nodes, shares, self._unknowns.block(level).start) for level in calculus.slots}
            piece = Piece(calculus, traces, np.ones((len(places), 1)), entry(0), constants)
            found.append((calculus.formula.expr, [piece]))
        return found

    def modelled(self, levels: Array, sensors: Array) -> list[Array]:
        """Collective. The model's value for each reading, given the state and each sensor at the stored levels."""
        results, first = [], int(self._where.grid.steady)
        local = self._where.nodes.expand(self._where.layout.temperature(levels[first:]))
        for measurement in self.measurements:
            if measurement in self._probes:
                probe, places = self._probes[measurement]
                courses = summed(self._where.comm, probe.weights @ local.T)
            else:
                courses, places = sensors[None, :, measurement.sensor], np.zeros(len(measurement.values), np.intp)
            steps, shares = self._placed(measurement.times)
            results.append((1 - shares) * courses[places, steps] + shares * courses[places, steps + 1 - first])
        return results
