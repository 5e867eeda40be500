"""Errors without an exact solution: the space-time L2 distance of each run from the finest one."""

import math
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from functools import partial

import numpy as np

from tao_ocp.errors import Findings
from tao_ocp.fem.reference import PRODUCT_DEGREE
from tao_ocp.fem.region import Region
from tao_ocp.fem.space_time import SpaceTime
from tao_ocp.parallel import Array, Comm, together, total
from tao_ocp.results.field_source import FieldSource
from tao_ocp.results.stored import StoredResult
from tao_ocp.studies.runner import Outcome

TimeRule = list[tuple[float, float]]


def finest(outcomes: Sequence[Outcome]) -> Outcome | None:
    """The converged run with the most nodes times steps; of equal ones, the last."""

    def size(outcome: Outcome) -> tuple[int, int]:
        assert outcome.summary is not None
        steps = outcome.summary["time"]["steps"] if outcome.summary["time"] else 1
        return outcome.summary["mesh"]["nodes"] * steps, outcome.member.index

    return max((outcome for outcome in outcomes if outcome.converged), key=size, default=None)


def measure_against(
    reference: Outcome, outcomes: Sequence[Outcome], comm: Comm, *, allow_commands: bool
) -> tuple[dict[int, dict[str, float]], list[str]]:
    """Collective. The errors by run, and notes on those that have no meaning.

    The integrals are taken on the reference's mesh, each rank over its own cells.
    """
    problem = reference.member.problem
    where = SpaceTime.of(problem, comm, Findings(), allow_commands=allow_commands)
    regions = {"state": Region(where)}
    if problem.has_objective and problem.shorthand and (control := problem.shorthand.control):
        regions |= {"adjoint": Region(where), "control": Region(where, control.on)}
    errors, notes = {}, []
    for outcome in outcomes:
        if outcome is reference or outcome.summary is None:
            continue
        index, squares = outcome.member.index, together(comm, partial(_squared_distances, outcome, reference, regions))
        distances = {name: math.sqrt(total(comm, square)) for name, square in squares.items()}
        errors[index] = {f"{name}_l2": value for name, value in distances.items() if math.isfinite(value)}
        if missing := [name for name, value in distances.items() if not math.isfinite(value)]:
            notes.append(
                f"Run {index} has no error of the {', '.join(missing)}: its domain, its time span or its kind "
                f"of control is not that of run {reference.member.index}"
            )
    return errors, notes


def _squared_distances(outcome: Outcome, reference: Outcome, regions: dict[str, Region]) -> dict[str, float]:
    """This rank's share; NaN where the two cannot be compared."""
    with ExitStack() as stack:
        one, other = (stack.enter_context(closing(StoredResult(run.member.folder))) for run in (outcome, reference))
        squares = dict.fromkeys(regions, math.nan)
        if one.dim != other.dim or (rule := _time_rule(one.times, other.times)) is None:
            return squares
        actuators = [stored.summary.get("actuators") for stored in (one, other)]
        for name, region in regions.items():
            if name != "control" or not any(actuators):
                squares[name] = _of_fields(FieldSource(one, name), FieldSource(other, name), region, rule)
            elif actuators[0] == actuators[1]:
                # Every rank has the whole schedule.
                squares[name] = _integral(_schedule(one), _schedule(other), 1 / region.where.comm.size, rule)
        return squares


def _time_rule(first: Array, second: Array) -> TimeRule | None:
    """Two Gauss points between the levels of both runs, where their difference is linear in time."""
    if len(first) == len(second) == 1:
        return [(0.0, 1.0)]
    if min(len(first), len(second)) == 1 or not math.isclose(first[-1], second[-1]):
        return None
    levels = np.union1d(first, second)
    return [
        (start + length * (1 + side / math.sqrt(3)) / 2, length / 2)
        for start, length in zip(levels, np.diff(levels), strict=False)
        if length > 1e-12 * levels[-1]
        for side in (-1, 1)
    ]


def _of_fields(one: FieldSource, other: FieldSource, region: Region, rule: TimeRule) -> float:
    return sum(
        _integral(one.bind(patch.points.axes), other.bind(patch.points.axes), patch.weights, rule)
        for patch in region.patches(PRODUCT_DEGREE)
    )


def _schedule(stored: StoredResult) -> Callable[[float], Array]:
    return lambda time: stored.curves["actuators"][np.searchsorted(stored.times[1:-1], time)]


def _integral(
    one: Callable[[float], Array], other: Callable[[float], Array], weights: Array | float, rule: TimeRule
) -> float:
    return float(sum(share * np.sum(weights * (one(time) - other(time)) ** 2) for time, share in rule))
