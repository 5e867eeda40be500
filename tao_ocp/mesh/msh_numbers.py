"""The sections of an MSH file, and the numbers in them, whether text or binary."""

import re
import warnings

import numpy as np

from tao_ocp.mesh.arrays import Indices


class Numbers:
    """Reads on through one section. Whatever does not fit the format is a ValueError."""

    def __init__(self, data: bytes | memoryview, types: dict[str, str] | None) -> None:
        """`types` gives the binary types of "int", "size" and "float"; None means text."""
        self._types = types
        self._position = 0
        self._data = data
        if types is None:
            with warnings.catch_warnings():
                # Older NumPy only warns when it meets something that is not a number.
                warnings.simplefilter("error")
                try:
                    self._values = np.fromstring(bytes(data), sep=" ")
                except (DeprecationWarning, ValueError):
                    raise ValueError("there is text where a number should be") from None

    def take(self, count: int, kind: str) -> Indices:
        if self._types is None:
            values = self._values[self._position : self._position + count]
            step = count
        else:
            rest = self._data[self._position :]
            dtype = np.dtype(self._types[kind])
            step = count * dtype.itemsize
            values = np.frombuffer(rest[:step], dtype) if step <= len(rest) else np.empty(0)
        if len(values) != count:
            raise ValueError("a section is shorter than it says")
        self._position += step
        with np.errstate(invalid="ignore"):
            return values.astype(float if kind == "float" else np.int64)

    def one(self, kind: str) -> int:
        return int(self.take(1, kind)[0])

    def rest(self, kind: str) -> Indices:
        if self._types is None:
            return self.take(len(self._values) - self._position, kind)
        return self.take((len(self._data) - self._position) // np.dtype(self._types[kind]).itemsize, kind)


def sections(data: bytes) -> dict[str, memoryview]:
    """What stands between each $Name line and its $EndName; the first, if a name is repeated."""
    found: dict[str, memoryview] = {}
    opening = re.compile(rb"\$(\w+)[ \t\r]*\n")
    position = 0
    while match := opening.search(data, position):
        name = match[1].decode()
        closing = b"$End" + match[1]
        end = data.find(closing, match.end())
        if end < 0:
            raise ValueError(f"it ends in the middle of ${name}")
        found.setdefault(name, memoryview(data)[match.end() : end])
        position = end + len(closing)
    return found


def first_line(section: memoryview) -> tuple[list[bytes], memoryview]:
    """The words of the first line, and what follows it."""
    line = bytes(section[:200]).partition(b"\n")[0]
    return line.split(), section[len(line) + 1 :]
