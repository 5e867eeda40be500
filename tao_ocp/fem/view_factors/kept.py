"""View factors, kept for whatever has the same surfaces: a run's cases, starts and replays, and later runs."""

import io
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from tao_ocp import native
from tao_ocp.cache import Entry, digest
from tao_ocp.fem.view_factors.factors import Loss, ViewFactors
from tao_ocp.fem.view_factors.surfaces import Facets
from tao_ocp.parallel import Comm, anywhere, on_root

_MOST_IN_MEMORY = 150e6
_MOST_ON_DISK = 500e6
_kept: dict[str, ViewFactors] = {}


def kept_factors(facets: Facets, more: tuple[Any, ...], comm: Comm, make: Callable[[], ViewFactors]) -> ViewFactors:
    """Collective. What `make` gives for these facets and `more` arrays or numbers."""
    parts = facets.corners, facets.normals > 0, *more
    name = digest(_programs() + b"".join(np.ascontiguousarray(part).tobytes() for part in parts))
    # Ranks that have worked in other groups may have kept different ones.
    if anywhere(comm, name not in _kept):
        entry = Entry("view-factors", name, ".npz")
        if (found := on_root(comm, lambda: _read(entry))) is None:
            found = make()
            on_root(comm, lambda: _write(entry, found))
        _kept[name] = found
    _kept[name] = latest = _kept.pop(name)
    while len(_kept) > 1 and sum(factors.exchange.nbytes for factors in _kept.values()) > _MOST_IN_MEMORY:
        del _kept[next(iter(_kept))]
    return latest


@cache
def _programs() -> bytes:
    """The code that makes them, which another release may have changed."""
    files = [*Path(__file__).parent.glob("*.py"), *Path(native.__file__).parent.glob("rays.*")]
    return b"".join(path.read_bytes() for path in sorted(files))


def _read(entry: Entry) -> ViewFactors | None:
    def missing() -> bytes:
        """The other ranks must help to make them."""
        raise LookupError

    with suppress(LookupError), np.load(io.BytesIO(entry.obtain(missing, 0)[1])) as stored:
        *arrays, shares, starts, ends = (stored[f"arr_{index}"] for index in range(7))
        entry.make_room(_MOST_ON_DISK)
        losses = map(Loss, shares.tolist(), starts, ends)
        return ViewFactors(*arrays, *losses)
    return None


def _write(entry: Entry, factors: ViewFactors) -> None:
    if factors.exchange.nbytes < _MOST_ON_DISK:
        file = io.BytesIO()
        losses: Any = zip(factors.escaped, factors.stopped, strict=True)
        np.savez(file, factors.areas, factors.exchange, factors.openings, factors.defects, *losses)
        entry.obtain(file.getvalue, 0)
        entry.make_room(_MOST_ON_DISK)
