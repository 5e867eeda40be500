"""The names in a result folder, and the version of their format."""

from pathlib import Path

from tao_ocp.errors import OutputError

FORMAT = 1

SUMMARY = "summary.json"
HISTORY = "history.csv"
CONTROLS = "controls.csv"
SENSORS = "sensors.csv"
FIELDS = "fields.vtkhdf"
PROBLEM = "problem.toml"
ITERATE = "iterate.h5"
REPORT = "report.html"
CHECKPOINT = "checkpoint.h5"
LEVELS = ".levels"
REFINED_MESH = "refined-mesh.msh"
"""No run removes it, as a later problem may be on it."""

RESULT_FILES = (HISTORY, CONTROLS, SENSORS, FIELDS, PROBLEM, ITERATE, REPORT, SUMMARY)
"""Everything that one run replaces. The summary is last: where it is present, the rest belongs to it."""


def require_known_format(version: object, path: Path) -> None:
    if version != FORMAT:
        raise OutputError(
            f"{path} has format {version}, and this version of tao_ocp reads format {FORMAT}; upgrade tao_ocp"
        )
