"""Replacing a result as a whole, and keeping other runs out meanwhile.

A run writes into `.writing-*/`. Renaming that to `.ready/` commits it; from then on, whoever opens the folder
next completes the move, so a kill at any moment leaves either the old result or the new one.
"""

import errno
import fcntl
import os
import secrets
import shutil
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, TextIO

import h5py

from tao_ocp.errors import input_error
from tao_ocp.results import layout, tables

_WRITING, _READY, _MOVING, _LOCK = ".writing", ".ready", ".moving", ".lock"
_PARTIAL_CHECKPOINT = ".checkpoint.partial"


class ResultFolder:
    """For one process; under MPI, rank 0."""

    def __init__(self, path: Path) -> None:
        self.path, self.staging = path, path / _WRITING
        self._lock: TextIO | None = None

    def claim(self, *, with_recipe: bool = False, with_cases: bool = False) -> None:
        """Unless the result is `with_recipe` or `with_cases`, the user's own files of those names are left alone."""
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            self._lock = (self.path / _LOCK).open("a")
        except OSError as error:
            cause = f"cannot write into {self.path}: {error.strerror}"
            raise input_error("output folder", cause, "choose another with -o FOLDER") from None
        if not _try_lock(self._lock):
            self.release()
            cause = f"another run is writing into {self.path}"
            raise input_error("output folder", cause, "wait for it, or choose another with -o FOLDER")
        _finish_commit(self.path)
        self.discard()
        names = _foreign_files(self.path) + [layout.RECIPE] * (with_recipe and _has_foreign_recipe(self.path))
        if with_cases and os.path.lexists(self.path / layout.CASES) and not _has_own_cases(self.path):
            names.append(layout.CASES)
        if names:
            self.release()
            cause = f"{self.path} has a file {names[0]} that is not from an earlier run, and a result would replace it"
            raise input_error("output folder", cause, "choose another with -o FOLDER, or move the file")

    def begin(self) -> Path:
        self.discard()
        self.staging = _never_used(self.path / _WRITING)
        self.staging.mkdir()
        return self.staging

    def begin_with_cases(self) -> Path:
        (self.begin() / layout.CASES).mkdir()
        (self.staging / layout.CASES / layout.CASES_MARK).touch()
        return self.staging

    def commit(self) -> None:
        for file in self.staging.rglob("*"):
            flush(file)
        flush(self.staging)
        self.staging.rename(self.path / _READY)
        flush(self.path)
        _finish_commit(self.path)

    def amend(self, summary: Mapping[str, Any]) -> None:
        """Replace the summary of the result that is there."""
        partial = self.path / f".{layout.SUMMARY}.partial"
        tables.write_json(partial, summary)
        flush(partial)
        flush(partial.replace(self.path / layout.SUMMARY).parent)

    def discard(self) -> None:
        for staging in self.path.glob(f"{_WRITING}*"):
            shutil.rmtree(staging, ignore_errors=True)
        for partial in self.path.glob(f"{_PARTIAL_CHECKPOINT}*"):
            with suppress(OSError):
                partial.unlink()

    def release(self) -> None:
        if self._lock is not None:
            self._lock.close()
            self._lock = None


def partial_checkpoint(folder: Path) -> Path:
    return _never_used(folder / _PARTIAL_CHECKPOINT)


def _never_used(path: Path) -> Path:
    """An NFS client remembers for a while which file a name meant, also after another machine has renamed it."""
    return path.with_name(f"{path.name}-{secrets.token_hex(8)}")


def settle_folder(path: Path) -> None:
    """Before reading: complete a commit that a killed run left unfinished."""
    try:
        # Listing a folder also makes an NFS client drop the names that have changed.
        names = os.listdir(path)
    except OSError:
        return
    if _READY in names or _MOVING in names:
        with (path / _LOCK).open("a") as lock:
            if _try_lock(lock):
                _finish_commit(path)


def flush(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        # Some file systems cannot flush a folder.
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):
            raise
    finally:
        os.close(descriptor)


def in_plain_words(error: OSError) -> str:
    """HDF5 wraps the system's reason in lines of detail."""
    return os.strerror(error.errno) if error.errno else str(error)


def _foreign_files(path: Path) -> list[str]:
    """The user's own files with a result's names, such as the problem file itself."""
    ours = any((path / name).exists() for name in (layout.FIELDS, layout.ITERATE))
    names = [name for name in layout.RESULT_FILES if not ours and name != layout.RECIPE and (path / name).exists()]
    with suppress(OSError, RuntimeError), h5py.File(path / layout.CHECKPOINT, "r", locking=False) as file:
        names += [] if "record" in file else [layout.CHECKPOINT]
    return names


def _has_foreign_recipe(path: Path) -> bool:
    """Users kept files of that name beside their results before any run wrote one."""
    try:
        with (path / layout.RECIPE).open("rb") as file:
            return not file.read(20).replace(b'"', b"").startswith(b"name,start")
    except OSError:
        return os.path.lexists(path / layout.RECIPE)


def _has_own_cases(path: Path) -> bool:
    return (path / layout.CASES / layout.CASES_MARK).is_file()


def _try_lock(file: TextIO) -> bool:
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        # Some cluster file systems have no locks; there the run goes ahead unguarded.
        return error.errno not in (errno.EWOULDBLOCK, errno.EACCES)
    return True


def _finish_commit(path: Path) -> None:
    ready, moving = path / _READY, path / _MOVING
    if ready.exists():
        for name in (*reversed(layout.RESULT_FILES), layout.CHECKPOINT):
            if name != layout.RECIPE or not _has_foreign_recipe(path):
                (path / name).unlink(missing_ok=True)
        if _has_own_cases(path):
            # In one step, so that a kill cannot leave the folder without its mark.
            (path / layout.CASES).rename(_never_used(ready / "replaced"))
        ready.rename(moving)
    if moving.exists():
        for name in (layout.CASES, *layout.RESULT_FILES):
            with suppress(FileNotFoundError):
                (moving / name).replace(path / name)
        shutil.rmtree(moving)
