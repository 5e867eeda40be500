"""The errors of a result that is still in memory, by space and time."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from tao_ocp.errors import InputError, StateError
from tao_ocp.fem.discrete import Discrete
from tao_ocp.fem.matrix import free_dropped_objects
from tao_ocp.fem.storage import return_freed_memory
from tao_ocp.fem.time_grid import TimeGrid
from tao_ocp.parallel import Array, Comm, total
from tao_ocp.problem import MeshSpec, Problem
from tao_ocp.problem.model import Level
from tao_ocp.results import pictures
from tao_ocp.results.solution import Solution
from tao_ocp.results.stored import StoredResult
from tao_ocp.runs.accuracy import allowances
from tao_ocp.runs.accuracy.budget import Replays
from tao_ocp.runs.accuracy.finer import halved
from tao_ocp.runs.accuracy.origin import started_from, stored_fields
from tao_ocp.runs.accuracy.own_terms import error_of_start, gains_in_space, gains_in_time
from tao_ocp.runs.accuracy.record import accuracy_record
from tao_ocp.runs.accuracy.replay import Error, Reference, compared, excesses_of, violations
from tao_ocp.runs.accuracy.residuals import CellErrors, cell_errors, error_of_steps
from tao_ocp.runs.model import Model
from tao_ocp.runs.tasks import simulation

Record = dict[str, Any]
# A replay's steps need only be far more exact than the errors that it is to find.
_STEP_ACCURACY = 1e-7


def positions_of(grid: TimeGrid, times: Array | None = None) -> Array | None:
    """The levels, or other times up to their own end, counted in the user's steps."""
    own, times = grid.times[grid.own_levels], grid.times if times is None else times
    if grid.steady:
        return None
    return np.round(np.interp(times / times[-1], own / own[-1], np.arange(len(own))) * 2**32) / 2**32


def split_steps(positions: Array, counts: Any) -> Array:
    counts = np.broadcast_to(counts, len(positions) - 1)
    return np.interp(np.arange(counts.sum() + 1), np.append(0, np.cumsum(counts)), positions)


