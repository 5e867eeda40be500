"""Compiling C code, once for each user and machine type."""

import ctypes
import os
import platform
import shlex
import subprocess
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from tao_ocp.cache import Entry, digest

# Nothing here is particular to a processor, so the nodes of a mixed cluster can share one cache.
_FLAGS = (
    "-std=c11",
    "-O3",
    # CC may bring fast-math along. It would drop the tests for NaN, and make the whole process flush tiny numbers.
    "-fno-fast-math",
    "-ffp-contract=fast",
    "-fno-strict-aliasing",
    "-fno-math-errno",
    "-fno-trapping-math",
    "-shared",
    "-fPIC",
)
# Intel's compilers have it on by default, and the classic one knows no other way to turn it off.
# With their run-time library inside, the result also loads in a job that lacks the compiler's module.
_INTEL_FLAGS = ("-fp-model=precise", "-static-intel")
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
    identity = repr((source, flags, _INTEL_FLAGS, os.environ.get("CC"), platform.system(), platform.machine()))
    entry = Entry("kernels", f"{name}-{digest(identity.encode())}", ".so")
    with suppress(OSError, ValueError, subprocess.SubprocessError):
        path, binary = entry.obtain(lambda: _compiled(source, flags), _MOST_SECONDS)
        if path is None:
            return _loaded(binary)
        with suppress(OSError):
            return ctypes.CDLL(str(path))
        # The cache's file system may not allow programs, or the machine that filled it may have other libraries.
        return _loaded(_compiled(source, flags))
    return None


def address(array: Any) -> int:
    """Of a contiguous array."""
    if array.flags.writeable and array.size:
        return ctypes.addressof(ctypes.c_char.from_buffer(array))
    # This takes several times as long.
    return int(array.ctypes.data)


@cache
def function(code: ctypes.CDLL, name: str, arguments: int) -> Any:
    """One whose arguments are all addresses, or integers as wide."""
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * arguments)((name, code))


def _loaded(binary: bytes) -> ctypes.CDLL:
    with tempfile.TemporaryDirectory(prefix="tao_ocp-") as folder:
        path = Path(folder, "library.so")
        path.write_bytes(binary)
        return ctypes.CDLL(str(path))


def _compiled(source: str, flags: list[str]) -> bytes:
    """The shared library. It is built on the node's own disk."""
    with tempfile.TemporaryDirectory(prefix="tao_ocp-") as folder:
        text = Path(folder, "source.c")
        binary = Path(folder, "library.so")
        text.write_text(source, encoding="utf-8")
        # A wrapper such as mpicc or Cray's cc hides the compiler's name, but not its macros.
        is_intel = b"__INTEL_" in _run_compiler("-E", "-dM", "-x", "c", os.devnull)
        _run_compiler(*(_INTEL_FLAGS if is_intel else ()), *flags, str(text), "-o", str(binary))
        return binary.read_bytes()


def _run_compiler(*arguments: str) -> bytes:
    command = [*shlex.split(os.environ.get("CC") or "cc"), *arguments]
    done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, check=True, timeout=_MOST_SECONDS)
    return done.stdout
