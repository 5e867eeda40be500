"""Where the mesh of a geometry may not be what its author means."""

import math
import re
from pathlib import Path
from typing import Any

from tao_ocp.errors import Findings

KEY = "mesh.file"
_STEP_LENGTH = re.compile(rb"\(([^;=]*LENGTH_UNIT\s*\(\s*\)[^;]*);")
_STEP_UNITS = {"CENTI": "cm", "MICRO": "um", "$": "m", "INCH": "in", "FOOT": "ft"}


def tell(notes: dict[str, Any], findings: Findings) -> None:
    """`notes` come from Gmsh. Findings keeps one warning for each key."""
    entity = ("curve", "surface", "volume")[notes.get("dim", 1) - 1]
    if "joined" in notes:
        overlap = ". Where they overlap, the cells are in the groups of both" * notes["overlap"]
        cause = f"some of its {notes['joined']} bodies touch or overlap, and were joined so that heat crosses{overlap}"
        hint = (
            "[[contact]] adds a resistance, and mesh.join = false keeps them apart. Transfinite and Layers are dropped"
        )
        findings.warn(f"{KEY} (joined)", cause, f"{hint}, unless they follow a BooleanFragments in the script")
    if tags := notes.get("ungrouped"):
        listed = ", ".join(map(str, tags[:8])) + ", ..." * (len(tags) > 8)
        cause = f"{entity} {listed} is in no physical group, but is meshed as a part of the body"
        findings.warn(
            f"{KEY} (groups)", cause, f"Delete it if it is a hole or a tool; else add a Physical {entity.title()}"
        )


def true_shares(notes: dict[str, Any]) -> dict[str, float]:
    """How much of each group's measure the flat cells have."""
    return {name: flat / true for name, flat, true in notes.get("measures", ()) if true}


def tell_of_unit(path: Path, scale: float, findings: Findings) -> None:
    """For a STEP file without mesh.unit. One that is scaled by a thousandth is understood."""
    units = [found[1].decode("latin-1").upper() for found in _STEP_LENGTH.finditer(path.read_bytes())]
    named = [re.search(r"CONVERSION_BASED_UNIT\s*\(\s*'([^']*)'", unit) for unit in units]
    prefixes = [re.search(r"SI_UNIT\s*\(\s*\.?([A-Z$]+)", unit) for unit in units]
    word = next((found[1] for found in (*named, *prefixes) if found), "MILLI")
    if not (word.startswith("MILLI") or word == "MM" or math.isclose(scale, 1e-3)):
        unit = _STEP_UNITS.get(word, "m" if word.startswith("MET") else word.lower())
        findings.warn(
            "mesh.unit",
            f"is not given, so {path.name}, which is written in {unit}, is converted to millimetres",
            'give the unit of the problem, such as unit = "m"',
        )
