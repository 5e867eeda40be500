"""Amounts with the user's labels. Nothing is converted, but for long times in seconds."""

from collections.abc import Callable, Mapping
from typing import Any

# From so many seconds on, times are shown in minutes, and in hours.
_LONG = (("h", 3600.0, 3 * 3600.0), ("min", 60.0, 600.0))
Numeral = Callable[[float, int], str]
"""From a number and its digits to its text."""


def plain(value: float, digits: int) -> str:
    """As a terminal shows it: with an exponent only where it is very large or small."""
    rounded = float(f"{value:.{digits}g}") + 0.0
    return f"{rounded:.15g}" if rounded == 0 or 1e-4 <= abs(rounded) < 1e7 else f"{value:.{digits}g}"


def headed(name: str, unit: str) -> str:
    """The head of a column, or an axis."""
    return f"{name} ({unit})" if unit else name


class Units:
    """The labels of one result. One that is not given is empty."""

    def __init__(self, summary: Mapping[str, Any], numeral: Numeral = plain) -> None:
        self._labels = summary.get("units", {})
        self._numeral = numeral
        self.length: str = self._labels.get("length", "")
        self.time: str = self._labels.get("time", "")
        self.state: str = self._labels.get("state", "")
        self.shown_time, self.time_factor = self.for_size(summary["time"]["end"] if summary["time"] else 0, self.time)
        """The unit in which the run's times are shown, and its size in the problem's own."""
        costs = {self.of("costs", name) for name in summary.get("terms", {})}
        self.objective = costs.pop() if len(costs) == 1 else ""
        """That of the costs, if they all have the same."""

    def of(self, kind: str, name: str) -> str:
        """Of one of the "unknowns", "sensors", "costs" or "constraints"."""
        if kind == "constraints" and name.startswith("state_bounds"):
            return self.state
        return str(self._labels.get(kind, {}).get(name, ""))

    def for_size(self, size: float, unit: str) -> tuple[str, float]:
        """The unit in which an amount of this size is shown, and its size in the given one."""
        long = ((name, factor) for name, factor, least in _LONG if unit == self.time == "s" and abs(size) >= least)
        return next(long, (unit, 1.0))

    def amount(self, value: float, unit: str, digits: int = 4, *, like: float | None = None) -> str:
        """A number with its unit. A time is shown in the unit that suits it, or suits another that it is `like`."""
        shown, factor = self.for_size(value if like is None else like, unit)
        return f"{self._numeral(value / factor, digits)} {shown}".rstrip()

    def span(self, low: float, high: float, unit: str, digits: int = 4) -> str:
        """As in "20 to 180 °C", or one amount if both read the same."""
        size = max(abs(low), abs(high))
        first = self._numeral(low / self.for_size(size, unit)[1], digits)
        last = self.amount(high, unit, digits, like=size)
        return last if last.partition(" ")[0] == first else f"{first} to {last}"

    def moment(self, time: float, digits: int = 4) -> str:
        """A time of the run."""
        return f"{self._numeral(time / self.time_factor, digits)} {self.shown_time}".rstrip()

    def place(self, coordinates: list[float]) -> str:
        return f"({', '.join(self._numeral(part, 4) for part in coordinates)}) {self.length}".rstrip()
