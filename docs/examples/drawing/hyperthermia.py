"""The pictures of hyperthermia.md."""

import numpy as np
from matplotlib.axes import Axes
from panels import BEST, NAIVE, Pictures, Section, draw_limit, draw_schedule, parameters, row

from tao_ocp import Problem, Result

TISSUES = {
    "tumour": "#7b4fa3",
    "margin": "#d3bfe3",
    "muscle": "#e8a9a0",
    "fat": "#f7e7b0",
    "bone": "#e9e9e4",
    "artery": "#c1272d",
}


def pictures(problem: Problem, naive: Result, best: Result) -> Pictures:
    section, given, minutes = Section(problem, list(TISSUES)), parameters(problem), best.times / 60
    runs = ("even power", NAIVE, naive), ("optimal", BEST, best)

    figure, (ax,) = row(6.5, height=3.8)
    section.draw_groups(ax, list(TISSUES.values()))
    _antennas(ax, list(best.actuators), given)
    yield "hyperthermia-body", figure

    figure, axes = row(4.6, 4.6, height=4)
    for ax, (label, _, result) in zip(axes, runs, strict=True):
        state = result.field("state", 40 * 60)
        bands = section.draw_field(ax, state, np.arange(36, 45.01, 0.25))
        ax.tricontour(*section.points.T, section.cells, state, levels=[given["cap"]], colors="#00d5ff", linewidths=1.5)
        ax.set_title(f"{label.capitalize()}, after 40 minutes")
    bar = figure.colorbar(bands, ax=axes, label="°C", ticks=range(36, 46), shrink=0.9)
    bar.ax.axhline(given["cap"], color="#00d5ff")
    yield "hyperthermia-fields", figure

    figure, (ax,) = row(7.5)
    draw_schedule(ax, best, minutes, 1e3, given["rating"])
    ax.set(title="Optimal antenna schedule", xlabel="time (min)", ylabel="absorbed at the mouth (kW/m³)")
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    yield "hyperthermia-schedule", figure

    figure, (left, right) = row(5, 5)
    tumour, healthy = section.nodes("tumour"), section.nodes("muscle", "fat", "bone", "artery")
    for label, colour, result in runs:
        state = result.field("state")
        coldest, hottest = state[:, tumour].min(axis=1), state[:, healthy].max(axis=1)
        left.fill_between(minutes, coldest, state[:, tumour].max(axis=1), color=colour, alpha=0.4, label=label)
        right.plot(minutes, hottest, color=colour, label=label, linewidth=1.8)
        later, reached = result.field("state", 40 * 60)[tumour], state[:, tumour].max(axis=1) > given["therapeutic"]
        print(
            f"  {label}: the tumour's core passes the target at {minutes[reached.argmax()]:.0f} min,"
            f" {later.min():.1f} to {later.max():.1f} °C at 40 min; healthy tissue up to {hottest.max():.2f} °C"
        )
    draw_limit(left, given["therapeutic"], "target")
    draw_limit(right, given["cap"], "cap")
    for ax, title in (left, "Coldest to hottest point of the tumour"), (right, "Hottest point of healthy tissue"):
        ax.set(title=title, xlabel="time (min)", ylabel="temperature (°C)", xlim=(0, 60), ylim=(37, 46))
        ax.legend(loc="lower right")
    yield "hyperthermia-bounds", figure


def _antennas(ax: Axes, names: list[str], given: dict[str, float]) -> None:
    for number, name in enumerate(names, 1):
        angle = np.radians(given[f"a{number}"])
        outward = np.array([np.cos(angle), np.sin(angle)])
        mouth = np.array([given["tumour_x"], given["tumour_y"]]) + given[f"d{number}"] * outward
        ax.annotate(
            name,
            mouth,
            mouth + 0.032 * outward,
            ha="center",
            va="center",
            arrowprops={"arrowstyle": "-|>", "color": "black"},
        )
    ax.set(xlim=(-0.125, 0.125), ylim=(-0.082, 0.118))
