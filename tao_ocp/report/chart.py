"""Lines and bands as inline SVG, whose size does not grow with the number of points."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from markupsafe import Markup, escape

from tao_ocp.report.numerals import finite_range, marks, number, shortened, widened
from tao_ocp.results.units import Units, headed

BINS = 400
_WIDTH, _HEIGHT, _TOP, _RIGHT, _BOTTOM = 520, 250, 8, 18, 40
_LETTER_WIDTH = 7
_MOST_DOTS = 60
_SPAN_NAMES = 10
# A limit further from the data than this many times their range would flatten them.
_REACH = 4


@dataclass(frozen=True)
class Series:
    label: str
    x: np.ndarray
    y: np.ndarray
    """One column for a line; two for a band between them."""
    style: str = "first"
    """A class of the style sheet. A "limit" may lie off the scale."""
    dots: bool = False
    bins: int = BINS


@dataclass(frozen=True)
class Chart:
    title: str
    svg: Markup
    legend: list[tuple[str, str]]
    """Styles and their labels."""


def chart(
    title: str,
    x_label: str,
    series: Sequence[Series],
    *,
    log: bool = False,
    counts: bool = False,
    spans: Sequence[tuple[str, float, float]] = (),
    width: int = _WIDTH,
) -> Chart:
    """`log` is for the y axis; `counts` says that x takes whole numbers. `spans` of x are named and set apart."""
    heights = [np.log10(np.where(one.y > 0, one.y, np.nan)) if log else one.y for one in series]
    left, right = finite_range(*(one.x for one in series)) or (0.0, 1.0)
    left, right = (left, max(right, left + 1)) if counts else widened(left, right)
    low, high = _y_range(series, heights, log)
    y_marks = marks(low, high, 7, whole=log)
    if log:
        y_marks = [(power, number(10.0**power)) for power, _ in y_marks]
    margin = max(46, 12 + _LETTER_WIDTH * max((len(text) for _, text in y_marks), default=0))
    whole = width
    width -= margin + _RIGHT
    top = _TOP + _SPAN_NAMES * bool(spans)
    height = _HEIGHT - top - _BOTTOM

    def across(x: np.ndarray | float) -> np.ndarray | float:
        return (x - left) / (right - left) * width

    def down(y: np.ndarray | float) -> np.ndarray:
        return np.clip((high - y) / (high - low), -9, 10) * height

    parts = [f'<g transform="translate({margin} {top})">']
    for index, (name, start, end) in enumerate(spans):
        first = across(start)
        room = across(end) - first
        parts += [f'<rect class="span" x="{first:.1f}" width="{room:.1f}" height="{height}"/>'] * (index % 2)
        if (letters := int(room / _LETTER_WIDTH) + 1) >= min(len(name), 4):
            parts.append(f'<text x="{first + room / 2:.1f}" y="-5" text-anchor="middle">')
            parts.append(f"{escape(shortened(name, letters))}</text>")
    for value, text in y_marks:
        parts.append(f'<path class="grid" d="M0 {down(value):.1f}h{width}"/>')
        parts.append(f'<text x="-7" y="{down(value) + 4:.1f}" text-anchor="end">{text}</text>')
    for value, text in marks(left, right, whole=counts):
        parts.append(f'<path class="axis" d="M{across(value):.1f} {height}v4"/>')
        parts.append(f'<text x="{across(value):.1f}" y="{height + 17}" text-anchor="middle">{text}</text>')
    parts.append(f'<path class="axis" d="M0 {height}h{width}"/>')
    parts.append(f'<svg x="-4" width="{width + 8}" height="{height}" viewBox="-4 0 {width + 8} {height}">')
    legend: dict[tuple[str, str], None] = {}
    for one, y in zip(series, heights, strict=True):
        if (extent := finite_range(y)) is not None:
            parts += _shapes(one, np.asarray(across(one.x)), np.where(np.isfinite(y), down(y), np.nan))
            unseen = extent[0] > high or extent[1] < low
            legend[one.style, f"{one.label} (off the scale)" if unseen else one.label] = None
    frame = Markup(
        '<svg viewBox="0 0 {} {}" role="img" aria-label="{}">{}</svg>'
        '<text x="{}" y="{}" text-anchor="middle">{}</text></g></svg>'
    )
    svg = frame.format(whole, _HEIGHT, title, Markup("".join(parts)), width // 2, height + 35, x_label)
    return Chart(title, svg, [entry for entry in legend if entry[1]])


def over_time(
    summary: dict[str, Any], title: str, series: Sequence[Series], unit: str = "", width: int = _WIDTH
) -> Chart:
    """Of a result's times, in the unit that suits them, and with its phases. `unit` is that of the values."""
    units = Units(summary)
    factor = units.time_factor
    phases = summary.get("phases", {}).items()
    spans = [(name, own["start"] / factor, (own["start"] + own["duration"]) / factor) for name, own in phases]
    scaled = [replace(one, x=one.x / factor) for one in series]
    return chart(headed(title, unit), headed("time", units.shown_time), scaled, spans=spans, width=width)


