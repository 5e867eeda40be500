"""From a problem file, or an example's name, to a problem."""

import os
import re
import tomllib
from pathlib import Path
from typing import Any

from tao_ocp.errors import input_error
from tao_ocp.problem import limits
from tao_ocp.problem.builder import build_problem
from tao_ocp.problem.bundled import examples
from tao_ocp.problem.data.source import OpenResult
from tao_ocp.problem.hints import look_alike_hint, shown, suggest
from tao_ocp.problem.model import Problem
from tao_ocp.problem.settings import Settings
from tao_ocp.problem.text_files import read_text

_SYNTAX_HINTS = (
    (r'"[^"]*\\', "write paths with / rather than a backslash"),
    (r"=\s*-?[0-9]+,[0-9]+\s*$", "write decimals with a point, as in 0.5"),
    (r"[=\[,]\s*-?(\.[0-9]|[0-9]+\.(?![0-9]))", "a decimal point needs a digit on both sides, as in 0.5"),
    (r"=\s*(True|False|TRUE|FALSE)\b", "write true and false in lower case"),
    (r"^[^=\"']*[^\x00-\x7f][^=]*=", 'a name with accents needs quotes, as in "é" = 1'),
    (r"=\s*[^\s\"'\[{]", 'formulas and words need quotes, as in source = "2 * x"'),
)


def read_problem(source: str | Path, settings: Settings = (), *, open_result: OpenResult | None = None) -> Problem:
    """Read a problem file or a bundled example, and apply `settings` to it. Raises InputError."""
    path = _locate(source)
    document = _parse(read_text(path, limits.PROBLEM_FILE_BYTES), path.name)
    return build_problem(document, settings, directory=path.parent, name=path.stem, open_result=open_result)


def _locate(source: str | Path) -> Path:
    text = os.path.expanduser(str(source).replace("\0", "\ufffd"))
    # A folder does not hide an example: results are often kept under the example's name.
    if os.path.exists(text) and not os.path.isdir(text):
        return Path(text)
    bundled = examples()
    if (name := text.removesuffix(".toml")) in bundled:
        return bundled[name]
    if os.path.isdir(text):
        raise input_error(text, "this is a folder, not a problem file", "name a .toml file")
    try:
        nearby = [str(path) for path in Path(text).parent.glob("*.toml")]
    except OSError:
        nearby = []
    hint = suggest(text, [*nearby, *bundled], "problems at hand")
    raise input_error(text, "there is no such file or bundled example", hint)


def _parse(text: str, name: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise input_error(name, "lists or tables are nested too deeply", "check the brackets") from None
    except ValueError as error:
        message = str(error)
    hint = "check the quotes and brackets; a problem file is TOML"
    position = re.search(r" \(at line (\d+), column (\d+)\)$", message)
    if position is None:
        raise input_error(name, f"not valid TOML: {message}", hint)
    line = text.split("\n")[int(position[1]) - 1]
    if "overwrite" in message or "twice" in message:
        hint = "a key or a [table] may appear only once; repeated tables have [[double brackets]]"
    else:
        likely = (advice for pattern, advice in _SYNTAX_HINTS if re.search(pattern, line[:200]))
        hint = look_alike_hint(line.partition("#")[0]) or next(likely, hint)
    cause = f"not valid TOML: {message[: position.start()]} at column {position[2]} of {shown(line)}"
    raise input_error(f"{name}, line {position[1]}", cause, hint)
