"""The runs of a study: their problems and folders."""

import hashlib
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TypeVar

from tao_ocp.errors import Fault, InputError
from tao_ocp.parallel import Comm
from tao_ocp.problem import Problem
from tao_ocp.runs.loading import load_on_all_ranks
from tao_ocp.studies.trade_off import are_designs, is_trade_off
from tao_ocp.studies.variation import Variations

T = TypeVar("T")
_LONGEST_NAME = 60


@dataclass(frozen=True)
class Member:
    index: int
    values: dict[str, str]
    problem: Problem
    folder: Path
    earlier: tuple["Member", ...] = field(default=(), repr=False)
    """The runs whose result may be its first guess."""

    @property
    def label(self) -> str:
        return ", ".join(f"{key}={value}" for key, value in self.values.items())


@dataclass(frozen=True)
class Study:
    folder: Path
    settings: tuple[str, ...]
    members: tuple[Member, ...]
    trade_off: bool


def plan_study(source: str, settings: Sequence[str], variations: Variations, folder: Path | None, comm: Comm) -> Study:
    """Collective. Reads the problem of every run, and raises InputError with the faults of all."""
    rows = [dict(zip(variations, row, strict=True)) for row in zip(*variations.values(), strict=True)]

    def load(index: int) -> Problem:
        return load_on_all_ranks(source, [*settings, *(f"{key}={value}" for key, value in rows[index].items())], comm)

    problems = for_each_run(range(len(rows)), load)
    folder = folder or Path(f"{problems[0].name}-study")
    members, trade_off = list[Member](), is_trade_off(problems, list(variations))
    for index, (row, problem) in enumerate(zip(rows, problems, strict=True)):
        earlier = tuple(members) if trade_off and not are_designs(problems) else ()
        members.append(Member(index, row, problem, folder / _folder_name(row.values()), earlier))
    return Study(folder, tuple(text.encode(errors="replace").decode() for text in settings), tuple(members), trade_off)


def for_each_run(indices: Sequence[int], work: Callable[[int], T]) -> list[T]:
    """The results; or one InputError in which each fault appears once, with the runs that have it."""
    results = []
    runs_with: dict[Fault, list[int]] = {}
    for index in indices:
        try:
            results.append(work(index))
        except InputError as error:
            for fault in error.faults:
                runs_with.setdefault(fault, []).append(index)
    if runs_with:
        raise InputError(_placed(fault, runs, len(indices)) for fault, runs in runs_with.items())
    return results


def _placed(fault: Fault, runs: list[int], count: int) -> Fault:
    where = "" if len(runs) == count else f" (run{'s' * (len(runs) > 1)} {', '.join(map(str, runs))})"
    return replace(fault, key=fault.key.removeprefix("--set ") + where)


def _folder_name(values: Iterable[str]) -> str:
    """By the values, not the index, so that a run is kept when others are put before it."""
    texts = list(values)
    plain = [re.sub(r"[^A-Za-z0-9.+-]+", "-", text).strip("-") for text in texts]
    name = "_".join(plain)
    if plain != texts or len(name) > _LONGEST_NAME:
        name = f"{name[:_LONGEST_NAME]}_{hashlib.sha256(repr(texts).encode()).hexdigest()[:8]}"
    return f"run-{name}"
