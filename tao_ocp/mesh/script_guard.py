"""What a Gmsh script would do, found before it runs: the programs that it starts, and the files that it touches."""

import re
from collections.abc import Iterator
from pathlib import Path

from tao_ocp.errors import input_error

_STARTS, _WRITES, _HIDES = "starts a program", "changes files", "can stand for any command"
COMMANDS = {
    **dict.fromkeys(["System", "SystemCall", "NonBlockingSystemCall", "OnelabRun"], _STARTS),
    **dict.fromkeys(["ExternalProcess", "CommandLine"], _STARTS),
    **dict.fromkeys(["Save", "Print", "CreateDir", "DeleteFile", "RenameFile", "LogFileName"], _WRITES),
    **dict.fromkeys(["StringToName", "S2N"], _HIDES),
    "Plugin": "can write files",
}
# These are also the names of option categories and, plausibly, of variables.
_HARMLESS_BEFORE = {"System": ("=",), "Save": ("=",), "Print": ("=", ".")}
_READERS = ("Include", "Merge", "MergeWithBoundingBox")
_DATA_READERS = ("ShapeFromFile", "ListFromFile", "FileExists")
# With these, the same files may give another mesh.
_FICKLE = (
    *("GetEnv", "Today", "Rand", "Cpu", "Memory", "TotalMemory", "GetValue", "GetStringValue", "FileName"),
    *("CurrentDir", "CurrentDirectory", "CurrentFileName", "AbsolutePath", "FixRelativePath"),
)
_SCRIPT_SUFFIXES = (".geo", ".geo_unrolled", ".opt", ".pos", ".msh")
_DATA_SUFFIXES = (".step", ".stp", ".brep", ".iges", ".igs", ".stl", ".med", ".unv")
_MSH_STARTS = (b"$MeshFormat", b"$Comments", b"$NOD")

_CODE = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|[A-Za-z_]\w*|\S"
_TOKEN = re.compile(r"""//[^\n]*|/\*.*?(?:\*/|\Z)|"[^"]*"|'[^']*'|""" + _CODE, re.DOTALL | re.ASCII)
_RAW_TOKEN = re.compile(_CODE, re.ASCII)
# Gmsh ignores quotes while it skips a block, and leaves a string that overflows its buffer.
_STRING_EXIT = re.compile(r"EndIf|Else|EndFor|Return|/\*|//|^.{1000}", re.DOTALL)


def is_msh(path: Path) -> bool:
    """Gmsh goes by the first bytes, and runs a .msh file that lacks them as a script."""
    with path.open("rb") as file:
        return file.read(16).startswith(_MSH_STARTS)


def refuse_commands(path: Path, key: str) -> None:
    """Check `path`, the scripts that it reads, and the .opt files that Gmsh would read along with them."""
    for file, text, commands in _files(path):
        for position, cause in commands:
            line = text.count("\n", 0, position) + 1
            hint = "remove it, or pass --allow-geo-commands if you trust the file"
            raise input_error(key, f"{file.name}, line {line}: {cause}", hint)


def files_read(path: Path) -> list[Path] | None:
    """All the files on which the mesh of `path` depends. None if they are not known, or if more than files count."""
    files = []
    for file, text, commands in _files(path):
        words = [token[0] for token in _tokens(text)] + ["", "", ""]
        if commands or set(words) & set(_FICKLE):
            return None
        files.append(file)
        for index in (index for index, word in enumerate(words) if word in _DATA_READERS):
            _, name, closing = words[index + 1 : index + 4]
            if not name.startswith(('"', "'")) or closing not in ")]" or not name.isascii():
                return None
            files.append(file.parent / name[1:-1])
    return files


def _files(path: Path) -> Iterator[tuple[Path, str, list[tuple[int, str]]]]:
    """Each file that Gmsh opens, with its text if it is a script, and the commands in that."""
    pending, seen = [(path, False)], set()
    while pending:
        file, included = pending.pop()
        identity = (file.parent.resolve(), file.name, included)
        if identity in seen or not file.is_file():
            continue
        seen.add(identity)
        pending.append((file.with_name(file.name + ".opt"), False))
        # Gmsh recognises only the lower and the upper case of a suffix.
        suffix = file.suffix.lower() if file.suffix.isupper() else file.suffix
        if not included and (suffix in _DATA_SUFFIXES or is_msh(file)):
            yield file, "", []
            continue
        text = file.read_bytes().decode("latin-1")
        yield file, text, list(_commands(text, file.parent, pending))


def _tokens(text: str) -> list[re.Match[str]]:
    return [token for token in _TOKEN.finditer(text) if not token[0].startswith(("//", "/*"))]


def _commands(text: str, folder: Path, reads: list[tuple[Path, bool]]) -> Iterator[tuple[int, str]]:
    """The position and description of each command. Files that the script reads are added to `reads`."""
    tokens = _tokens(text)
    yield from _among(tokens, folder, reads)
    if any(token[0][0] in "\"'" and _STRING_EXIT.search(token[0]) for token in tokens):
        checked = {token.start() for token in tokens if token[0] in _READERS}
        raw = [token for token in _RAW_TOKEN.finditer(text) if token.start() not in checked]
        yield from _among(raw, folder, reads)


def _among(tokens: list[re.Match[str]], folder: Path, reads: list[tuple[Path, bool]]) -> Iterator[tuple[int, str]]:
    words = [token[0] for token in tokens] + ["", ""]
    printf_depth = None
    for index, token in enumerate(tokens):
        word, following = words[index], words[index + 1]
        if word in COMMANDS and following not in _HARMLESS_BEFORE.get(word, ()):
            yield token.start(), f"{word} {COMMANDS[word]}"
        elif word == "Printf":
            printf_depth = 0
        elif printf_depth is not None and word in ("(", "[", ")", "]"):
            printf_depth += 1 if word in "([" else -1
            if printf_depth == 0:
                printf_depth = None
                if following == ">":
                    yield token.start(), "Printf writes to a file"
        elif word in _READERS:
            name = following[1:-1].encode("latin-1").decode(errors="surrogateescape")
            if not name or following[0] not in "\"'" or words[index + 2] != ";" or set(name) & set("\\\0"):
                yield token.start(), f"{word} reads a file whose name is not plain, so it cannot be checked"
            elif word != "Include" and Path(name).suffix.lower() not in _SCRIPT_SUFFIXES + _DATA_SUFFIXES:
                yield token.start(), f"{word} of a file of this type may start a program"
            else:
                reads.append((folder / name, word == "Include"))
