"""Heat that enters at a point."""

import numpy as np
import scipy.sparse as sparse

from tao_ocp.fem.at_point import AtPoint
from tao_ocp.fem.integrands import Moment
from tao_ocp.fem.probes import Probe
from tao_ocp.fem.sampler import NOWHERE, Sampler
from tao_ocp.fem.unknowns import Unknowns
from tao_ocp.parallel import Array
from tao_ocp.pde.driven import DrivenTerm
from tao_ocp.problem import Formula, MeshSpec, PointSource
from tao_ocp.problem.formulas.slots import given_in


class PointLoad:
    """power φ(at), by the scheme's rule for data. In a round body, the power is that of the whole ring or shell."""

    def __init__(self, unknowns: Unknowns, mesh: MeshSpec, source: PointSource) -> None:
        where, self._nodes = unknowns.where, unknowns.where.nodes
        samples = [moment for moments in _moments(unknowns, source) for moment in moments]
        steps, times, shares = (np.array(column) for column in zip(*samples, strict=True))
        powers = shares * np.array(list(map(Sampler(where, source.power, NOWHERE).at, times)))
        if (acts := powers != 0).any():
            # A source that is switched off may be anywhere.
            steps, times, powers = steps[acts], times[acts], powers[acts]
        probe = Probe(where, mesh, f"{source.key}.at", source.at, times)
        places = np.arange(len(times)) * probe.moves
        by_step = sparse.csr_matrix((powers, (steps, places)), shape=(where.grid.steps, probe.weights.shape[0]))
        self._loads = by_step @ probe.weights

    def at(self, step: int) -> Array:
        loads, local = self._loads, np.zeros(self._nodes.local)
        entries = slice(loads.indptr[step], loads.indptr[step + 1])
        local[loads.indices[entries]] = loads.data[entries]
        return self._nodes.reduce(local)


def driven_source(unknowns: Unknowns, mesh: MeshSpec, source: PointSource) -> DrivenTerm:
    """The same where the power or the place depends on unknowns."""
    by_step, taken = _moments(unknowns, source), Formula(source.power.key, -source.power.expr)
    moments = [moment for some in by_step for moment in some]
    integrand = AtPoint(unknowns, mesh, f"{source.key}.at", source.at, taken, moments, tested=True)
    slots = given_in(taken.expr, *(axis.expr for axis in source.at))
    return DrivenTerm(source.key, integrand, by_step.__getitem__, slots)


def _moments(unknowns: Unknowns, source: PointSource) -> list[list[Moment]]:
    """A fast source is sampled about once for each cell that it crosses, to leave a line and no separate spots."""
    where, mesh, grid = unknowns.where, unknowns.where.mesh, unknowns.where.grid
    axes = (Sampler(where.quietly(), Formula("", unknowns.guessed(axis.expr)), NOWHERE) for axis in source.at)
    path = np.array([list(map(axis.at, grid.times)) for axis in axes])
    across = 4 * mesh.nodes.total ** (1 / mesh.dim)
    spacing = (np.prod(mesh.bounds[1] - mesh.bounds[0]) / mesh.nodes.total) ** (1 / mesh.dim)
    crossed = (np.linalg.norm(np.diff(path), axis=0) / spacing).clip(1, across)
    everything = sum((formula.expr for formula in source.at), source.power.expr)
    return [[Moment(step, *s) for s in grid.rule(step, everything, int(parts))] for step, parts in enumerate(crossed)]
