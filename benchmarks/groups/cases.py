"""One schedule for eight platens, which differ in their steel and in the heat that they lose."""

from collections.abc import Iterator
from itertools import product

from measure import run

from groups.registry import Row, group


def eight_platens() -> Iterator[str]:
    for number, (steel, air, base) in enumerate(product((42, 48), (12, 18), (150, 250))):
        yield f"cases.platen{number}.equation.diffusion.steel={steel}"
        yield f'cases.platen{number}.boundary.0.flux="{air} * (20 - state)"'
        yield f'cases.platen{number}.boundary.1.flux="{base} * (20 - state)"'


@group
def platen_cases() -> Iterator[Row]:
    one = run("solve", "platen")["seconds"]["solve"]
    serial = run("solve", "platen", *eight_platens())
    eight = serial["seconds"]["solve"]
    yield f"8 cases of platen ({eight:.1f} s) over one ({one:.1f} s)", eight / one, "<=", 10
    parallel = run("solve", "platen", *eight_platens(), ranks=2)
    shared = parallel["seconds"]["solve"]
    yield f"the same: the speed-up on 2 ranks ({shared:.1f} s)", eight / shared, ">=", 1.8
    yield "the same: J apart, in %", 100 * abs(parallel["objective"] / serial["objective"] - 1), "<=", 0.01
