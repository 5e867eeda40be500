"""Each target beside its figure. Every ratio divides two measurements of this run."""

import math
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import fitting
import numpy as np
from applications import COUNT, application, is_no_worse
from devices import devices, draws, simulation_seconds, solved
from measure import HERE, ROOT, peer_record, peer_seconds, run, simulations

import tao_ocp

Row = tuple[str, float, str, float]
"""What is measured, the figure, "<=" or ">=", and the target."""
GROUPS: dict[str, Callable[[], Iterator[Row]]] = {}

LARGE = ("mesh.cells=256", "time.steps=64")
CUBE = ("mesh.cells=64", "time.steps=32")
GENERAL_EXAMPLES = (
    *("fastest-heating", "spray-cooling", "retort", "least-energy"),
    *("wall-temperature", "laser-path", "conductivity-field", "initial-state"),
)
LINEAR_DEVICES = ("05", "13", "32", "41", "44")


def group(function: Callable[[], Iterator[Row]]) -> Callable[[], Iterator[Row]]:
    GROUPS[function.__name__.replace("_", "-")] = function
    return function


def cost(label: str, problem: str, settings: tuple[str, ...], sweeps: int | None, most: int) -> Iterator[Row]:
    summary = run("solve", problem, *settings)
    label += f" ({summary['mesh']['nodes']:,} nodes, {summary['seconds']['solve']:.1f} s)"
    if sweeps is not None:
        yield f"{label}: sweeps", summary["sweeps"], "<=", sweeps
    yield f"{label}: simulations", simulations(problem, *settings), "<=", most


def against(
    peer: str, program: str, problem: str, size: tuple[int, int], target: int, *, same_optimum: bool = True
) -> Row:
    words = ("solve", problem, f"mesh.cells={size[0]}", f"time.steps={size[1]}")
    optimum = run(*words)["objective"]
    ours, theirs = run(*words, report=True), peer_seconds(program, *size, optimum if same_optimum else None)
    label = f"{Path(problem).stem}, {size[0]} cells, {size[1]} steps: {peer} ({theirs:.1f} s)"
    return f"{label} over tao_ocp ({ours['process']:.1f} s)", theirs / ours["process"], ">=", target


def bytes_a_node(problem: str, settings: tuple[str, ...]) -> float:
    """What the second half of the steps adds. A run of very few steps would have its peak in the error's estimate."""
    whole = run("solve", problem, *settings)
    steps = whole["time"]["steps"] // 2
    half = run("solve", problem, *settings, f"time.steps={steps}")
    return (whole["peak_memory"] - half["peak_memory"]) / (whole["mesh"]["nodes"] * steps)


def solve_seconds(*settings: str, problem: str = "bench-heat", ranks: int = 1) -> float:
    summary = run("solve", problem, *settings, ranks=ranks) if ranks > 1 else run("solve", problem, *settings)
    return summary["seconds"]["total"]


@group
def step() -> Iterator[Row]:
    from step_overhead import step_overhead

    for cells, most in ((32, 2), (64, 2), (128, 1.5), (256, 1.5)):
        yield f"a step over its multiplies and solve, {(cells + 1) ** 2:,} nodes", step_overhead(cells), "<=", most


@group
def start() -> Iterator[Row]:
    def seconds(*words: str) -> float:
        started = time.perf_counter()
        subprocess.run([ROOT / "scripts/python", *words], check=True, stdout=subprocess.DEVNULL)
        return time.perf_counter() - started

    with tempfile.TemporaryDirectory() as folder:
        tiny = ("-m", "tao_ocp", "solve", "heat-smooth", "--set", "mesh.cells=4", "--set", "time.steps=4", "-o", folder)
        bare = ("-c", "import numpy; from petsc4py import PETSc")
        ours, theirs = (min(seconds(*words) for _ in range(5)) for words in (tiny, bare))
    yield f"a tiny problem ({ours:.2f} s) over importing NumPy and starting PETSc", ours / theirs, "<=", 2.5


@group
def square() -> Iterator[Row]:
    yield from cost("bench-heat, 256 cells", "bench-heat", LARGE, 45, 8)
    yield "the same: bytes for each further space-time node", bytes_a_node("bench-heat", LARGE), "<=", 110


