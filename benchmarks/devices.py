"""Heated parts in SI units, and seeded random problems: how many converge, and at what cost."""

import csv
import json
import time
import tomllib
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any

from measure import HERE, SPENT

import tao_ocp

FOLDER = HERE / "devices"
_MOST_SECONDS = 600


@dataclass(frozen=True)
class Device:
    name: str
    control: str
    optimum: float | None
    """With the state's bound held exactly; its tolerance can lower that by `slack`."""
    slack: float

    @property
    def path(self) -> str:
        return str(FOLDER / f"{self.name}.toml")

    @property
    def cells(self) -> list[int]:
        mesh = tomllib.loads((FOLDER / f"{self.name}.toml").read_text())["mesh"]
        return mesh["cells"] if isinstance(mesh["cells"], list) else [mesh["cells"]] * len(mesh["box"][0])

    def refined(self, factor: int) -> dict[str, Any]:
        document = tomllib.loads((FOLDER / f"{self.name}.toml").read_text())
        document["mesh"]["cells"] = [factor * count for count in self.cells]
        return document

    def is_met(self, summary: dict[str, Any]) -> bool:
        if self.optimum is None or not summary["converged"]:
            return summary["converged"]
        return 0.9999 * self.optimum - self.slack <= summary["objective"] <= 1.0001 * self.optimum


@cache
def devices() -> list[Device]:
    with (FOLDER / "expected.tsv").open() as file:
        rows = list(csv.DictReader(file, delimiter="\t"))
    return [
        Device(row["name"], row["control"], float(row["optimum"]) if row["optimum"] else None, float(row["slack"] or 0))
        for row in rows
    ]


def draws(family: str) -> Iterator[dict[str, Any]]:
    return map(json.loads, (FOLDER / f"{family}-draws.jsonl").read_text().splitlines())


def solved(problem: Any, most_seconds: float = _MOST_SECONDS) -> dict[str, Any]:
    """The summary, with the CPU time as `cpu`. The solve is stopped at the first iteration past the limit."""
    started = time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tao_ocp.TaoOcpWarning)
        result = tao_ocp.solve(problem, callback=lambda iteration: iteration.seconds > most_seconds)
    SPENT.append(result.summary["seconds"]["total"])
    return result.summary | {"cpu": time.process_time() - started}


def simulation_seconds(problem: dict[str, Any]) -> float:
    """For a field at a tenth of its upper bound, since a body at rest would cost Newton's method nothing."""
    warm = tao_ocp.load(problem, {"control.initial": problem["control"]["upper"] / 10})
    return tao_ocp.simulate(warm).summary["seconds"]["solve"]
