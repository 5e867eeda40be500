"""View factors, kept for the other models of a run that have the same surfaces: its cases, starts and replays."""

from collections.abc import Callable
from typing import Any

import numpy as np

from tao_ocp.cache import digest
from tao_ocp.fem.view_factors.factors import ViewFactors
from tao_ocp.fem.view_factors.surfaces import Facets
from tao_ocp.parallel import Comm, anywhere

_MOST_BYTES = 150e6
_kept: dict[str, ViewFactors] = {}


def kept_factors(facets: Facets, more: tuple[Any, ...], comm: Comm, make: Callable[[], ViewFactors]) -> ViewFactors:
    """Collective. What `make` gives for these facets and `more` arrays or numbers."""
    parts = facets.corners, facets.normals > 0, *more
    name = digest(b"".join(np.ascontiguousarray(part).tobytes() for part in parts))
    # Ranks that have worked in other groups may have kept different ones.
    found = make() if anywhere(comm, name not in _kept) else _kept[name]
    _kept.pop(name, None)
    _kept[name] = found
    while len(_kept) > 1 and sum(factors.exchange.nbytes for factors in _kept.values()) > _MOST_BYTES:
        del _kept[next(iter(_kept))]
    return found