@group
def two_ranks() -> Iterator[Row]:
    medium = ("mesh.cells=128", "time.steps=128")
    for label, problem, settings in (
        ("bench-heat, 256 cells", "bench-heat", LARGE),
        ("bench-heat with convection, 128 cells and steps", "bench-heat", (*medium, "equation.convection=[8, 3]")),
        ("semilinear-heat, 128 cells and steps", "semilinear-heat", medium),
        ("convection-square, 512 cells", "convection-square", ("mesh.cells=512",)),
    ):
        one, two = (solve_seconds(*settings, problem=problem, ranks=ranks) for ranks in (1, 2))
        yield f"{label}: 2 ranks over 1 ({one:.1f} s)", two / one, "<=", 1


@group
def capped() -> Iterator[Row]:
    bound = ("state_bounds.upper=0.3", "state_bounds.tolerance=1e-3")
    coarse, fine = (run("solve", "bench-heat", f"mesh.cells={cells}", *bound) for cells in (32, 128))
    for cells, summary in ((32, coarse), (128, fine)):
        work = f"{summary['sweeps']:,} sweeps, {summary['seconds']['solve']:.0f} s"
        yield f"bench-heat under a cap, {cells} cells ({work}): iterations", summary["iterations"], "<=", 60
    yield "the same: iterations at 128 cells over 32", fine["iterations"] / coarse["iterations"], "<=", 1.5
    yield "the same: sweeps at 128 cells", fine["sweeps"], "<=", 300
    with_dg0 = run("solve", "bench-heat", "mesh.cells=128", "time.scheme=dg0", *bound)
    yield "the same with dG(0)", with_dg0["sweeps"], "<=", 120


@group
def growth() -> Iterator[Row]:
    small = solve_seconds("mesh.cells=80", "time.steps=64")
    yield "ten times the nodes (80 to 256 cells): time", solve_seconds(*LARGE) / small, "<=", 13
    yield "ten times the steps (64 to 640): time", solve_seconds("mesh.cells=80", "time.steps=640") / small, "<=", 13
    few, many = (run("solve", "furnace", f"time.steps={steps}") for steps in (32, 320))
    yield "ten times the actuators' steps (furnace): time", many["process"] / few["process"], "<=", 13
    yield "the same: memory", many["peak_memory"] / few["peak_memory"], "<=", 13


@group
def finer() -> Iterator[Row]:
    yield from cost("bench-heat, 512 cells", "bench-heat", ("mesh.cells=512", "time.steps=64"), 45, 80)


@group
def tiny_alpha() -> Iterator[Row]:
    yield from cost("bench-heat, 256 cells, alpha 1e-7", "bench-heat", (*LARGE, "objective.alpha=1e-7"), 135, 25)


@group
def polygon() -> Iterator[Row]:
    mesh = "mesh={vertices = [[0, 0], [1, 0.1], [1.1, 0.7], [0.5, 1.15], [-0.1, 0.8]], size = 0.0044}"
    yield from cost("bench-heat on a pentagon", "bench-heat", (mesh,), None, 120)


@group
def cube() -> Iterator[Row]:
    yield from cost("bench-cube, 64 cells", "bench-cube", CUBE, None, 14)
    seconds = run("solve", "bench-cube", *CUBE)["seconds"]
    yield "the same: set-up, % of the run", 100 * seconds["setup"] / seconds["total"], "<=", 15
    yield "the same: 1 rank over 2", seconds["total"] / solve_seconds(*CUBE, problem="bench-cube", ranks=2), ">=", 1.7


@group
def peer() -> Iterator[Row]:
    yield against("dolfinx-adjoint", "dolfinx_bench_heat.py", "bench-heat", (64, 64), 25)


@group
def peer_large() -> Iterator[Row]:
    yield against("dolfinx-adjoint", "dolfinx_bench_heat.py", "bench-heat", (128, 128), 130)


@group
def scipy_script() -> Iterator[Row]:
    yield against("the SciPy script", "scipy_bench_heat.py", "bench-heat", (128, 128), 8)


@group
def semilinear() -> Iterator[Row]:
    yield against(
        "dolfinx-adjoint", "dolfinx_semilinear_heat.py", "semilinear-heat", (128, 128), 12, same_optimum=False
    )


