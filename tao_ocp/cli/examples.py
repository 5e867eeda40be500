"""The command `examples`."""

import os
import re
import shlex
import tomllib
from pathlib import Path
from typing import Annotated

import typer

from tao_ocp.errors import OutputError, input_error

_GMSH_REFERENCE = re.compile(r'\b(?:Include|Merge|ShapeFromFile)\s*\(?\s*"([^"]+)"')


def examples(
    name: Annotated[str | None, typer.Argument(metavar="NAME", help="The example to copy.")] = None,
    folder: Annotated[Path, typer.Argument(metavar="FOLDER", help="Where the copy goes.")] = Path(),
) -> None:
    """List the bundled examples, or copy one as a start.

    The copy comes with the geometry and data files that it needs. Nothing is overwritten.
    """
    from tao_ocp.problem import examples as bundled
    from tao_ocp.problem.hints import suggest

    known = bundled()
    if name is None:
        width = max(map(len, known), default=0)
        for example, path in known.items():
            print(f"{example:<{width}}  {tomllib.loads(path.read_text(encoding='utf-8')).get('title', '')}")
        print("\nRun one with `tao-ocp solve NAME`, or copy it with `tao-ocp examples NAME [FOLDER]`.")
        return
    if (source := known.get(name.removesuffix(".toml"))) is None:
        raise input_error(name, "there is no such example", suggest(name, known, "examples"))
    for path in _write_new(folder, _files_of(source)):
        print(f"wrote {path}")
    command = (
        "solve" if {"objective", "unknowns"} & tomllib.loads(source.read_text(encoding="utf-8")).keys() else "simulate"
    )
    print(f"Run it with: tao-ocp {command} {shlex.quote(str(folder / source.name))}")


def _files_of(problem: Path) -> dict[Path, bytes]:
    """The contents by relative path, with all that the problem file names moved next to it."""
    from tao_ocp.problem.document import paths_in

    text = problem.read_text(encoding="utf-8")
    document = tomllib.loads(text)
    files: dict[Path, bytes] = {}
    for table, key in paths_in(document):
        if key.endswith("file"):
            written = table[key]
            beside = Path(Path(written).name)
            files |= _with_references(problem.parent / written, beside)
            text = re.sub(rf"""(["']){re.escape(written)}\1""", f'"{beside}"', text)
    return {Path(problem.name): text.encode(), **files}


def _with_references(source: Path, copy: Path) -> dict[Path, bytes]:
    files = {copy: source.read_bytes()}
    if source.suffix == ".geo":
        for reference in _GMSH_REFERENCE.findall(re.sub(r"//.*", "", files[copy].decode())):
            files |= _with_references(source.parent / reference, copy.parent / reference)
    return files


def _write_new(folder: Path, files: dict[Path, bytes]) -> list[Path]:
    """All or nothing. A file that is already there, byte for byte, is no obstacle: examples share geometries."""
    written: list[Path] = []
    try:
        missing = {}
        for relative, content in files.items():
            path = folder / relative
            if not os.path.lexists(path):
                missing[path] = content
            elif not path.is_file() or path.read_bytes() != content:
                raise input_error(
                    str(path), "exists, and differs from the example's", "move it, or name another FOLDER"
                )
        for path, content in missing.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            with path.open("xb") as file:
                written.append(path)
                file.write(content)
    except OSError as error:
        for path in written:
            path.unlink()
        if written:
            raise OutputError(f"could not copy the example into {folder}: {error.strerror}") from error
        raise input_error(str(folder), f"cannot be written into: {error.strerror}", "name another FOLDER") from None
    return written
