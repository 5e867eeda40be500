"""How a problem is to be solved."""

from dataclasses import dataclass
from typing import Literal

Method = Literal["auto", "sqp", "newton", "interior-point", "blmvm", "bqnls", "bntr", "ssils", "asils"]
Coarse = Literal["auto", "on", "off"]


@dataclass(frozen=True)
class Solver:
    """The settings of [solver]."""

    method: Method
    tolerance: float | None
    max_iterations: int | None
    """These two are None where the user leaves them to the method."""
    petsc: dict[str, str]
    coarse: Coarse
    memory: int | None
    calm: float = 0.0
    starts: int = 1
