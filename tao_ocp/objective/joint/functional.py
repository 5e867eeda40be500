"""The sum of the cases' objectives, with the constraints of all, as a function of the joint unknowns.

Its trial and its Lagrangian are put together from those of the cases. They offer what SQP and the driver use of a
single problem's, and all is collective over the ranks of all groups.
"""

from collections import deque
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from tao_ocp.objective.coordinates import Coordinates, Lowered
from tao_ocp.objective.joint.goals import JointGoals
from tao_ocp.objective.joint.team import Team
from tao_ocp.objective.joint.unknowns import JointUnknowns
from tao_ocp.objective.lagrangian import Lagrangian
from tao_ocp.objective.trial import Functional, Trial
from tao_ocp.parallel import Array
from tao_ocp.problem.phases import Clock, Phase

_LATELY = 6


class ByCase(dict[int, Any]):
    """A trajectory for each of this group's cases. A change that is None leaves one as it is."""

    def __add__(self, changes: "ByCase") -> "ByCase":
        return ByCase({case: own if changes[case] is None else own + changes[case] for case, own in self.items()})


class Traits(NamedTuple):
    """What decides how dear a problem's sweeps and its small model are."""

    nodes: int
    steps: int
    is_nonlinear: bool
    is_quasilinear: bool


class JointSweeps:
    """The counts of all cases' sweeps, as of their last meeting."""

    def __init__(self) -> None:
        self.count = 0
        self.states = 0
        self.iterates = False
        self.on_step: Callable[[str, int, int], None] = lambda sweep, done, steps: None

    @property
    def forward(self) -> "JointSweeps":
        """It stands for the steppers too."""
        return self

    @property
    def steppers(self) -> list["JointSweeps"]:
        return [self]


class JointFunctional(Functional):
    """`cases` has the functionals of this group's cases."""

    goals: JointGoals
    unknowns: JointUnknowns
    sweeps: JointSweeps  # type: ignore[assignment]

    def __init__(
        self, team: Team, unknowns: JointUnknowns, cases: dict[int, Functional], phases: list[tuple[Phase, ...]]
    ) -> None:
        """With the `phases` of all cases."""
        self.team = team
        self.cases = cases
        self.phases = phases
        self.comm = team.comm
        self.where = unknowns.where
        self.unknowns = unknowns
        self.goals = JointGoals(team, unknowns, {case: functional.goals for case, functional in cases.items()})
        self.coordinates = Coordinates(unknowns, self.goals.prices, {})
        self.sweeps = JointSweeps()
        self.automatic = np.zeros(len(self.goals.costs), dtype=bool)
        self.weight = 1.0
        self.is_regular = False
        self._solved = deque(maxlen=_LATELY)
        self.acting_pointwise = self._united(lambda functional: functional.acting_pointwise)
        self.pointwise = self._united(lambda functional: functional.pointwise)
        each = team.shared({case: traits_of(functional) for case, functional in cases.items()})
        self.traits = Traits(*map(max, zip(*each, strict=True)))
        self.count_sweeps()

    def at_lowered(self, lowered: Lowered, near: Any, accuracy: float) -> "JointTrial":
        vectors = self.unknowns.of_cases(lowered.vector)
        self._solved.append(False)
        trials = self.team.each(lambda case: self.cases[case].at(vectors[case], near and near[case], accuracy))
        self._solved[-1] = True
        self.sweeps.states += 1
        self.count_sweeps()
        return JointTrial(self, lowered, trials)

    def clock(self, choice: Any, case: int = 0) -> Clock:
        return Clock(self.phases[case], choice[case])

    def count_sweeps(self) -> None:
        own = {case: (one.sweeps.count, one.sweeps.forward.iterates) for case, one in self.cases.items()}
        counts, iterating = zip(*self.team.shared(own), strict=True)
        self.sweeps.count = sum(counts)
        self.sweeps.iterates = any(iterating)

    def _united(self, some: Callable[[Functional], list[Any]]) -> list[Any]:
        """The joint unknowns that are among some of any case."""
        own = {case: list(map(one.unknowns.each.index, some(one))) for case, one in self.cases.items()}
        found = {self.unknowns.members[case][n] for case, numbers in enumerate(self.team.shared(own)) for n in numbers}
        return [unknown for unknown in self.unknowns.each if unknown in found]


class JointTrial(Trial):
    """`cases` has the trials of this group's cases. Its `choice` is only the durations of all cases' phases."""

    functional: JointFunctional

    def __init__(self, functional: JointFunctional, lowered: Lowered, cases: dict[int, Trial]) -> None:
        self.functional = functional
        self.cases = cases
        self.lowered = lowered
        self.vector = lowered.vector
        self._where = functional.where
        self._goals = functional.goals
        self.levels = ByCase({case: trial.levels for case, trial in cases.items()})  # type: ignore[assignment]
        self.values = functional.goals.joined({case: trial.values for case, trial in cases.items()})
        own = {
            case: (t.costs, t.size, t.cancelling, t.price, t.accuracy, t.functional.clock(t.choice).durations)
            for case, t in cases.items()
        }
        costs, sizes, cancelling, prices, accuracies, durations = zip(*functional.team.shared(own), strict=True)
        self.costs = np.concatenate(costs)
        self.objective = float(self.costs.sum())
        self.size = sum(sizes)
        self.cancelling = sum(cancelling)
        self.price = sum(prices)
        self.accuracy = max(accuracies)
        self.choice = durations  # type: ignore[assignment]


class JointLagrangian(Lagrangian):
    """`cases` has the Lagrangians of this group's cases. It has a gradient, and leaves curvature to them."""

    def __init__(self, trial: JointTrial, multipliers: Array, accuracy: float, near: Any) -> None:
        self.trial = trial
        self.multipliers = multipliers
        self._joint = functional = trial.functional
        spans = functional.goals.spans
        self.cases = functional.team.each(
            lambda case: Lagrangian(trial.cases[case], multipliers[spans[case]], accuracy, near and near[case])
        )
        self.adjoint = ByCase({case: own.adjoint for case, own in self.cases.items()})  # type: ignore[assignment]
        functional.count_sweeps()

    @cached_property
    def gradient(self) -> Array:
        return self._joint.unknowns.summed({case: own.gradient for case, own in self.cases.items()})

    @cached_property
    def noise(self) -> float:  # type: ignore[override]
        return sum(self._joint.team.gathered(lambda case: self.cases[case].noise))


def lagrangian_at(trial: Trial, multipliers: Array, accuracy: float = 1e-10, near: Any = None) -> Lagrangian:
    """That of one problem, or of several cases."""
    if isinstance(trial, JointTrial):
        return JointLagrangian(trial, multipliers, accuracy, near)
    return Lagrangian(trial, multipliers, accuracy, near)


def traits_of(functional: Functional) -> Traits:
    """For several cases, the greatest of each."""
    if isinstance(functional, JointFunctional):
        return functional.traits
    where = functional.where
    equation = functional.equation
    return Traits(int(where.nodes.total), where.grid.steps, bool(equation.nonlinear), bool(equation.quasilinear))
