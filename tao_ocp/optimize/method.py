"""What the driver and the optimisation methods expect of each other."""

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Protocol

import numpy as np

from tao_ocp.control.space import ControlRows
from tao_ocp.objective.evaluation import Evaluation
from tao_ocp.parallel import Array

GAP = 1e-6
"""Unless the user sets a tolerance, a feasible control with this relative gap is converged."""
FINE_GAP = 1e-10
"""While iterations are fruitful, they go on to this gap."""
NO_GAP = 1e-20
"""This share of the first objective is rounding. It ends a search whose least objective is zero."""
ROUGH = 3e-2
"""A tolerance this loose asks only for a first guess for the next penalty weight."""
NEAR_ROUNDING = 1e-4
"""Below this optimality, a solve that gets no further is held up by rounding errors."""


class Stop(Enum):
    """Why a method ended without converging."""

    REQUEST = auto()
    ITERATIONS = auto()
    EVALUATIONS = auto()
    STALLED = auto()
    INFEASIBLE = auto()
    UNBOUNDED = auto()


@dataclass
class Iterate:
    """A point, and the objective at its control. A method changes both as it goes."""

    point: Array
    evaluation: Evaluation
    multipliers: Array = field(default_factory=lambda: np.zeros((0, 0)))
    """Of the state's bounds, for each step and bounded node, if the method keeps them."""
    on_path: tuple[float, float] | None = None
    """The weight and the gap of the central path that the point lies on, if it does."""


@dataclass(frozen=True)
class Progress:
    iterate: Iterate
    optimality: float
    inner_iterations: int = 0
    step_length: float = 0.0
    moved: bool = True


Monitor = Callable[[Progress], Stop | None]
"""Called once an iteration, on all ranks. It returns a reason to stop, or None."""


@dataclass(frozen=True)
class Outcome:
    optimality: float
    failure: Stop | None = None
    gap: float | None = None
    """If the method has its own estimate."""
    predicted: tuple[float, float] | None = None
    """After a rough solve: the largest and the squared violation that an exact one would show, if known better."""
    any_weight: bool = False
    """Whether the next solve will cost the same however far the penalty's weight rises."""


class Method(Protocol):
    def control(self, point: Array) -> ControlRows: ...

    def minimise(self, iterate: Iterate, tolerance: float, monitor: Monitor) -> Outcome:
        """Move the iterate to the best point found."""
