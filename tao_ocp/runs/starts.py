"""solver.starts: several first guesses, solved side by side on groups of ranks, and the distinct optima among them.

Each start leaves its iterate in a file. The run then goes on from the best, on all ranks, and a run that is resumed
repeats only the starts that had not ended.
"""

import shutil
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from tao_ocp.errors import Interrupted, StateError
from tao_ocp.fem.matrix import free_dropped_objects
from tao_ocp.optimize.driver import Driver
from tao_ocp.optimize.recorder import Recorder
from tao_ocp.optimize.search import Search
from tao_ocp.parallel import Comm, on_root, together
from tao_ocp.results import checkpoint
from tao_ocp.runs.attempts import solved
from tao_ocp.runs.guesses import seeded_search
from tao_ocp.runs.interrupts import Interrupts
from tao_ocp.runs.listener import Listener
from tao_ocp.runs.model import Model
from tao_ocp.runs.restart import fingerprint, first_search, stored_search

Record = dict[str, Any]

# Two starts have found the same optimum if J differs by less than the first share, and each number by the second
# share of its scale.
_SAME_OBJECTIVE = 1e-4
_SAME_NUMBER = 2e-2


class Starts:
    """The starts of one model. All is collective."""

    def __init__(self, model: Model, folder: Path, listener: Listener, interrupts: Interrupts) -> None:
        """`folder` is for their files, and all ranks must see it."""
        self._model = model
        self._folder = folder
        self._listener = listener
        self._interrupts = interrupts
        self._count = model.problem.solver.starts
        self._fingerprint = on_root(model.comm, lambda: fingerprint(model.problem))

    def best(self, driver: Driver, *, resume: bool, allow_commands: bool) -> Search:
        """The search of the best start, with all optima on its record. Raises StateError if every start fails."""
        comm = self._model.comm
        if not resume:
            on_root(comm, lambda: shutil.rmtree(self._folder, ignore_errors=True))
        on_root(comm, lambda: self._folder.mkdir(exist_ok=True))
        left = on_root(comm, lambda: [number for number in range(self._count) if not self._ended(number)])
        failure = self._run_in_groups(left, driver.name, allow_commands) if left else None
        ends = on_root(comm, lambda: [end for number in range(self._count) if (end := self._ended(number))])
        if not ends:
            raise StateError(f"{failure} The other starts failed too.")
        optima = distinct(ends)
        search = stored_search(self._path(optima[0]["starts"][0]), self._model, driver)
        search.optima = optima
        # What was won is measured from the stated first guess.
        search.first_terms = next((end["first_terms"] for end in ends if end["starts"] == [0]), {})
        return search

    def clear(self) -> None:
        """Remove their files."""
        on_root(self._model.comm, lambda: shutil.rmtree(self._folder, ignore_errors=True))

    def _run_in_groups(self, numbers: list[int], method: str, allow_commands: bool) -> str | None:
        """Returns why the first of them failed, if one did."""
        comm = self._model.comm
        groups = min(len(numbers), comm.size)
        colour = comm.rank * groups // comm.size
        group = comm.Split(colour)
        model = self._model
        failures = []
        error: Exception | None = None
        try:
            if groups > 1:
                model = Model(model.problem, group, optimise=True, allow_commands=allow_commands, checked=False)
                model.sweeps.on_step = partial(self._on_step, group)
            for number in numbers[colour::groups]:
                try:
                    self._run(model, number, method)
                except StateError as failure:
                    failures.append(str(failure))
        except Interrupted as stop:
            error = Interrupted(stop.cause, "The starts so far are saved: run the same command with --resume.")
        except Exception as raised:
            # The other groups wait below, and must learn of it.
            error = raised
        del model
        free_dropped_objects(group)
        together(comm, lambda: _raise(error))
        return next((text for own in comm.allgather(failures) for text in own), None)

    def _on_step(self, group: Comm, sweep: str, done: int, steps: int) -> None:
        self._listener.step(sweep, done, steps)
        self._interrupts.poll(group)

    def _run(self, model: Model, number: int, method: str) -> None:
        functional = model.functional(compact=method == "newton")
        settings = model.problem.solver
        driver = Driver(functional, method, settings.coarse, Recorder(functional, method, settings, lambda _: False))
        search = seeded_search(model, driver, number) if number else first_search(model, driver)
        verdict, trial = solved(model, driver, search, Listener())
        numbers = [u for u in model.unknowns.each[: len(model.problem.unknowns)] if u.stated.slot[0] == "n"]
        sizes = driver.sizes()
        end = {
            "objective": trial.objective,
            "converged": verdict.converged,
            "violation": driver.iterate.violation(),
            "unknowns": {unknown.stated.name: float(trial.choice.of(unknown)[0]) for unknown in numbers},
            "sizes": [float(sizes[model.unknowns.each.index(unknown)]) for unknown in numbers],
            "starts": [number],
            "first_terms": search.first_terms,
        }
        search.optima = [end]
        unfinished = self._path(number).with_suffix(".partial")
        checkpoint.write_search(unfinished, search, functional, self._fingerprint)
        on_root(model.comm, lambda: unfinished.replace(self._path(number)))
        outcome = f"objective {trial.objective:.6g}" if verdict.converged else verdict.reason.partition(":")[0]
        self._listener.note(f"start {number + 1} of {self._count}: {outcome}")

    def _path(self, number: int) -> Path:
        return self._folder / f"{number}.h5"

    def _ended(self, number: int) -> Record | None:
        """How a start of this very problem ended, if it has."""
        try:
            record = checkpoint.read_record(self._path(number))
        except OSError:
            return None
        return record["optima"][0] if record["fingerprint"] == self._fingerprint else None


def _raise(error: Exception | None) -> None:
    if error is not None:
        raise error


def distinct(ends: list[Record]) -> list[Record]:
    """The best first: those that converged, then those that keep the constraints, then the least violations."""
    optima: list[Record] = []
    for end in sorted(ends, key=lambda end: (not end["converged"], max(end["violation"], 1), end["objective"])):
        if (same := next((known for known in optima if _is_same(known, end)), None)) is not None:
            same["starts"] += end["starts"]
        else:
            kept = {key: end[key] for key in ("objective", "converged", "unknowns")}
            optima.append(kept | {"feasible": end["violation"] <= 1, "starts": list(end["starts"])})
    return optima


def _is_same(known: Record, end: Record) -> bool:
    first, second = (np.array(list(record["unknowns"].values())) for record in (known, end))
    # An optimum of zero has no size of its own.
    floor = 1e-9 * sum(map(abs, end["first_terms"].values()))
    is_level = np.isclose(known["objective"], end["objective"], _SAME_OBJECTIVE, floor)
    is_near = np.abs(first - second) <= _SAME_NUMBER * np.maximum(np.abs(first), end["sizes"])
    return bool(known["converged"] == end["converged"] and is_level and is_near.all())
