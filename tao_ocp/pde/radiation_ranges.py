"""What cannot be in an enclosure: a temperature below absolute zero, or an emissivity outside 0 to 1."""

from collections.abc import Iterator
from itertools import chain

import numpy as np

from tao_ocp.errors import Fault, MaterialError
from tao_ocp.fem.integrands import Sample
from tao_ocp.mesh.arrays import place
from tao_ocp.parallel import Array
from tao_ocp.pde.dirichlet import Dirichlet
from tao_ocp.pde.driven import means_of
from tao_ocp.pde.radiation import Radiation

# A range may be passed by this much, as at a bound that an optimiser holds only to rounding.
_SLACK = 1e-9


@np.errstate(all="ignore")
def check_ranges(radiation: Radiation, dirichlet: Dirichlet, level: int, temperature: Array, window: Array) -> None:
    """Raises MaterialError. `window` is that of the step which ends at the level, or of the first. Collective."""
    where = radiation.where
    # The first level of a steady problem is only a guess.
    is_guess = where.grid.steady and not level
    faults = list(_of_ambient(radiation, level - 1, window) if level else ())
    if not is_guess:
        faults += _of_temperature(radiation, dirichlet, level, temperature)
    if not level if radiation.is_fixed else not is_guess:
        faults += _of_emissivity(radiation, level, where.nodes.expand(temperature), window)
    for fault in chain.from_iterable(where.comm.allgather(faults[:1])):
        raise MaterialError([fault])


def _when(radiation: Radiation, time: float) -> str:
    return "" if radiation.where.grid.steady else f" for t = {time:g}"


def _of_ambient(radiation: Radiation, step: int, window: Array) -> Iterator[Fault]:
    zero = radiation.enclosed.stated.absolute_zero
    formula = radiation.ambient.calculus.formula
    for moment in means_of(radiation.where.grid, formula.expr)(step):
        if not (value := Sample(radiation.ambient, moment, window).at_sites().item()) >= zero:
            cause = f"is {value:.6g}{_when(radiation, moment.time)}, and absolute zero is {zero:g}"
            yield Fault(formula.key, cause, "check units.state, and the bounds of any unknown in it")


def _of_temperature(radiation: Radiation, dirichlet: Dirichlet, level: int, temperature: Array) -> Iterator[Fault]:
    where = radiation.where
    stated = radiation.enclosed.stated
    zero = stated.absolute_zero
    nodes = np.concatenate([region.nodes for region in radiation.enclosed.surfaces.values()])
    if not len(nodes) or not temperature[nodes].min() < zero - _SLACK * max(abs(zero), 1):
        return
    coldest = nodes[temperature[nodes].argmin()]
    cause = f"is {temperature[coldest]:.6g} at {place(where.mesh.points[coldest])}"
    cause += f"{_when(radiation, where.grid.times[level])}, which is below absolute zero, {zero:g}"
    for condition in dirichlet.conditions[dirichlet.nodes == coldest]:
        yield Fault(f"{dirichlet.keys[condition]}.value", cause, "check units.state")
    if level == 0:
        yield Fault("equation.initial", cause, "check units.state")
    hint = (
        "check units.state, and that no more heat is drawn than can arrive; equation.lumped = true cures an undershoot"
    )
    yield Fault(f"{stated.key}.on", f"the state {cause}", hint)


def _of_emissivity(radiation: Radiation, level: int, temperature: Array, window: Array) -> Iterator[Fault]:
    step = max(level - 1, 0)
    for part in radiation.parts:
        given = part.piece.arguments(step, {"state": temperature}, window, {})
        values = np.broadcast_to(part.emissivity(step, given), part.facets.weights.shape)
        if (bad := ~(np.abs(values - 0.5) <= 0.5 + _SLACK)).any():
            cause = f"must lie between 0 and 1, but is {values[bad][0]:.6g}{part.facets.points.place(bad)}"
            cause += "" if radiation.is_fixed else _when(radiation, radiation.where.grid.times[level])
            yield Fault(part.formula.key, cause, "keep it in that range with clip(..., 0, 1), or by bounds")
