"""Checkpoints of format 1, which have one table and no multipliers.

For a file of the shorthand alone, the table has a row for each of the control's, and a column a site or actuator.
For any other it has one row: the unknowns in turn, row by row, with a field's sites sorted by place.
"""

from pathlib import Path
from typing import Any

import numpy as np

from tao_ocp.objective.trial import Functional
from tao_ocp.optimize.search import Search
from tao_ocp.parallel import together
from tao_ocp.results import checkpoint


def read_search(path: Path, record: dict[str, Any], functional: Functional, *, is_shorthand: bool) -> Search:
    """Collective."""
    search = checkpoint.search_of(record, functional.coordinates.zeros())
    # These were in units of alpha.
    search.scale = None
    unknowns = functional.unknowns
    if search.on_path:
        search.on_path = search.on_path[0], search.on_path[1] * functional.coordinates.metrics[unknowns.each[0]]
    if is_shorthand and unknowns.fields:
        (table,) = checkpoint.tables_of(functional, search.point, None)
        checkpoint.read_tables(path, functional, [table._replace(prefix="")])
        return search
    if not is_shorthand:
        search.automatic = search.weight
        search.weight = 0.0
    stated = [unknown for unknown in unknowns.each if not unknown.stated.hidden]
    places = [unknown.places_by_location() for unknown in stated]

    def read() -> None:
        grid = functional.where.grid
        first = 0
        with checkpoint.opened(path) as file:
            for number, (unknown, own) in enumerate(zip(stated, places, strict=True)):
                if is_shorthand:
                    unknown.of(search.point)[:] = file["point"][:, number : number + 1]
                    continue
                # Each unknown had one row on each of the user's steps.
                rows = grid.rows[unknown.edges[:-1]] if unknown.stated.stepwise else np.arange(unknown.rows)
                for row, values in zip(rows, unknown.of(search.point), strict=True):
                    values[:] = file["point"][0, first + row * unknown.sites : first + (row + 1) * unknown.sites][own]
                first += (rows[-1] + 1) * unknown.sites

    together(functional.comm, read)
    return search
