"""Heat that enters at a point."""

import numpy as np
import scipy.sparse as sparse

from tao_ocp.fem.probes import Probe
from tao_ocp.fem.sampler import NOWHERE, Sampler
from tao_ocp.fem.space_time import SpaceTime
from tao_ocp.parallel import Array
from tao_ocp.problem import MeshSpec, PointSource


class PointLoad:
    """power φ(at), by the scheme's rule for data. In a round body, the power is that of the whole ring or shell."""

    def __init__(self, where: SpaceTime, mesh: MeshSpec, source: PointSource) -> None:
        grid, self._nodes = where.grid, where.nodes
        everything = sum((formula.expr for formula in source.at), source.power.expr)
        parts = _cells_crossed(where, source)
        samples = [(step, *sample) for step in range(grid.steps) for sample in grid.rule(step, everything, parts[step])]
        steps, times, shares = (np.array(column) for column in zip(*samples, strict=True))
        powers = shares * np.array(list(map(Sampler(where, source.power, NOWHERE).at, times)))
        if (acts := powers != 0).any():
            # A source that is switched off may be anywhere.
            steps, times, powers = steps[acts], times[acts], powers[acts]
        probe = Probe(where, mesh, f"{source.key}.at", source.at, times)
        places = np.arange(len(times)) * probe.moves
        by_step = sparse.csr_matrix((powers, (steps, places)), shape=(grid.steps, probe.weights.shape[0]))
        self._loads = by_step @ probe.weights

    def at(self, step: int) -> Array:
        loads, local = self._loads, np.zeros(self._nodes.local)
        entries = slice(loads.indptr[step], loads.indptr[step + 1])
        local[loads.indices[entries]] = loads.data[entries]
        return self._nodes.reduce(local)


def _cells_crossed(where: SpaceTime, source: PointSource) -> list[int]:
    """In each step, roughly. A fast source is sampled that often, to leave a line and no separate spots."""
    mesh = where.mesh
    path = np.array([list(map(Sampler(where.quietly(), axis, NOWHERE).at, where.grid.times)) for axis in source.at])
    across = 4 * mesh.nodes.total ** (1 / mesh.dim)
    spacing = (np.prod(mesh.bounds[1] - mesh.bounds[0]) / mesh.nodes.total) ** (1 / mesh.dim)
    return [int(count) for count in (np.linalg.norm(np.diff(path), axis=0) / spacing).clip(1, across)]
