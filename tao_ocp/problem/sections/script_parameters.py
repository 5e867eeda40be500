"""[mesh.parameters]: numbers for a .geo script. Gmsh itself says nothing if one of them has no effect."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from tao_ocp.problem.hints import suggest
from tao_ocp.problem.mesh_spec import MeshSpec
from tao_ocp.problem.scope import Scope

_NAME = r"[A-Za-z_][A-Za-z0-9_]*"
_NO_CODE = re.compile(r'Include\s*"([^"]*)"|"[^"]*"|//[^\n]*|/\*.*?\*/', re.DOTALL)
_DECLARATION = re.compile(r"DefineConstant\s*\[[^;]*;")


def read_script_parameters(scope: Scope, table: Mapping[str, Any], mesh: MeshSpec) -> tuple[tuple[str, float], ...]:
    numbers = tuple((name, scope.number(f"mesh.parameters.{name}", value)) for name, value in table.items())
    if not numbers or not scope.log.is_sound("mesh.file"):
        return numbers
    if mesh.file is None or mesh.file.suffix.lower() != ".geo":
        scope.log.fault("mesh.parameters", "apply only to a .geo script", "a box or a ball may use [parameters]")
        return numbers
    code = _code(mesh.file, set())
    for name, value in numbers:
        key = f"mesh.parameters.{name}"
        statements = [part for part in code.split(";") if name in re.findall(_NAME, part)]
        declarations = re.findall(rf"\b{re.escape(name)}\s*=(?!=)", code)
        if len(re.findall(rf"\b{re.escape(name)}\b", code)) <= len(declarations) or not statements:
            declared = re.findall(rf"({_NAME})\s*=", " ".join(_DECLARATION.findall(code)))
            hint = suggest(name, (other for other in declared if other != name), "other numbers that it declares")
            scope.log.fault(key, f"{mesh.file.name} does not use {name}", hint)
        elif _overwrites(statements[0], name):
            hint = f"let the script give only a default: DefineConstant[ {name} = {value:g} ];"
            scope.log.fault(key, f"has no effect, as {mesh.file.name} sets {name} itself", hint)
    return numbers


def _overwrites(statement: str, name: str) -> bool:
    """Whether the first statement with this name assigns it whatever it was."""
    mentions = re.findall(_NAME, statement).count(name)
    return mentions == 1 and "DefineConstant" not in statement and bool(re.search(rf"\b{name}\s*=(?!=)", statement))


def _code(path: Path, seen: set[str]) -> str:
    """A script with those that it includes, and without comments and strings."""
    if (real := os.path.realpath(path)) in seen or not os.path.isfile(real):
        return ""
    seen.add(real)
    try:
        text = path.read_text(encoding="utf-8", errors="replace")
    except OSError:
        # Whatever meshes it has more to say.
        return ""
    return _NO_CODE.sub(lambda found: _code(path.parent / found[1], seen) if found[1] else " ", text)
