"""The public face of a result."""

from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from tao_ocp.errors import OutputError, input_error
from tao_ocp.results.field_source import FieldSource
from tao_ocp.results.stored import StoredResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Result:
    """What `solve` and `simulate` return; `Result(folder)` opens an earlier one.

    Arrays cover the whole mesh, and are read when asked for. Nothing here is collective, so one rank may ask alone.
    """

    def __init__(self, folder: str | PathLike[str]) -> None:
        path = Path(folder).expanduser().absolute()
        self._opened: StoredResult | None = StoredResult(path)
        stored = self._stored
        self.folder: Path | None = path
        """None if the run was given no folder."""
        self.summary: dict[str, Any] = stored.summary
        """The content of summary.json."""
        self.history: dict[str, np.ndarray] = stored.history
        """The columns of history.csv."""
        self.converged: bool = stored.summary["converged"]
        self.objective: float | None = stored.summary["objective"]
        self.fields: tuple[str, ...] = tuple(stored.field_names)
        """The names that `field`, `probe` and `plot` take."""
        self.times: np.ndarray = stored.times.copy() if len(stored.times) > 1 else np.zeros(0)
        """The time levels; none if the problem is steady."""
        kind = "schedules" if "schedules" in stored.summary else "actuators"
        self._schedules = {
            name: stored.curves[kind][:, index].copy() for index, name in enumerate(stored.summary.get(kind, ()))
        }
        self.actuators: dict[str, np.ndarray] = {n: self._schedules[n] for n in stored.summary.get("actuators", ())}
        """Each actuator's value on each step."""
        fixed = stored.summary.get("unknowns", {}).items()
        self.unknowns: dict[str, float | np.ndarray] = {
            **self._schedules,
            **{name: np.array(value) if isinstance(value, list) else value for name, value in fixed},
        }
        """A number, or its values on each step or at its knots. Those that vary in space are among the `fields`."""
        self.sensors: dict[str, np.ndarray] = {
            name: stored.curves["sensors"][:, index].copy()
            for index, name in enumerate(stored.summary.get("sensors", ()))
        }
        """Each sensor's value at each of `times`; one value if the problem is steady."""

    @property
    def points(self) -> np.ndarray:
        """The nodes' coordinates, as (nodes, dimension)."""
        return self._stored.points.copy()

    @property
    def cells(self) -> np.ndarray:
        """The cells' nodes in VTK's order, as (cells, corners). In a mixed mesh, short rows end in -1."""
        blocks = self._stored.cells.values()
        cells = np.full((sum(len(numbers) for numbers, _ in blocks), max(nodes.shape[1] for _, nodes in blocks)), -1)
        for numbers, nodes in blocks:
            cells[numbers, : nodes.shape[1]] = nodes
        return cells

    def field(self, name: str, time: float | None = None) -> np.ndarray:
        """The values at the nodes, or on the cells for a P0 control: at one time, or with a row for each of `times`."""
        source = FieldSource(self._stored, name)
        return self._over_time(source.everywhere, time)

    def probe(self, name: str, points: ArrayLike, time: float | None = None) -> np.ndarray:
        """Like `field`, at one point or an array of them with the coordinates last. Outside the mesh it gives NaN."""
        source, dim = FieldSource(self._stored, name), self._stored.dim
        try:
            places = np.asarray(points, dtype=float)
        except (TypeError, ValueError):
            places = np.zeros(0)
        if dim == 1 and places.size and places.shape[-1:] != (1,):
            places = places[..., None]
        if places.shape[-1:] != (dim,):
            hint = f"give one point like {[0.5] * dim}, or a list of such points"
            raise input_error("points", f"each needs {dim} coordinates", hint)
        return self._over_time(source.bind(list(np.moveaxis(places, -1, 0))), time)

    def plot(
        self, name: str = "state", time: float | None = None, *, z: float | None = None, ax: "Axes | None" = None
    ) -> "Axes":
        """Draw a field, by default at the last time, or the "actuators", the "sensors" or one schedule over time.

        A 3D field is cut at the height `z`, by default in the middle. Without `ax`, a new pyplot figure is made.
        """
        from tao_ocp._api import plotting

        if name == "actuators" and self.actuators:
            return plotting.schedule(ax, self.times, self.actuators)
        if name in self.summary.get("knots", ()):
            return plotting.readings(ax, np.array(self.summary["knots"][name]), {name: np.array(self.unknowns[name])})
        if name in self.summary.get("schedules", ()) and name not in self.fields:
            return plotting.schedule(ax, self.times, {name: self._schedules[name]})
        if name == "sensors" and self.sensors:
            return plotting.readings(ax, self.times, self.sensors)
        when = None if not len(self.times) else self._checked(self.times[-1] if time is None else time)
        return plotting.field(ax, self._stored, name, when, z)

    def close(self) -> None:
        """Let go of the fields' file now, rather than when the result is dropped. The summary stays."""
        if self._opened is not None:
            self._opened.close()
            self._opened = None

    def __enter__(self) -> "Result":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        objective = "" if self.objective is None else f", objective {self.objective:.8g}"
        return f"<tao_ocp.Result {self.summary['title']!r}: {self.summary['reason']}{objective}>"

    @property
    def _stored(self) -> StoredResult:
        if self._opened is None:
            raise OutputError("the result has been closed")
        return self._opened

    def _over_time(self, at_time: Any, time: float | None) -> np.ndarray:
        if not len(self.times):
            return at_time(0.0)
        if time is not None:
            return at_time(self._checked(time))
        first = at_time(self.times[0])
        rows = np.empty((len(self.times), *first.shape))
        for level, moment in enumerate(self.times):
            rows[level] = at_time(moment) if level else first
        return rows

    def _checked(self, time: float) -> float:
        start, end = self.times[0], self.times[-1]
        if not start - 1e-9 * end <= time <= end * (1 + 1e-9):
            raise input_error("time", f"is {time:g}, but the result covers t = {start:g} to {end:g}")
        return float(time)
