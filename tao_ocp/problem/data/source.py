"""What every kind of data offers to a formula."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import numpy as np


class Source(Protocol):
    @property
    def times(self) -> np.ndarray | None:
        """The increasing times that have values; None if the data hold at all times."""

    @property
    def stepwise(self) -> bool:
        """Whether the data are constant between `times`, rather than linear."""

    def bind(self, points: Sequence[np.ndarray]) -> Callable[[float], Any]:
        """Do the work that depends only on the points, and return the values there as a function of t."""


class StoredField(Source, Protocol):
    symmetry: str | None
    converged: bool

    def unknown(self, name: str) -> float | Source | None:
        """A number or a schedule of the same result; None for a field."""

    def column(self, name: str) -> float | Source | None:
        """A sensor, a controller or a state that is one number; None for any other name."""

    def curve(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """The points of a curve that unknowns have set."""


OpenResult = Callable[[Path, str], StoredField]


@dataclass(frozen=True, eq=False)
class Snapshot:
    """A source at one time."""

    source: Source
    time: float
    times = None
    stepwise = False

    def bind(self, points: Sequence[np.ndarray]) -> Callable[[float], Any]:
        values = self.source.bind(points)(self.time)
        return lambda t: values


@dataclass(frozen=True, eq=False)
class Data:
    """A source under the name that formulas know it by, with those of x, y, z and t that it depends on."""

    name: str
    variables: frozenset[str]
    source: Source
    shortfall: str = ""
    """Why its times may cover less than the user expects; empty if nothing suggests it."""
    is_result: bool = False
