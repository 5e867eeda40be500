"""Problems with [unknowns] against a simulation, against the shorthand, and as the steps grow."""

from collections.abc import Iterator

from measure import BASELINE, HERE, ROOT, run

from groups.registry import Row, comparison, group

TWINS = {
    "bench-heat-unknowns": ROOT / "examples/bench-heat.toml",
    "zones": HERE / "twins/zones-shorthand.toml",
    "capped-lamp": HERE / "twins/capped-lamp-shorthand.toml",
}
"""Each problem's file in the shorthand."""
TAO_METHODS = ("blmvm", "bqnls", "bntr", "ssils", "asils")


def platen_rows(name: str, optimum: float, most: float, ranks: int) -> Iterator[Row]:
    # By its path, as the baseline may not have the example.
    problem = str(ROOT / "examples" / f"{name}.toml")
    summary = run("solve", problem, ranks=ranks)
    ours = summary["seconds"]["solve"]
    theirs = run("simulate", problem, ranks=ranks, code=BASELINE)["seconds"]["solve"]
    label = f"{name} on {ranks} rank(s): solve ({ours:.1f} s) over the baseline's simulate ({theirs:.1f} s)"
    yield label, ours / theirs, "<=", most
    yield f"the same: J apart from {optimum}, in %", 100 * abs(summary["objective"] / optimum - 1), "<=", 0.1


@comparison
def platen() -> Iterator[Row]:
    yield from platen_rows("platen", 5700.627, 3, ranks=1)
    summary = run("solve", str(ROOT / "examples/platen.toml"), ranks=1)
    yield "the same: peak memory in GB", summary["peak_memory"] / 1e9, "<=", 0.9
    yield from platen_rows("platen", 5700.627, 3, ranks=2)


@comparison
def platen_nonlinear() -> Iterator[Row]:
    yield from platen_rows("platen-nonlinear", 5569.242, 5, ranks=1)


@group
def platen_recipe() -> Iterator[Row]:
    ours = run("solve", "platen-recipe")["seconds"]["solve"]
    theirs = run("simulate", "platen-recipe")["seconds"]["solve"]
    yield f"platen-recipe: solve ({ours:.1f} s) over simulate ({theirs:.1f} s)", ours / theirs, "<=", 10


@comparison
def twins() -> Iterator[Row]:
    for name, shorthand in TWINS.items():
        summary = run("solve", str(HERE / "twins" / f"{name}.toml"))
        twin = run("solve", str(shorthand), code=BASELINE)
        ours = summary["seconds"]["solve"]
        theirs = twin["seconds"]["solve"]
        yield f"{name} ({ours:.1f} s) over the baseline's shorthand ({theirs:.1f} s)", ours / theirs, "<=", 1.3
        # The two spellings of the tracking cost differ by a constant, so J cannot show that they agree.
        apart = abs(summary["terms"]["effort"] / twin["terms"]["control"] - 1)
        yield "the same: the control's cost apart, in %", 100 * apart, "<=", 0.1


@group
def tao_methods() -> Iterator[Row]:
    """They creep towards the optimum of a linear programme, so `furnace-energy` has a loose tolerance."""
    cases = (("wall-temperature", TAO_METHODS), ("bench-heat", TAO_METHODS), ("furnace-energy", TAO_METHODS[:3]))
    for problem, methods in cases:
        optimum = run("solve", problem)["objective"]
        loose = ["solver.tolerance=1e-3"] if problem == "furnace-energy" else []
        for method in methods:
            summary = run("solve", problem, f"solver.method={method}", *loose, may_fail=True)
            verdict = "converged" if summary["converged"] else "not converged"
            label = f"{problem} by {method} ({summary['seconds']['solve']:.0f} s, {verdict}): J apart, in %"
            yield label, 100 * abs(summary["objective"] / optimum - 1), "<=", 0.1


@group
def energy_steps() -> Iterator[Row]:
    few = run("solve", "furnace-energy", "time.steps=32")["seconds"]["solve"]
    many = run("solve", "furnace-energy", "time.steps=320")["seconds"]["solve"]
    yield f"furnace-energy: 320 steps ({many:.1f} s) over 32 ({few:.1f} s)", many / few, "<=", 13
