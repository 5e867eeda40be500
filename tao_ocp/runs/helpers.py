"""Between the problem as stated and as the solver takes it: the helpers' values, and the constraints' multipliers."""

import numpy as np

from tao_ocp.objective.coordinates import Rows, rows_of
from tao_ocp.objective.trial import Functional, Trial
from tao_ocp.parallel import Array, maxima, summed
from tao_ocp.runs.model import Model

# The helpers' first values need not be better than any first guess.
_ACCURACY = 1e-7


def with_tight_helpers(model: Model, values: Rows) -> Rows:
    """Collective. These values, with each helper on the maximum or minimum that it stands for. Raises StateError."""
    exactly = model.exactly
    if not exactly.helpers:
        return values
    functional = model.functional()
    vector = functional.coordinates.vector(lambda part: np.clip(values(part), *part.bounds()))
    trial = functional.at(vector, None, _ACCURACY)
    # The method's first sweep finds this state again.
    model.sweeps.expected_levels = trial.levels
    for _ in range(exactly.depth):
        for helper in exactly.helpers:
            unknown = model.unknowns.each[helper.unknown]
            by_bound = (model.goals.limits[number].excesses(trial.values) for number in helper.bounds)
            by_row = [excesses.max(axis=(0, 2), initial=-np.inf) for excesses in by_bound]
            own = np.max([rows if unknown.stated.stepwise else rows.max(keepdims=True) for rows in by_row], axis=0)
            passed = np.nan_to_num(maxima(model.comm, own), neginf=0.0)
            unknown.of(vector)[:] += helper.direction * passed[:, None]
        trial = same_state(functional, rows_of(vector), trial)
    return rows_of(vector)


def with_slack(model: Model, trial: Trial, values: Rows, worth: float) -> Rows:
    """Collective. These values of a trial, with the costs' helpers moved off their bounds for so much of J in all.

    An optimum often brings an absolute value to all but zero, which as a start would pass for the helper's scale.
    """
    helpers = model.exactly.helpers
    if not helpers:
        return values
    functional = model.functional()
    functional.weight = trial.functional.weight
    unknowns = model.unknowns
    start = functional.coordinates.vector(values)
    slack = start.copy()
    amounts: dict[str, float] = {}
    for helper in helpers:
        unknown = unknowns.each[helper.unknown]
        key = unknown.stated.key
        step = np.zeros(len(start))
        step[unknown.span] = helper.direction * (unknowns.lower < unknowns.upper)[unknown.span]
        slope = same_state(functional, rows_of(start + step), trial).objective - trial.objective
        # One that only bounds another comes after that, and takes a part of its slack.
        amounts[key] = worth / len(helpers) / slope if slope > 1e-9 * trial.size else amounts.get(key, 0.0) / 2
        slack += amounts[key] * step
    return rows_of(slack)


def same_state(functional: Functional, values: Rows, trial: Trial) -> Trial:
    """Collective. The trial of another functional, or of other helpers, which takes no sweep."""
    lowered = functional.coordinates.lowered(values)
    return Trial(functional, lowered, functional.coordinates.choice(lowered.vector), trial.levels, trial.accuracy)


def stated_multipliers(model: Model, multipliers: Array) -> Array:
    """Collective. Of the stated constraints. One on an extreme has those of all its nodes."""
    found = np.zeros(model.stated_goals.rows)
    for number, limit in enumerate(model.stated_goals.limits):
        for part in (model.goals.limits[index] for index in model.exactly.parts[number]):
            own = part.of(multipliers)
            if limit.stated.on != part.stated.on:
                own = summed(model.comm, own.sum(axis=1))[:, None]
            limit.of(found)[:] += own
    return found


def stated_tolerances(model: Model, tolerances: Array) -> Array:
    """Of the stated constraints. What its helpers' bounds are passed by adds to a constraint's violation."""
    keys = np.array([limit.stated.key for limit in model.goals.limits], dtype=object)
    names = np.array([limit.stated.name for limit in model.goals.limits], dtype=object)
    own = ((keys == c.stated.key) & (names == c.stated.name) for c in model.stated_goals.limits)
    return np.array([tolerances[flags].sum() for flags in own])
