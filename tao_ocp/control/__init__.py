"""Control spaces: each with its inner product, its action on the equation and its projection."""

from tao_ocp.control.actuators import ActuatorSpace
from tao_ocp.control.continuous import ContinuousSpace
from tao_ocp.control.sampled import CellwiseSpace, VariationalSpace
from tao_ocp.control.space import ControlSpace
from tao_ocp.fem.space_time import SpaceTime
from tao_ocp.problem import Control, Expr

_FIELD_SPACES = {"P0": CellwiseSpace, "P1": ContinuousSpace, "variational": VariationalSpace}


def control_space(where: SpaceTime, control: Control, upwind: list[Expr]) -> ControlSpace:
    kind = ActuatorSpace if control.actuators else _FIELD_SPACES[control.space]
    return kind(where, control, upwind)  # type: ignore[abstract]
