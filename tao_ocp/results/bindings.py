"""Whether and when a bound binds, and its price: by how much J falls for each unit that it gives way."""

from typing import Any

import numpy as np

from tao_ocp.parallel import Array

Record = dict[str, Any]
SIDES = ("lower", "upper")


def binding(reached: Any, price: float | None, starts: Array | None, ends: Array | None = None) -> Record:
    """One bound, which is `reached` or not at each of some times, or on spans of time. Its price may be unknown."""
    active = bool(np.any(reached)) and price != 0
    record: Record = {"active": active, "price": price and price * active}
    if starts is not None:
        edges = np.flatnonzero(np.diff(np.concatenate([[0], np.logical_and(reached, active), [0]])))
        record["times"] = np.column_stack(
            [starts[edges[::2]], (starts if ends is None else ends)[edges[1::2] - 1]]
        ).tolist()
    return record


def constraint(sides: dict[str, Record], violation: float, tolerance: float) -> Record:
    known = [side["price"] for side in sides.values()]
    whole = {"active": any(side["active"] for side in sides.values()), "price": None if None in known else sum(known)}
    return {"violation": violation, "tolerance": tolerance, **whole, **sides}
