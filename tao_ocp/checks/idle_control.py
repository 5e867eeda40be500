"""A control that cannot act, because the state is fixed wherever it does."""

import numpy as np

from tao_ocp.control import ControlSpace
from tao_ocp.control.field import FieldSpace
from tao_ocp.fem.region import Region
from tao_ocp.parallel import anywhere
from tao_ocp.pde.dirichlet import Dirichlet


def warn_of_idle_control(space: ControlSpace, dirichlet: Dirichlet) -> None:
    where, control = space.where, space.stated
    places = {actuator.on: actuator.key for actuator in control.actuators} or {control.on: "control"}
    for on, key in places.items() if dirichlet.present else ():
        region = space.region if isinstance(space, FieldSpace) else Region(where, on)
        if not anywhere(where.comm, not np.isin(region.nodes, dirichlet.nodes).all()):
            cause = "the state is fixed at every node there, so this control has no effect"
            where.findings.warn(f"{key}.on", cause, "a control on the boundary adds to a flux, not to a value")
