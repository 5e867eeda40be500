"""A field of a stored result, as data for formulas and probes."""

from collections.abc import Callable, Sequence
from weakref import WeakKeyDictionary

import numpy as np

from tao_ocp.errors import input_error
from tao_ocp.problem.data.sites import bracket
from tao_ocp.problem.data.source import Source
from tao_ocp.problem.data.tabulated import Samples, Steps
from tao_ocp.problem.hints import suggest
from tao_ocp.results import layout
from tao_ocp.results.cell_search import CellSearch, Found
from tao_ocp.results.pages import PAGE, Rows
from tao_ocp.results.stored import StoredResult

# Patch after patch asks for the same time, which lies between two levels; a step's rule may touch a third.
_LEVELS_KEPT = 3
# A node with a smaller share in a point has only rounding in it.
_ON_FACET = 1e-8
_searches: WeakKeyDictionary[StoredResult, CellSearch] = WeakKeyDictionary()


class FieldSource:
    """The finite element function itself. Just outside the stored mesh the nearest cell holds; further out, NaN.

    As in formulas, a 2D field is the same for all z, and 2D points lie at z = 0.
    """

    def __init__(self, stored: StoredResult, name: str) -> None:
        if name not in stored.field_names:
            raise input_error("field", f"the result has no field {name!r}", suggest(name, stored.field_names, "fields"))
        self._stored, self._name, self._on_cells = stored, name, stored.on_cells(name)
        self.times = stored.times if len(stored.times) > 1 else None
        self.stepwise = stored.stepwise(name)
        self.converged: bool = stored.summary["converged"]
        self.symmetry: str | None = stored.summary["mesh"].get("symmetry")
        if stored not in _searches:
            _searches[stored] = CellSearch(stored.grid, stored.dim)
        self.search = _searches[stored]
        self._levels: dict[int, dict[int, np.ndarray]] = {}

    def unknown(self, name: str) -> float | Source | None:
        summary, stored = self._stored.summary, self._stored
        kind = "schedules" if "schedules" in summary else "actuators"
        fixed, schedules, fields = summary.get("unknowns", {}), summary.get(kind, []), summary.get("unknown_fields", [])
        if "unknowns" not in summary and not schedules and "control" in stored.field_names:
            fields = ["control"]
        if name in summary.get("knots", ()):
            knots = np.array(summary["knots"][name])
            times = np.union1d(knots, stored.times[[0, -1]])
            return Samples(times, None, np.interp(times, knots, fixed[name])[:, None])
        if name in fixed:
            return float(fixed[name])
        if name in schedules:
            values = stored.curves[kind][:, schedules.index(name)]
            return Steps(stored.times, values) if summary["time"] else float(values[0])
        if name not in fields:
            raise input_error(
                "unknown",
                f"the result has no unknown {name!r}",
                suggest(name, [*fixed, *schedules, *fields], "unknowns"),
            )
        return None

    def column(self, name: str) -> float | Source | None:
        stored = self._stored
        names = stored.summary.get("sensors", [])
        if name not in names:
            return None
        values = stored.curves["sensors"][:, names.index(name)]
        return Samples(stored.times, None, values[:, None]) if stored.summary["time"] else float(values[0])

    def curve(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        if name not in (curves := self._stored.summary.get("curves", {})):
            raise input_error(
                "curve", f"the result has no curve {name!r} with unknown points", suggest(name, curves, "curves")
            )
        return np.array(curves[name]["abscissae"]), np.array(curves[name]["values"])

    def bind(self, points: Sequence[np.ndarray], *, exact: bool = False) -> Callable[[float], np.ndarray]:
        """With `exact`, NaN begins right at the stored mesh's boundary."""
        shape, dim = np.shape(points[0]), self._stored.dim
        places = np.zeros((dim, np.size(points[0])))
        places[: len(points)] = [np.ravel(axis) for axis in points[:dim]]
        found = self.search.find(places, exact=exact)
        outside = found.cells < 0
        if outside.all():
            return lambda t: np.full(shape, np.nan)
        on_facet, facet_values = self._facets_at(found)
        numbers, weights = (
            (found.cells[None], np.ones((1, len(outside)))) if self._on_cells else (found.nodes, found.weights)
        )
        numbers[:, outside], weights[:, outside] = numbers.max(), np.nan
        rows = Rows(numbers)

        def at_time(t: float) -> np.ndarray:
            first, *others = (share * rows.pages(self._reader(level)) for level, share in self._shares(t))
            values = np.einsum("cp,cp->p", rows.pick(sum(others, first)), weights)
            if on_facet.any():
                values[on_facet] = sum(share * facet_values(level) for level, share in self._shares(t))
            return values.reshape(shape)  # type: ignore[no-any-return]

        return at_time

    def _facets_at(self, found: Found) -> tuple[np.ndarray, Callable[[int], np.ndarray]]:
        """Flags for the points within a facet that has a value of its own, and these values by level."""
        if (stored := self._stored.facets(self._name)) is None:
            return np.zeros(len(found.cells), dtype=bool), np.zeros
        corners, values = stored
        # The nodes of a point's facet are those with a share in it.
        shared = np.sort(np.where(found.weights > _ON_FACET, found.nodes, -1), axis=0)
        shared = np.pad(shared, ((layout.FACET_CORNERS + 1, 0), (0, 0)), constant_values=-1)
        kinds = np.unique(np.vstack([corners, shared[-layout.FACET_CORNERS :].T]), axis=0, return_inverse=True)[
            1
        ].ravel()
        facet_of_kind = np.full(len(kinds), -1)
        facet_of_kind[kinds[: len(corners)]] = np.arange(len(corners))
        facets = facet_of_kind[kinds[len(corners) :]]
        inside = (facets >= 0) & (shared[-layout.FACET_CORNERS - 1] < 0)
        return inside, lambda level: values[level * len(corners) : (level + 1) * len(corners)][facets[inside]]

    def everywhere(self, t: float) -> np.ndarray:
        """At all of the stored nodes or cells."""
        first, *others = (
            share * self._stored.field(self._name, level).astype(float) for level, share in self._shares(t)
        )
        return sum(others, first)

    def _shares(self, t: float) -> list[tuple[int, float]]:
        if self.times is None:
            return [(0, 1.0)]
        (levels,), (shares,) = bracket(self.times, np.array([t]))
        if self.stepwise:
            return [(int(levels[1]), 1.0)]
        return [(int(level), share) for level, share in zip(levels, shares, strict=True) if share]

    def _reader(self, level: int) -> Callable[[int], np.ndarray]:
        pages = self._levels[level] = self._levels.pop(level, {})
        if len(self._levels) > _LEVELS_KEPT:
            del self._levels[next(iter(self._levels))]

        def read(start: int) -> np.ndarray:
            if start not in pages:
                pages[start] = self._stored.field(self._name, level, slice(start, start + PAGE)).astype(float)
            return pages[start]

        return read