def stepped(label: str, times: np.ndarray, values: np.ndarray, style: str = "first", bins: int = BINS) -> Series:
    """A series with one value on each step between `times`."""
    return Series(label, np.repeat(times, 2)[1:-1], np.repeat(values, 2, axis=0), style, bins=bins)


def _y_range(series: Sequence[Series], heights: list[np.ndarray], log: bool) -> tuple[float, float]:
    data = [y for one, y in zip(series, heights, strict=True) if one.style != "limit"]
    low, high = finite_range(*data) or (0.0, 0.0)
    reach = math.inf if log else _REACH * float(np.ptp(widened(low, high)))
    near = [y[(y >= low - reach) & (y <= high + reach)] for y in heights]
    low, high = finite_range(*near) or (low, high)
    low, high = (math.floor(low), max(math.ceil(high), math.floor(low) + 1)) if log else widened(low, high)
    return low - 0.05 * (high - low), high + 0.05 * (high - low)


def _shapes(one: Series, x: np.ndarray, y: np.ndarray) -> list[str]:
    edges = [_thinned(x, column, one.bins) for column in y.reshape(len(x), -1).T]
    shapes = []
    if len(edges) == 2 and np.array_equal(y[:, 0], y[:, 1], equal_nan=True):
        edges.pop()
    if len(edges) == 2 and np.isfinite(y).all():
        shapes.append(f'<path class="band {one.style}" d="{_path(np.vstack([edges[0], edges[1][::-1]]))}Z"/>')
    shapes += [f'<path class="line {one.style}" d="{_path(edge)}"/>' for edge in edges]
    if one.dots and np.isfinite(y).reshape(len(x), -1).any(axis=1).sum() <= _MOST_DOTS:
        centres = [(a, b) for edge in edges for a, b in edge if math.isfinite(b)]
        shapes += [f'<circle class="dot {one.style}" cx="{a:.1f}" cy="{b:.1f}" r="3"/>' for a, b in centres]
    return shapes


def _thinned(x: np.ndarray, y: np.ndarray, bins: int) -> np.ndarray:
    """The points, or the lowest and highest of each bin, so that no spike is lost."""
    if len(x) <= 2 * bins:
        return np.column_stack([x, y])
    size = -(-len(x) // bins)
    rows = np.pad(y, (0, -len(x) % size), mode="edge").reshape(-1, size)
    gaps, starts = np.isnan(rows), size * np.arange(len(rows))
    lowest, highest = np.where(gaps, np.inf, rows).argmin(axis=1), np.where(gaps, -np.inf, rows).argmax(axis=1)
    kept = np.unique(np.concatenate([[0, len(x) - 1], starts + lowest, starts + highest]))
    return np.column_stack([x[kept], y[kept]])


def _path(points: np.ndarray) -> str:
    pieces, joined = [], False
    for x, y in points.tolist():
        if finite := math.isfinite(y):
            pieces.append(f"{'L' if joined else 'M'}{x:.1f} {y:.1f}")
        joined = finite
    return "".join(pieces)
