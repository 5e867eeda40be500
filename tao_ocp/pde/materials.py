"""Capacity and conductivity must be positive: on the mesh, at all times, and at every state that is reached."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from tao_ocp.errors import Fault, MaterialError
from tao_ocp.fem.patch import Patch
from tao_ocp.fem.reference import PRODUCT_DEGREE
from tao_ocp.fem.region import Region
from tao_ocp.fem.sampler import Sampler, Values
from tao_ocp.fem.sites import PatchSites
from tao_ocp.fem.traces import Trace
from tao_ocp.fem.unknowns import Choice, Unknowns
from tao_ocp.parallel import Array, anywhere, largest
from tao_ocp.problem import Equation, Formula, derivative
from tao_ocp.problem.formulas.pieces import bridged
from tao_ocp.problem.formulas.slots import given_in

# A table of the enthalpy is flat beyond its ends. The state may undershoot into that, by this share of its size.
_UNDERSHOOT = 0.05
# The way from a sound state to a faulty one is searched in this many parts, and the part at fault again.
_PARTS, _SEARCHES = 32, 12
_CHOSEN = ("unknowns", "control")


@dataclass(frozen=True)
class _Property:
    """A scalar, or the entries of a matrix by rows, on one patch."""

    key: str
    patch: Patch
    samplers: list[Sampler]
    traces: Mapping[str, Trace]
    chosen: Mapping[str, Values] = field(default_factory=dict)
    """The values of the unknowns that the traces lead to."""

    def least(self, values: Sequence[Values]) -> Values:
        if len(values) == 1:
            return values[0]
        entries = np.stack(np.broadcast_arrays(*values), axis=-1)
        matrix = np.nan_to_num(entries).reshape(*entries.shape[:-1], round(len(values) ** 0.5), -1)
        return np.linalg.eigvalsh(matrix + matrix.swapaxes(-1, -2))[..., 0] / 2

    def at(self, time: float, state: Array) -> Array:
        given = {"state": state, **self.chosen}
        return np.broadcast_to(self.least([sampler.given(time, given) for sampler in self.samplers]), state.shape)

    def faulty(self, time: float, state: Array, margin: float) -> Values:
        values = self.at(time, state)
        bad = ~((values > 0) & (values < np.inf))
        if self.key == "equation.enthalpy" and bad.any():
            bad &= ~((values == 0) & ((self.at(time, state - margin) > 0) | (self.at(time, state + margin) > 0)))
        return bad

    @property
    def wording(self) -> tuple[str, str]:
        """What it must be, and what is measured."""
        if len(self.samplers) > 1:
            return "positive definite", "its least eigenvalue"
        return ("rising", "its slope") if self.key == "equation.enthalpy" else ("positive", "it")


class Materials:
    def __init__(self, unknowns: Unknowns, domain: Region, stated: Equation) -> None:
        """What depends neither on the state nor on unknowns is judged here, and its faults are recorded."""
        self._where, self._unknowns = domain.where, unknowns
        self._properties: list[_Property] = []
        diffusion = [stated.diffusion] if isinstance(stated.diffusion, Formula) else sum(stated.diffusion, ())
        stores = [stated.enthalpy or stated.capacity] * (bool(stated.velocity) or not self._where.grid.steady)
        self._stated = stated
        self.watched, self._enthalpy = False, stated.enthalpy is not None
        for key, formulas in [*((f.key, [f]) for f in stores), ("equation.diffusion", list(diffusion))]:
            varies = any("state" in formula.expr.variables for formula in formulas)
            for region, parts in domain.by_material(formulas) if varies else [(domain, formulas)]:
                if key == "equation.enthalpy":
                    parts = [Formula(key, derivative(bridged(parts[0].expr)[0], "state"))]
                self._add(key, region, parts)

    def _add(self, key: str, region: Region, formulas: list[Formula]) -> None:
        where = self._where
        variables = frozenset().union(*(formula.expr.variables for formula in formulas))
        slots = given_in(*(formula.expr for formula in formulas))
        watched = "state" in variables or bool(slots)
        self.watched |= watched
        for patch in (region.lumped() if watched else region).patches(PRODUCT_DEGREE, sweeps=watched * where.sweeps):
            traces = {slot: self._unknowns.trace(slot, PatchSites(where.mesh, patch)) for slot in slots}
            entry = _Property(key, patch, [Sampler(where, formula, patch.points) for formula in formulas], traces)
            if watched:
                self._properties.append(entry)
                continue
            for step in range(where.grid.steps if "t" in variables else 1):
                values = entry.least([sampler.mean(step) for sampler in entry.samplers])
                if (bad := np.asarray(values) <= 0).any():
                    kind, what = entry.wording
                    cause = f"is not {kind}{patch.points.place(bad)}: {what} falls to {np.min(values):.6g}"
                    where.findings.fault(key, cause, f"it must be {kind} everywhere and at all times")
            if variables <= {"t"}:
                break

    def check(self, level: int, state: Array, before: Array, choice: Choice, *, on_the_way: bool = False) -> None:
        """Collective. Raises MaterialError, with the first faulty state on the way from `before`.

        It looks at `state` alone, unless asked to look `on_the_way` too.
        """
        if not self.watched:
            return
        where, time = self._where, float(self._where.grid.times[level])
        start, end = where.nodes.expand(before), where.nodes.expand(state)
        size = change = 0.0
        if self._enthalpy:
            size, change = (largest(where.comm, np.abs(values).max(initial=0)) for values in (before, state - before))
        fault = None
        for entry in self._properties:
            if entry.traces:
                window = choice.window(max(level - 1, 0))
                entry = replace(entry, chosen={slot: trace.of(window) for slot, trace in entry.traces.items()})
            first, last = entry.patch.interpolate(start), entry.patch.interpolate(end)
            if fault is None and (on_the_way or entry.faulty(time, last, _UNDERSHOOT * max(size, change)).any()):
                fault = self._first_fault(entry, level, first, last, _UNDERSHOOT * size)
        if anywhere(where.comm, fault):
            raise MaterialError([next(filter(None, where.comm.allgather(fault)))])

    def _against_overshoot(self) -> str:
        stated, steady = self._stated, self._where.grid.steady
        remedies = {
            "set equation.lumped = true": not (steady or stated.lumped),
            "set equation.stabilise = true": stated.flow() and not stated.stabilise,
            "set equation.initial, which sizes the upwinding, near the expected state": steady and stated.flow(),
        }
        return ", and ".join(remedy for remedy, helps in remedies.items() if helps)

    def _first_fault(self, entry: _Property, level: int, first: Array, last: Array, margin: float) -> Fault | None:
        grid, low, width = self._where.grid, 0.0, 1.0
        time = float(grid.times[level])
        for _ in range(_SEARCHES):
            shares = low + width * np.arange(_PARTS + 1) / _PARTS
            share = next((s for s in shares if entry.faulty(time, first + s * (last - first), margin).any()), None)
            if share is None and width == 1:
                return None
            share = shares[-1] if share is None else share
            width /= _PARTS
            low = max(share - width, 0.0)
            state = first + share * (last - first)
        bad = entry.faulty(time, state, margin)
        (kind, what), index = entry.wording, int(bad.argmax())
        value, reached = entry.at(time, state).flat[index], state.flat[index]
        reached = 0.0 if abs(reached) < 1e-12 * np.abs(first).max() else reached
        if not level:
            when = "in the first guess, equation.initial" if grid.steady else "in the initial state"
        else:
            when = "in the steady state" if grid.steady else f"for t = {time:g}"
        how = f"{what} is {value:.6g}" if not share or not np.isfinite(value) else f"{what} falls to zero or below"
        hint = f"it must be {kind} at every state that is reached: extend its formula or curve, or check the heating"
        keys = dict.fromkeys(key for slot in entry.traces if (key := self._unknowns.key_of(slot)).startswith(_CHOSEN))
        if keys:
            hint = f"it must be {kind} for the first guess: see {' and '.join(f'{key}.initial' for key in keys)}"
        elif grid.steady and not level:
            hint = "set equation.initial near the expected state"
        elif level and (remedy := self._against_overshoot()):
            hint += f". If no such state is physical, the mesh does not resolve a layer: {remedy}"
        return Fault(
            entry.key, f"is not {kind} at state = {reached:.5g}{entry.patch.points.place(bad)}, {when}: {how}", hint
        )
