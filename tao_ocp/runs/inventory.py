"""What an engineer would hold against the drawing before a run: the measures of groups and parts, and the powers.

For an enclosure, there are the view factors too.
"""

from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from itertools import chain

import numpy as np

from tao_ocp.checks.maximum_principle import MaximumPrinciple
from tao_ocp.errors import StateError
from tao_ocp.fem.reference import PRODUCT_DEGREE
from tao_ocp.fem.region import Region
from tao_ocp.fem.unknowns import Choice
from tao_ocp.mesh.arrays import place
from tao_ocp.parallel import Array, ranges_of, summed
from tao_ocp.pde.weak_form import REACTION, heater_name
from tao_ocp.runs.model import Model
from tao_ocp.runs.tasks import at_first_guess

_MOST_PARTS, _FIRST_STEPS = 10, 3


def measure_name(model: Model, kind: str) -> str:
    dim = 3 if model.problem.mesh.symmetry else model.where.mesh.dim
    return ("count", "length", "area", "volume")[dim - (kind == "facets")]


def groups(model: Model) -> Iterator[str]:
    """Collective, like all of these."""
    where, mesh = model.where, model.where.mesh
    measures = {kind: np.zeros(len(sizes)) for kind, sizes in mesh.class_sizes.items()}
    for kind, sums in measures.items():
        for patch in Region.of_all(where, kind).patches(PRODUCT_DEGREE):
            sums += np.bincount(patch.tags, patch.weights.sum(axis=1), len(sums))
        summed(where.comm, sums)
    for group, (name, kind, count) in zip(mesh.table.groups, mesh.groups(), strict=True):
        yield f"{name:<24} {count:>12,} {kind:<7} {measure_name(model, kind)} {measures[kind][group.classes].sum():.6g}"


def parts(model: Model) -> Iterator[str]:
    where, (count, labels) = model.where, model.where.space.parts
    labels, points = labels[: where.owned], where.mesh.points[: where.owned]
    measures = summed(where.comm, np.bincount(labels, model.equation.domain.shares, count).astype(float))
    for part in np.argsort(-measures, kind="stable")[:_MOST_PARTS]:
        low, high = ranges_of(where.comm, points[labels == part].T).T
        yield f"{measure_name(model, 'cells')} {measures[part]:.6g}, from {place(low)} to {place(high)}"
    if count > _MOST_PARTS:
        yield f"and {count - _MOST_PARTS:,} smaller ones"


def powers(model: Model) -> Iterator[str]:
    """Of all that is put in whatever the state is."""
    equation = model.equation
    grid = model.where.grid
    guess = model.unknowns.initial
    controls = {heater_name(h): h for h in model.problem.heaters if not h.shape} if model.problem.shorthand else {}
    by_name: dict[str, Array] = defaultdict(lambda: np.zeros(grid.steps))
    for step in range(grid.steps):
        for name, load in chain(equation.other_sources(step, guess), equation.inputs.by_name(step, guess)):
            by_name[name][step] += load.sum()
    exchanging = {REACTION, *(term.name for term in equation.exchanges)}
    chosen = {*equation.inputs.names, *(term.name for term in equation.driven)}
    chosen |= {source.name for source in equation.inputs.fields}
    for name, values in by_name.items():
        if name not in exchanging and name not in controls:
            course = _course(summed(model.comm, values), grid.sizes)
            yield f"{name:<24} {course}{' at the first guess' * (name in chosen)}"
    ones = Choice(model.unknowns, lambda unknown, index: np.ones(len(unknown.guess(index))))
    units = {name: np.zeros(grid.steps) for name in controls}
    for step in range(grid.steps * bool(controls)):
        for name, load in equation.sources(step, ones):
            if name in units:
                units[name][step] += load.sum()
    for name, heater in controls.items():
        words = "where it is 1 throughout" if heater.key == "control" else "for each unit of its amplitude"
        yield f"{heater.name:<24} {_course(summed(model.comm, units[name]), grid.sizes)} {words}"


def view_factors(model: Model) -> Iterator[str]:
    """Between each enclosure's groups, with a row for the group that radiates."""
    for enclosed in model.equation.enclosures:
        factors = enclosed.factors(partial(model.sweeps.on_step, "view factors"))
        members = 1.0 * (enclosed.groups == np.arange(len(enclosed.surfaces))[:, None])
        table = np.column_stack([members @ factors.exchange @ members.T, members @ factors.openings])
        table = np.abs(table / (members @ factors.areas)[:, None])
        names = [*enclosed.surfaces, *["ambient"] * enclosed.is_open]
        widths = [max(len(name), 6) for name in names]
        yield f"{enclosed.stated.key}: {enclosed.facet_count:,} facets in {enclosed.count:,} patches"
        yield f"{'from, to':<24} " + "  ".join(f"{name:>{width}}" for name, width in zip(names, widths, strict=True))
        for name, row in zip(enclosed.surfaces, table, strict=True):
            yield f"{name:<24} " + "  ".join(f"{share:{width}.4f}" for share, width in zip(row, widths, strict=False))
        defects = np.abs(factors.defects)
        mean = np.average(defects, weights=factors.areas)
        yield f"before scaling, the patches' rows summed to 1 within {defects.max():.2%}, and {mean:.2%} in the mean"


def _course(values: Array, sizes: Array) -> str:
    if np.ptp(values) <= 1e-6 * np.abs(values).max():
        return f"{values[0]:.6g}"
    return f"{values.min():.6g} to {values.max():.6g}, in the mean {np.average(values, weights=sizes):.6g}"


def try_first_steps(model: Model) -> None:
    """Undershoot and ringing are at their worst right after the start. Records warnings."""
    grid, choice = model.where.grid, model.unknowns.initial
    if grid.steady:
        return
    try:
        levels = model.sweeps.state(choice, 1e-8, steps=min(_FIRST_STEPS, grid.steps))
    except StateError as error:
        raise at_first_guess(model, error) from None
    MaximumPrinciple(model.sweeps, levels, choice).warn(grid.times, {})
