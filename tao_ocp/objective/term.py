"""What a cost of the state must offer. A term acts on a step's stage, on the level at its end, or on both."""

from collections.abc import Callable
from dataclasses import dataclass

from tao_ocp.parallel import Array

ByStep = Callable[[int], Array | None]


@dataclass(frozen=True)
class ReducedHessians:
    """A term's Hessians on a small basis."""

    stage: ByStep = lambda step: None
    level: ByStep = lambda step: None


class CostTerm:
    """Stage derivatives are per unit of time. None stands for zero, and must be returned on all ranks alike."""

    name: str
    rounding = 0.0
    """The cost of a state that misses only by rounding errors."""

    def value(self, levels: Array) -> tuple[float, float]:
        """The cost, and the size of the numbers that cancel in it."""
        raise NotImplementedError

    def stage_gradient(self, step: int, stage: Array) -> Array | None:
        return None

    def stage_hessian(self, step: int, direction: Array) -> Array | None:
        return None

    def level_gradient(self, step: int, level: Array) -> Array | None:
        return None

    def level_hessian(self, step: int, level: Array, direction: Array) -> Array | None:
        return None

    def reduced(self, basis: Array) -> ReducedHessians:
        """For a term whose Hessians do not depend on the state."""
        raise NotImplementedError
