"""What an enclosure costs, in a process of its own: its view factors, and its steps beside those without it."""

import json
import os
import sys
import tempfile
import time

from mpi4py import MPI
from threadpoolctl import threadpool_limits

from tao_ocp.checks.memory import peak
from tao_ocp.runs.loading import load_problem
from tao_ocp.runs.model import Model

# The same surfaces radiate to surroundings that follow about the course of the furnace's own.
SURROUNDINGS = "0.7 * 5.67e-8 * ((1000 + 300 * min(1, t / 9000))^4 - (state + 273)^4)"
GIVEN = {
    "enclosure": [],
    "boundary": [
        {"on": "casing", "flux": "30 * (30 - state)"},
        {"on": ["elements", "load", "lining"], "flux": SURROUNDINGS},
    ],
}


def sweep_seconds(model: Model) -> float:
    """The quicker of two, so that nothing counts which is done only once."""
    seconds = []
    for _ in range(2):
        started = time.process_time()
        model.sweeps.state(model.unknowns.initial, 1e-10)
        seconds.append(time.process_time() - started)
    return min(seconds)


def enclosure_costs(settings: dict[str, float]) -> dict[str, float]:
    started = time.process_time()
    model = Model(load_problem("vacuum-furnace", settings), MPI.COMM_SELF, optimise=False)
    (enclosed,) = model.equation.enclosures
    enclosed.factors()
    found = {"facets": enclosed.facet_count, "patches": enclosed.count, "seconds": time.process_time() - started}
    found["enclosed"] = sweep_seconds(model)
    found["memory"] = peak()
    found["given"] = sweep_seconds(
        Model(load_problem("vacuum-furnace", settings | GIVEN), MPI.COMM_SELF, optimise=False)
    )
    return found


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as empty, threadpool_limits(1):
        # View factors that an earlier run has kept would cost nothing.
        os.environ["TAO_OCP_CACHE"] = empty
        print(json.dumps(enclosure_costs(json.loads(sys.argv[1]))))
