"""One HDF5 file written by all ranks at once, with an h5py that need not know of MPI.

Rank 0 lays contiguous datasets out and closes the file. The values then go to the ranks that own the file's stripes:
an NFS client writes whole pages back, so two machines that wrote into one page would undo each other's bytes.
"""

import io
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from tao_ocp.parallel import Comm, anywhere, on_root, together

# A multiple of every page size, and the usual stripe of a parallel file system.
_STRIPE = 2**20
_MOST_WAITING = 4 * _STRIPE


class SharedFile:
    """The path must be new to the other machines, which may remember what an earlier file of that name was."""

    def __init__(
        self,
        comm: Comm,
        path: Path,
        datasets: dict[str, tuple[tuple[int, ...], Any]],
        header: Callable[[Any], None],
    ) -> None:
        """`datasets` gives shapes and types; `header` runs on rank 0 and adds whatever is small."""
        self._comm, self._datasets = comm, datasets
        self._offsets = on_root(comm, lambda: _lay_out(path, datasets, header))
        self._descriptor = together(comm, lambda: os.open(path, os.O_WRONLY))
        self._failure: OSError | None = None
        self._waiting: list[list[tuple[int, bytes]]] = [[] for _ in range(comm.size)]
        self._bytes_waiting = 0

    def write(self, name: str, first: int, values: Any) -> None:
        """Write from the flat index `first` on. A failure waits for `close`, so that the ranks stay in step."""
        data = np.ascontiguousarray(values, dtype=self._datasets[name][1])
        if not data.size:
            return
        rest, offset = data.data.cast("B"), self._offsets[name] + int(first) * data.itemsize
        while rest:
            stripe, within = divmod(offset, _STRIPE)
            piece, rest = rest[: _STRIPE - within], rest[_STRIPE - within :]
            if (owner := stripe % self._comm.size) == self._comm.rank:
                self._store(offset, piece)
            else:
                self._waiting[owner].append((offset, bytes(piece)))
                self._bytes_waiting += len(piece)
            offset += len(piece)

    def pass_on(self, most: int = _MOST_WAITING) -> None:
        """Collective. Call it now and then, so that no more than `most` bytes wait for long on a rank."""
        if not anywhere(self._comm, self._bytes_waiting > most):
            return
        for pieces in self._comm.alltoall(self._waiting):
            for offset, piece in pieces:
                self._store(offset, memoryview(piece))
        self._waiting, self._bytes_waiting = [[] for _ in self._waiting], 0

    def _store(self, offset: int, rest: memoryview) -> None:
        try:
            while rest and not self._failure:
                written = os.pwrite(self._descriptor, rest, offset)
                rest, offset = rest[written:], offset + written
        except OSError as error:
            self._failure = error

    def close(self) -> None:
        self.pass_on(most=0)

        def finish() -> None:
            try:
                if self._failure:
                    raise self._failure
                os.fsync(self._descriptor)
            finally:
                os.close(self._descriptor)

        together(self._comm, finish)


def my_start(comm: Comm, count: int) -> tuple[int, int]:
    """Where this rank's items begin when all ranks' are put in order, and how many there are in all."""
    counts = comm.allgather(int(count))
    return sum(counts[: comm.rank]), sum(counts)


def _lay_out(
    path: Path, datasets: dict[str, tuple[tuple[int, ...], Any]], header: Callable[[Any], None]
) -> dict[str, int]:
    draft, offsets = _Draft(), {}
    with h5py.File(draft, "w") as file:
        header(file)
        for name, (shape, dtype) in datasets.items():
            settings = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            settings.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            settings.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
            offsets[name] = file.create_dataset(name, shape, dtype, dcpl=settings).id.get_offset()
    draft.save(path)
    return offsets


class _Draft(io.RawIOBase):
    """A file in memory whose gaps take no room. HDF5 is kept from the disk, since it crashes when that is full."""

    def __init__(self) -> None:
        self._pieces: list[tuple[int, bytes]] = []
        self._position = self._size = 0

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def write(self, data: Any) -> int:
        self._pieces.append((self._position, piece := bytes(data)))
        self._position += len(piece)
        self._size = max(self._size, self._position)
        return len(piece)

    def readinto(self, buffer: Any) -> int:
        content = bytearray(len(buffer))
        for offset, piece in self._pieces:
            shift = offset - self._position
            first, last = max(shift, 0), min(shift + len(piece), len(content))
            if first < last:
                content[first:last] = piece[first - shift : last - shift]
        memoryview(buffer).cast("B")[:] = content
        self._position += len(content)
        return len(content)

    def truncate(self, size: int | None = None) -> int:
        self._size = self._position if size is None else size
        return self._size

    def save(self, path: Path) -> None:
        with path.open("wb") as file:
            for offset, piece in self._pieces:
                file.seek(offset)
                file.write(piece)
            file.truncate(self._size)
            file.flush()
            os.fsync(file.fileno())
