"""What several cases cost: `platen` alone, and as 8 cases on 1 and on 2 ranks.

    scripts/python benchmarks/cases.py [--size 0.006]

The targets are that 8 cases cost at most 10 times as much as one, and that 2 ranks are at least 1.8 times faster.
"""

import argparse
import itertools
import json
import os
import resource
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

# The film coefficient, that of the base, and the conductivity of the steel.
CORNERS = list(itertools.product((13, 17), (170, 230), (42, 48)))


def eight_cases() -> list[str]:
    settings = []
    for number, (film, base, steel) in enumerate(CORNERS, 1):
        case = f"cases.case{number}"
        settings += [
            f'{case}.boundary.0.flux="{film} * (20 - state)"',
            f'{case}.boundary.1.flux="{base} * (20 - state)"',
        ]
        settings += [f"{case}.equation.diffusion.steel={steel}"]
    return settings


def timed(label: str, settings: list[str], ranks: int) -> float:
    """Prints a run's figures, and returns the seconds of its solve."""
    launcher = [*shlex.split(os.environ.get("TAO_OCP_MPIEXEC", "mpiexec")), "-n", str(ranks)] * (ranks > 1)
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    with tempfile.TemporaryDirectory() as folder:
        words = [sys.executable, "-m", "tao_ocp", "solve", "platen", "-o", folder, "--no-report"]
        subprocess.run([*launcher, *words, *(f"--set={text}" for text in settings)], check=True, stdout=sys.stderr)
        summary = json.loads(Path(folder, "summary.json").read_text(encoding="utf-8"))
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    processor = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    seconds = summary["seconds"]
    parts = ", ".join(f"{name} {value:.1f} s" for name, value in seconds.items())
    print(f"{label}: J = {summary['objective']:.7g}, {summary['sweeps']} sweeps; {parts}; CPU {processor:.1f} s")
    return float(seconds["solve"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--size", default="0.006", help="of the cells")
    mesh = [f"mesh.size={parser.parse_args().size}"]
    one = timed("1 case", mesh, 1)
    eight = timed("8 cases", mesh + eight_cases(), 1)
    shared = timed("8 cases on 2 ranks", mesh + eight_cases(), 2)
    print(f"8 cases cost {eight / one:.1f} times one, and 2 ranks are {eight / shared:.2f} times faster than 1")


if __name__ == "__main__":
    main()
