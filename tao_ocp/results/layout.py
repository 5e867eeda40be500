"""The names in a result folder, and the version of their format."""

from pathlib import Path

from tao_ocp.errors import OutputError

FORMAT = 1
CHECKPOINT_FORMAT = 2
"""Of `CHECKPOINT` and `ITERATE`."""

SUMMARY = "summary.json"
HISTORY = "history.csv"
CONTROLS = "controls.csv"
SENSORS = "sensors.csv"
RECIPE = "recipe.csv"
FIELDS = "fields.vtkhdf"
PROBLEM = "problem.toml"
ITERATE = "iterate.h5"
REPORT = "report.html"
CHECKPOINT = "checkpoint.h5"
CASES = "cases"
"""The folder with a result for each case. A run replaces it only if it has the `CASES_MARK`."""
CASES_MARK = ".tao-ocp"
LEVELS = ".levels"
STARTS = ".starts"
# The group of FIELDS with the values of fields on facets, and the most corners that a facet has.
FACETS = "facets"
FACET_CORNERS = 4
REFINED_MESH = "refined-mesh.msh"
"""No run removes it, as a later problem may be on it."""

RESULT_FILES = (HISTORY, CONTROLS, SENSORS, RECIPE, FIELDS, PROBLEM, ITERATE, REPORT, SUMMARY)
"""Everything that one run replaces. The summary is last: where it is present, the rest belongs to it."""


def require_known_format(version: object, path: Path, latest: int = FORMAT) -> None:
    if version not in range(1, latest + 1):
        raise OutputError(
            f"{path} has format {version}, and this version of tao_ocp reads format {latest}; upgrade tao_ocp"
        )
