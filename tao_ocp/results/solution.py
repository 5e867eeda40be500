"""What a run has computed, still distributed over the ranks."""

from dataclasses import dataclass

from tao_ocp.control.space import ControlRows, ControlSpace
from tao_ocp.fem.region import Region
from tao_ocp.fem.space_time import SpaceTime
from tao_ocp.fem.unknowns import Choice
from tao_ocp.objective.state_bounds import StateBounds
from tao_ocp.parallel import Array
from tao_ocp.problem import Problem
from tao_ocp.results.choices import Chosen


@dataclass(frozen=True)
class Solution:
    problem: Problem
    where: SpaceTime
    """With the true times, where the end was unknown."""
    domain: Region
    state: Array
    """At the time levels, like `adjoint`."""
    choice: Choice
    space: ControlSpace | None = None
    control: ControlRows | None = None
    bounds: StateBounds | None = None
    multipliers: Array | None = None
    """Of the bounds, for each step and bounded node."""
    adjoint: Array | None = None
    potential: Array | None = None
    """-p/alpha on each step, from which the projection formula gives the control at any point."""
    chosen: Chosen | None = None
    stages: Array | None = None
    """The adjoint on each step."""
