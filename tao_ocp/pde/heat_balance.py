"""The heat that is stored, comes in and goes out over a run, from the discrete equation's own terms."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from tao_ocp.errors import StateError
from tao_ocp.fem.operator import Operator
from tao_ocp.fem.unknowns import Choice
from tao_ocp.parallel import Array, largest, summed, total
from tao_ocp.pde.equation import DiscreteEquation
from tao_ocp.pde.weak_form import CONDUCTION, FLOW, REACTION, STORED


def heat_balance(equation: DiscreteEquation, levels: Array, choice: Choice, sizes: Array) -> dict[str, Any]:
    """Collective. Amounts of heat, or in a steady problem rates: stored = Σ in - Σ out. `sizes` are the true ones.

    A fixed boundary takes whatever its nodes' equations lack. `residual` is what the other nodes' lack together,
    relative to the largest amount; for that, heat that comes and goes by one way counts both times.
    """
    where, dirichlet = equation.where, equation.dirichlet
    grid, fixed = where.grid, dirichlet.nodes
    exchanges = {
        name: Operator(where, forms) for name, forms in equation.forms.items() if name not in (STORED, CONDUCTION)
    }
    taken: dict[str, Array] = defaultdict(lambda: np.zeros(2), {STORED: np.zeros(2)})
    whole = levels
    levels = where.layout.temperature(whole)
    for step, size in enumerate(sizes):
        choice = equation.unknowns.beside(choice, step, whole[step], whole[step + 1])
        stage, rate = grid.stage(levels, step), (levels[step + 1] - levels[step]) / size
        parts: dict[str, Any] = defaultdict(float, {STORED: equation.mass.apply(step, rate)})
        lack = parts[STORED][fixed] + (equation.stiffness.apply(step, stage)[fixed] if dirichlet.present else 0.0)
        for name, operator in exchanges.items():
            parts[name] = operator.apply(step, stage)
        for name, values in _unassembled(equation, step, levels[step], stage, choice):
            parts[name], lack = parts[name] + values, lack + values[fixed]
        parts.pop(CONDUCTION, None)
        parts |= {key: -lack[dirichlet.conditions == index] for index, key in enumerate(dirichlet.keys)}
        for name, values in parts.items():
            taken[name] += size * values.sum(), size * np.abs(values).sum()
    taken = {name: summed(where.comm, sums) for name, sums in taken.items()}
    imbalance = sum(net for net, _ in taken.values())
    most = max(gross for _, gross in taken.values())
    rounding = _rounding(equation, whole, choice)
    if grid.steady and most <= rounding:
        _check_outlet(equation, levels, choice, rounding)
    stored = float(taken.pop(STORED)[0])
    leaving = sorted((name for name in taken if name in (FLOW, REACTION) or name.startswith("boundary")), key=_in_order)
    leaving += [name for name in taken if name.startswith("enclosure[")]
    sources = {name: 0.0 - float(net) for name, (net, _) in taken.items() if name not in leaving}
    return {
        "stored": stored,
        "in": sources,
        "out": {name: float(taken[name][0]) for name in leaving},
        "residual": float(abs(imbalance) / most) if most > rounding else 0.0,
    }


def _check_outlet(equation: DiscreteEquation, levels: Array, choice: Choice, rounding: float) -> None:
    """Where heat has no way out, a direct solver returns a state so large that its rounding errors take the heat."""
    comm = equation.where.comm
    supplied = total(comm, sum(np.abs(load).sum() for _, load in equation.sources(0, choice)))
    given = np.append(levels[0], levels[-1][equation.dirichlet.nodes])
    size, usual = (largest(comm, np.abs(part).max(initial=1)) for part in (levels[-1], given))
    if rounding > supplied > 0 and size > 1e6 * usual:
        keys = ", ".join(f"{unknown.stated.key}.initial" for unknown in equation.unknowns.each[:5])
        raise StateError(
            "the steady equation is singular: a part of the body has no way to lose its heat. "
            "Look for a film coefficient or a conductance of zero" + f", as from {keys}" * bool(keys) + "."
        )


def _unassembled(
    equation: DiscreteEquation, step: int, old: Array, stage: Array, choice: Choice
) -> Iterator[tuple[str, Array]]:
    for name, load in equation.sources(step, choice):
        yield name, -load
    if equation.nonlinear is not None:
        yield from zip(equation.nonlinear.names, equation.nonlinear_parts(step, old, stage, choice), strict=True)


def _rounding(equation: DiscreteEquation, levels: Array, choice: Choice) -> float:
    """Heat flows below this are the state's rounding errors, as in a body that stays at its surroundings' state."""
    grid, last = equation.where.grid, equation.where.grid.steps - 1
    error = 1e-13 * np.abs(equation.where.layout.temperature(levels[-1]))
    error *= np.random.default_rng(0).choice([-1, 1], len(error))
    flows = equation.stiffness.apply(last, error) + equation.mass.apply(last, error / grid.sizes[last])
    if linearisation := equation.linearised_along(levels, last, choice):
        flows += linearisation.by_stage.apply(error)
    return grid.duration * float(summed(equation.where.comm, np.abs(flows).sum(keepdims=True))[0])


def _in_order(name: str) -> tuple[bool, int, str]:
    return not name.startswith("boundary"), len(name), name