@group
def radiating() -> Iterator[Row]:
    yield against("dolfinx-adjoint", "dolfinx_radiating_plate.py", str(HERE / "radiating-plate.toml"), (126, 32), 30)


@group
def fire() -> Iterator[Row]:
    run("simulate", "fire-column", "time.steps=100")
    ours, theirs = run("simulate", "fire-column"), peer_record("dolfinx_fire_column.py", 32, 720)["seconds_total"]
    label = f"fire-column, simulated: DOLFINx ({theirs:.1f} s) over tao_ocp ({ours['process']:.1f} s)"
    yield label, theirs / ours["process"], ">=", 5


@group
def parts() -> Iterator[Row]:
    summaries = {device: solved(device.path) for device in devices()}
    seconds = [summary["cpu"] for summary in summaries.values()]
    yield "devices that reach their optimum", sum(d.is_met(s) for d, s in summaries.items()), ">=", len(summaries)
    yield "the same: median CPU seconds", statistics.median(seconds), "<=", 2
    yield f"the same: most CPU seconds ({sum(s > 20 for s in seconds)} over 20)", max(seconds), "<=", 20
    heated = [device for device in summaries if device.control == "actuators"]
    yield "with actuators: most sweeps", max(summaries[device]["sweeps"] for device in heated), "<=", 15


@group
def parts_two_ranks() -> Iterator[Row]:
    met = sum(device.is_met(run("solve", device.path, ranks=2, may_fail=True)) for device in devices())
    yield "devices that reach their optimum on 2 ranks", met, ">=", len(devices())


@group
def random() -> Iterator[Row]:
    for family in ("academic", "device"):
        failed = [line for line, problem in enumerate(draws(family), 1) if not solved(problem)["converged"]]
        yield f"of 200 {family} draws, those that converge (not: lines {failed})", 200 - len(failed), ">=", 198


@group
def finer_actuators() -> Iterator[Row]:
    flat = [solved(d.refined(6)) for d in devices() if d.control == "actuators" and len(d.cells) == 2]
    sweeps = max(summary["sweeps"] if summary["converged"] else math.inf for summary in flat)
    yield f"{len(flat)} devices with actuators, 6 times the cells an axis: most sweeps", sweeps, "<=", 15


@group
def finer_fields() -> Iterator[Row]:
    flat, slow = [d for d in devices() if d.control != "actuators" and len(d.cells) == 2], []
    for device in flat:
        allowed = 300 * simulation_seconds(device.refined(4))
        summary = solved(device.refined(4), allowed)
        slow += [device.name] * (not summary["converged"] or summary["seconds"]["solve"] > allowed)
    label = f"{len(flat)} devices with a field, 4 times the cells an axis: % within 300 simulations (not: {slow})"
    yield label, 100 - 100 * len(slow) / len(flat), ">=", 90


@group
def worked() -> Iterator[Row]:
    for name, *settings in (
        ("furnace", "mesh.refine=2", "time.steps=128"),
        ("glass-annealing", "mesh.refine=1"),
        ("hyperthermia", "mesh.refine=1"),
    ):
        solve, simulate = (run(command, name, *settings) for command in ("solve", "simulate"))
        label = f"{name}, {solve['mesh']['nodes']:,} nodes ({solve['sweeps']} sweeps): simulations"
        yield label, solve["seconds"]["solve"] / simulate["seconds"]["solve"], "<=", 15


@group
def against_ipopt() -> Iterator[Row]:
    from ipopt import ipopt

    named = {device.name: device for device in devices()}
    for name, factor in (*((name, 1) for name in LINEAR_DEVICES), (LINEAR_DEVICES[0], 2)):
        problem = named[name].refined(factor)
        theirs, ours = ipopt(problem), solved(problem)
        if not math.isclose(theirs["objective"], ours["objective"], rel_tol=1e-3):
            sys.exit(f"device {name}: Ipopt found {theirs['objective']}, and tao_ocp {ours['objective']}")
        label = f"device {name}, {ours['mesh']['nodes']:,} nodes: Ipopt ({theirs['seconds']:.1f} s) over tao_ocp"
        yield label, theirs["seconds"] / ours["seconds"]["solve"], ">=", 30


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
    with tempfile.TemporaryDirectory() as folder:
        tenth = solved(
            fitting.with_readings(document, fitting.exact_readings(document, 1_000), 0.5, 0, Path(folder, "log.csv"))
        )
    yield "the same: over a tenth of the readings", summary["seconds"]["total"] / tenth["seconds"]["total"], "<=", 13
    automatic = run("solve", "buried-thermocouple")
    fixed = run("solve", "buried-thermocouple", f"cost.0.weight={automatic['fit']['weights']['smooth flux']}")
    yield 'weight = "auto" over a fixed weight', automatic["seconds"]["solve"] / fixed["seconds"]["solve"], "<=", 5


