"""Our own events in PETSc's `-log_view`."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Literal, get_args

from petsc4py import PETSc

Name = Literal["OcpAssembly", "OcpState", "OcpTangent", "OcpAdjoint", "OcpBasis", "OcpSmallModel"]


@cache
def _events() -> dict[str, PETSc.LogEvent]:
    """All are made at once, as the log matches the ranks' events by their order."""
    return {name: PETSc.Log.Event(name) for name in get_args(Name)}


@contextmanager
def logged(name: Name) -> Iterator[None]:
    """Count a block, or as a decorator a function, as this event."""
    event = _events()[name]
    event.begin()
    try:
        yield
    finally:
        event.end()
