"""Solve the worked examples, redraw their pictures, and print the figures that their pages quote."""

import argparse
from pathlib import Path

import furnace
import glass
import hyperthermia
import vacuum
from panels import save

import tao_ocp

EXAMPLES = {"furnace": furnace, "glass-annealing": glass, "hyperthermia": hyperthermia, "vacuum-furnace": vacuum}


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/draw-examples", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(EXAMPLES)}; by default all")
    parser.add_argument("-o", dest="folder", type=Path, default=Path(__file__).parents[1], help="where pictures go")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(EXAMPLES):
        parser.error(f"no worked example is called {min(unknown)}; choose from {', '.join(EXAMPLES)}")
    arguments.folder.mkdir(parents=True, exist_ok=True)
    for name in arguments.names or EXAMPLES:
        problem = tao_ocp.load(name)
        naive, best = tao_ocp.simulate(problem), tao_ocp.solve(problem)
        if not best.converged:
            raise SystemExit(f"{name}: {best.summary['reason']}")
        print(f"{name}:", {key: best.summary[key] for key in ("iterations", "sweeps", "violation")})
        for stem, figure in EXAMPLES[name].pictures(problem, naive, best):
            save(figure, arguments.folder / f"{stem}.png")


if __name__ == "__main__":
    main()