@group
def checks() -> Iterator[Row]:
    from check_overhead import check_overhead

    cells, spent, rest = check_overhead(0.005)
    yield f"the checks of {cells:,} cells ({spent:.1f} s), in % of the other set-up", 100 * spent / rest, "<=", 10


def evenly_refined(problem: tao_ocp.Problem, allowed: float) -> dict[str, Any]:
    """The cells or the steps are halved, whichever leave more error, until the same estimates meet the same goal."""
    settings: dict[str, Any] = {"accuracy": None, "mesh.refine": 0}
    while True:
        summary = tao_ocp.solve(tao_ocp.load(problem, settings)).summary
        space, time = (abs(summary["accuracy"]["objective"][cause]) for cause in ("space", "time"))
        if space + time <= allowed * summary["objective"]:
            return summary
        settings |= (
            {"mesh.refine": settings["mesh.refine"] + 1}
            if space > time
            else {"time.steps": 2 * summary["time"]["steps"]}
        )


@group
def adaptive() -> Iterator[Row]:
    for name in ("l-shape", "quench"):
        problem = tao_ocp.load(HERE / f"{name}.toml")
        ours = tao_ocp.solve(problem).summary
        even, last = evenly_refined(problem, 1e-3), ours["accuracy"]["levels"][-1]
        sizes = [summary["mesh"]["nodes"] * (summary["time"] or {"steps": 1})["steps"] for summary in (ours, even)]
        yield f"{name}: space-time nodes ({sizes[0]:,}) over those of even refinement", sizes[0] / sizes[1], "<=", 0.2
        seconds = ours["seconds"]["total"]
        yield (
            f"the same: all levels ({seconds:.1f} s) over the last even one",
            seconds / even["seconds"]["total"],
            "<=",
            1,
        )
        yield "the same: all levels over the last of them", seconds / last["seconds"], "<=", 3
        yield "the same: J apart, in %", 100 * abs(ours["objective"] / even["objective"] - 1), "<=", 0.2


@group
def estimate() -> Iterator[Row]:
    medium = ("mesh.cells=128", "time.steps=128")
    for problem, settings in (("bench-heat", LARGE), ("semilinear-heat", medium), ("bench-cube", ("mesh.cells=32",))):
        summary = run("solve", problem, *settings)
        seconds, parts = summary["seconds"], summary["accuracy"]["objective"]
        label = f"{problem}, {summary['mesh']['nodes']:,} nodes{', without the steps' * (parts['time'] is None)}"
        label += f": the estimate ({seconds['accuracy']:.1f} s) over a quarter of the solve or 2 s"
        yield label, seconds["accuracy"] / max(seconds["solve"] / 4, 2), "<=", 1


def main(names: list[str]) -> None:
    if unknown := set(names) - set(GROUPS):
        sys.exit(f"unknown: {', '.join(sorted(unknown))}. Choose from: {', '.join(GROUPS)}")
    # The first start compiles bytecode, which no later one pays for.
    run("solve", str(ROOT / "examples/heat-smooth.toml"), "mesh.cells=4", "time.steps=2", report=True)
    print("| Measure | Figure | Target | Met |\n|---|---|---|---|")
    for name in names or GROUPS:
        for label, figure, relation, target in GROUPS[name]():
            met = figure <= target if relation == "<=" else figure >= target
            bound = "at most" if relation == "<=" else "at least"
            print(f"| {label} | {figure:.3g} | {bound} {target:g} | {'yes' if met else 'no'} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
