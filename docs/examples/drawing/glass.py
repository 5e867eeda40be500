"""The pictures of glass-annealing.md."""

from itertools import combinations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from panels import BEST, LIMIT, NAIVE, Pictures, row

import tao_ocp
from tao_ocp import Problem, Result


def pictures(problem: Problem, naive: Result, best: Result) -> Pictures:
    minutes = best.times / 60
    curve = np.interp(minutes, [0, 20, 80, 120], [560, 560, 500, 440])
    leeway = np.interp(minutes, [0, 80, 120], [5, 5, 9])
    runs = ("replacing the losses", NAIVE, naive), ("optimal", BEST, best)
    flat, faces, on_cut = _view(best)

    figure, (left, right) = row(5.4, 4.6)
    colours = np.where(on_cut, "#eef3f5", "#bfe0ee")
    left.add_collection(PolyCollection(flat[faces], facecolors=colours, edgecolors="#5b7f91", linewidths=0.3))
    for text, place, offset in (
        ("top, thick side", (-0.05, 0.035, 0.039), (-25, 50)),
        ("top, thin side", (0.045, 0.03, 0.022), (30, 55)),
        ("base", (0, 0, 0), (0, -28)),
        ("rim", (0.08, 0, 0.007), (30, -14)),
    ):
        arrow = {"arrowstyle": "-|>", "color": LIMIT}
        left.annotate(
            text, _project(np.array(place)), offset, textcoords="offset points", ha="center", arrowprops=arrow
        )
    left.set(title="Half of the wedge, and its heaters", xlim=(-0.09, 0.105), ylim=(-0.02, 0.095), aspect="equal")
    left.set_axis_off()
    off = {f"control.actuators.{index}.initial": 0 for index in range(len(best.actuators))}
    unheated = tao_ocp.simulate(tao_ocp.load(problem, off | {"time.steps": 240}))
    right.fill_between(minutes, curve - leeway, curve + leeway, color=LIMIT, alpha=0.3, linewidth=0, label="corridor")
    _range(right, unheated.times / 60, unheated.field("state"), NAIVE, "glass, heaters off")
    right.set(title="Without heating", ylabel="temperature (°C)")
    right.legend()
    yield "glass-annealing-body", figure

    figure, axes = row(5, 5, height=2.9)
    for ax, (label, _, result) in zip(axes, runs, strict=True):
        excess = result.field("state", 80 * 60) - 500
        bands = ax.tricontourf(*flat.T, faces, excess, levels=np.arange(-12, 12.1, 1), cmap="RdBu_r", extend="both")
        ax.triplot(*flat.T, faces, color="black", alpha=0.12, linewidth=0.3)
        ax.plot(
            *_project(np.array([[-8, 0, 0], [8, 0, 0], [8, 0, 1.5], [-8, 0, 4.5], [-8, 0, 0]]) / 100).T, "k", lw=0.8
        )
        ax.set(title=f"{label.capitalize()}, after 80 minutes", aspect="equal", xlim=(-0.082, 0.082))
        ax.set_axis_off()
    figure.colorbar(bands, ax=axes, label="above the curve (K)", ticks=range(-12, 13, 4), shrink=0.85)
    yield "glass-annealing-fields", figure

    figure, (left, right) = row(5, 5)
    for name, values in best.actuators.items():
        left.stairs(values / 1e3, minutes, baseline=None, label=name, linewidth=1.5)
        right.stairs((values - naive.actuators[name]) / 1e3, minutes, baseline=None, linewidth=1.8)
    left.set(title="Optimal heater schedule", xlabel="time (min)", ylabel="absorbed flux (kW/m²)", ylim=(0, None))
    right.set(title="Its difference from replacing the losses", xlabel="time (min)", ylabel="kW/m²")
    left.legend(loc="lower left")
    yield "glass-annealing-schedule", figure

    figure, (ax,) = row(7.5)
    for label, colour, result in runs:
        excess = result.field("state") - curve[:, None]
        _range(ax, minutes, excess, colour, label)
        print(f"  {label}: {excess[20].min():.1f} to {excess[20].max():.1f} K off the curve at 80 min,", end=" ")
        print(f"up to {(np.abs(excess).max(axis=1) - leeway).max():.2f} K outside the corridor")
    ax.plot(minutes, leeway, "--", minutes, -leeway, "--", color=LIMIT, linewidth=1)[0].set_label("corridor")
    ax.set(title="Coldest to hottest point of the glass", ylabel="above the curve (K)")
    ax.legend(loc="upper left")
    yield "glass-annealing-bounds", figure


def _range(ax: Axes, minutes: np.ndarray, values: np.ndarray, colour: str, label: str) -> None:
    ax.fill_between(minutes, values.min(axis=1), values.max(axis=1), color=colour, alpha=0.45, label=label)
    ax.set(xlabel="time (min)", xlim=minutes[[0, -1]])


def _project(points: np.ndarray) -> np.ndarray:
    """Seen from above the plane of symmetry, which hides the base and the rim."""
    return points @ np.array([[1, 0], [0, 0.55], [0, 0.84]])


def _view(result: Result) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The projected nodes, the visible triangles, and which of them lie in the plane of symmetry."""
    triangles = np.concatenate([result.cells[:, corners] for corners in combinations(range(4), 3)])
    triangles = np.unique(np.sort(triangles), axis=0)
    x, y, z = result.points[triangles].T
    on_cut, on_top = (np.abs(y) < 1e-6).all(axis=0), (np.abs(z - 0.03 + x * 0.03 / 0.16) < 1e-6).all(axis=0)
    return _project(result.points), triangles[on_cut | on_top], on_cut[on_cut | on_top]
