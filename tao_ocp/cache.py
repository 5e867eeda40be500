"""Files that are dear to make, kept between runs. The ranks of a job and the runs of a study make each one once.

An entry is a folder, named by what the file is made from. The file is named by its checksum, so that damage shows, and
by a random word, so that none is ever replaced under a reader. It needs no links, and no renaming across folders.
"""

import fcntl
import hashlib
import os
import secrets
import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

_PARTIAL = ".partial"
_LOCK = "lock"
_NAP_SECONDS = 0.05


def digest(data: bytes) -> str:
    """A checksum that is short enough for a file's name."""
    return hashlib.sha256(data).hexdigest()[:24]


class Entry:
    """The place of one file. Nothing here communicates, and a cache that cannot be used is no error."""

    def __init__(self, kind: str, name: str, suffix: str) -> None:
        home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
        self.folder = Path(os.environ.get("TAO_OCP_CACHE") or Path(home, "tao_ocp"), kind, name)
        self._suffix = suffix

    def obtain(self, make: Callable[[], bytes], patience: float) -> tuple[Path | None, bytes]:
        """The file and its contents, made if need be. There is no file if it could not be written.

        While another process makes it, this one waits for at most `patience` seconds.
        """
        if found := self._find():
            return found
        with self._turn(patience):
            if found := self._find():
                return found
            data = make()
            return self._store(data), data

    def make_room(self, most_bytes: float) -> None:
        """Mark this entry as used, and remove the others of its kind that were used longest ago, beyond a size."""
        with suppress(OSError):
            os.utime(self.folder)
            total = 0
            for folder in sorted(self.folder.parent.iterdir(), key=os.path.getmtime, reverse=True):
                total += sum(map(os.path.getsize, folder.iterdir()))
                if total > most_bytes and folder != self.folder:
                    shutil.rmtree(folder, ignore_errors=True)

    def _find(self) -> tuple[Path, bytes] | None:
        """A damaged file is removed."""
        with suppress(OSError):
            for path in sorted(self.folder.glob(f"*{self._suffix}")):
                with suppress(OSError):
                    data = path.read_bytes()
                    if path.name.startswith(digest(data)):
                        return path, data
                    path.unlink()
        return None

    def _store(self, data: bytes) -> Path | None:
        path = self.folder / f"{digest(data)}-{secrets.token_hex(4)}{self._suffix}"
        partial = path.with_suffix(_PARTIAL)
        try:
            partial.write_bytes(data)
            return partial.rename(path)
        except OSError:
            with suppress(OSError):
                partial.unlink()
            return None

    @contextmanager
    def _turn(self, patience: float) -> Iterator[None]:
        """The first to come makes the file, and the others go on together once it is done or has failed.

        The lock only saves work: without one, or with a holder that hangs, each process makes its own file.
        """
        deadline = time.monotonic() + patience
        with ExitStack() as stack:
            with suppress(OSError):
                self.folder.mkdir(parents=True, exist_ok=True)
                lock = stack.enter_context((self.folder / _LOCK).open("a+")).fileno()
                is_first = _locked(lock, fcntl.LOCK_EX)
                while not (is_first or _locked(lock, fcntl.LOCK_SH) or time.monotonic() > deadline):
                    time.sleep(_NAP_SECONDS)
            yield


def _locked(descriptor: int, kind: int) -> bool:
    """Take a file's lock, unless another process is in the way."""
    try:
        fcntl.flock(descriptor, kind | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True
