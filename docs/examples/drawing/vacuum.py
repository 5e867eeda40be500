"""The picture of the vacuum furnace, for the README and radiation.md."""

from itertools import combinations

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from mpl_toolkits.mplot3d.art3d import Poly3DCollection
from panels import LIMIT, Pictures

from tao_ocp import Problem, Result

LIGHT = np.array([-0.3, -0.5, 0.8])


def pictures(problem: Problem, naive: Result, best: Result) -> Pictures:
    figure = Figure(figsize=(11.5, 3.8), layout="constrained")
    grid = figure.add_gridspec(1, 3, width_ratios=(4.1, 3.7, 3.7))
    hours = best.times / 3600
    _cut_away(figure.add_subplot(grid[0], projection="3d"), best, int(np.abs(hours - 1).argmin()))

    parts = figure.add_subplot(grid[1])
    for name, label in (("element", "elements"), ("hottest", "hottest part"), ("coldest", "coldest part")):
        parts.plot(hours, best.sensors[name], label=label, linewidth=1.8)
    soak = best.summary["phases"]["soak"]["start"] / 3600
    parts.fill_between([soak, hours[-1]], 1010, 1030, color=LIMIT, alpha=0.35, linewidth=0, label="window")
    parts.set(title="Temperatures", xlabel="time (h)", ylabel="°C", xlim=(0, hours[-1]), ylim=(0, 1150))
    parts.legend(loc="lower right")

    recipe = figure.add_subplot(grid[2])
    knots = [*(phase["start"] / 3600 for phase in best.summary["phases"].values()), hours[-1]]
    for zone in ("top", "side", "bottom"):
        recipe.plot(knots, best.unknowns[f"{zone}_power"] / 1e3, "o-", label=zone, linewidth=1.8, markersize=4)
    recipe.set(title="The quickest recipe", xlabel="time (h)", ylabel="power in the quarter (kW)", ylim=(0, 2.1))
    recipe.legend(loc="lower left")
    print(f"  cycle time: {hours[-1]:.3f} h")
    yield "vacuum-furnace", figure


def _cut_away(ax, result: Result, level: int) -> None:
    faces = np.sort(np.concatenate([result.cells[:, some] for some in combinations(range(4), 3)]), axis=1)
    faces, counts = np.unique(faces, axis=0, return_counts=True)
    faces = faces[counts == 1]
    corners = result.points[faces]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    shades = 0.7 + 0.3 * np.abs(normals @ LIGHT) / np.linalg.norm(normals, axis=1)
    scale = ScalarMappable(Normalize(0, 1000), colormaps["inferno"])
    colours = scale.to_rgba(result.field("state")[level][faces].mean(axis=1))[:, :3] * shades[:, None]
    ax.add_collection3d(Poly3DCollection(corners, facecolors=colours, edgecolors=colours, linewidths=0.3))
    low, high = result.points.min(axis=0), result.points.max(axis=0)
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), zlim=(low[2], high[2]))
    ax.set_box_aspect(high - low, zoom=1.05)
    ax.view_init(14, -122)
    ax.set_axis_off()
    ax.set_title(f"A quarter of the furnace after {result.times[level] / 3600:.0f} h")
    ax.figure.colorbar(scale, ax=ax, label="°C", shrink=0.8, pad=0)
