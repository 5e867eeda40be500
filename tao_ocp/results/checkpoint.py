"""An optimisation's iterate on disk. Values are stored with their locations, so any number of ranks can go on.

The file has a *table* for each unknown, and one for each constraint's multipliers. Format 1 had a single table.
"""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from tao_ocp.errors import input_error
from tao_ocp.objective.joint.functional import JointFunctional
from tao_ocp.objective.limits import Limit
from tao_ocp.objective.trial import Functional
from tao_ocp.optimize.search import Iteration, PathStage, Search
from tao_ocp.parallel import Array, Comm, on_root, together
from tao_ocp.results import layout
from tao_ocp.results.shared_file import SharedFile, my_start

_LOCATIONS_AT_ONCE = 65_536
_MODULUS = 2**64
# What h5py raises depends on where a file is damaged.
_DAMAGE = (KeyError, ValueError, TypeError, RuntimeError)


class Table(NamedTuple):
    """Rows of values at this rank's locations. They are the datasets PREFIXpoint and PREFIXlocations."""

    prefix: str
    locations: Array
    rows: Array


def tables_of(functional: Functional, point: Array, multipliers: Array | None) -> list[Table]:
    """Collective. Their rows are views of these vectors."""
    coordinates = functional.coordinates
    tables = []
    for index, unknown in enumerate(functional.unknowns.each):
        locations = unknown.space.addresses if unknown.space else np.zeros((len(unknown.measures), 1))
        if unknown in coordinates.nodal:
            locations = functional.where.space.addresses
        tables.append(Table(f"unknown{index}_", locations, coordinates.of(unknown, point)))
    for index, limit in enumerate(functional.goals.limits) if multipliers is not None else ():
        tables.append(Table(f"constraint{index}_", _addresses(limit, functional), limit.of(multipliers)))  # type: ignore[arg-type]
    return tables


def _addresses(limit: Limit, functional: Functional) -> Array:
    """Coordinates that identify each of a constraint's sites whatever the number of ranks. Collective."""
    where = functional.where
    if limit.region is None:
        return np.zeros((limit.shape[1], 1))
    if limit.at_nodes:
        return where.space.addresses[limit.region.nodes]  # type: ignore[no-any-return]
    return np.vstack([np.zeros((0, where.mesh.dim)), *(np.hstack(some.points.axes) for some in limit.sites)])


def write_search(path: Path, search: Search, functional: Functional, fingerprint: dict[str, str]) -> None:
    comm = functional.comm
    # Several cases resume from their values alone, from which the first subproblem finds the multipliers again.
    multipliers = None if isinstance(functional, JointFunctional) else search.multipliers
    tables = tables_of(functional, search.point, multipliers)
    own = sum(_checksum(values) for table in tables for values in (table.locations, *table.rows))
    record = {
        "fingerprint": fingerprint,
        "checksum": comm.allreduce(own) % _MODULUS,
        "tables": [table.prefix for table in tables],
        "helpers": sum(unknown.stated.hidden for unknown in functional.unknowns.each),
        "nodal": bool(functional.coordinates.nodal),
        "method": search.method,
        "weight": search.weight,
        "automatic": search.automatic,
        "scale": search.scale,
        "metrics": search.metrics,
        "on_path": search.on_path,
        "smoothing": search.smoothing,
        "optima": search.optima,
        "corners": search.corners,
        "nominal": search.nominal,
        "first_terms": search.first_terms,
        "stages": [asdict(stage) for stage in search.stages],
        "history": [asdict(iteration) for iteration in search.history],
    }

    def header(file: Any) -> None:
        file.attrs["format"] = layout.CHECKPOINT_FORMAT
        file["record"] = json.dumps(record)

    places = [my_start(comm, len(table.locations)) for table in tables]
    shapes = {}
    for table, (_, count) in zip(tables, places, strict=True):
        shapes[f"{table.prefix}locations"] = count, table.locations.shape[1]
        shapes[f"{table.prefix}point"] = len(table.rows), count
    file = SharedFile(comm, path, {name: (shape, np.float64) for name, shape in shapes.items()}, header)
    for table, (first, count) in zip(tables, places, strict=True):
        file.write(f"{table.prefix}locations", first * table.locations.shape[1], table.locations)
        if count == 1:
            file.write(f"{table.prefix}point", 0, table.rows)
        for row, values in enumerate(table.rows) if count > 1 else ():
            file.pass_on()
            file.write(f"{table.prefix}point", row * count + first, values)
    file.close()


