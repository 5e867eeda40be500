"""A stored result as the first guess, or as what is replayed, on another mesh and other steps."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tao_ocp.fem.space_time import SpaceTime
from tao_ocp.parallel import Array
from tao_ocp.problem import Formula, Problem, Unknown, constant
from tao_ocp.problem.data.source import Data, Source
from tao_ocp.problem.formulas.expr import SPACE, TIME, sampled
from tao_ocp.problem.phases import Clock
from tao_ocp.results.field_source import FieldSource
from tao_ocp.results.stored import StoredResult

Fields = dict[str, Callable[[int], Array]]
"""By name and level, at a mesh's owned nodes."""
# Three times as far as a node's address is still within its cells. A slope is taken over this share of that way.
_INWARD = 3.0
_FURTHER = 1e-3


@dataclass(frozen=True, eq=False)
class _Stretched:
    """A source in true time, read at the times of the levels. It is zero far outside its mesh."""

    source: Source
    clock: Clock
    times = None
    stepwise = True

    def bind(self, points: Sequence[np.ndarray]) -> Callable[[float], Any]:
        at = self.source.bind(points)
        return lambda time: np.nan_to_num(at(self.clock(time)))


def clock_of(problem: Problem, stored: StoredResult) -> Clock:
    """From the times of a problem's levels to those of its result."""
    if problem.time is None:
        return Clock((), ())
    durations = [phase["duration"] for phase in stored.summary.get("phases", {}).values()]
    return Clock(problem.time.phases, durations or [float(stored.times[-1])])


def started_from(problem: Problem, stored: StoredResult) -> Problem:
    """With the result's unknowns as their `initial`."""
    clock = clock_of(problem, stored)

    def guess(name: str, old: Any, *, field: bool, timed: bool) -> Formula:
        source = FieldSource(stored, name) if field else FieldSource(stored, "state").unknown(name)
        if isinstance(source, float):
            return Formula(old.key, constant(source))
        assert source is not None
        timed = timed and problem.time is not None
        variables = (SPACE if field else frozenset[str]()) | (TIME if timed else frozenset())
        return Formula(old.key, sampled(Data(name, variables, _Stretched(source, clock))))

    def chosen(unknown: Unknown) -> Unknown:
        if unknown.knots:
            values = stored.summary["unknowns"][unknown.name]
            return replace(unknown, initial=tuple(Formula(unknown.key, constant(value)) for value in values))
        field = unknown.on is not None
        return replace(unknown, initial=guess(unknown.name, unknown, field=field, timed=unknown.stepwise))

    return replace(problem, unknowns=tuple(map(chosen, problem.unknowns)))


def stored_fields(stored: StoredResult, where: SpaceTime) -> Fields:
    """Collective.

    A node on a contact may lie across it in the stored mesh, whose curves are coarser. So the field is read well
    inside the node's own side, and continued from there in a straight line.
    """
    points = where.mesh.points[: where.owned]
    inward = _INWARD * (where.space.addresses - points)
    on_contact = np.flatnonzero(inward.any(axis=1))
    inside = points + inward
    places = np.vstack([inside, inside[on_contact] + _FURTHER * inward[on_contact]])

    def reader(name: str) -> Callable[[int], Array]:
        at = FieldSource(stored, name).bind(list(places.T)) if where.owned else lambda time: np.zeros(0)

        def at_nodes(level: int) -> Array:
            values, further = np.split(at(float(stored.times[level])), [where.owned])
            values[on_contact] -= (further - values[on_contact]) / _FURTHER
            return values

        return at_nodes

    return {name: reader(name) for name in ("state", "multiplier") if name in stored.field_names}
