"""The kinds of panel that the examples' pictures share."""

import io
import tomllib
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap
from matplotlib.contour import ContourSet
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from PIL import Image

import tao_ocp
from tao_ocp import Problem, Result

Pictures = Iterator[tuple[str, Figure]]
NAIVE, BEST, LIMIT = "#8a8a8a", "#0b62a4", "#c1272d"

matplotlib.rcParams |= {
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 11,
    "legend.frameon": False,
    "axes.prop_cycle": matplotlib.cycler(color=["#d55e00", "#0072b2", "#009e73", "#cc79a7", "#e69f00", "#444444"]),
}


def row(*widths: float, height: float = 3.5) -> tuple[Figure, list[Axes]]:
    """Panels side by side, with their widths in inches."""
    figure = Figure(figsize=(sum(widths), height), layout="constrained")
    return figure, list(figure.subplots(1, len(widths), width_ratios=widths, squeeze=False)[0])


def save(figure: Figure, path: Path) -> None:
    """With a palette, which takes a third of the bytes."""
    buffer = io.BytesIO()
    figure.savefig(buffer, dpi=130, bbox_inches="tight")
    Image.open(buffer).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(path, optimize=True)


def parameters(problem: Problem) -> dict[str, float]:
    return tomllib.loads(problem.to_toml())["parameters"]


class Section:
    """A 2D example's mesh, and which of the named groups each cell belongs to."""

    def __init__(self, problem: Problem, groups: list[str]) -> None:
        # A result holds no groups, but it does hold a control that is given group by group.
        numbered = {name: number for number, name in enumerate(groups)}
        tables = {"time": None, "objective": None, "state_bounds": None, "control": {"initial": numbered}}
        plain = {"equation": {}, "boundary": [{"on": "boundary", "value": 0}]}
        with tao_ocp.simulate(tao_ocp.load(problem, tables | plain)) as result:
            self.points, self.cells, self.group = result.points, result.cells, result.field("control").round()
        self.names = groups

    def nodes(self, *names: str) -> np.ndarray:
        return np.unique(self.cells[np.isin(self.group, [self.names.index(name) for name in names])])

    def draw_groups(self, ax: Axes, colours: list[str]) -> None:
        limits = {"vmin": -0.5, "vmax": len(colours) - 0.5}
        style = {"cmap": ListedColormap(colours)}
        ax.tripcolor(*self.points.T, self.cells, facecolors=self.group, **limits, **style)
        ax.triplot(*self.points.T, self.cells, color="black", alpha=0.15, linewidth=0.4)
        keys = [Patch(color=colour, label=name) for name, colour in zip(self.names, colours, strict=True)]
        ax.legend(handles=keys, loc="center left", bbox_to_anchor=(1, 0.5))
        self._outline(ax, "black", 0.8)

    def draw_field(self, ax: Axes, values: np.ndarray, levels: np.ndarray) -> ContourSet:
        bands = ax.tricontourf(*self.points.T, self.cells, values, levels=levels, cmap="inferno", extend="both")
        self._outline(ax, "#00000060", 1.8)
        self._outline(ax, "white", 0.8)
        return bands

    def _outline(self, ax: Axes, colour: str, width: float) -> None:
        edges = Counter(
            (group, *sorted((cell[corner - 1], cell[corner])))
            for group, cell in zip(self.group, self.cells, strict=True)
            for corner in range(3)
        )
        borders = sorted({edge[1:] for edge, count in edges.items() if count == 1})
        ax.add_collection(LineCollection(self.points[np.array(borders)], colors=colour, linewidths=width))
        ax.set_aspect("equal")
        ax.set_axis_off()


def draw_schedule(ax: Axes, result: Result, times: np.ndarray, unit: float, rating: float) -> None:
    for name, values in result.unknowns.items():
        ax.stairs(values / unit, times, baseline=None, label=name, linewidth=1.8)
    draw_limit(ax, rating / unit, "rating")
    ax.set(xlim=times[[0, -1]], ylim=np.array([-0.02, 1.1]) * rating / unit)


def draw_limit(ax: Axes, value: float, label: str) -> None:
    ax.axhline(value, color=LIMIT, linestyle="--", linewidth=1, zorder=0.5)
    place = {"xycoords": ax.get_yaxis_transform(), "xytext": (4, 3), "textcoords": "offset points"}
    ax.annotate(label, (0, value), color=LIMIT, **place)
