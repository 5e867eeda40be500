"""The smallest eigenvalue of the reduced Hessian on the inactive set, by the Lanczos method."""

import math
from dataclasses import dataclass

import numpy as np

from tao_ocp.optimize.normal_map import NewtonSystem
from tao_ocp.parallel import Array

_MOST_STEPS = 60


@dataclass(frozen=True)
class Curvature:
    """In units of alpha, in the lumped L2 product: 1 is what the control's own cost contributes."""

    smallest: float
    uncertainty: float

    def __str__(self) -> str:
        if math.isinf(self.smallest):
            return "the control is at its bounds everywhere, so no curvature is needed for a minimum"
        verdict = "a saddle, not a minimum" if self.smallest < 0 else "a strict local minimum"
        if 0 <= self.smallest <= self.uncertainty:
            verdict = "too close to zero to tell a minimum from a saddle"
        size = f"{self.smallest:.4g} alpha (± {self.uncertainty:.1g})"
        return f"the reduced Hessian's smallest eigenvalue on the inactive set is about {size}: {verdict}"


def smallest_eigenvalue(system: NewtonSystem, start: Array) -> Curvature:
    """A Ritz value lies above the true one, so a negative estimate is proof of a saddle."""
    coordinates = system.coordinates
    vector, duals, previous = start, coordinates.zeros(), coordinates.zeros()
    diagonal: list[float] = []
    beside: list[float] = []
    estimate = Curvature(math.inf, 0.0)
    norm = math.sqrt(coordinates.pair(system.dual(vector, duals), vector))
    while norm > 0 and len(diagonal) < _MOST_STEPS:
        vector /= norm
        duals /= norm
        image = coordinates.zeros()
        system.apply(vector, duals, image)
        diagonal.append(coordinates.pair(duals, image))
        image -= diagonal[-1] * vector + norm * previous
        previous, vector = vector, image
        norm = math.sqrt(max(coordinates.pair(system.dual(vector, duals), vector), 0.0))
        values, vectors = np.linalg.eigh(np.diag(diagonal) + np.diag(beside, 1) + np.diag(beside, -1))
        estimate = Curvature(float(values[0]), norm * abs(float(vectors[-1, 0])))
        beside.append(norm)
        exhausted = norm < 1e-9 * np.abs(values).max()
        if exhausted or (len(diagonal) >= 12 and estimate.uncertainty < 0.01 * abs(estimate.smallest)):
            break
    return estimate
