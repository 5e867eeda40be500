"""Quick looks at a result, on Matplotlib axes."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.tri import Triangulation

from tao_ocp.errors import input_error
from tao_ocp.results.field_source import FieldSource
from tao_ocp.results.profiles import profile
from tao_ocp.results.stored import StoredResult

_PIXELS = 300


def schedule(ax: Axes | None, times: np.ndarray, actuators: dict[str, np.ndarray]) -> Axes:
    ax = ax or _new_axes()
    names = [name.replace("$", r"\$") for name in actuators]
    if len(times):
        ax.legend([ax.stairs(values, times, baseline=None, linewidth=1.5) for values in actuators.values()], names)
        ax.set_xlabel("t")
    else:
        ax.bar(names, [values[0] for values in actuators.values()])
    ax.set_ylabel("control")
    return ax


def readings(ax: Axes | None, times: np.ndarray, sensors: dict[str, np.ndarray]) -> Axes:
    ax = ax or _new_axes()
    if len(times):
        ax.legend(ax.plot(times, np.column_stack(list(sensors.values()))), list(sensors))
        ax.set_xlabel("t")
    else:
        ax.bar(list(sensors), [values[0] for values in sensors.values()])
    return ax


def field(ax: Axes | None, stored: StoredResult, name: str, time: float | None, z: float | None) -> Axes:
    source, remarks = FieldSource(stored, name), [] if time is None else [f"t = {time:g}"]
    if stored.dim == 1:
        ax = ax or _new_axes()
        ax.plot(*profile(stored, name, source.everywhere(time or 0.0)))
        ax.set(xlabel="x", ylabel=name, title="".join(remarks))
        return ax
    if stored.dim == 2:
        ax = ax or _new_axes()
        picture = _on_mesh(ax, stored, source.everywhere(time or 0.0), stored.on_cells(name))
    else:
        low, high = stored.points.min(axis=0), stored.points.max(axis=0)
        z = (low[2] + high[2]) / 2 if z is None else z
        if not low[2] <= z <= high[2]:
            raise input_error("z", f"is {z:g}, but the mesh reaches from z = {low[2]:g} to {high[2]:g}")
        middles = (np.arange(_PIXELS) + 0.5) / _PIXELS
        x, y = np.meshgrid(*(low[axis] + middles * (high[axis] - low[axis]) for axis in (0, 1)))
        values = source.bind([x, y, np.full_like(x, z)], exact=True)(time or 0.0)
        ax = ax or _new_axes()
        picture = ax.imshow(values, origin="lower", extent=(low[0], high[0], low[1], high[1]))
        remarks.append(f"z = {z:g}")
    ax.figure.colorbar(picture, ax=ax)
    ax.set(xlabel="x", ylabel="y", aspect="equal", title=f"{name} at {', '.join(remarks)}" if remarks else name)
    return ax


def _on_mesh(ax: Axes, stored: StoredResult, values: np.ndarray, on_cells: bool) -> Any:
    numbers, triangles = [], []
    for cells, corners in stored.cells.values():
        for last in range(2, corners.shape[1]):
            numbers.append(cells)
            triangles.append(corners[:, [0, last - 1, last]])
    corners = np.vstack(triangles)
    ax.margins(0)
    if on_cells:
        picture = PolyCollection(stored.points[corners], array=values[np.hstack(numbers)], antialiased=False)  # type: ignore[arg-type]
        ax.add_collection(picture)
        ax.autoscale_view()
        return picture
    x, y = stored.points.T
    mesh = Triangulation(x, y, corners, mask=np.isnan(values[corners]).any(axis=1))
    return ax.tripcolor(mesh, values, shading="gouraud")


def _new_axes() -> Axes:
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]
