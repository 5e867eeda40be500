"""Collective helpers: every rank gets the same value, or the same exception."""

import pickle
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias, TypeVar

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from tao_ocp.errors import Findings, InputError

Comm: TypeAlias = MPI.Comm
Array: TypeAlias = NDArray[np.float64]
Values: TypeAlias = Any
"""An array, or one number that holds for all of its entries."""
T = TypeVar("T")


def total(comm: Comm, value: Any) -> float:
    return float(value) if comm.size == 1 else float(summed(comm, np.array([value], dtype=float))[0])


def summed(comm: Comm, values: Array) -> Array:
    """Sum an array over the ranks, in place where it is contiguous. An empty one is not communicated."""
    values = np.ascontiguousarray(values)
    if comm.size > 1 and values.size:
        comm.Allreduce(MPI.IN_PLACE, values)
    return values


def largest(comm: Comm, value: float) -> float:
    return float(comm.allreduce(float(value), op=MPI.MAX))


def maxima(comm: Comm, values: Any) -> Array:
    """The greatest of each entry over the ranks."""
    own = np.array(values, dtype=float)
    if comm.size > 1 and own.size:
        comm.Allreduce(MPI.IN_PLACE, own, op=MPI.MAX)
    return own


def ranges_of(comm: Comm, rows: Iterable[Any]) -> Array:
    """The least and the greatest value of each row, over all ranks."""
    own = np.array([(-np.min(row, initial=np.inf), np.max(row, initial=-np.inf)) for row in rows])
    return maxima(comm, own) * (-1, 1)


def anywhere(comm: Comm, condition: object) -> bool:
    return bool(comm.allreduce(bool(condition), op=MPI.LOR))


def together(comm: Comm, work: Callable[[], T]) -> T:
    """Run `work`, which must not communicate, on every rank; if it fails on one, raise on all."""
    failure = None
    try:
        result = work()
    except Exception as error:
        failure = error
    for rank, error_seen in enumerate(comm.allgather(failure and _portable(failure))):
        if error_seen is not None:
            # Its own rank keeps the traceback.
            raise failure if rank == comm.rank else error_seen  # type: ignore[misc]
    return result


def _portable(error: Exception) -> Exception:
    """The error, or a stand-in if another rank could not rebuild it."""
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
    return error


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
