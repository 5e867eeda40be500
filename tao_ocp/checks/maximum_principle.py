"""States that the equation rules out, and that only the mesh or the steps have made.

A uniform state that lies below the initial and the fixed values, and that no source, flux or reaction cools anywhere,
lies below the solution too. If something does, it may sink as fast as the node that is cooled most. So too above.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from tao_ocp.fem.unknowns import Choice
from tao_ocp.mesh.arrays import place
from tao_ocp.parallel import Array, largest
from tao_ocp.pde.equation import DiscreteEquation
from tao_ocp.pde.sweeps import Sweeps
from tao_ocp.pde.uniform import net_loss

# Of the state's whole range, and of its size.
_NOTICEABLE, _ROUNDING = 0.01, 1e-7
_PRECISION, _LAST_STEPS = 1e-7, 3
_SIDES = {"lower": -1.0, "upper": 1.0}


class Binding(NamedTuple):
    """A bound on the state that has a price."""

    key: str
    value: float
    """The tightest that it is anywhere."""
    tolerance: float


class MaximumPrinciple:
    """Collective throughout. Values are multiplied by their side's sign, so that beyond means greater."""

    def __init__(self, sweeps: Sweeps, levels: Array, choice: Choice) -> None:
        """The levels may end early."""
        self._equation = sweeps.equation
        self._where = sweeps.where
        self._choice = choice
        self._whole = levels
        levels = sweeps.where.layout.temperature(levels)
        steady, fixed = sweeps.where.grid.steady, sweeps.equation.dirichlet.nodes
        self._initial, self._levels = sweeps.initial, levels[int(steady) :]
        self._given = np.concatenate(
            [*(row[fixed] for row in levels[1:]), *[sweeps.initial.data(choice)] * (not steady)]
        )
        self._peaks = {
            sign: np.array([(sign * row).max(initial=-np.inf) for row in self._levels]) for sign in (-1.0, 1.0)
        }
        self._extremes = {sign: largest(self._where.comm, peaks.max()) for sign, peaks in self._peaks.items()}

    def warn(self, times: Array, bindings: Mapping[str, Binding]) -> None:
        """`bindings` go by "lower" and "upper"."""
        where, extremes = self._where, self._extremes
        noticeable, rounding = _NOTICEABLE * sum(extremes.values()), _ROUNDING * max(map(abs, extremes.values()))
        for side, sign in _SIDES.items():
            start = max(largest(where.comm, (sign * self._given).max(initial=-np.inf)), -extremes[-sign])
            binding = bindings.get(side)
            end = extremes[sign] - max(rounding, binding.tolerance / 10 if binding else noticeable)
            if not start < end or (limit := self._limit(sign, start, end, np.diff(times))) is None:
                continue
            key, cause = f"equation ({side})", self._described(sign, limit, times)
            if binding and sign * binding.value >= limit - binding.tolerance:
                key, cause = binding.key, f"its {side} bound holds the control back only because {cause}"
            elif extremes[sign] - limit < noticeable:
                continue
            where.findings.warn(key, cause, _remedy(self._equation))

    def _limit(self, sign: float, start: float, end: float, sizes: Array) -> float | None:
        """The least value between these that the true state cannot pass before its extreme, if there is one."""
        equation, where = self._equation, self._where
        noise = np.random.default_rng(0).choice([-1.0, 1.0], where.owned)
        conducted = largest(where.comm, np.abs(equation.stiffness.apply(0, noise)).max(initial=0))

        def drift(step: int, load: Array, value: float) -> float:
            """How far the step takes the node that is pushed hardest beyond this value."""
            gain = -sign * net_loss(equation, step, sign * value, load, self._choice)
            gain[equation.dirichlet.nodes] = 0
            gain = np.nan_to_num(gain, nan=np.inf) - 1e-11 * np.abs(load) - 1e-14 * conducted * abs(value)
            return largest(where.comm, np.divide(gain, capacities, out=gain).max(initial=0)) * sizes[step]

        # In a steady problem, any push is without end.
        capacities, sizes = (1e-100, np.ones(1)) if where.grid.steady else (self._initial.capacities, sizes)
        latest = max(where.comm.allgather((self._peaks[sign].max(), -int(self._peaks[sign].argmax()))))[1]
        steps, precision = range(1 if where.grid.steady else -latest), _PRECISION * max(abs(start), abs(end))

        def reached(value: float, steps: range) -> float | None:
            for step in steps:
                self._choice = equation.unknowns.beside(self._choice, step, *self._whole[step : step + 2])
                load = sum((source for _, source in equation.sources(step, self._choice)), np.zeros(where.owned))
                if value + (lasting := drift(step, load, end)) >= end:
                    return None
                if drift(step, load, value) > 2 * lasting:
                    beyond = end
                    while beyond - value > precision:
                        middle = (value + beyond) / 2
                        value, beyond = (middle, beyond) if drift(step, load, middle) > 2 * lasting else (value, middle)
                    value = beyond
                value += 2 * lasting
            return value if value < end else None

        # As a rule the last steps alone explain the extreme, and the earlier ones could only add to that.
        return None if reached(start, steps[-_LAST_STEPS:]) is None else reached(start, steps)

    def _described(self, sign: float, limit: float, times: Array) -> str:
        where, level = self._where, int(self._peaks[sign].argmax())
        own = place(where.mesh.points[np.argmax(sign * self._levels[level])]) if where.owned else ""
        extreme, at, level = max(where.comm.allgather((self._peaks[sign][level], own, level)))
        when = "" if where.grid.steady else f" for t = {times[level]:g}"
        moves, beyond = ("falls", "below") if sign < 0 else ("rises", "above")
        return (
            f"the state {moves} to {sign * extreme:.6g} at {at}{when}, though nothing can take it {beyond} "
            f"{sign * limit + 0.0:.4g}: the difference of {extreme - limit:.3g} is an error of the method"
        )


def _remedy(equation: DiscreteEquation) -> str:
    stated, grid = equation.stated, equation.where.grid
    remedies = {
        'time.scheme = "dg0"': grid.theta < 1,
        "equation.lumped = true": not stated.lumped and (not grid.steady or equation.exchanges),
        "equation.stabilise = true": stated.flow() and not stated.stabilise,
    }
    chosen = " and ".join(remedy for remedy, helps in remedies.items() if helps)
    return f"set {chosen}, or " * bool(chosen) + "make the cells there smaller, and free of obtuse angles"
