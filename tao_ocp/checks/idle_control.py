"""A control that cannot act, because the state is fixed wherever it does."""

import numpy as np

from tao_ocp.fem.region import Region
from tao_ocp.parallel import anywhere
from tao_ocp.pde.dirichlet import Dirichlet
from tao_ocp.problem import Problem


def warn_of_idle_control(problem: Problem, dirichlet: Dirichlet) -> None:
    where = dirichlet.where
    places = {heater.on: heater.key for heater in problem.heaters}
    for on, key in places.items() if dirichlet.present else ():
        region = Region(where, on)
        if not anywhere(where.comm, not np.isin(region.nodes, dirichlet.nodes).all()):
            noun = "heater" if key.startswith("heater") else "control"
            cause = f"the state is fixed at every node there, so this {noun} has no effect"
            where.findings.warn(f"{key}.on", cause, "a control on the boundary adds to a flux, not to a value")
