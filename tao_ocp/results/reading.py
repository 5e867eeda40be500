"""Opening an HDF5 file that other code may have open too."""

import weakref
from pathlib import Path
from typing import Any

import h5py


class OpenFile:
    """HDF5 gets a stream instead of the path. With a path it would lock the file, which some clusters cannot do, and
    without locks it would refuse whoever else opens the file in this process."""

    def __init__(self, path: Path) -> None:
        stream = path.open("rb")  # buffered, as a raw read ends at 2 GiB and h5py would not notice
        try:
            self.root = h5py.File(stream, "r")
        except BaseException:
            stream.close()
            raise
        self.close = weakref.finalize(self, _close, self.root, stream)


def _close(root: Any, stream: Any) -> None:
    root.close()
    stream.close()
