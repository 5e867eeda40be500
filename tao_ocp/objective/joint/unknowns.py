"""The unknowns of all cases as one vector, in which those that cases share appear once.

Rank 0 holds all of it, as it holds the numbers and schedules of one problem. The values of a field are sorted by their
locations, so the vector is the same for any number of ranks.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from tao_ocp.errors import Fault, Findings, InputError
from tao_ocp.fem.discrete import Discrete
from tao_ocp.fem.storage import Storage
from tao_ocp.fem.unknowns import Unknowns
from tao_ocp.objective.joint.team import Team
from tao_ocp.parallel import Array, Comm, summed


@dataclass(frozen=True)
class JointWhere:
    """What the joint problem has in the place of a mesh and steps."""

    comm: Comm
    storage: Storage
    findings: Findings


class Key(NamedTuple):
    """All that other ranks need to know of a formula."""

    key: str


@dataclass(frozen=True)
class Label:
    """What an unknown is called, without its formulas, which cannot be sent to other ranks."""

    key: str
    name: str
    slot: str
    hidden: bool
    lower: Key
    upper: Key


@dataclass(frozen=True, eq=False)
class Outline:
    """One case's unknown, with the values of all its ranks in the order of the joint vector."""

    identity: Hashable
    """Unknowns with the same identity are one."""
    label: Label
    shape: str
    """In words. Unknowns that are one must agree in it, and in their `locations`."""
    locations: Array
    knot_rows: Any
    measures: Array
    lower: Array
    upper: Array
    guess: Array


def sorted_places(unknown: Discrete) -> Any:
    """Collective. For each of this rank's values, its place among those of the `Outline`."""
    return (unknown.sites * np.arange(unknown.rows)[:, None] + unknown.places_by_location()).ravel()


def outline_of(unknown: Discrete, identity: Hashable, case: str | None) -> Outline:
    """Collective. It names the `case` if the unknown is that case's own."""
    comm = unknown.where.comm
    stated = unknown.stated
    places = sorted_places(unknown)

    def whole(own: Any) -> Array:
        values = np.zeros(unknown.rows * unknown.sites)
        values[places] = np.ravel(own)
        return summed(comm, values)

    segments = range(unknown.segments)
    guesses = [unknown.guess(index) for index in segments]
    lower, upper = (
        whole([np.broadcast_to(unknown.bounds(index)[side], guesses[index].shape) for index in segments])
        for side in (0, 1)
    )
    locations = np.zeros((unknown.sites, unknown.where.mesh.dim * bool(unknown.space)))
    if unknown.space:
        locations[unknown.places_by_location()] = unknown.space.addresses
    suffix = "" if case is None else f" ({case})"
    keys = (Key(formula.key + suffix) for formula in (stated.lower, stated.upper))
    return Outline(
        identity,
        Label(stated.key + suffix, stated.name + suffix, stated.slot, stated.hidden, *keys),
        _in_words(unknown),
        summed(comm, locations),
        stated.knot_rows if stated.knots else np.arange(unknown.rows * unknown.sites),
        whole(np.outer(unknown.durations, unknown.measures)),
        lower,
        upper,
        whole(guesses),
    )


def _in_words(unknown: Discrete) -> str:
    stated = unknown.stated
    if stated.knots:
        return f"{len(stated.knots):,} knots" + f" with {unknown.rows:,} values" * bool(stated.held)
    steps = f"values on {unknown.rows:,} steps" if stated.stepwise else ""
    if unknown.space is None:
        return steps or "one number"
    return f"a {stated.space} field of {unknown.sites:,} {steps or 'values'}"


class JointUnknown(Discrete):
    """One unknown of the joint problem. To a method it is a schedule, with a row for each value."""

    def __init__(self, where: JointWhere, outline: Outline, first: int) -> None:
        self.where = where  # type: ignore[assignment]
        self.outline = outline
        self.stated = outline.label  # type: ignore[assignment]
        self.space = None
        self.durations = outline.measures
        self.measures = np.ones(int(where.comm.rank == 0))
        self.rows = len(outline.measures)
        self.sites = self.segments = 1
        self.first_site = int(where.comm.rank > 0)
        self.shape = self.rows, len(self.measures)
        self.whole = slice(first, first + self.rows)
        """Its place in the whole vector."""
        self.span = self.whole if len(self.measures) else slice(0, 0)

    def bounds(self, segment: int) -> tuple[Array, Array]:
        return self._held(self.outline.lower), self._held(self.outline.upper)

    def guess(self, segment: int) -> Array:
        return self._held(self.outline.guess)

    def at_knots(self, rows: Array) -> Array:
        return rows[self.outline.knot_rows]  # type: ignore[no-any-return]

    def _held(self, values: Array) -> Array:
        return values[: self.rows * len(self.measures)]


