"""Each target beside its figure. Every ratio divides two measurements of this run."""

import argparse
import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from importlib import import_module
from itertools import zip_longest
from pathlib import Path
from typing import NamedTuple

import measure
from groups.registry import COMPARISONS, GROUPS

SUBJECTS = (
    "speed",
    "baselines",
    "sturdiness",
    "general",
    "accuracy",
    "one_solver",
    "large",
    "states",
    "cases",
    "radiation",
)
_AGAINST = """also measure each row with the code of this git revision, in this environment, and print the ratios of the
figures and of the seconds that their runs took. The groups that compare with a baseline are measured once, and
divide by this revision's times instead of the checkout's"""


class Measured(NamedTuple):
    """A group's row, with the seconds of the runs that were made for it."""

    label: str
    figure: float
    relation: str
    target: float
    seconds: float

    def cells(self) -> list[str]:
        met = self.figure <= self.target if self.relation == "<=" else self.figure >= self.target
        bound = "at most" if self.relation == "<=" else "at least"
        return [self.label, f"{self.figure:.3g}", f"{bound} {self.target:g}", "yes" if met else "no"]


def measured(name: str) -> Iterator[Measured]:
    """A group's rows, in this process."""
    measure.SPENT.clear()
    for label, figure, relation, target in GROUPS[name]():
        yield Measured(label, float(figure), relation, target, sum(measure.SPENT))
        measure.SPENT.clear()


def measured_apart(name: str, code: Path, baseline: Path) -> tuple[list[Measured], bool]:
    """A group's rows from a process that imports tao_ocp from `code`, and whether it got through them all."""
    with tempfile.NamedTemporaryFile("r") as rows:
        words = [measure.ROOT / "scripts/python", __file__, name, "--rows", rows.name]
        done = subprocess.run(words, check=False, env=measure.environment_for(code, baseline))
        return [Measured(*json.loads(line)) for line in rows], done.returncode == 0


def unpack(revision: str, folder: Path) -> None:
    """Put a revision's files into a folder."""
    words = ["git", "-C", measure.ROOT, "archive", "--end-of-options", revision]
    archive = subprocess.run(words, check=False, stdout=subprocess.PIPE)
    if archive.returncode:
        sys.exit(f"--against: git cannot export {revision}")
    subprocess.run(["tar", "-x", "-C", folder], check=True, input=archive.stdout)
    if not (folder / "tao_ocp").is_dir():
        sys.exit(f"--against: {revision} has no package tao_ocp")


def show(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def show_heading(*more: str) -> None:
    show("Measure", "Figure", "Target", "Met", *more)
    show(*["---"] * (4 + len(more)))


def compared(ours: Measured, theirs: Measured | None) -> list[str]:
    """The cells that set a row beside the revision's."""
    if theirs is None:
        return ["cannot run", "", ""]
    ratio = f"{ours.figure / theirs.figure:.2f}" if theirs.figure else ""
    if not (ours.seconds and theirs.seconds):
        return [f"{theirs.figure:.3g}", ratio, ""]
    seconds = f"{ours.seconds:.1f} / {theirs.seconds:.1f} = {ours.seconds / theirs.seconds:.2f}"
    return [f"{theirs.figure:.3g}", ratio, seconds]


def show_against(revision: str, names: list[str]) -> None:
    """Each group with both codes in turn, so that they meet much the same load on the machine."""
    failed = []
    with tempfile.TemporaryDirectory() as place:
        folder = Path(place)
        unpack(revision, folder)
        show_heading(revision, "Figure over that", f"Seconds over those of {revision}")
        for name in names:
            ours, is_whole = measured_apart(name, measure.ROOT, folder)
            if name in COMPARISONS:
                for row in ours:
                    show(*row.cells(), "", "", "")
            else:
                theirs, _ = measured_apart(name, folder, folder)
                for row, other in zip_longest(ours, theirs[: len(ours)]):
                    show(*row.cells(), *compared(row, other))
            if not is_whole:
                show(f"the rest of {name}", "cannot run", "", "no", "", "", "")
                failed.append(name)
    if failed:
        sys.exit(f"failed: {', '.join(failed)}")


def warm_up() -> None:
    """The first start compiles bytecode, which no later one pays for."""
    problem = str(measure.ROOT / "examples/heat-smooth.toml")
    for code in {measure.CODE, measure.BASELINE}:
        measure.run("solve", problem, "mesh.cells=4", "time.steps=2", report=True, code=code)


def main() -> None:
    sys.path.insert(0, str(measure.CODE))
    for subject in SUBJECTS:
        import_module(f"groups.{subject}")
    parser = argparse.ArgumentParser(prog="benchmarks/run", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(GROUPS)}; by default all")
    parser.add_argument("--against", metavar="REVISION", help=_AGAINST)
    parser.add_argument("--rows", type=Path, help=argparse.SUPPRESS)
    arguments = parser.parse_intermixed_args()
    names = arguments.names or list(GROUPS)
    if unknown := set(names) - set(GROUPS):
        sys.exit(f"unknown: {', '.join(sorted(unknown))}. Choose from: {', '.join(GROUPS)}")
    if arguments.against is not None:
        show_against(arguments.against, names)
        return
    warm_up()
    rows = (row for name in names for row in measured(name))
    if arguments.rows:
        with arguments.rows.open("w") as file:
            for row in rows:
                print(json.dumps(row), file=file, flush=True)
        return
    show_heading()
    for row in rows:
        show(*row.cells())


if __name__ == "__main__":
    main()
