"""The state of an optimisation, its history and its end."""

from dataclasses import dataclass, field

from tao_ocp.objective.state_bounds import Violation
from tao_ocp.optimize.penalty_path import Stage
from tao_ocp.parallel import Array


@dataclass(frozen=True)
class Iteration:
    """One line of the history."""

    iteration: int
    objective: float
    optimality: float
    violation: float
    penalty: float
    inner_iterations: int
    step_length: float
    sweeps: int
    seconds: float


@dataclass
class Search:
    """All that an optimisation needs to go on from where it is."""

    point: Array
    weight: float = 0.0
    scale: float | None = None
    first_terms: dict[str, float] = field(default_factory=dict)
    stages: list[Stage] = field(default_factory=list)
    history: list[Iteration] = field(default_factory=list)
    method: str = ""
    multipliers: Array | None = None
    """Of the state's bounds, where the method keeps them."""
    on_path: tuple[float, float] | None = None
    """As in `Iterate`."""


@dataclass(frozen=True)
class Verdict:
    converged: bool
    reason: str
    optimality: float
    violation: Violation
    gap: float | None = None
