"""Compiling C code, once for each user and machine type."""

import ctypes
import hashlib
import os
import platform
import shlex
import subprocess
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

# Nothing here is particular to a processor, so the nodes of a mixed cluster can share one cache.
_FLAGS = (
    "-std=c11",
    "-O3",
    "-ffp-contract=fast",
    "-fno-strict-aliasing",
    "-fno-math-errno",
    "-fno-trapping-math",
    "-shared",
    "-fPIC",
)
_HEADER = "vectorised.h"
_MOST_SECONDS = 60


@cache
def library(name: str, **macros: int) -> ctypes.CDLL | None:
    """`name`.c with these macros defined."""
    defined = "".join(f"#define {macro} {value}\n" for macro, value in macros.items())
    return built(name, defined + Path(__file__).with_name(f"{name}.c").read_text(encoding="utf-8"))


def built(name: str, source: str, *more_flags: str) -> ctypes.CDLL | None:
    """None if it cannot be built. The source may include the header beside this file. It does not communicate."""
    source = source.replace(f'#include "{_HEADER}"', Path(__file__).with_name(_HEADER).read_text(encoding="utf-8"))
    flags = [*_FLAGS, *more_flags]
    identity = repr((source, flags, os.environ.get("CC"), platform.system(), platform.machine()))
    file_name = f"{name}-{hashlib.sha256(identity.encode()).hexdigest()[:20]}.so"
    with suppress(OSError, RuntimeError):
        home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        return _load(Path(os.environ.get("TAO_OCP_CACHE") or home / "tao_ocp") / "kernels" / file_name, source, flags)
    # The home folder may be read-only on a compute node.
    with suppress(OSError), tempfile.TemporaryDirectory(prefix="tao_ocp-") as folder:
        return _load(Path(folder) / file_name, source, flags)
    return None


def address(array: Any) -> int:
    """Of a contiguous array."""
    if array.flags.writeable and array.size:
        return ctypes.addressof(ctypes.c_char.from_buffer(array))
    # This takes several times as long.
    return int(array.ctypes.data)


def function(code: ctypes.CDLL, name: str, arguments: int) -> Any:
    """One whose arguments are all addresses, or integers as wide."""
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * arguments)((name, code))


def _load(path: Path, source: str, flags: list[str]) -> ctypes.CDLL | None:
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:
            text, binary = Path(folder, "source.c"), Path(folder, path.name)
            text.write_text(source, encoding="utf-8")
            if not _compile([*flags, str(text), "-o", str(binary)]):
                return None
            # Unlike a renaming, a link never replaces a file that another rank has loaded.
            with suppress(FileExistsError):
                os.link(binary, path)
    return ctypes.CDLL(str(path))


def _compile(arguments: list[str]) -> bool:
    try:
        command = [*shlex.split(os.environ.get("CC") or "cc"), *arguments]
        subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, check=True, timeout=_MOST_SECONDS)
    except (OSError, ValueError, subprocess.SubprocessError):
        return False
    return True
