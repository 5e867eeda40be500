"""The state of an optimisation, its history and its end."""

from dataclasses import dataclass, field, replace
from typing import Any

from tao_ocp.optimize.method import Stop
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


@dataclass(frozen=True)
class PathStage:
    """The solution for one weight of the penalty path."""

    weight: float
    violation: float
    squared_violation: float
    objective: float


@dataclass
class Search:
    """All that an optimisation needs to go on from where it is."""

    point: Array
    multipliers: Array | None = None
    """Of this rank's rows of the constraints."""
    weight: float = 0.0
    """Of the penalty path."""
    automatic: float = 0.0
    """The weight of the automatic costs, once it has been chosen."""
    scale: float | None = None
    """As in `Evaluation`."""
    metrics: list[float] = field(default_factory=list)
    """Of the unknowns, if they have been measured. With an L1 term, Newton's point has its meaning by them."""
    first_terms: dict[str, float] = field(default_factory=dict)
    stages: list[PathStage] = field(default_factory=list)
    history: list[Iteration] = field(default_factory=list)
    method: str = ""
    on_path: tuple[float, float] | None = None
    """As in `Iterate`."""
    smoothing: float | None = None
    """The width over which kinks are rounded off, as a share of their ranges. None until it has been chosen."""
    optima: list[dict[str, Any]] = field(default_factory=list)
    """Those that several starts have found, as the summary has them."""
    corners: list[dict[str, Any]] = field(default_factory=list)
    """The points of the tolerances that have become cases: each has the `case` that it varies, and its `parameters`."""
    nominal: float | None = None
    """The least objective without the tolerances, once it is known."""

    def copy(self) -> "Search":
        """Of where it stands. The history is shared."""
        return replace(self, point=self.point.copy(), stages=list(self.stages))


@dataclass(frozen=True)
class Verdict:
    """How an optimisation ended, for the user."""

    converged: bool
    reason: str
    optimality: float
    gap: float | None = None
    failure: Stop | None = None
    is_unexplained: bool = False
    """Whether it stalled for a cause that only the formulas can tell."""
