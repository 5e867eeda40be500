"""An optimisation's iterate on disk. Values are stored with their locations, so any number of ranks can go on."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any, Protocol

import h5py
import numpy as np

from tao_ocp.errors import input_error
from tao_ocp.fem.space_time import SpaceTime
from tao_ocp.optimize.penalty_path import Stage
from tao_ocp.optimize.search import Iteration, Search
from tao_ocp.parallel import Array, Comm, on_root, together
from tao_ocp.results import layout
from tao_ocp.results.shared_file import SharedFile, my_start

_LOCATIONS_AT_ONCE = 65_536
_MODULUS = 2**64
# What h5py raises depends on where a file is damaged.
_DAMAGE = (KeyError, ValueError, TypeError, RuntimeError)


class Located(Protocol):
    """The layout of an iterate: rows of values at this rank's locations."""

    where: SpaceTime
    locations: Array

    def zeros(self) -> Array: ...


def write_search(path: Path, search: Search, coordinates: Located, fingerprint: dict[str, str]) -> None:
    comm, locations = coordinates.where.comm, coordinates.locations
    first, count = my_start(comm, len(locations))
    record = {
        "fingerprint": fingerprint,
        "checksum": comm.allreduce(sum(map(_checksum, (locations, *search.point)))) % _MODULUS,
        "method": search.method,
        "weight": search.weight,
        "scale": search.scale,
        "on_path": search.on_path,
        "first_terms": search.first_terms,
        "stages": [asdict(stage) for stage in search.stages],
        "history": [asdict(iteration) for iteration in search.history],
    }

    def header(file: Any) -> None:
        file.attrs["format"] = layout.FORMAT
        file["record"] = json.dumps(record)

    shapes = {"locations": (count, locations.shape[1]), "point": (len(search.point), count)}
    file = SharedFile(comm, path, {name: (shape, np.float64) for name, shape in shapes.items()}, header)
    file.write("locations", first * locations.shape[1], locations)
    for row, values in enumerate(search.point):
        file.pass_on()
        file.write("point", row * count + first, values)
    file.close()


def read_record(path: Path) -> dict[str, Any]:
    """Everything but the iterate. Raises OSError if the file is damaged."""
    with _opened(path) as file:
        layout.require_known_format(file.attrs["format"], path)
        return json.loads(file["record"][()])


def read_verified_record(path: Path, comm: Comm) -> dict[str, Any]:
    """Collective. As `read_record`, after each rank has checked its share of the values."""

    def share() -> int:
        with _opened(path) as file:
            locations, point = file["locations"], file["point"]
            part = slice(*(len(locations) * rank // comm.size for rank in (comm.rank, comm.rank + 1)))
            return _checksum(locations[part]) + sum(_checksum(point[row, part]) for row in range(len(point)))

    record = on_root(comm, lambda: read_record(path))
    if comm.allreduce(together(comm, share)) % _MODULUS != record.get("checksum"):
        raise OSError(f"the values in {path} are not those that were written")
    return record


def _checksum(values: Array) -> int:
    """The sum of the bit patterns, which does not depend on how the values are shared out."""
    return int(np.ascontiguousarray(values, dtype=np.float64).view(np.uint64).sum())


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    try:
        with h5py.File(path, "r", locking=False) as file:
            yield file
    except _DAMAGE as error:
        raise OSError(f"{path} is incomplete") from error


def read_search(path: Path, coordinates: Located) -> Search:
    comm, point = coordinates.where.comm, coordinates.zeros()
    record = on_root(comm, lambda: read_record(path))
    extent = float(np.ptp(coordinates.where.mesh.bounds, axis=0).max())
    together(comm, lambda: _read_point(path, coordinates.locations, point, min(1e-9 * extent, 0.1)))
    stages = [Stage(**stage) for stage in record["stages"]]
    history = [Iteration(**iteration) for iteration in record["history"]]
    on_path = record.get("on_path") and tuple(record["on_path"])
    return Search(point, record["weight"], record["scale"], record["first_terms"], stages, history, on_path=on_path)


def _read_point(path: Path, locations: Array, point: Array, tolerance: float) -> None:
    from scipy.spatial import KDTree

    if not len(locations):
        return
    lowest, highest = locations.min(axis=0) - tolerance, locations.max(axis=0) + tolerance
    tree, found = KDTree(locations), np.zeros(len(locations), dtype=bool)
    with _opened(path) as file:
        for first in range(0, len(file["locations"]), _LOCATIONS_AT_ONCE):
            part = slice(first, first + _LOCATIONS_AT_ONCE)
            stored = file["locations"][part]
            near = np.flatnonzero(((stored >= lowest) & (stored <= highest)).all(axis=1))
            # Nodes on both sides of a crack coincide; they all take the value of one of them.
            distances, mine = tree.query(stored[near], k=4, distance_upper_bound=tolerance)
            matched = np.isfinite(distances)
            theirs, mine = near[np.nonzero(matched)[0]], mine[matched]
            found[mine] = True
            for row in range(len(point)) if len(mine) else ():
                point[row, mine] = file["point"][row, part][theirs]
    if not found.all():
        cause = f"is not the one that {path} was written for, which has no value at {locations[found.argmin()]}"
        raise input_error("mesh", cause, "restore the files that it is made from, or start afresh")
