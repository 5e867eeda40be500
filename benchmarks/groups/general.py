"""Problems with unknowns, and fits."""

import math
import tempfile
from collections.abc import Iterator
from pathlib import Path

import fitting
import numpy as np
from applications import COUNT, application, is_no_worse
from devices import solved
from measure import HERE, run

import tao_ocp
from groups.registry import Row, group

GENERAL_EXAMPLES = (
    *("fastest-heating", "spray-cooling", "retort", "least-energy"),
    *("wall-temperature", "laser-path", "conductivity-field", "initial-state"),
)


@group
def unknowns() -> Iterator[Row]:
    for name in GENERAL_EXAMPLES:
        summary = solved(name)
        seconds = summary["cpu"] if summary["converged"] else math.inf
        yield f"{name} ({summary['iterations']} iterations): CPU seconds", seconds, "<=", 10


@group
def applications() -> Iterator[Row]:
    summaries = [solved(application(seed)) for seed in range(COUNT)]
    yield f"of {COUNT} random applications, those that converge", sum(s["converged"] for s in summaries), ">=", 57
    worse = [seed for seed, summary in enumerate(summaries) if not is_no_worse(seed, summary)]
    yield f"the same, to a J no worse than Ipopt's (not: seeds {worse})", COUNT - len(worse), ">=", 57


@group
def shaft() -> Iterator[Row]:
    settings = (
        f'mesh={{file = "{HERE / "shaft.geo"}", size = 0.0098}}',
        "boundary.0.on=boundary",
        "sensors.core.at=[0, 0, 0.2]",
        "sensors.skin.at=[0.15, 0, 0.2]",
    )
    solve, simulate = (run(command, "fastest-heating", *settings) for command in ("solve", "simulate"))
    label = f"fastest-heating, {solve['mesh']['nodes']:,} nodes in 3D ({solve['sweeps']} sweeps): simulations"
    yield label, solve["seconds"]["solve"] / simulate["seconds"]["solve"], "<=", 60


@group
def field_metric() -> Iterator[Row]:
    runs = [run("solve", "conductivity-field", f"mesh.cells={cells}") for cells in (32, 64, 128, 256)]
    for key in ("iterations", "sweeps"):
        counts = [summary[key] for summary in runs]
        yield (
            f"conductivity-field, 32 to 256 cells: most {key} over fewest {counts}",
            max(counts) / min(counts),
            "<=",
            1.25,
        )


@group
def coverage() -> Iterator[Row]:
    document = fitting.quench(sensors=3, cells=16, steps=30)
    exact = fitting.exact_readings(document, 31)
    with tempfile.TemporaryDirectory() as folder:
        problems = (fitting.with_readings(document, exact, 2.0, seed, Path(folder, "log.csv")) for seed in range(100))
        counts = np.sum([fitting.covered(solved(problem)) for problem in problems], axis=0)
    yield f"of 100 fits, the 95% intervals that hold the truth {counts.tolist()}: fewest", counts.min(), ">=", 88
    yield "the same: most", counts.max(), "<=", 99


@group
def fit_cost() -> Iterator[Row]:
    document = fitting.quench(sensors=20, cells=200, steps=200)
    with tempfile.TemporaryDirectory() as folder:
        summary = solved(
            fitting.with_readings(document, fitting.exact_readings(document, 10_000), 0.5, 0, Path(folder, "log.csv"))
        )
    bare = tao_ocp.simulate(document | {"parameters": fitting.TRUTH}).summary["seconds"]["solve"]
    label = (
        f"5 numbers to 200,000 readings ({summary['sweeps']} sweeps, {summary['seconds']['solve']:.1f} s): simulations"
    )
    yield label, summary["seconds"]["solve"] / bare if summary["converged"] else math.inf, "<=", 40
    automatic = run("solve", "buried-thermocouple")
    fixed = run("solve", "buried-thermocouple", f"cost.0.weight={automatic['fit']['weights']['smooth flux']}")
    yield 'weight = "auto" over a fixed weight', automatic["seconds"]["solve"] / fixed["seconds"]["solve"], "<=", 5
