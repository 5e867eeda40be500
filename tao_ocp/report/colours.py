"""Colour scales, and values as the bytes that index them."""

from dataclasses import dataclass

import numpy as np

from tao_ocp.report.numerals import is_flat, marks, number, widened

TOP, MISSING = 254, 255

_HEAT = ("#10103a", "#43207a", "#862b80", "#c5406a", "#ee7040", "#f9b23c", "#fbf0a0")
_SIGNED = ("#1b3f8b", "#4a86c5", "#a9cde6", "#f6f4ef", "#f4b795", "#d8604a", "#8e1529")
_ONE_SIGN = ("#f3f7d4", "#b4dfb2", "#5fbcb9", "#2b8cb8", "#25559f", "#14235f")
# The middle colour is the viewer's grey for what is missing.
_ACTIVE = ("#2563b0", "#e3e6ea", "#cf3f2e")


@dataclass(frozen=True)
class Scale:
    low: float
    high: float
    colours: tuple[str, ...]
    marks: list[tuple[float, str]]
    """Percentages along the legend, and their labels. With none, the colours are classes and do not blend."""

    def codes(self, values: np.ndarray) -> np.ndarray:
        scaled = values - self.low
        scaled *= TOP / (self.high - self.low)
        scaled += 0.5
        np.clip(scaled, 0, TOP, out=scaled)
        scaled[~np.isfinite(values)] = MISSING
        return scaled.astype(np.uint8)


def scale(name: str, low: float, high: float) -> Scale:
    """For the field of that name, with values from `low` to `high`."""
    if name in ("control_active", "state_active"):
        return Scale(-1.0, 1.0, _ACTIVE, [])
    colours: tuple[str, ...] = _HEAT
    if name in ("control", "adjoint"):
        colours = _ONE_SIGN if high > -low else _ONE_SIGN[::-1]
    if min(-low, high) > 0.15 * (high - low) or low == high == 0:
        low, high, colours = min(low, -high), max(high, -low), _SIGNED
    if is_flat(low, high):
        return Scale(*widened(low, high), colours, [(50.0, number(low, 6))])
    labels = marks(low, high, 6)
    if max(len(text) for _, text in labels) > 6 and len(labels) > 3:
        labels = labels[::2]
    return Scale(low, high, colours, [(100 * (value - low) / (high - low), text) for value, text in labels])
