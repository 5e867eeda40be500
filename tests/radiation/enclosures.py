"""Small enclosures for the tests."""

import copy
from pathlib import Path

import numpy as np
from mpi4py import MPI
from solving import problem_of

from tao_ocp.pde.heat_balance import heat_balance
from tao_ocp.runs.model import Model

HERE = Path(__file__).parent
SIGMA = 5.670374419e-8


def model_of(source, settings=None, *, optimise=False):
    return Model(problem_of(source, settings), MPI.COMM_WORLD, optimise=optimise)


class Simulated:
    """The sensors' last readings by name, and the heat balance."""

    def __init__(self, source, settings=None):
        self.model = model = model_of(source, settings)
        choice = model.unknowns.initial
        self.levels = model.sweeps.state(choice, 1e-12)
        self.history = dict(
            zip(model.sensors.names, np.transpose(model.read_sensors(self.levels, choice)), strict=True)
        )
        self.balance = heat_balance(model.equation, self.levels, choice, model.where.grid.sizes)

    def __getitem__(self, name):
        return self.history[name][-1]


def oven(**tables):
    """Two blocks in a plane oven, whose roof is heated. One shades the other."""
    return copy.deepcopy(
        {
            "units": {"state": "K"},
            "mesh": {"file": str(HERE / "oven.geo"), "size": 0.05},
            "time": {"end": 1200, "steps": 4},
            "equation": {"capacity": 1e6, "diffusion": {"wall": 2, "domain": 20}, "initial": 600},
            "heater": [{"on": "roof", "power": 2e4}],
            "enclosure": [{"on": ["roof", "lining", "load"], "emissivity": {"load": 0.6, "boundary": 0.8}}],
            "boundary": [{"on": "outside", "flux": "20 * (300 - state)"}],
            "sensors": {"core": {"at": [0.2, 0.09]}, "taken": {"heat_flow": "load"}},
        }
        | tables
    )
