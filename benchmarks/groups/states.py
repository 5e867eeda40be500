"""Further states: what a curing field adds to a simulation in 3D, and what its optimal cycle costs."""

from collections.abc import Iterator

from measure import HERE, run

from groups.registry import Row, group

BLOCK = str(HERE / "cure-block.toml")
CONDUCTING = str(HERE / "conducting-block.toml")
GUESSES = ([3000, 1000, 3000, 2000, 110, 175], [2100, 2500, 1200, 2500, 120, 180], [3600, 6000, 2400, 6000, 115, 170])
"""The four durations, and the two holds."""


@group
def cure_block() -> Iterator[Row]:
    curing = run("simulate", BLOCK)["seconds"]["solve"]
    conducting = run("simulate", CONDUCTING)["seconds"]["solve"]
    yield f"a curing block ({curing:.1f} s) over one with k(state) ({conducting:.1f} s)", curing / conducting, "<=", 1.5
    optimum = run("solve", BLOCK)["seconds"]["solve"]
    yield f"its shortest cycle ({optimum:.0f} s), in simulations", optimum / curing, "<=", 15


@group
def cure_guesses() -> Iterator[Row]:
    for *durations, first, second in GUESSES:
        phases = zip(("heat", "dwell", "rise", "finish"), durations, strict=True)
        settings = [f"unknowns.t_{name}.initial={duration}" for name, duration in phases]
        summary = run("solve", "cure-cycle", *settings, f"unknowns.air.initial={[20, first, first, second, second]}")
        label = f"cure-cycle from {durations} ({summary['seconds']['solve']:.0f} s): J apart from 7989, in %"
        yield label, 100 * abs(summary["objective"] / 7989 - 1), "<=", 0.3
