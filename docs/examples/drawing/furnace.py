"""The pictures of furnace.md."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from panels import BEST, NAIVE, Pictures, Section, draw_limit, draw_schedule, parameters, row

from tao_ocp import Problem, Result, solve

MATERIALS = {
    "insulation": "#f3ecd2",
    "brick": "#d9a07e",
    "chamber": "#f4f8fb",
    "steel": "#8fa3b5",
    "heaters": "#e4572e",
}
LABELS = {"left": (-0.27, 0.42), "middle": (0, 0.42), "right": (0.27, 0.42), "floor": (0, 0.207), "die": (-0.19, 0.31)}


def pictures(problem: Problem, naive: Result, best: Result) -> Pictures:
    section, given, hours = Section(problem, list(MATERIALS)), parameters(problem), best.times / 3600

    figure, (ax,) = row(7, height=3.4)
    section.draw_groups(ax, list(MATERIALS.values()))
    _label(ax, "black")
    yield "furnace-body", figure

    yield "furnace", _schedule(section, best, "Optimal heater schedule", given["rating"])

    thrifty = solve("furnace-energy")
    yield "furnace-energy", _schedule(section, thrifty, "The schedule of least energy", given["rating"])
    prices = {name: f"{record['price']:.3g}" for name, record in thrifty.summary["constraints"].items()}
    print(f"  least energy: {thrifty.objective:.1f} kWh/m, with the prices {prices}")

    figure, (ax,) = row(6.2)
    _final_field(ax, section, naive, "After four hours at even power")
    yield "furnace-naive", figure

    figure, (left, right) = row(5, 5)
    x = np.linspace(-0.3, 0.3, 61)
    left.plot(x, _profile(x), "k:", label="target")
    for label, colour, result in ("even power", NAIVE, naive), ("optimal", BEST, best):
        state = result.field("state")
        hottest, steel = state[:, section.nodes("heaters")].max(axis=1), section.nodes("steel")
        along = result.probe("state", np.column_stack([x, np.full_like(x, 0.275)]), result.times[-1])
        left.plot(x, along, color=colour, label=label, linewidth=1.8)
        right.plot(hours, hottest, color=colour, label=label, linewidth=1.8)
        miss = np.abs(state[-1, steel] - _profile(section.points[steel, 0])).max()
        energy = sum(result.actuators.values()) @ np.diff(hours) / 1e3
        print(f"  {label}: largest miss {miss:.1f} K, hottest heater {hottest.max():.1f} °C, {energy:.1f} kWh/m")
    draw_limit(right, given["heater_limit"], "limit")
    left.set(title="Along the die at the end", xlabel="x (m)", ylabel="temperature (°C)")
    right.set(title="Hottest point of the heaters", xlabel="time (h)", ylabel="temperature (°C)", ylim=(0, 1100))
    left.legend()
    right.legend(loc="lower right")
    yield "furnace-bounds", figure


def _schedule(section: Section, result: Result, title: str, rating: float) -> Figure:
    figure, (left, right) = row(6.2, 4.4)
    _final_field(left, section, result, "Temperature after four hours")
    draw_schedule(right, result, result.times / 3600, 1e3, rating)
    right.set(title=title, xlabel="time (h)", ylabel="power (kW per m of depth)")
    right.legend(loc="lower left")
    return figure


def _profile(x: np.ndarray) -> np.ndarray:
    return 800 - 50 * x / 0.3


def _label(ax: Axes, colour: str) -> None:
    for text, place in LABELS.items():
        ax.text(*place, text, color=colour, ha="center", va="center", fontsize=9)


def _final_field(ax: Axes, section: Section, result: Result, title: str) -> None:
    bands = section.draw_field(ax, result.field("state", result.times[-1]), np.arange(600, 951, 12.5))
    ax.figure.colorbar(bands, ax=ax, label="°C", shrink=0.9, pad=0.02, ticks=range(600, 951, 50))
    _label(ax, "black")
    ax.set_title(title)
