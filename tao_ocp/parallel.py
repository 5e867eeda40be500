"""Collective helpers: every rank gets the same value, or the same exception."""

from collections.abc import Callable, Iterable
from typing import Any, TypeAlias, TypeVar

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from tao_ocp.errors import Findings, InputError, TaoOcpError

Comm: TypeAlias = MPI.Comm
Array: TypeAlias = NDArray[np.float64]
T = TypeVar("T")


def total(comm: Comm, value: Any) -> float:
    return float(value) if comm.size == 1 else float(summed(comm, np.array([value], dtype=float))[0])


def summed(comm: Comm, values: Array) -> Array:
    """Sum an array over the ranks, in place where it is contiguous."""
    values = np.ascontiguousarray(values)
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, values)
    return values


def largest(comm: Comm, value: float) -> float:
    return float(comm.allreduce(float(value), op=MPI.MAX))


def ranges_of(comm: Comm, rows: Iterable[Any]) -> Array:
    """The least and the greatest value of each row, over all ranks."""
    own = np.array([(-np.min(row, initial=np.inf), np.max(row, initial=-np.inf)) for row in rows])
    comm.Allreduce(MPI.IN_PLACE, own, op=MPI.MAX)
    return own * (-1, 1)


def anywhere(comm: Comm, condition: object) -> bool:
    return bool(comm.allreduce(bool(condition), op=MPI.LOR))


def together(comm: Comm, work: Callable[[], T]) -> T:
    """Run `work`, which must not communicate, on every rank; if it fails on one, raise on all."""
    failure = None
    try:
        result = work()
    except (TaoOcpError, OSError) as error:
        failure = error
    for error_seen in comm.allgather(failure):
        if error_seen is not None:
            raise error_seen
    return result


def on_root(comm: Comm, work: Callable[[], T]) -> T:
    """Run `work` on rank 0 alone, and give every rank its result or its exception."""
    result: T = comm.bcast(together(comm, lambda: work() if comm.rank == 0 else None))
    return result


def settle(comm: Comm, findings: Findings) -> None:
    """Merge what the ranks have found, and raise on all of them if there is a fault."""
    gathered = comm.allgather((findings.faults, findings.warnings))
    findings.faults, findings.warnings = [], []
    for faults, warnings in gathered:
        for fault in faults:
            findings.fault(fault.key, fault.cause, fault.hint)
        for warning in warnings:
            findings.warn(warning.key, warning.cause, warning.hint)
    if findings.faults:
        raise InputError(findings.faults)
