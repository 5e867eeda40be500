"""Saving an optimisation as it goes, and taking it up again."""

import hashlib
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from tao_ocp.errors import Fault, InputError
from tao_ocp.objective.coordinates import Part, rows_of
from tao_ocp.objective.trial import Functional
from tao_ocp.optimize.choice import requested_method
from tao_ocp.optimize.driver import Driver
from tao_ocp.optimize.normal_map import projected
from tao_ocp.optimize.search import Search
from tao_ocp.parallel import Array, Comm, on_root
from tao_ocp.problem import Problem
from tao_ocp.problem.document import absolute
from tao_ocp.results import checkpoint, first_format, layout
from tao_ocp.results.folder import flush, in_plain_words, partial_checkpoint
from tao_ocp.runs.helpers import with_tight_helpers
from tao_ocp.runs.listener import Listener
from tao_ocp.runs.model import Model

# Keys that say how hard to try or how to show the result, not what the problem is.
_FREE_KEYS = (
    "title",
    "sensors.",
    "accuracy.",
    "solver.method",
    "solver.tolerance",
    "solver.max_iterations",
    "solver.petsc",
    "solver.coarse",
    "solver.memory",
    "solver.calm",
    "units.",
)
_WORTH_KEEPING_SECONDS = 5.0


class Checkpoints:
    def __init__(self, folder: Path, problem: Problem, comm: Comm, listener: Listener, interval: float) -> None:
        self._folder, self._comm, self._listener, self._interval = folder, comm, listener, interval
        self.fingerprint = on_root(comm, lambda: fingerprint(problem))
        self._saved_at, self._requested = time.perf_counter(), requested_method(problem)

    def find(self) -> Path | None:
        """The newest sound iterate in the folder. One of another problem is refused."""
        for path in (self._folder / layout.CHECKPOINT, self._folder / layout.ITERATE):
            if not on_root(self._comm, path.exists):
                continue
            try:
                record = checkpoint.read_verified_record(path, self._comm)
            except OSError:
                self._listener.warning(Fault("--resume", f"{path} is damaged, and is passed over"))
                continue
            require_same(record["fingerprint"], self.fingerprint, path)
            return path
        return None

    def method_of(self, path: Path) -> str:
        """The method that wrote an iterate, which alone can read it."""
        record = on_root(self._comm, lambda: checkpoint.read_record(path))
        method, (requested, key) = record.get("method") or record["fingerprint"]["solver.method"], self._requested
        require_same({key: method}, {key: method if requested == "auto" else requested}, path)
        return str(method)

    def warn_of_replacing(self, *, advise: bool) -> None:
        path = self._folder / layout.CHECKPOINT
        if on_root(self._comm, path.exists):
            cause = f"this run starts afresh, and will replace {path}"
            hint = "to go on from it, stop this run and add --resume" if advise else ""
            self._listener.warning(Fault("checkpoint", cause, hint))

    def save_if_due(self, search: Search, functional: Functional, *, finished: bool = False) -> None:
        interval = min(self._interval, _WORTH_KEEPING_SECONDS) if finished else self._interval
        if self._comm.bcast(time.perf_counter() - self._saved_at >= interval):
            try:
                self.save(search, functional)
            except OSError as error:
                self._listener.warning(
                    Fault("checkpoint", f"could not be written ({in_plain_words(error)}); the run goes on")
                )

    def save(self, search: Search, functional: Functional) -> None:
        path = self._folder / layout.CHECKPOINT
        partial = self._comm.bcast(partial_checkpoint(self._folder))
        try:
            checkpoint.write_search(partial, search, functional, self.fingerprint)
            on_root(self._comm, lambda: flush(partial.replace(path).parent))
        except OSError:
            on_root(self._comm, lambda: partial.unlink(missing_ok=True))
            raise
        finally:
            self._saved_at = time.perf_counter()


def first_search(model: Model, driver: Driver) -> Search:
    """Collective. From the first guess. Raises StateError."""
    return Search(driver.point_of(with_tight_helpers(model, lambda part: part.unknown.guess(part.index))))