def read_record(path: Path) -> dict[str, Any]:
    """Everything but the tables. Raises OSError if the file is damaged."""
    with opened(path) as file:
        version = file.attrs["format"]
        layout.require_known_format(version, path, layout.CHECKPOINT_FORMAT)
        return {"tables": [""], "format": int(version)} | json.loads(file["record"][()])  # type: ignore[no-any-return]


def read_verified_record(path: Path, comm: Comm) -> dict[str, Any]:
    """Collective. As `read_record`, after each rank has checked its share of the values."""

    def share() -> int:
        checksum = 0
        with opened(path) as file:
            for prefix in record["tables"]:
                locations = file[f"{prefix}locations"]
                point = file[f"{prefix}point"]
                part = slice(*(len(locations) * rank // comm.size for rank in (comm.rank, comm.rank + 1)))
                checksum += _checksum(locations[part]) + sum(_checksum(point[row, part]) for row in range(len(point)))
        return checksum

    record = on_root(comm, lambda: read_record(path))
    if comm.allreduce(together(comm, share)) % _MODULUS != record.get("checksum"):
        raise OSError(f"the values in {path} are not those that were written")
    return record


def _checksum(values: Array) -> int:
    """The sum of the bit patterns, which does not depend on how the values are shared out."""
    return int(np.ascontiguousarray(values, dtype=np.float64).view(np.uint64).sum())


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    try:
        with h5py.File(path, "r", locking=False) as file:
            yield file
    except _DAMAGE as error:
        raise OSError(f"{path} is incomplete") from error


def search_of(record: dict[str, Any], point: Array) -> Search:
    """With all that the record holds."""
    return Search(
        point,
        weight=record["weight"],
        automatic=record.get("automatic", 0.0),
        scale=record["scale"],
        metrics=record.get("metrics", []),
        first_terms=record["first_terms"],
        stages=[PathStage(**stage) for stage in record["stages"]],
        history=[Iteration(**iteration) for iteration in record["history"]],
        on_path=record.get("on_path") and tuple(record["on_path"]),
        smoothing=record.get("smoothing", 0.0),
        optima=record.get("optima", []),
        corners=record.get("corners", []),
        nominal=record.get("nominal"),
    )


def read_search(path: Path, record: dict[str, Any], functional: Functional, *, whole: bool = True) -> Search:
    """Collective. Of the present format. Unless `whole`, the multipliers and the helpers are left out."""
    search = search_of(record, functional.coordinates.zeros())
    each = functional.unknowns.each
    helpers = sum(unknown.stated.hidden for unknown in each)
    is_alike = whole and record.get("helpers", 0) == helpers
    if is_alike and len(record["tables"]) > len(each):
        search.multipliers = np.zeros(functional.goals.rows)
    tables = tables_of(functional, search.point, search.multipliers)
    read_tables(path, functional, tables if is_alike else tables[: len(each) - helpers])
    return search


def read_tables(path: Path, functional: Functional, tables: list[Table]) -> None:
    """Collective. Fill their rows in."""
    # The joint unknowns of several cases have no mesh, and lie at the origin like numbers.
    is_joint = isinstance(functional, JointFunctional)
    tolerance = 0.1 if is_joint else min(1e-9 * float(np.ptp(functional.where.mesh.bounds, axis=0).max()), 0.1)

    def read() -> None:
        for table in tables:
            if len(table.locations):
                _read_table(path, table, tolerance)

    together(functional.comm, read)


def _read_table(path: Path, table: Table, tolerance: float) -> None:
    from scipy.spatial import KDTree

    locations = table.locations
    lowest = locations.min(axis=0) - tolerance
    highest = locations.max(axis=0) + tolerance
    tree = KDTree(locations)
    found = np.zeros(len(locations), dtype=bool)
    with opened(path) as file:
        for first in range(0, len(file[f"{table.prefix}locations"]), _LOCATIONS_AT_ONCE):
            part = slice(first, first + _LOCATIONS_AT_ONCE)
            stored = file[f"{table.prefix}locations"][part]
            near = np.flatnonzero(((stored >= lowest) & (stored <= highest)).all(axis=1))
            # Nodes on both sides of a crack coincide; they all take the value of one of them.
            distances, mine = tree.query(stored[near], k=4, distance_upper_bound=tolerance)
            matched = np.isfinite(distances)
            theirs = near[np.nonzero(matched)[0]]
            mine = mine[matched]
            found[mine] = True
            point = file[f"{table.prefix}point"]
            for row in range(len(table.rows)) if len(mine) else ():
                table.rows[row, mine] = point[row, part][theirs]
    if not found.all():
        cause = f"is not the one that {path} was written for, which has no value at {locations[found.argmin()]}"
        raise input_error("mesh", cause, "restore the files that it is made from, or start afresh")
