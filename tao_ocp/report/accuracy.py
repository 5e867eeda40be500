"""The levels of a refined result, and its final mesh."""

import base64
from typing import Any

import numpy as np

from tao_ocp.report import sheets
from tao_ocp.report.numerals import number
from tao_ocp.results.stored import StoredResult

_MOST_TRIANGLES = 200_000


def levels(summary: dict[str, Any]) -> list[list[str]]:
    """A header, and a row for each."""
    titles = {"nodes": "Nodes", "steps": "Steps", "objective": "J", "objective_error": "Error of J"}
    titles |= {"state_error": "Error of the state", "seconds": "Seconds"}
    rows = (summary.get("accuracy") or {}).get("levels", [])
    keys = [key for key in titles if any(row[key] is not None for row in rows)]

    def cell(key: str, value: Any) -> str:
        return f"{value:,}" if isinstance(value, int) else number(value, 7 if key == "objective" else 2)

    table = [[str(index), *(cell(key, row[key]) for key in keys)] for index, row in enumerate(rows)]
    return [["Level", *(titles[key] for key in keys)], *table] if rows else []


def final_mesh(result: StoredResult) -> str:
    """A PNG file as a data address; empty unless the result was refined."""
    if len((result.summary.get("accuracy") or {}).get("levels", ())) < 2:
        return ""
    from tao_ocp.report.mesh_picture import refinement_picture

    points = result.points
    if result.dim == 3:
        corners = points[(sheet := sheets.surface(result.cells, len(points))).ends[sheet.triangles, 0]]
        shapes = [corners] if len(corners) <= _MOST_TRIANGLES else []
    else:
        shapes = [points[nodes] for _, nodes in result.cells.values() if len(nodes) <= _MOST_TRIANGLES]
    picture = refinement_picture(shapes, result.times if result.summary["time"] else np.zeros(0))
    return "data:image/png;base64," + base64.b64encode(picture).decode()
