"""Numbers, and the marks of a scale, as people like to read them."""

import math

import numpy as np

_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
# A range narrower than this, relative to its values, is rounding.
_FLAT = 1e-12


def number(value: float | None, digits: int = 4) -> str:
    if value is None or math.isnan(value):
        return "–"
    if math.isinf(value):
        return "∞" if value > 0 else "−∞"
    rounded = float(f"{value:.{digits}g}") + 0.0
    if rounded == 0 or 1e-3 <= abs(rounded) < 1e6:
        return f"{rounded:.15g}".replace("-", "−")
    mantissa, exponent = f"{value:.{digits - 1}e}".split("e")
    factor = f"{float(mantissa):.15g}×".replace("-", "−")
    return f"{factor[:-2] if factor in ('1×', '−1×') else factor}10{str(int(exponent)).translate(_RAISED)}"


def percent(share: float) -> str:
    return f"{number(100 * share, 3)}%"


def shortened(text: str, length: int = 80) -> str:
    return text if len(text) <= length else f"{text[: length - 1]}…"


def finite_range(*arrays: np.ndarray) -> tuple[float, float] | None:
    parts = (array if (good := np.isfinite(array)).all() else array[good] for array in arrays)
    finite = [part for part in parts if part.size]
    return (float(min(map(np.min, finite))), float(max(map(np.max, finite)))) if finite else None


def is_flat(low: float, high: float) -> bool:
    return high - low <= max(_FLAT * max(abs(low), abs(high)), 1e-300)


def widened(low: float, high: float) -> tuple[float, float]:
    """A range with room in it, even around a constant."""
    if not is_flat(low, high):
        return low, high
    room = abs(low) / 10 if abs(low) > 1e-290 else 1.0
    return low - room, high + room


def marks(low: float, high: float, most: int = 6, *, whole: bool = False) -> list[tuple[float, str]]:
    """Round values between `low` and `high`, with as many digits as tell them apart."""
    power = 10.0 ** math.floor(math.log10((high - low) / most))
    step = next(factor * power for factor in (1, 2, 5, 10) if factor * power * most >= high - low)
    step = max(step, 1.0) if whole else step
    digits = min(15, max(1, math.ceil(math.log10(max(abs(low), abs(high)) / step)) + 2))
    counts = range(math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9) + 1)
    return [(count * step, number(count * step, digits)) for count in counts]