def stored_search(path: Path, model: Model, driver: Driver, *, whole: bool = True) -> Search:
    """Collective. The search in a checkpoint of any format, with the point that the driver's method needs.

    Unless `whole`, it may be that of another problem with the same unknowns, and only its values count.
    """
    record = on_root(model.comm, lambda: checkpoint.read_record(path))
    is_shorthand = model.problem.shorthand is not None
    # Newton's method stores the argument of the proximal step, but did not for [unknowns] in format 1.
    method = record.get("method") or record["fingerprint"]["solver.method"]
    is_newtons = method == "newton" and (is_shorthand or record["format"] > 1)
    functional = model.functional(compact=record.get("nodal", is_newtons))
    if record.get("nodal") and not (whole or functional.coordinates.nodal):
        # Without its prices, the point of the other problem stands for no values.
        return first_search(model, driver)
    if record["format"] == 1:
        search = first_format.read_search(path, record, functional, is_shorthand=is_shorthand)
    else:
        search = checkpoint.read_search(path, record, functional, whole=whole)
    # A release without helpers may have written it.
    lacks_helpers = bool(model.exactly.helpers) and not (whole and record.get("helpers"))
    if is_newtons != (driver.name == "newton") or not whole or lacks_helpers:
        stored = functional.coordinates
        stored.measure_by(search.metrics)
        values = projected(search.point) if is_newtons else rows_of(search.point)

        def own(part: Part) -> Array:
            return values(stored.part(part.unknown, part.index))

        search.point = driver.point_of(with_tight_helpers(model, own) if lacks_helpers else own)
    return search if whole else Search(search.point)


def fingerprint(problem: Problem) -> dict[str, str]:
    """Each key's value as text; a file counts by its content, so that a folder can be moved."""
    # In format 1, the default is called "newton". The method that ran is in the record.
    entries = {"solver.method": problem.solver.method.replace("auto", "newton")}
    for case in problem.cases:
        own = fingerprint(case.problem) | {"weight": str(case.weight)}
        own |= {f"tolerances.{t.name}": f"[{t.lower}, {t.upper}]" for t in case.problem.tolerances}
        entries |= {f"cases.{case.name}.{key}": value for key, value in own.items() if key != "solver.method"}
    if problem.cases:
        # The joint unknowns are in the order of the cases.
        return entries | {"cases": ", ".join(case.name for case in problem.cases)}
    for key, value in _flatten(problem.document, ""):
        if key.startswith(_FREE_KEYS) and not (problem.shorthand is None and key.startswith("sensors.")):
            continue
        if (
            key.endswith(".unit")
            and key.startswith(("unknowns.", "sensors.", "cost[", "constraint["))
            and key.count(".") <= 2
        ):
            continue
        if (
            key.startswith(("mesh.", "data.", "curves.", "sensors."))
            and key.endswith((".file", ".result"))
            and not key.startswith("mesh.parameters.")
        ):
            path = absolute(value, problem.directory)
            entries[key] = _digest(path / layout.FIELDS if key.endswith(".result") else path)
        elif callable(value):
            entries[key] = "a Python function"
        else:
            entries[key] = str(float(value)) if type(value) is int else str(value)
    return entries


def _flatten(value: Any, key: str) -> Iterator[tuple[str, Any]]:
    if isinstance(value, Mapping):
        for name, item in value.items():
            yield from _flatten(item, f"{key}.{name}" if key else str(name))
    elif isinstance(value, list | tuple):
        for index, item in enumerate(value):
            yield from _flatten(item, f"{key}[{index}]")
    else:
        yield key, value


def _digest(path: Path) -> str:
    try:
        with path.open("rb") as file:
            return f"a file with the checksum {hashlib.file_digest(file, 'sha256').hexdigest()[:16]}"
    except OSError:
        # Whatever reads the file has more to say about it.
        return "a file that cannot be read"


def require_same(stored: dict[str, str], current: dict[str, str], path: Path) -> None:
    faults = [
        Fault(
            key,
            f"is {current.get(key, 'not set')} now, but was {stored.get(key, 'not set')} when {path} was written",
            "restore it to resume, or leave --resume out to start afresh",
        )
        for key in sorted(stored.keys() | current.keys())
        if stored.get(key) != current.get(key)
    ]
    if faults:
        raise InputError(faults[:20])
