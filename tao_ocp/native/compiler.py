"""Compiling the C files beside this one, once for each user and machine type."""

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

# Nothing here is particular to a processor, so the nodes of a mixed cluster can share one cache.
_FLAGS = ("-std=c11", "-O3", "-ffp-contract=fast", "-fno-strict-aliasing", "-fopenmp-simd", "-shared", "-fPIC")
_MOST_SECONDS = 60


@cache
def library(name: str, **macros: int) -> ctypes.CDLL | None:
    """`name`.c with these macros defined; None if it cannot be built. It does not communicate."""
    source = Path(__file__).with_name(f"{name}.c")
    words = [*_FLAGS, *(f"-D{macro}={value}" for macro, value in macros.items())]
    identity = repr((source.read_text(), words, os.environ.get("CC"), platform.system(), platform.machine()))
    file_name = f"{name}-{hashlib.sha256(identity.encode()).hexdigest()[:20]}.so"
    with suppress(OSError, RuntimeError):
        home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        kept = Path(os.environ.get("TAO_OCP_CACHE") or home / "tao_ocp") / "kernels"
        return _load(kept / file_name, [*words, str(source)])
    # The home folder may be read-only on a compute node.
    with suppress(OSError), tempfile.TemporaryDirectory(prefix="tao_ocp-") as folder:
        return _load(Path(folder) / file_name, [*words, str(source)])
    return None


def _load(path: Path, arguments: list[str]) -> ctypes.CDLL | None:
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:
            built = Path(folder) / path.name
            if not _compile([*arguments, "-o", str(built)]):
                return None
            # Unlike a renaming, a link never replaces a file that another rank has loaded.
            with suppress(FileExistsError):
                os.link(built, path)
    return ctypes.CDLL(str(path))


def _compile(arguments: list[str]) -> bool:
    try:
        command = [*shlex.split(os.environ.get("CC") or "cc"), *arguments]
        subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, check=True, timeout=_MOST_SECONDS)
    except (OSError, ValueError, subprocess.SubprocessError):
        return False
    return True