@dataclass(frozen=True)
class Replayer:
    """Collective throughout."""

    problem: Problem
    """As its file states it."""
    comm: Comm
    allow_commands: bool
    on_step: Callable[[str, int, int], None]

    def model(self, level: Level, origin: StoredResult | None, shared: Model | None = None) -> Model:
        problem = self.problem.on(level)
        how = {"allow_commands": self.allow_commands, "space": shared.where.space if shared else None}
        problem = started_from(problem, origin) if origin else problem
        model = Model(problem, self.comm, optimise=False, checked=False, **how)  # type: ignore[arg-type]
        model.sweeps.on_step = self.on_step
        return model

    def own_violations(self, level: Level, stored: StoredResult) -> dict[str, float]:
        """On the result's own `level`, from the user's first on. The summary has them over all levels."""
        if level.positions is None or level.positions[1] == 1 or not stored.summary.get("constraints"):
            return {name: record["violation"] for name, record in stored.summary.get("constraints", {}).items()}
        model = self.model(level, stored)
        return violations(excesses_of(model, simulation(model, accuracy=_STEP_ACCURACY).solution), model.where.grid)

    def in_space(
        self, level: Level, stored: StoredResult, passed: dict[str, float]
    ) -> tuple[Error, Model, Solution, Reference]:
        """On a `level` with a finer mesh. With what is needed to go on from this replay.

        `passed` are the result's violations from the user's first level on.
        """
        summary = stored.summary
        model = self.model(level, stored)
        solution, _, terms, _ = simulation(model, weight=weight_of(summary), accuracy=_STEP_ACCURACY)
        reference = Reference.of(stored_fields(stored, model.where), summary, stored.curves, passed)
        gain = (model.where.mesh.cell_count / summary["mesh"]["cells"]) ** (2 / model.where.mesh.dim)
        if gain < 1.5:
            raise StateError("Gmsh did not follow the smaller cell sizes")
        error, replayed = compared(model, solution, terms, reference, 1, gain)
        return error, model, solution, replayed

    def in_time(
        self, base: Model, solution: Solution, level: Level, reference: Reference, split: int, weight: float
    ) -> Error:
        """Of `solution`, which is on the mesh of `base`."""
        assert level.positions is not None
        model = self.model(replace(level, positions=split_steps(level.positions, split)), None, base)
        coarse = dict(zip(model.unknowns.each, base.unknowns.each, strict=False))

        def values(unknown: Discrete, index: int) -> Array:
            rows = coarse[unknown].row_of_step[unknown.edges[:-1] // split]
            own = solution.choice.values(coarse[unknown], rows[index] if unknown.space else 0)
            return own if unknown.space or unknown.stated.knots or not len(own) else own[rows]

        replayed, _, terms, _ = simulation(model, values, weight, _STEP_ACCURACY)
        reference = replace(reference, fields=reference.fields | {"state": solution.temperature.__getitem__})
        return compared(model, replayed, terms, reference, split, split ** (1 if model.where.grid.theta == 1 else 2))[0]


def weight_of(summary: Record) -> float:
    return float(next(iter(summary.get("fit", {}).get("weights", {}).values()), 1.0))


class Estimate:
    """Collective throughout."""

    def __init__(
        self, replayer: Replayer, level: Level, geometry: MeshSpec | None, model: Model, solution: Solution
    ) -> None:
        self._replayer, self._level, self.geometry = replayer, level, geometry
        self.model, self.solution, self.failure = model, solution, ""

    @contextmanager
    def _trying(self) -> Iterator[None]:
        """A result does not fail with its replay."""
        try:
            yield
        except (InputError, StateError) as error:
            self.failure = str(error).partition("\n")[0]

    @cached_property
    def cells(self) -> CellErrors | None:
        """Of J."""
        stages = self.solution.stages
        return None if stages is None else cell_errors(self.model, self.solution, stages)

    @cached_property
    def gains(self) -> tuple[Array, Array]:
        """Of a finer control, by cell and by step."""
        return gains_in_space(self.solution), gains_in_time(self.solution)

    def record(
        self, summary: Record, curves: Mapping[str, Array], stored: Callable[[], StoredResult], replays: Replays
    ) -> Record:
        """The summary's `accuracy`, from these replays, and otherwise from residuals."""
        model, solution, comm = self.model, self.solution, self.model.comm
        base = excesses_of(model, solution)
        own = violations(base, model.where.grid)
        split = replays.split
        return_freed_memory()
        reference = Reference.of({}, summary, curves, own)
        space = Error()
        time = Error.of_steady(reference, base) if model.where.grid.steady else Error()
        if split and not model.where.grid.steady:
            multiplier = {name: field.at for name, field in pictures.fields(solution).items() if name == "multiplier"}
            reference = replace(reference, fields=multiplier)
            with self._trying():
                time = self._replayer.in_time(model, solution, self._level, reference, split, weight_of(summary))
        if replays.in_space:
            finer = replace(self._level, mesh=halved(self._level.mesh, model.where.space.uncut, self.geometry))
            with self._trying(), closing(stored()) as origin:
                space = self._replayer.in_space(finer, origin, own)[0]
        # The replays' factors are as large as a trajectory.
        free_dropped_objects(comm)
        if space.objective is None and self.cells is not None:
            space.objective = total(comm, self.cells.weighted.sum()) + error_of_start(model, solution)
        if time.objective is None:
            time.objective = error_of_steps(model, solution)
        passed = None
        if space.excesses is not None and time.excesses is not None:
            added = {name: _added(space.excesses[name], time.excesses[name], rows) for name, rows in base.items()}
            passed = violations(added, model.where.grid)
        control = {"space": -total(comm, self.gains[0].sum()), "time": -float(self.gains[1].sum())}
        times = pictures.stored_times(solution)
        record = accuracy_record(model.problem, summary, curves, times, (space, time), control, passed)
        if accuracy := model.problem.accuracy:
            allowed = {"unknowns": allowances.of_numbers(summary), "sensors": {}}
            if accuracy.state:
                allowed["sensors"] = allowances.of_sensors(model, solution, reference.sensors, accuracy.state)
            for kind, amounts in allowed.items():
                for name in amounts.keys() & record.get(kind, {}).keys():
                    record[kind][name]["allowed"] = amounts[name]
        return record


def _added(in_space: Array, in_time: Array, base: Array) -> Array:
    """What both replays together would give, on the finer steps."""
    more = np.subtract(in_space, base, out=np.zeros(base.shape), where=np.isfinite(base))
    return in_time + np.repeat(more, len(in_time) // len(base), axis=0)
