"""[[enclosure]]: surfaces that exchange radiation."""

from dataclasses import dataclass

from tao_ocp.problem.mesh_spec import Groups
from tao_ocp.problem.model import Formula
from tao_ocp.problem.schema import ProblemFile
from tao_ocp.problem.scope import Scope


@dataclass(frozen=True)
class Enclosure:
    key: str
    on: Groups
    emissivity: Formula


def read_enclosures(scope: Scope, file: ProblemFile) -> tuple[Enclosure, ...]:
    if file.enclosure:
        scope.log.fault("enclosure", "is not supported")
    return ()
