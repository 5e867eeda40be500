"""An enclosure of 20,000 facets in 3D: the vacuum furnace on a finer mesh."""

import json
import subprocess
from collections.abc import Iterator

from measure import HERE, ROOT, run

from groups.registry import Row, group

FINE = {"mesh.size": 0.021, "mesh.refine": 1}


@group
def radiation() -> Iterator[Row]:
    words = [ROOT / "scripts/python", HERE / "enclosure_costs.py", json.dumps(FINE)]
    costs = json.loads(subprocess.run(words, check=True, stdout=subprocess.PIPE, text=True).stdout.splitlines()[-1])
    size = f"{costs['facets']:,} facets in {costs['patches']:,} patches"
    yield f"{size}: seconds for the set-up and the view factors", costs["seconds"], "<=", 60
    yield "the same: peak memory in GB, with a simulation", costs["memory"] / 1e9, "<=", 1
    steps = f"its steps ({costs['enclosed']:.1f} s) over steps that radiate to given surroundings"
    yield steps, costs["enclosed"] / costs["given"], "<=", 2


@group
def radiation_optimum() -> Iterator[Row]:
    settings = [f"{key}={value}" for key, value in FINE.items()]
    # This keeps the view factors, which would otherwise count as a part of the simulation.
    run("simulate", "vacuum-furnace", *settings, "title=first")
    simulation, optimum = (run(verb, "vacuum-furnace", *settings)["seconds"]["solve"] for verb in ("simulate", "solve"))
    yield f"the vacuum furnace, refined: its optimum ({optimum:.0f} s) in simulations", optimum / simulation, "<=", 15
    yield (
        "the same as shipped: seconds from start to report",
        run("solve", "vacuum-furnace", report=True)["process"],
        "<=",
        90,
    )
