"""Time and memory, by size and by the number of ranks."""

import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import fitting
from measure import ROOT, own_function, program, run, simulations

import tao_ocp
from groups.registry import Row, group

LARGE = ("mesh.cells=256", "time.steps=64")
CUBE = ("mesh.cells=64", "time.steps=32")


def cost(label: str, problem: str, settings: tuple[str, ...], sweeps: int | None, most: int) -> Iterator[Row]:
    summary = run("solve", problem, *settings)
    label += f" ({summary['mesh']['nodes']:,} nodes, {summary['seconds']['solve']:.1f} s)"
    if sweeps is not None:
        yield f"{label}: sweeps", summary["sweeps"], "<=", sweeps
    yield f"{label}: simulations", simulations(problem, *settings), "<=", most


def bytes_a_node(problem: str, settings: tuple[str, ...]) -> float:
    """The peak memory beyond that of a simulation of one step, which holds little but the mesh and the factors."""
    whole, least = run("solve", problem, *settings), run("simulate", problem, *settings, "time.steps=1")
    return (whole["peak_memory"] - least["peak_memory"]) / (whole["mesh"]["nodes"] * whole["time"]["steps"])


def solve_seconds(*settings: str, problem: str = "bench-heat", ranks: int = 1) -> float:
    summary = run("solve", problem, *settings, ranks=ranks) if ranks > 1 else run("solve", problem, *settings)
    return summary["seconds"]["total"]


@group
def step() -> Iterator[Row]:
    step_overhead = own_function("step_overhead")
    for cells, most in ((32, 2), (64, 2), (128, 1.5), (256, 1.5)):
        yield f"a step over its multiplies and solve, {(cells + 1) ** 2:,} nodes", step_overhead(cells), "<=", most


@group
def start() -> Iterator[Row]:
    def seconds(*words: str) -> float:
        started = time.perf_counter()
        subprocess.run([ROOT / "scripts/python", *words], check=True, stdout=subprocess.DEVNULL)
        return time.perf_counter() - started

    with tempfile.TemporaryDirectory() as folder:
        tiny = (*program(), "solve", "heat-smooth", "--set", "mesh.cells=4", "--set", "time.steps=4", "-o", folder)
        bare = ("-c", "import numpy; from petsc4py import PETSc")
        ours, theirs = (min(seconds(*words) for _ in range(5)) for words in (tiny, bare))
    yield f"a tiny problem ({ours:.2f} s) over importing NumPy and starting PETSc", ours / theirs, "<=", 2.5


@group
def square() -> Iterator[Row]:
    yield from cost("bench-heat, 256 cells", "bench-heat", LARGE, 45, 8)
    yield "the same: bytes a space-time node", bytes_a_node("bench-heat", LARGE), "<=", 110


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


def fitted(readings: int) -> dict[str, Any]:
    quench = fitting.quench(sensors=20, cells=200, steps=200)
    with tempfile.TemporaryDirectory() as folder:
        log, problem = Path(folder, "log.csv"), Path(folder, "fit.toml")
        document = fitting.with_readings(quench, fitting.exact_readings(quench, readings), 0.5, 0, log)
        problem.write_text(tao_ocp.load(document).to_toml())
        return run("solve", str(problem))


@group
def growth() -> Iterator[Row]:
    small = run("solve", "bench-heat", "mesh.cells=80", "time.steps=64")
    for label, few, many in (
        ("nodes (80 to 256 cells)", small, run("solve", "bench-heat", *LARGE)),
        ("steps (64 to 640)", small, run("solve", "bench-heat", "mesh.cells=80", "time.steps=640")),
        ("actuators' steps (furnace)", *(run("solve", "furnace", f"time.steps={steps}") for steps in (32, 320))),
        ("readings (20,000 to 200,000)", fitted(1_000), fitted(10_000)),
    ):
        yield f"ten times the {label}: time", many["seconds"]["total"] / few["seconds"]["total"], "<=", 13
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


@group
def checks() -> Iterator[Row]:
    check_overhead = own_function("check_overhead")
    cells, spent, rest = check_overhead(0.005)
    yield f"the checks of {cells:,} cells ({spent:.1f} s), in % of the other set-up", 100 * spent / rest, "<=", 10
