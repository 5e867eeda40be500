"""Large 3D problems: whole runs against the baseline's, and the linear iterations as the ranks and the nodes grow."""

import secrets
import tempfile
from collections.abc import Iterator
from pathlib import Path

from measure import BASELINE, ROOT, run

from groups.registry import Row, comparison, group
from groups.speed import CUBE

# By their paths, as the baseline may not have these examples.
PLATEN = str(ROOT / "examples/platen.toml")
NONLINEAR = str(ROOT / "examples/platen-nonlinear.toml")
FINE = "mesh.refine=1"
# One step from rest, so that no first guess hides what the preconditioner does.
ONE_SOLVE = ("time.steps=1", "time.end=0.03125", "control.initial=30 * x * sin(5*y)")


def keep_mesh() -> None:
    """As a `check` before the run would."""
    run("simulate", PLATEN, "time.steps=1")


def faster(label: str, ours: float, theirs: float, least: float) -> Row:
    return f"{label}: the baseline ({theirs:.1f} s) over this code ({ours:.1f} s)", theirs / ours, ">=", least


def on_two_ranks(least: float, *words: str) -> Row:
    one = run("solve", *words)["process"]
    two = run("solve", *words, ranks=2)["process"]
    return f"the same: 1 rank over 2 ({two:.1f} s)", one / two, ">=", least


@comparison
def large_cube() -> Iterator[Row]:
    ours = run("solve", "bench-cube", *CUBE)["process"]
    yield faster("bench-cube, 64 cells", ours, run("solve", "bench-cube", *CUBE, code=BASELINE)["process"], 3)
    yield on_two_ranks(1.7, "bench-cube", *CUBE)


@comparison
def large_simulations() -> Iterator[Row]:
    keep_mesh()
    for problem in (PLATEN, NONLINEAR):
        name = f"simulate {Path(problem).stem}"
        theirs = run("simulate", problem, code=BASELINE)["process"]
        yield faster(f"{name}, with its mesh kept", run("simulate", problem)["process"], theirs, 2.5)
        with tempfile.NamedTemporaryFile("w", suffix=".geo") as unseen:
            print((ROOT / "geometries/platen.geo").read_text(), "//", secrets.token_hex(), file=unseen, flush=True)
            first = run("simulate", problem, f"mesh.file={unseen.name}")["process"]
        yield faster(f"{name}, for the first time", first, theirs, 2.5)


def fine_solve(problem: str, most: float) -> Row:
    keep_mesh()
    ours = run("solve", problem, FINE)
    theirs = run("simulate", problem, FINE, code=BASELINE)["process"]
    label = f"{Path(problem).stem}, {ours['mesh']['nodes']:,} nodes: solve ({ours['process']:.0f} s)"
    return f"{label} over the baseline's simulate ({theirs:.0f} s)", ours["process"] / theirs, "<=", most


@comparison
def large_platen() -> Iterator[Row]:
    yield fine_solve(PLATEN, 1)
    yield "the same: peak memory in GB", run("solve", PLATEN, FINE)["peak_memory"] / 1e9, "<=", 6
    yield on_two_ranks(1.6, PLATEN, FINE)


@comparison
def large_nonlinear() -> Iterator[Row]:
    yield fine_solve(NONLINEAR, 4)


def spread(label: str, counts: list[float]) -> Row:
    listed = ", ".join(f"{count:g}" for count in counts)
    return f"{label} ({listed}): the most over the fewest", max(counts) / min(counts), "<=", 1.15


def iterations(cells: int, ranks: int = 1) -> float:
    solver = run("simulate", "bench-cube", f"mesh.cells={cells}", *ONE_SOLVE, ranks=ranks)["linear_solver"]
    return solver["iterations"] / solver["solves"]


@group
def linear_iterations() -> Iterator[Row]:
    yield spread(
        "iterations a solve of bench-cube, 64 cells, on 1, 4, 16 ranks", [iterations(64, n) for n in (1, 4, 16)]
    )
    yield spread("the same on 30,000, 275,000 and 2 million nodes", [iterations(cells) for cells in (30, 64, 125)])
