"""Phases, whose steps stretch with their durations.

The solver works on the levels of the first guess throughout. Only formulas and results know the true times.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tao_ocp.problem.formulas.curve import Curve
from tao_ocp.problem.formulas.expr import ONE, ZERO, Expr, applied, slot, variable


@dataclass(frozen=True)
class Phase:
    """A span of the levels, from `start` to `end`, whose true length is `duration`."""

    name: str
    start: float
    end: float
    duration: Expr

    @property
    def stretch(self) -> Expr:
        """The ratio of true time to that of the levels."""
        return ONE if self.duration.constant is not None else self.duration / (self.end - self.start)

    def steps(self, levels: np.ndarray) -> np.ndarray:
        """A flag for each step between these levels that lies in it."""
        middles = (levels[1:] + levels[:-1]) / 2
        return (self.start < middles) & (middles < self.end)  # type: ignore[no-any-return]


class Clock:
    """The map from the times of the levels to the true ones, for given durations of the phases."""

    def __init__(self, phases: Sequence[Phase], durations: Sequence[float]) -> None:
        self._stated = np.array([0.0, *(phase.end for phase in phases)])
        self.durations = np.array(durations, dtype=float)
        self.edges = np.append(0.0, np.cumsum(self.durations))
        """The true times at which the phases begin, and the last one ends."""
        self.stretches = self.durations / np.diff(self._stated)
        self.whole_stretch = self.edges[-1] / self._stated[-1] if phases else 1.0
        self.is_plain = all(phase.duration.constant is not None for phase in phases)
        """Whether no duration is unknown, so that the two times are the same."""

    def __call__(self, times: Any) -> Any:
        return times if self.is_plain or times is None else np.interp(times, self._stated, self.edges)

    def inverse(self, times: Any) -> Any:
        """From true times to those of the levels."""
        return times if self.is_plain else np.interp(times, self.edges, self._stated)

    def of_steps(self, levels: np.ndarray) -> np.ndarray:
        """The stretch of each step between these levels."""
        if self.is_plain:
            return np.ones(len(levels) - 1)
        return self.stretches[self._stated.searchsorted((levels[1:] + levels[:-1]) / 2) - 1]  # type: ignore[no-any-return]


def true_time(phases: Sequence[Phase], time: Expr) -> Expr:
    """The clock as a formula of the unknowns."""
    if all(phase.stretch is ONE for phase in phases):
        return time
    if len(phases) == 1:
        return phases[0].stretch * time
    passed = (Curve("", np.array([p.start, p.end]), np.array([0, p.end - p.start]), stated=False) for p in phases)
    return sum((p.stretch * applied("curve", curve, time) for p, curve in zip(phases, passed, strict=True)), ZERO)


def stretch_of_step(phases: Sequence[Phase]) -> Expr:
    """That of the phase in which a step lies."""
    if len({phase.stretch for phase in phases}) <= 1:
        return phases[0].stretch if phases else ONE
    edges = np.array([0.0, *(phase.end for phase in phases)])
    middle = (slot("start") + slot("end")) / 2
    flags = np.eye(len(phases), dtype=bool)
    return sum((p.stretch * indicator(edges, own, middle) for p, own in zip(phases, flags, strict=True)), ZERO)


def indicator(levels: np.ndarray, flags: np.ndarray, time: Expr | None = None) -> Expr:
    """A formula that is 1 on the flagged steps between these levels and at their ends, and else 0."""
    if flags.all():
        return ONE
    changes = np.flatnonzero(np.diff(flags))
    values = np.column_stack([flags[changes], flags[changes + 1]]).ravel().astype(float)
    return applied("curve", Curve("", np.repeat(levels[changes + 1], 2), values, stated=False), time or variable("t"))
