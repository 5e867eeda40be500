"""What [control], [objective] and [state_bounds] state. They are translated, and kept only to name the results."""

from dataclasses import dataclass

from tao_ocp.problem.mesh_spec import Groups
from tao_ocp.problem.model import Formula, Space


@dataclass(frozen=True)
class Actuator:
    key: str
    name: str
    shape: Formula
    on: Groups
    lower: Formula
    upper: Formula
    initial: Formula


@dataclass(frozen=True)
class Control:
    """A field, or else `actuators`; with those, only `gain` and `constant_in_time` apply."""

    space: Space
    on: Groups
    gain: Formula
    lower: Formula
    upper: Formula
    initial: Formula
    constant_in_time: bool
    actuators: tuple[Actuator, ...]
    alpha: float | None = None
    """With `sparsity`, its cost alpha/2 ‖u‖² + sparsity ‖u‖₁. None if nothing is to be optimised."""
    sparsity: float = 0.0


@dataclass(frozen=True)
class Target:
    """½ ∫ weight (state - target)² over `on`: integrated over time, or at the end."""

    key: str
    name: str
    target: Formula
    weight: Formula
    on: Groups
    at_end: bool


@dataclass(frozen=True)
class Corridor:
    """Bounds on the state at the nodes of `on`, at each level after the first."""

    key: str
    lower: Formula
    upper: Formula
    on: Groups
    tolerance: float
    penalty: float | None


@dataclass(frozen=True)
class Shorthand:
    """What a file without [unknowns], [[cost]] or [[constraint]] stated. Its results go by these tables' names."""

    control: Control | None
    corridor: Corridor | None
