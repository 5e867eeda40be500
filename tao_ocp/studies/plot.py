"""The plot of a study: its errors on logarithmic axes, and its costs against each other."""

import io
import math
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from tao_ocp.problem import parse_value
from tao_ocp.studies import trade_off
from tao_ocp.studies.convergence import Record, is_positive
from tao_ocp.studies.markup import printable
from tao_ocp.studies.tabulation import distinct_axes, errors_by_field, run_labels

# Users' keys and values are never read as TeX, whatever their matplotlibrc says.
_STYLE = {"text.usetex": False, "font.size": 9, "svg.hashsalt": "study", "pdf.fonttype": 42}
_MARKERS = "os^"
_MOST_TICKS, _MOST_PAIRS = 8, 3


def draw(record: Record, formats: tuple[str, ...]) -> dict[str, bytes]:
    """A panel for each field, and a row of them for each size that varies."""
    groups, costs = errors_by_field(record), trade_off.names(record, "costs")
    rows: list[str | None] = ([*distinct_axes(record)] or [None]) if groups or not costs else []
    pairs = [(other, costs[0]) for other in costs[1:_MOST_PAIRS]] + [(None, None)] * bool(costs)
    height = len(rows) + bool(pairs)
    with matplotlib.rc_context(_STYLE):  # type: ignore[arg-type]
        figure = Figure(figsize=(3.6 * max(len(groups), len(pairs), 1), 3.7 * height), layout="constrained")
        strips = figure.add_gridspec(height, 1)
        for panel, pair in zip(
            strips[-1].subgridspec(1, len(pairs)).subplots(squeeze=False)[0] if pairs else (), pairs, strict=True
        ):
            _draw_costs(panel, record, *pair)
        for row, axis in enumerate(rows):
            panels = strips[row].subgridspec(1, max(len(groups), 1)).subplots(squeeze=False)[0]
            for panel, (field, names) in zip(panels, groups.items() or [("no errors to show", [])], strict=True):
                panel.set_title(field)
                panel.grid(color="0.9")
                _draw_panel(panel, record, axis, names)
            panels[0].set_ylabel("error")
        pictures = {}
        for form in formats:
            figure.savefig(buffer := io.BytesIO(), format=form)
            pictures[form] = buffer.getvalue()
            # The layout is the slow part, and holds for every format.
            figure.set_layout_engine("none")
    return pictures


def _draw_costs(panel: Axes, record: Record, across: str | None, up: str | None) -> None:
    """One cost against another; without their names, the objective against what is varied. Converged runs alone."""
    key, labels = run_labels(record)
    places: list[Any] = [
        run["costs"].get(across) if across else _number(label)
        for run, label in zip(record["runs"], labels, strict=True)
    ]
    if not across and None in places:
        places = list(range(len(labels)))
        panel.set_xticks(places, [printable(label)[:16] for label in labels], parse_math=False)
    heights = (run["converged"] and (run["costs"].get(up) if up else run["objective"]) for run in record["runs"])
    points = sorted(p for p in zip(places, heights, labels, strict=True) if None not in p and p[1] is not False)
    panel.plot([x for x, *_ in points], [y for _, y, _ in points], marker="o")
    for x, y, label in points if across else ():
        panel.annotate(printable(label)[:16], (x, y), xytext=(4, 4), textcoords="offset points", parse_math=False)
    for values, scale in zip(zip(*points, strict=True), (panel.set_xscale, panel.set_yscale), strict=False):
        if 0 < 50 * min(values) < max(values):
            scale("log")
    panel.set_xlabel(printable(across or key)[:50], parse_math=False)
    panel.set_ylabel(printable(up or "objective")[:50], parse_math=False)
    panel.margins(0.12)
    panel.grid(color="0.9")


def _number(text: str) -> float | None:
    value = parse_value(text)
    return float(value) if isinstance(value, int | float) and math.isfinite(value) else None


def _draw_panel(panel: Axes, record: Record, axis: str | None, names: list[str]) -> None:
    runs, (key, labels) = record["runs"], run_labels(record)
    places = {run["index"]: run["sizes"][axis] if axis else run["index"] for run in runs}
    shown = set()
    for name, marker in zip(names, _MARKERS * len(names), strict=False):
        having = [run for run in runs if places[run["index"]] is not None and is_positive(run["errors"].get(name))]
        shown |= {run["index"] for run in having}
        sound, failed = (
            sorted((places[run["index"]], run["errors"][name]) for run in having if run["converged"] == wanted)
            for wanted in (True, False)
        )
        order = record["fitted_orders"][axis][name] if axis else None
        label = name if order is None else f"{name}: order {order:.2f}"
        if sound:
            panel.plot(*zip(*sound, strict=True), marker=marker, linestyle="-" if axis else "", label=label)
        if failed:
            panel.plot(*zip(*failed, strict=True), "kx", label="not converged" if name == names[-1] else None)
    if not shown:
        return
    _make_logarithmic(panel)
    if axis:
        panel.set_xscale("log")
        ticks = {places[index]: f"{places[index]:.3g}" for index in shown}
    else:
        ticks = {index: printable(labels[index])[:16] for index in shown}
    if not axis or len(ticks) <= _MOST_TICKS:
        panel.set_xticks(list(ticks), list(ticks.values()), parse_math=False)
    panel.xaxis.set_minor_locator(NullLocator())
    panel.set_xlabel(printable(axis or key), parse_math=False)
    if panel.get_legend_handles_labels()[0]:
        panel.legend(frameon=False, loc="upper center", bbox_to_anchor=(0.5, -0.2))


def _make_logarithmic(panel: Axes) -> None:
    """With several labelled ticks however narrow the range of the errors is."""
    panel.set_yscale("log")
    low, high = panel.get_ylim()
    narrow, wide = high < 10 * low, high > 1000 * low
    panel.yaxis.set_major_locator(MaxNLocator(5) if narrow else LogLocator(subs=(1,) if wide else (1, 2, 5)))
    panel.yaxis.set_major_formatter("{x:.4g}" if narrow else "{x:.0e}")
    panel.yaxis.set_minor_locator(NullLocator())
