"""The cases of a run: those of the file, and the points of their tolerances that have been added."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from tao_ocp.problem import Problem
from tao_ocp.problem.cases import NOMINAL


@dataclass(frozen=True, eq=False)
class Member:
    """A case of the file, or a *corner*: such a case with other values of its parameters."""

    name: str
    problem: Problem
    share: float
    """Its weight over that of all cases."""
    base: str
    """The name of the file's case."""
    parameters: dict[str, float] = field(default_factory=dict)
    """Of a corner."""

    @property
    def is_corner(self) -> bool:
        return self.name != self.base

    @property
    def label(self) -> str:
        """For messages."""
        if not self.is_corner:
            return self.name
        origin = "" if self.base == NOMINAL else f"{self.base} with "
        return f"{self.name} ({origin}{in_words(self.parameters)})"


def members_of(problem: Problem, corners: Sequence[Mapping[str, Any]] = ()) -> list[Member]:
    """The file's cases, and then these corners, each of which names its `case` and its `parameters`."""
    weight = sum(case.weight for case in problem.cases)
    members = [Member(case.name, case.problem, case.weight / weight, case.name) for case in problem.cases]
    bases = {member.name: member.problem for member in members}
    for number, corner in enumerate(corners, 1):
        name = f"corner-{number}"
        while name in map(str.casefold, bases):
            name += "_"
        varied = with_parameters(bases[corner["case"]], corner["parameters"], f"{problem.title}: {name}")
        members.append(Member(name, varied, 0.0, corner["case"], corner["parameters"]))
    return members


def with_parameters(problem: Problem, values: Mapping[str, float], title: str | None = None) -> Problem:
    """Its warnings are left out, as they repeat those for the parameters' own values."""
    settings: dict[str, object] = {f"parameters.{name}": value for name, value in values.items()}
    return replace(problem.with_settings(settings | {"title": title or problem.title}), warnings=())


def in_words(parameters: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {value:.6g}" for name, value in parameters.items())
