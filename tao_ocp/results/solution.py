"""What a run has computed, still distributed over the ranks."""

from dataclasses import dataclass

from tao_ocp.fem.region import Region
from tao_ocp.fem.space_time import SpaceTime
from tao_ocp.fem.unknowns import Choice
from tao_ocp.parallel import Array
from tao_ocp.problem import Problem
from tao_ocp.results.choices import Chosen
from tao_ocp.results.responses import Responses


@dataclass(frozen=True)
class Solution:
    problem: Problem
    where: SpaceTime
    """With the true times, where durations were unknown."""
    domain: Region
    chosen: Chosen
    adjoint: Array | None = None
    """At the time levels, like the state."""
    stages: Array | None = None
    """The adjoint on each step."""
    responses: Responses | None = None
    """Of a fit that has standard errors."""

    @property
    def state(self) -> Array:
        """The levels, with their further states."""
        return self.chosen.trial.levels

    @property
    def temperature(self) -> Array:
        return self.where.layout.temperature(self.state)

    @property
    def choice(self) -> Choice:
        return self.chosen.choice
