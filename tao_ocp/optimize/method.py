"""What the driver and the optimisation methods expect of each other."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from typing import Generic, TypeVar

from tao_ocp.objective.coordinates import Rows
from tao_ocp.objective.evaluation import Evaluation, MeshEvaluation
from tao_ocp.objective.trial import Trial
from tao_ocp.parallel import Array

GAP = 1e-6
"""Unless the user sets a tolerance, a feasible choice with this relative gap is converged."""
FINE_GAP = 1e-10
"""While iterations are fruitful, they go on to this gap."""
NO_GAP = 1e-20
"""This share of the first objective is rounding. It ends a search whose least objective is zero."""
ROUGH = 3e-2
"""A tolerance this loose asks only for a first guess for the next penalty weight."""
NEAR_ROUNDING = 1e-4
"""Below this optimality, a solve that gets no further is held up by rounding errors."""
# A misfit grows with its readings, and what is left of it must stay far below what one standard error adds.
_MISFIT_LEFT = 2e-3


class Stop(Enum):
    """Why a method ended without converging."""

    REQUEST = auto()
    CLOSE_ENOUGH = auto()
    ITERATIONS = auto()
    EVALUATIONS = auto()
    STALLED = auto()
    INFEASIBLE = auto()
    UNBOUNDED = auto()


E = TypeVar("E", bound=Evaluation)


@dataclass
class Iterate(Generic[E]):
    """A point, and the objective `at` the values that it stands for. A method changes both as it goes."""

    point: Array
    values: Rows
    """They follow the point, which is changed in place."""
    at: E
    multipliers: Array | None = None
    """Of this rank's rows, positive at an upper bound, if the method keeps others than those of the evaluation."""
    slopes: Array | None = None
    """The gradient of the Lagrangian for these, which only the unknowns' bounds hold back."""
    reaches: Array | None = None
    """How far the unknowns can move each constraint, if that is known."""
    on_path: tuple[float, float] | None = None
    """The weight and the gap of the central path that the point lies on, if it does."""

    def evaluate(self) -> None:
        """Bring the objective to the point. Raises StateError."""
        self.at = self.at.moved_to(self.values)

    def optimality(self) -> tuple[float, float]:
        return self.at.optimality(self.values)

    def known_multipliers(self: "MeshIterate") -> Array:
        return self.at.multipliers if self.multipliers is None else self.multipliers

    def tolerances(self: "MeshIterate") -> Array:
        return self.at.trial.tolerances(self.reaches)

    def violation(self: "MeshIterate") -> float:
        """The largest of the constraints' violations, in their tolerances. Up to 1, the choice is feasible."""
        return float((self.at.trial.violations / self.tolerances().clip(1e-300)).max(initial=0))


MeshIterate = Iterate[MeshEvaluation]


def accepted_gap(trial: Trial) -> float:
    """The gap up to which a feasible choice is converged, unless the user sets a tolerance."""
    misfit = trial.functional.goals.misfit
    return min(GAP, _MISFIT_LEFT / misfit.count) if misfit else GAP


@dataclass(frozen=True)
class Progress:
    """The news of one iteration."""

    iterate: Iterate
    optimality: float
    inner_iterations: int = 0
    step_length: float = 0.0
    moved: bool = True
    gap: float | None = None
    """If the method has its own estimate."""


Monitor = Callable[[Progress], Stop | None]
"""Called once an iteration, on all ranks. It returns a reason to stop, or None."""


@dataclass(frozen=True)
class Outcome:
    """How a method ended."""

    optimality: float
    failure: Stop | None = None
    gap: float | None = None
    """If the method has its own estimate."""


Method = Callable[[MeshIterate, float, Monitor], Outcome]
"""An optimiser. It moves an iterate to the best point that it finds, for a tolerance on the optimality."""