class JointUnknowns(Unknowns):
    """Making them is collective, and raises InputError if cases disagree about an unknown that they share."""

    each: list[JointUnknown]  # type: ignore[assignment]

    def __init__(self, team: Team, outlines: Sequence[Sequence[Outline]], own: dict[int, Unknowns]) -> None:
        """With the `outlines` of all cases, and the unknowns of this group's `own`."""
        where = JointWhere(team.comm, Storage(None), Findings())
        self.where = where  # type: ignore[assignment]
        self.each = []
        self.count = 0
        for outline in _united(outlines, team.names):
            self.each.append(JointUnknown(where, outline, self.count))
            self.count = self.each[-1].whole.stop
        self.size = self.count * (team.comm.rank == 0)
        self.fields = []
        known = {unknown.outline.identity: unknown for unknown in self.each}
        self.members = [[known[outline.identity] for outline in case] for case in outlines]
        """For each case, the joint unknown that each of its own is."""
        self.places: dict[int, Any] = {}
        """For each of this group's cases, the place in the whole vector of each value that this rank has."""
        for case, unknowns in own.items():
            pairs = zip(self.members[case], unknowns.each, strict=True)
            self.places[case] = np.concatenate([joint.whole.start + sorted_places(one) for joint, one in pairs])

    def whole(self, vector: Array) -> Array:
        """Collective. Rank 0's vector on all ranks."""
        return self.where.comm.bcast(np.asarray(vector))  # type: ignore[no-any-return]

    def of_cases(self, vector: Array) -> dict[int, Array]:
        """Collective. This rank's vector for each of its cases."""
        whole = self.whole(vector)
        return {case: whole[places] for case, places in self.places.items()}

    def summed(self, vectors: dict[int, Array]) -> Array:
        """Collective. The transpose of `of_cases`."""
        whole = np.zeros(self.count)
        for case, vector in vectors.items():
            whole[self.places[case]] += vector
        return summed(self.where.comm, whole)[: self.size]


def _united(outlines: Sequence[Sequence[Outline]], names: Sequence[str]) -> list[Outline]:
    """Each unknown once: with the first guess of the first case that has it, and within the bounds of all."""
    united: dict[Hashable, Outline] = {}
    owners: dict[Hashable, str] = {}
    faults: dict[Hashable, Fault] = {}
    for name, outline in ((name, outline) for name, case in zip(names, outlines, strict=True) for outline in case):
        identity = outline.identity
        known = united.setdefault(identity, outline)
        owner = owners.setdefault(identity, name)
        if cause := _difference(known, outline, owner, name):
            hint = "give it per_case = true, or the same steps, knots and mesh in all cases"
            faults.setdefault(identity, Fault(known.label.key, f"is shared, but {cause}", hint))
            continue
        lower = np.maximum(known.lower, outline.lower)
        upper = np.minimum(known.upper, outline.upper)
        united[identity] = replace(known, lower=lower, upper=upper)
        if (lower > upper).any():
            cause = f"is shared, but its bounds in the case {name} leave no room within those of the cases before it"
            faults.setdefault(identity, Fault(known.label.key, cause, "widen them, or give it per_case = true"))
    if faults:
        raise InputError(faults.values())
    return list(united.values())


def _difference(first: Outline, second: Outline, first_case: str, second_case: str) -> str:
    if first.shape != second.shape:
        return f"has {first.shape} in the case {first_case}, and {second.shape} in {second_case}"
    if not np.array_equal(first.knot_rows, second.knot_rows):
        return f"holds in other phases in the case {second_case} than in {first_case}"
    slack = 1e-9 * np.abs(first.locations).max(initial=0)
    if first.locations.shape != second.locations.shape or (np.abs(first.locations - second.locations) > slack).any():
        return f"lies on another mesh in the case {second_case} than in {first_case}"
    return ""
